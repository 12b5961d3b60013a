"""Tells where a tangent rests on the slope that a corner or a root's zero is given by convention.

There another choice of that slope changes the tangent. Where it changes nothing, as in x*abs(x),
the tangent is right.
"""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping

from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, leaves, number, rebuilt, walk
from sddecore.expressions.leaves import Coupled, Node, NodeSum, PathStatistic, State, StateAt

CONVENTIONS = "side", "inverse_or_zero"  # the operations that hold such a slope
_NEAR, _NEARER = 2.0**-80, 2.0**-100  # distances from a zero, whose tenth powers do not underflow
ROUNDING = 1e-9  # tangents that differ by a smaller share count as equal
_CANCELLED = 2.0**-40  # a sum that is a smaller share of its terms may be all rounding
_MOVABLE = State | StateAt | PathStatistic | Coupled

# Takes a state or a coupling. If that may add up squares, it gives what it and its tangents add up.
Summands = Callable[[Expr], Mapping[Expr, Expr]]


def may_tie(roots: Iterable[Expr]) -> bool:
    parts = walk(roots, inside=True)
    return any(x.op in CONVENTIONS or (isinstance(x, PathStatistic) and x.carried) for x in parts)


def ties(
    tangent: Expr, ignored: Container[Expr] = (), summands: Summands = lambda _: {}
) -> Iterator[Expr]:
    """Yield expressions of which one is above 0 where the tangent rests on a convention.

    Each is a sum over nodes, or is an `only_if` whose condition is cheap and seldom holds.
    """
    slopes = [x for x in walk([tangent]) if x.op in CONVENTIONS and x not in ignored]
    if sides := [x for x in slopes if x.op == "side"]:
        change = apply("abs", _with_other_sides(tangent, sides) - tangent)
        differs = apply(">", change, ROUNDING * apply("abs", tangent))
        yield apply("only_if", _any_is_zero(x.args[0] for x in sides), differs)
    if radicands := _radicands(slopes):
        at_zero = _any_is_zero(radicands)
        yield apply("only_if", at_zero, _stays(tangent, _beside_zeros, radicands))
        for held in dict.fromkeys(map(_undelayed, walk(radicands, inside=True))):
            if isinstance(held, State | Coupled) and (own := summands(held)):
                opened = _with_summands(own)
                if roots := [opened(x) for x in radicands if opened(x) is not x]:
                    is_tip = _stays(opened(tangent), _beside_zeros, roots) * _any_is_zero(roots)
                    yield apply("only_if", at_zero, is_tip)
        sizes = Fold(_size_of_terms)
        for radicand in (x for x in radicands if sizes(x) is not apply("abs", x)):
            cancels = apply("<", apply("abs", radicand), _CANCELLED * sizes(radicand))
            yield apply("only_if", cancels, _stays(tangent, _beside_cancellations, [radicand]))
    for total in leaves([tangent], NodeSum):
        yield from map(NodeSum, ties(total.body, ignored, summands))


def radicands_in(tangent: Expr) -> list[Expr]:
    return _radicands(walk([tangent]))


def _radicands(slopes: Iterable[Expr]) -> list[Expr]:
    divisors = [x.args[0] for x in slopes if x.op == "inverse_or_zero"]
    return [x.args[0] if x.op == "sqrt" else x for x in divisors]


def _any_is_zero(values: Iterable[Expr]) -> Expr:
    return apply(">", sum((apply("==", x, ZERO) for x in values), ZERO), ZERO)


def _undelayed(expr: Expr) -> Expr:
    return State(expr.component) if isinstance(expr, State | StateAt) else expr


def _with_summands(summands: Mapping[Expr, Expr]) -> Fold[Expr]:
    """Return a function that replaces these leaves, but not in a statistic, which is stored."""
    reads: dict[Expr, int] = {}

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, NodeSum):
            return NodeSum(opened(expr.body))
        if args or (summand := summands.get(_undelayed(expr))) is None:
            return rebuilt(expr, args)
        return summand * _uneven(reads.setdefault(expr, len(reads)))  # as in q - q(t - 1)

    opened = Fold(visit)
    return opened


def _stays(
    tangent: Expr, beside: Callable[[list[Expr], float], Fold[Expr]], radicands: list[Expr]
) -> Expr:
    """At the tip of sqrt(x^2 + y^2) the slope is 0/0, so only its limit can tell."""
    near, nearer = (apply("abs", beside(radicands, x)(tangent) - tangent) for x in (_NEAR, _NEARER))
    return apply(">", nearer, apply("max", near / 2, ROUNDING * apply("abs", tangent)))


def _uneven(k: Expr | float) -> Expr:
    """Return a number up to 1 that differs with k, so that two corners do not cancel by chance."""
    return ONE / (1 + k / math.pi)


def _with_other_sides(tangent: Expr, sides: list[Expr]) -> Expr:
    chosen: dict[Expr, Expr] = {}
    others: dict[Expr, Expr] = {}
    for side in sides:
        lead = side.args[0]
        opposite = lead.args[1] - lead.args[0] if lead.op == "-" else -lead
        chosen[lead] = -chosen[opposite] if opposite in chosen else _uneven(len(chosen))
        others[side] = side + chosen[lead] * apply("==", lead, ZERO)
    return Fold(rebuilt, others)(tangent)


def _beside_zeros(radicands: list[Expr], distance: float) -> Fold[Expr]:
    """Return a function that rewrites an expression with the zeros under these roots moved off 0.

    We move the terms that are 0, and not the states, whose rounding would undo so small a move.
    """
    parts = list(walk(radicands))
    for part in parts:
        if isinstance(part, NodeSum):
            parts += walk([part.body], skip=set(parts))
    terms = _vanishing_terms(parts)
    numbers = {x: k for k, x in enumerate(terms)}

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if expr.op in JUMPS and expr.op not in ("side", "=="):  # those two belong to slopes
            return expr
        if expr.op == "tip":
            radicand, curvature = expr.args
            return distance * apply("sqrt", apply("abs", curvature)) * apply("==", radicand, ZERO)
        value = rebuilt(expr, args)
        if isinstance(expr, NodeSum):
            value = NodeSum(moved(expr.body))
        if expr in radicands:
            size = apply("abs", value) + distance**2 * apply("==", value, ZERO)
            return value + (size - value) * apply("==", expr, ZERO)
        if expr in terms:
            size = distance * _uneven(Node() + math.e * numbers[expr])
            value += size * terms[expr] * apply("==", value, ZERO)
        return value

    moved = Fold(visit)
    return moved


def _size_of_terms(expr: Expr, sizes: list[Expr]) -> Expr:
    """Return a number that is above 0 at a zero only if terms cancel there, as in a variance."""
    if isinstance(expr, NodeSum):
        size = Fold(_size_of_terms)(expr.body)
        return apply("abs", expr) if size is apply("abs", expr.body) else NodeSum(size)
    if expr.op in ("+", "-"):
        return sizes[0] + sizes[1]
    is_clipped = expr.op == "max" and ZERO in expr.args
    if is_clipped or expr.op in ("negative", "abs", "*", "/"):
        own = [(x, size) for x, size in zip(expr.args, sizes, strict=True) if x.constant is None]
        if len(own) == 1 and own[0][1] is not apply("abs", own[0][0]):
            return own[0][1]
    return apply("abs", expr)


def _beside_cancellations(radicands: list[Expr], distance: float) -> Fold[Expr]:
    """Return a function that rewrites an expression so that the terms' slopes no longer cancel.

    Rounding hides how fast such a radicand grows, so any move of what it holds counts as a tip.
    """
    held = [x for x in walk(radicands, inside=True) if isinstance(x, _MOVABLE)]

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if expr.op in JUMPS:  # abs around the radicand must not hide its slope
            return expr + apply("==", expr, ZERO) if expr.op == "side" else expr
        if expr in radicands:
            return number(distance**2)
        if isinstance(expr, NodeSum):
            return NodeSum(moved(expr.body))
        if expr in held:
            return expr * (1 + distance**0.25 * _uneven(Node() + math.e * held.index(expr)))
        return rebuilt(expr, args)

    moved = Fold(visit)
    return moved


def _vanishing_terms(parts: list[Expr]) -> dict[Expr, Expr]:
    """Return the terms whose zero may be one of a slope too, each with what is 1 where it may."""
    terms: dict[Expr, Expr] = {}
    for part in (x for x in parts if x.op not in ("+", "-", "negative", "/", "max", "min")):
        for term, other in zip(part.args, reversed(part.args), strict=True):
            counts = apply("==", other, ZERO) if part.op == "*" else ONE
            if term.constant is None and counts is not ZERO:
                terms[term] = apply("max", terms.get(term, ZERO), counts)
    return terms
