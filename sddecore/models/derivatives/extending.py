"""Joins an equation and its tangents into one larger equation, which any scheme can run."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from sddecore.expressions.delays import NEGLIGIBLE, delay_of, look_back
from sddecore.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Fold,
    apply,
    leaves,
    number,
    substituted,
    walk,
)
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    EdgeLength,
    Lyapunov,
    NodeSum,
    Parameter,
    PathStatistic,
    Shifted,
    State,
    StateAt,
    StepLength,
    Tangent,
)
from sddecore.expressions.matrix import Matrix
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.models.derivatives.variations import Variations
from sddecore.models.equation import Equation
from sddecore.models.parts import Coupling

_DEFINED_EVERYWHERE = ("+", "-", "*", "negative", "sin", "cos", "tanh", "abs", "max", "min")


def depends_on_step(equation: Equation) -> bool:
    """Return whether a derivative moves a look-back, which is then read a step to either side."""
    variations = equation.variations
    return bool(variations and leaves(variations.expressions, StepLength, inside=True))


def extended(equation: Equation, step: float) -> Equation:
    """Return the equation with its tangents as further states, for steps of this length."""
    if not equation.variations:
        return equation
    return _extended(equation, step if depends_on_step(equation) else 0.0)


def in_components(equation: Equation) -> Callable[[Expr], Expr]:
    """Return a function that rewrites an expression with tangents for `extended(equation)`."""
    return substituted(_numbering(equation)) if equation.variations else lambda expr: expr


def without_derivatives(equation: Equation, payoffs: Sequence[Expr]) -> tuple[Equation, list[Expr]]:
    """Return the plain equation, and payoffs that read what these differentiate."""

    def plain(leaf: Expr) -> Expr:
        match leaf:
            case Tangent():
                return leaf.inner
            case Shifted():
                return rewritten(leaf.payoff[0])
            case PathStatistic():
                return leaf.changed(carried=None)
            case Lyapunov():
                total = sum(map(State, range(equation.dimension)), ZERO)
                return NodeSum(total) if equation.network else total
        return leaf

    rewritten, family = substituted(plain), [equation]
    for member in family:
        family += member.neighbours.values()
    followed = {rewritten(x): rewritten(y) for one in family for x, y in one.followed.items()}
    longest = max(x.max_delay or 0.0 for x in family) or None
    alone = replace(equation, variations=None, neighbours={}, followed=followed, max_delay=longest)
    return replace(alone, may_tie=False), list(map(rewritten, payoffs))


def _numbering(equation: Equation) -> Callable[[Expr], Expr]:
    variations = equation.variations
    assert variations
    components = {x: i for i, x in enumerate(variations.rows, equation.dimension)}
    couplings = [x for x, parts in variations.sums.items() for _ in parts]
    numbers = list(enumerate(couplings, len(equation.couplings)))

    def numbered(leaf: Expr) -> Expr:
        if not isinstance(leaf, Tangent):
            return leaf
        if isinstance(read := leaf.inner, State | StateAt):
            return read.changed(component=components[Tangent(State(read.component), leaf.by)])
        return sum((Coupled(index) for index, x in numbers if x is leaf), ZERO)

    return numbered


@functools.lru_cache(maxsize=16)  # formulas are kept by the identity of their equation
def _extended(equation: Equation, step: float) -> Equation:
    variations = equation.variations
    assert variations
    numbered, delays = _numbering(equation), list(equation.delays)

    def at_step(leaf: Expr) -> Expr:
        if isinstance(leaf, StateAt):
            name, negligible = equation.names[leaf.component], NEGLIGIBLE * equation.end_time
            return look_back(name, leaf.component, leaf.time, delays, negligible)
        return number(step) if isinstance(leaf, StepLength) else numbered(leaf)

    own = substituted(at_step)
    rows = dict(enumerate(variations.rows.values(), equation.dimension))

    def linear(matrix: Matrix, k: int) -> Matrix:
        entries = ((i, *entry) for i, row in rows.items() for entry in row.linear[k].items())
        return Matrix(matrix.entries | {(i, own(x).fields[0]): y for i, x, y in entries})

    def function(vector: Matrix, k: int) -> Matrix:
        return Matrix(vector.entries | {(i, 0): own(row.functions[k]) for i, row in rows.items()})

    def changes(event: int) -> dict[int, Expr]:
        return {i: own(row.changes[event]) for i, row in rows.items() if event in row.changes}

    history = (*equation.history.expressions, *(row.history for row in rows.values()))
    followed = equation.followed | {x: x for x in variations.reads}
    couplings = (*equation.couplings, *_couplings(equation, variations, own))
    result = replace(
        equation,
        names=(*equation.names, *(_name(equation, x) for x in variations.rows)),
        A0=linear(equation.A0, 0),
        f=function(equation.f, 0),
        A=tuple(linear(x, k) for k, x in enumerate(equation.A, 1)),
        g=tuple(function(x, k) for k, x in enumerate(equation.g, 1)),
        history=replace(
            equation.history, expressions=_held(equation, history) if step else history
        ),
        initial=(*equation.initial, *(row.initial for row in rows.values())),
        events=tuple(
            replace(x, changes=x.changes | changes(e)) for e, x in enumerate(equation.events)
        ),
        network=equation.network and replace(equation.network, couplings=couplings),
        followed={own(x): own(y) for x, y in followed.items()},
        variations=None,
        tangents={i: x.by for i, x in zip(rows, variations.rows, strict=True)},
        extended_from=equation,
    )
    return result.with_fixed_delays(*variations.fixed) if variations.fixed else result


def _name(equation: Equation, tangent: Tangent) -> str:
    return f"diff({equation.names[tangent.inner.fields[0]]}, {tangent.by})"


def _couplings(
    equation: Equation, variations: Variations, own: Callable[[Expr], Expr]
) -> Iterator[Coupling]:
    point = variations.fixed[0] if variations.fixed else ()
    with_values = substituted({Parameter(i): number(x) for i, x in enumerate(point)})
    for tangent, parts in variations.sums.items():
        edges = equation.couplings[tangent.inner.fields[0]]
        for part in parts:
            term, scale, weight = own(part.term), with_values(own(part.scale)), edges.weight
            if leaves([scale], Parameter):
                term = scale * term
            elif scale is not ONE:  # in the weights it costs nothing, and the term stays affine
                weight = weight * evaluate_exactly([scale], {EdgeLength(): edges.length})[0]
            yield replace(edges, term=term, delay=own(part.delay), weight=weight)


def _held(equation: Equation, history: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Return a history that is constant beyond the longest delay, if it may be undefined there."""
    kinds = Fold(kinds_in)
    is_safe = all(
        x.op in _DEFINED_EVERYWHERE or (x.op == "/" and "time" not in kinds(x.args[1]))
        for x in walk(history)
        if x.args and "time" in kinds(x)
    )
    delays = [delay_of(x.time) for x in equation.look_backs]
    if is_safe or not all(kinds(x) <= {"swept"} for x in delays):
        return history
    fixed = (*equation.delays, *(x.delays().max(initial=0.0) for x in equation.couplings))
    longest = functools.reduce(functools.partial(apply, "max"), [number(max((0, *fixed))), *delays])
    return tuple(map(substituted({TIME: apply("max", TIME, -longest)}), history))
