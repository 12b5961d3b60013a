"""What an event's condition is made of, and how noise and jumps can reach it.

A condition joins comparisons with `and` and `or`. A comparison's *margin* is the difference of its
two sides, with the sign that makes it positive while the comparison is false.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterable
from typing import NamedTuple

from sddecore.expressions.derivative import JUMPS, gradient
from sddecore.expressions.graph import ZERO, Expr, Fold, Number, apply, leaves, substituted, walk
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import Coupled, Source, State, StateAt
from sddecore.expressions.operations import COMPARISONS
from sddecore.models.equation import Equation

SIDES = {"<": 1.0, "<=": 1.0, ">": -1.0, ">=": -1.0}  # the sign of left - right while false
BOTH, EITHER = "min", "max"


def _is_condition(expr: Expr) -> bool:
    is_joined = expr.op in (BOTH, EITHER, "*")
    return expr.op in COMPARISONS or (is_joined and all(map(_is_condition, expr.args)))


@functools.lru_cache(maxsize=1024)
def in_parts(equation: Equation, condition: Expr) -> Expr:
    """Return the condition as BOTH and EITHER of comparisons that each have one boundary."""
    split = functools.partial(in_parts, equation)
    if not _is_condition(condition):
        return apply("!=", condition, ZERO)
    if condition.op not in COMPARISONS:
        return apply(EITHER if condition.op == EITHER else BOTH, *map(split, condition.args))
    if condition.op == "!=" and condition.args[1] is ZERO and _is_condition(condition.args[0]):
        return split(condition.args[0])
    for position, side in enumerate(condition.args if condition.op in SIDES else ()):
        other = condition.args[1 - position]
        if side.op != "abs" and not has_noise(equation, side):
            continue
        if (root := _square_root(side)) and isinstance(other, Number) and other.value > 0:
            side, other = apply("abs", root), apply("sqrt", other)
        elif root and Fold(kinds_in)(other) == {"swept"}:  # which may have either sign
            side, other = (
                apply("abs", root),
                apply("sign", other) * apply("sqrt", apply("abs", other)),
            )
        if side.op in ("abs", "max", "min"):  # abs(u) >= c is u >= c or -u >= c, and so on
            choices = (side.args[0], -side.args[0]) if side.op == "abs" else side.args
            needs_one = (SIDES[condition.op] < 0) ^ bool(position) ^ (side.op == "min")
            pairs = ((other, u) if position else (u, other) for u in choices)
            parts = (split(apply(condition.op, *pair)) for pair in pairs)
            return apply(EITHER if needs_one else BOTH, *parts)
    return condition


def needs_both(equation: Equation, condition: Expr) -> bool:
    """Return whether some of its comparisons must hold together."""
    return any(x.op == BOTH for x in walk([in_parts(equation, condition)]))


def _square_root(expr: Expr) -> Expr | None:
    is_power = expr.op == "^" and isinstance(expr.args[1], Number) and expr.args[1].value == 2
    return expr.args[0] if is_power or (expr.op == "*" and expr.args[0] is expr.args[1]) else None


def comparisons_in(equation: Equation, condition: Expr) -> list[Expr]:
    """Return the comparisons that `in_parts` joins."""
    found, waiting = [], [in_parts(equation, condition)]
    while waiting:
        if (part := waiting.pop()).op in (BOTH, EITHER):
            waiting += reversed(part.args)
        else:
            found.append(part)
    return list(dict.fromkeys(found))


def margin_of(comparison: Expr) -> Expr:
    """Return the margin, or just the difference of the sides if they are tested for equality."""
    if not comparison.args:  # it was folded to a constant
        return ZERO
    difference = comparison.args[0] - comparison.args[1]
    return -difference if SIDES.get(comparison.op, 1) < 0 else difference


def present_components(equation: Equation, roots: Iterable[Expr]) -> set[int]:
    """Return the components of the node's own present state on which the roots depend."""
    roots = list(roots)
    terms = [equation.couplings[x.index].term for x in leaves(roots, Coupled, inside=True)]
    found = walk([*roots, *terms], skip=leaves(terms, Source), inside=True)
    return {x.component for x in found if isinstance(x, State) and not x.delay}


def delayed_reads(condition: Expr) -> list[State | StateAt]:
    return [*(x for x in leaves([condition], State) if x.delay), *leaves([condition], StateAt)]


def sent_components(equation: Equation, coupled: Coupled) -> set[int]:
    """Return the components of its sources that a coupling reads."""
    sources = leaves([equation.couplings[coupled.index].term], Source)
    return {x.inner.component for x in sources if isinstance(x.inner, State)}


@functools.lru_cache(maxsize=64)
def noises_of_components(equation: Equation) -> dict[int, list[int]]:
    """Return the Wiener processes of each component that has any."""
    found: dict[int, list[int]] = {}
    for j, b in enumerate(equation.b):
        for row, _ in b.entries:
            found.setdefault(row, []).append(j)
    return found


def has_noise(equation: Equation, expr: Expr) -> bool:
    """Return whether it reads the present value of a component with noise."""
    return not present_components(equation, [expr]).isdisjoint(noises_of_components(equation))


def moving_components(equation: Equation) -> set[int]:
    """Return the components that change between jumps."""
    return {row for x in (equation.a, *equation.b) for row, _ in x.entries}


def has_jumps(comparison: Expr) -> bool:
    """Return whether its margin jumps as the present state moves, as that of floor(x) > k does."""
    parts = (x for x in walk([margin_of(comparison)]) if x.op in JUMPS)
    return any(not x.delay for x in leaves(parts, State))


def has_poles(equation: Equation, condition: Expr) -> bool:
    """Return whether a margin may change its sign without passing 0, as that of 1/x <= 1 does."""
    margins = map(margin_of, comparisons_in(equation, condition))
    return any(leaves(_divisors(x), State) for x in walk(margins))


def _divisors(expr: Expr) -> tuple[Expr, ...]:
    if expr.op == "^" and not (isinstance(power := expr.args[1], Number) and power.value >= 0):
        return expr.args[:1]
    return expr.args[-1:] if expr.op in ("/", "tan") else ()


@functools.lru_cache(maxsize=64)
def rough_components(equation: Equation) -> set[int]:
    """Return the components whose paths have noise or jumps."""
    return {*noises_of_components(equation), *(i for x in equation.events for i in x.changes)}


def rough_reads(equation: Equation, condition: Expr) -> list[State | StateAt]:
    """Return the delayed states in a condition that have a corner at each mesh point."""
    return [x for x in delayed_reads(condition) if x.component in rough_components(equation)]


@functools.lru_cache(maxsize=64)
def _spiking_components(equation: Equation) -> set[int]:
    return {
        i
        for event in equation.events
        for i in present_components(equation, event.conditions) & event.changes.keys()
    }


def spiking_sources(equation: Equation, condition: Expr) -> dict[Coupled, list[int]]:
    """Return the components that reach a condition along delayed edges, and reset at a peak."""
    return {
        x: sorted(sent)
        for x in leaves([condition], Coupled)
        if (sent := _spiking_components(equation) & sent_components(equation, x))
        and equation.couplings[x.index].delays().any()
    }


def has_corners(equation: Equation, condition: Expr) -> bool:
    return bool(rough_reads(equation, condition) or spiking_sources(equation, condition))


class Shape(enum.Enum):
    """How a comparison's margin depends on the noise of a step."""

    SMOOTH = enum.auto()  # not at all
    LINEAR = enum.auto()
    CURVED = enum.auto()
    COUPLED = enum.auto()  # linearly, and through the edges of a network
    UNKNOWN = enum.auto()  # in a way that we cannot follow between mesh points


class Inflow(NamedTuple):
    """The slopes of a margin by the noisy components that one coupling reads."""

    coupling: int
    outer: Expr  # of the margin, by the coupling's sum
    by_own: dict[int, Expr]  # of the term, by the node's own components
    by_source: dict[int, Expr]  # and by those of the source, if some edge has no delay


class Exposure(NamedTuple):
    """How the noise of a step moves one comparison."""

    shape: Shape
    shocks: dict[int, Expr]  # by the node's Wiener process; for CURVED, only their direction counts
    inflows: tuple[Inflow, ...] = ()


@functools.lru_cache(maxsize=1024)
def exposure(equation: Equation, comparison: Expr) -> Exposure:
    noises, margin = noises_of_components(equation), margin_of(comparison)
    own = [x for x in leaves([margin], State) if not x.delay and x.component in noises]
    sums = [x for x in leaves([margin], Coupled) if any(_noise_through(equation, x))]
    slopes = _slopes(margin, [*own, *sums])
    is_cut = any(x.op in JUMPS and {*own, *sums} & {*walk([x])} for x in walk([margin]))
    if not (own or sums) or (comparison.op not in SIDES and not is_cut):
        return Exposure(Shape.SMOOTH, {})
    is_linear = not is_cut and {*own, *sums}.isdisjoint(walk(slopes.values()))
    reached = sorted({j for x in own for j in noises[x.component]})
    shocks = {
        j: sum((slopes[x] * equation.b[j][x.component, 0] for x in own), ZERO) for j in reached
    }
    if sums:
        inflows = [_inflow(equation, x, slopes[x]) for x in sums]
        if is_linear and all(inflows) and not any(x.component in equation.bounds for x in own):
            return Exposure(Shape.COUPLED, shocks, tuple(x for x in inflows if x))
        return Exposure(Shape.UNKNOWN, {})
    if is_linear:
        shocks = {j: x for j, x in shocks.items() if x is not ZERO}
        return Exposure(Shape.LINEAR if shocks else Shape.SMOOTH, shocks)
    if len(own) == 1 or len(reached) == 1:  # the noise has one direction, whatever the slopes
        return Exposure(Shape.CURVED, {j: _along(equation, own, j, reached) for j in reached})
    return Exposure(Shape.UNKNOWN, {}) if is_cut else Exposure(Shape.CURVED, shocks)


def _along(equation: Equation, own: list[State], j: int, reached: list[int]) -> Expr:
    return equation.b[j][own[0].component, 0] if len(reached) > 1 else ZERO + 1


def _slopes(root: Expr, by: list[Expr]) -> dict[Expr, Expr]:
    """Return the derivative by each of these leaves, which stand in as states for a moment."""
    stand_ins: dict[Expr, Expr] = {x: State(-1 - i) for i, x in enumerate(by)}
    restored = substituted({y: x for x, y in stand_ins.items()})
    found: dict[Expr, Expr] = dict(gradient(substituted(stand_ins)(root)).items())
    return {x: restored(found.get(stand_ins[x], ZERO)) for x in by}


def _noise_through(equation: Equation, coupled: Coupled) -> tuple[list[State], list[Source]]:
    """Return the leaves of a coupling's term that the noise of the present step moves."""
    coupling, noisy = equation.couplings[coupled.index], noises_of_components(equation)
    states = [State(i) for i in noisy]
    own = [x for x in leaves([coupling.term], State) if x in states]
    sent = [x for x in leaves([coupling.term], Source) if x.inner in states]
    return own, sent if sent and not coupling.delays().all() else []


def _inflow(equation: Equation, coupled: Coupled, outer: Expr) -> Inflow | None:
    """Return None unless the term is linear in the noise, and no wall turns that noise back."""
    own, sent = _noise_through(equation, coupled)
    slopes = _slopes(term := equation.couplings[coupled.index].term, [*own, *sent])
    components = {x: x.inner if isinstance(x, Source) else x for x in slopes}
    moving = {*own, *(x for x in leaves([term], Source) if isinstance(x.inner, State))}
    is_cut = any(x.op in JUMPS and moving & {*walk([x])} for x in walk([term]))
    if is_cut or moving & {*walk(slopes.values())}:
        return None
    by_own, by_source = (
        {y.component: slopes[x] for x in group if isinstance(y := components[x], State)}
        for group in (own, sent)
    )
    is_walled = equation.bounds.keys() & {*by_own, *by_source}
    return None if is_walled else Inflow(coupled.index, outer, by_own, by_source)


def shapes_in(equation: Equation, condition: Expr) -> set[Shape]:
    return {exposure(equation, x).shape for x in comparisons_in(equation, condition)}


def noises_in(equation: Equation, condition: Expr) -> set[int]:
    """Return the node's own Wiener processes that move the condition within a step."""
    parts = comparisons_in(equation, condition)
    return {j for x in parts for j in exposure(equation, x).shocks}


def conditions_of(equation: Equation) -> list[Expr]:
    return [x for event in equation.events for x in event.conditions]


@functools.lru_cache(maxsize=64)
def seen_by_other_nodes(equation: Equation) -> frozenset[Expr]:
    """Return the conditions whose noise is also that of a condition in another node."""
    if not equation.network or equation.nodes == 1:
        return frozenset()
    conditions, shared = conditions_of(equation), equation.network.shared
    is_coupled = {x: Shape.COUPLED in shapes_in(equation, x) for x in conditions}
    return frozenset(
        x
        for x in conditions
        if (noises := noises_in(equation, x)) or is_coupled[x]
        if any(is_coupled.values()) or all(shared[j] for j in noises)
    )


def reset_components(equation: Equation) -> dict[int, tuple[list[int], list[int]]]:
    """Return each moving component that several conditions read, and one of their events sets.

    With it come the events that set it, and all those that read it.
    """
    readers: dict[int, list[int]] = {}
    for e, event in enumerate(equation.events):
        for i in sorted(present_components(equation, [event.condition] if event.condition else [])):
            readers.setdefault(i, []).append(e)
    moving = moving_components(equation)
    return {
        i: (resetting, watching)
        for i, watching in readers.items()
        if i in moving and len(watching) > 1
        if (resetting := [e for e in watching if i in equation.events[e].changes])
    }
