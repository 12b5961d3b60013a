"""Computes a costly function of the state once, and reads it back at each delay.

Where a delayed state is the state at an earlier mesh point, exp(x(t - tau)) is the exp(x) of an
earlier step. So exp(x) is kept as one more component of the state, after the model's own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from sddecore.expressions.graph import Expr, Fold, Number, is_short, leaves, substituted, walk
from sddecore.expressions.leaves import State, Steady


def with_states(replace: Callable[[int], Expr]) -> Fold[Expr]:
    """A function that puts `replace(component)` in the place of each state in an expression."""
    return substituted(lambda leaf: replace(leaf.component) if isinstance(leaf, State) else leaf)


def _only_delay(expr: Expr, args: list[float | None]) -> float | None:
    """The delay of all its states: None if it has none, NaN if it also varies in other ways."""
    if isinstance(expr, State):
        return expr.delay
    if not args:
        return None if isinstance(expr, Number | Steady) else math.nan
    delays = {delay for delay in args if delay is not None}
    return math.nan if len(delays) > 1 else next(iter(delays), None)


def reusing(roots: Sequence[Expr], dimension: int) -> tuple[tuple[Expr, ...], Fold[Expr]]:
    """The expressions to keep, and a function that makes a root read them."""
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
    """The model's components that these are, or are computed from."""
    values = [State(i) if i < dimension else kept[i - dimension] for i in components]
    return [state.component for state in leaves(values, State)]
