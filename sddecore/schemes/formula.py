"""Writes one step of a scheme for an equation, with what it needs from W and the past.

A costly function of the state is computed once, and read back at each delay.
Where a delayed state is the state at an earlier mesh point, exp(x(t - tau)) is the exp(x) of an
earlier step. So exp(x) is kept as one more component of the state, after the model's own.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sddecore.expressions.delays import Lag, in_order, lag_of
from sddecore.expressions.graph import Expr, Fold, Number, is_short, leaves, substituted, walk
from sddecore.expressions.leaves import PastDiffusion, State, StateAt, Steady, Trapezoid
from sddecore.expressions.matrix import Matrix
from sddecore.models.equation import Equation
from sddecore.schemes.names import Scheme
from sddecore.schemes.rules import Refined, Simple


@dataclass(frozen=True, eq=False)
class Formula:
    equation: Equation
    scheme: Scheme
    vector: list[Expr]
    exponent: Matrix
    b: dict[tuple[int, int], Expr]  # by noise and component
    reused: tuple[Expr, ...]  # further components of the state; see `reusing`
    is_tamed: Expr | None  # 1 in a step that taming changes

    @functools.cached_property
    def integrals(self) -> list[Trapezoid]:
        return leaves([*self.vector, *self.exponent.entries.values()], Trapezoid)

    @functools.cached_property
    def past_diffusions(self) -> list[PastDiffusion]:
        return leaves(self.vector, PastDiffusion)

    @functools.cached_property
    def look_ups(self) -> list[State | StateAt]:
        """Return the delayed states that it reads, in the step itself or beside it."""
        equation = self.equation
        roots = equation.dynamics if _is_elaborate(equation, self.scheme) else self.vector
        return [x for x in reads_in(roots) if lag_of(x)]

    @functools.cached_property
    def shifts(self) -> tuple[Lag, ...]:
        """Return the lags at which it reads W."""
        lags = [x.lag for x in self.past_diffusions]
        if self.scheme.lookup.reads_noise:
            noisy = {row for _, row in self.b}
            lags += [lag_of(x) for x in self.look_ups if x.component in noisy]
        return in_order(lags)

    @property
    def reads_ahead(self) -> bool:
        """Return whether it evaluates anything at the end of the step."""
        return _is_elaborate(self.equation, self.scheme)


def reads_in(roots: list[Expr]) -> list[State | StateAt]:
    return [*leaves(roots, State, inside=True), *leaves(roots, StateAt, inside=True)]


def _is_elaborate(equation: Equation, scheme: Scheme) -> bool:
    return bool(
        scheme.drift.reads_ahead or equation.events or equation.network or equation.followed_reads
    )


def may_fail(equation: Equation, scheme: Scheme) -> bool:
    """Return whether a trial can be given up for another reason than overflow."""
    has_own_delays = equation.max_delay is not None
    return has_own_delays or scheme.drift.solves or any(x.times is None for x in equation.events)


@functools.lru_cache(maxsize=64)
def formula(equation: Equation, scheme: Scheme) -> Formula:
    rule = Simple() if scheme.simple else Refined()
    step = scheme.stepper.formula(equation, rule, scheme.drift.at_start(equation.a))
    vector = step.vector.column(equation.dimension)
    b = {(j, row): x for j in equation.noises for (row, _), x in equation.b[j].entries.items()}
    is_tamed = scheme.drift.is_changed(equation.a) if scheme.drift.is_changed else None
    reused: tuple[Expr, ...] = ()
    if not (scheme.lookup.interpolates or equation.look_backs or _is_elaborate(equation, scheme)):
        reused, rewritten = reusing(vector, equation.dimension)
        vector, b = list(map(rewritten, vector)), {at: rewritten(x) for at, x in b.items()}
        is_tamed = is_tamed and rewritten(is_tamed)
    return Formula(equation, scheme, vector, step.exponent, b, reused, is_tamed)


def with_states(replace: Callable[[int], Expr]) -> Fold[Expr]:
    """Return a function that puts `replace(component)` in the place of each state."""
    return substituted(lambda leaf: replace(leaf.component) if isinstance(leaf, State) else leaf)


def _only_delay(expr: Expr, args: list[float | None]) -> float | None:
    """Return the delay of all its states: None if it has none, NaN if it varies in other ways."""
    if isinstance(expr, State):
        return expr.delay
    if not args:
        return None if isinstance(expr, Number | Steady) else math.nan
    delays = {delay for delay in args if delay is not None}
    return math.nan if len(delays) > 1 else next(iter(delays), None)


def reusing(roots: Sequence[Expr], dimension: int) -> tuple[tuple[Expr, ...], Fold[Expr]]:
    """Return the expressions to keep, and a function that makes a root read them."""
    delay_of, undelayed = Fold(_only_delay), with_states(State)
    uses: dict[Expr, dict[Expr, float]] = defaultdict(dict)
    for expr in walk(roots):
        delay = None if is_short(expr) else delay_of(expr)
        if delay is not None and not math.isnan(delay):
            uses[undelayed(expr)][expr] = delay
    delayed = {
        x: delay for same in uses.values() if len(same) > 1 for x, delay in same.items() if delay
    }
    reached = [*roots, *(arg for expr in walk(roots, skip=delayed) for arg in expr.args)]
    outermost = [expr for expr in reached if expr in delayed]
    kept = {x: i for i, x in enumerate(dict.fromkeys(map(undelayed, outermost)), dimension)}
    reads: dict[Expr, Expr] = {
        expr: State(kept[undelayed(expr)], delayed[expr]) for expr in outermost
    }
    return tuple(kept), substituted(reads)


def own_components(components: Sequence[int], kept: Sequence[Expr], dimension: int) -> list[int]:
    """Return the model's components that these are, or are computed from."""
    values = [State(i) if i < dimension else kept[i - dimension] for i in components]
    return [state.component for state in leaves(values, State)]
