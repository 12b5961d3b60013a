"""Tells where a tangent rests on the slope that a corner or a root's zero is given by convention.

There another choice of that slope changes the tangent. Where it changes nothing, as in x*abs(x),
the tangent is right.
"""

import math
from collections.abc import Container, Iterable, Iterator

from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, leaves, walk
from sddecore.expressions.leaves import Coupled, Node, NodeSum, PathStatistic, State, StateAt

CONVENTIONS = "side", "inverse_or_zero"  # the operations that hold such a slope
_NEAR, _NEARER = 2.0**-80, 2.0**-100  # distances from a zero, whose tenth powers do not underflow
ROUNDING = 1e-9  # tangents that differ by a smaller share count as equal


def may_tie(roots: Iterable[Expr]) -> bool:
    parts = walk(roots, inside=True)
    return any(x.op in CONVENTIONS or (isinstance(x, PathStatistic) and x.carried) for x in parts)


def ties(tangent: Expr, ignored: Container[Expr] = ()) -> Iterator[Expr]:
    """Yield expressions of which one is above 0 where the tangent rests on a convention."""
    slopes = [x for x in walk([tangent]) if x.op in CONVENTIONS and x not in ignored]
    noise = ROUNDING * apply("abs", tangent)
    if sides := [x for x in slopes if x.op == "side"]:
        yield apply(">", apply("abs", _with_other_sides(tangent, sides) - tangent), noise)
    if divisors := [x.args[0] for x in slopes if x.op != "side"]:
        # At the tip of sqrt(x^2 + y^2) the slope is 0/0, so only its limit can tell.
        radicands = [x.args[0] if x.op == "sqrt" else x for x in divisors]
        near, nearer = (
            apply("abs", _beside_zeros(radicands, x)(tangent) - tangent) for x in (_NEAR, _NEARER)
        )
        stays = apply(">", nearer, apply("max", near / 2, noise))
        yield stays * sum((apply("==", x, ZERO) for x in divisors), ZERO)
    for total in leaves([tangent], NodeSum):
        yield from map(NodeSum, ties(total.body, ignored))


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
    return Fold(lambda x, args: apply(x.op, *args) if args else x, others)(tangent)


def _beside_zeros(radicands: list[Expr], distance: float) -> Fold[Expr]:
    """Return a function that rewrites an expression with the zeros under these roots moved off 0.

    We move the terms that are 0, and not the states, whose rounding would undo so small a move.
    """
    parts = list(walk(radicands))
    for part in parts:
        if inner := _summed_up(part):
            parts += walk([inner], skip=set(parts))
    terms = _vanishing_terms(parts)
    numbers = {x: k for k, x in enumerate(terms)}

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if expr.op in JUMPS and expr.op not in ("side", "=="):  # those two belong to slopes
            return expr
        value = apply(expr.op, *args) if args else expr
        if isinstance(expr, NodeSum):
            value = NodeSum(moved(expr.body))
        elif (inner := _summed_up(expr)) and moved(inner) is not inner:
            value += moved(inner) - inner
        if expr in radicands:
            size = apply("abs", value) + distance**2 * apply("==", value, ZERO)
            return value + (size - value) * apply("==", expr, ZERO)
        if expr in terms:
            size = distance * _uneven(Node() + math.e * numbers[expr])
            value += size * terms[expr] * apply("==", value, ZERO)
        return value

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


def _summed_up(leaf: Expr) -> Expr | None:
    """Return what a sum or a statistic is taken of. The end of a path at rest stands for it all."""

    def at_present(expr: Expr, args: list[Expr]) -> Expr:
        match expr:
            case State() | StateAt():
                return State(expr.component)
            case NodeSum(body):
                return NodeSum(Fold(at_present)(body))
            case Coupled():  # which has no value once the run is over
                return ONE
        return apply(expr.op, *args) if args else expr

    if isinstance(leaf, PathStatistic) and not leaf.is_one_date:
        return Fold(at_present)(leaf.carried or leaf.followed)
    return leaf.body if isinstance(leaf, NodeSum) else None
