"""Checks that the history is there, and finite, as far back as the equation reads it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.delays import LONGEST_DELAY, NEGLIGIBLE, SHORTEST_DELAY, delay_of
from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import Expr, Fold, Number, apply, leaves, number, substituted, walk
from sddecore.expressions.grid import GridPoints, SweepGrid
from sddecore.expressions.horizon import FORESEEN, Horizon
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import TIME, PathStatistic, State, StateAt, is_delayed
from sddecore.expressions.printer import to_text
from sddecore.models.equation import Equation
from sddecore.models.networks import delay_range, sent_components

_SHARES = np.linspace(1, 0, 65)[:-1]  # of the way back, at which the history is tried
_INSPECTED_DIVISORS = 20


def check_past(equation: Equation, horizon: Horizon, table: Mapping[str, Any]) -> None:
    """Check the history at sample times. Each mesh later checks the very times that it reads."""
    _check_delays(equation)
    history = equation.history
    if "history" in table and history.times is None and TIME not in walk(history.expressions):
        return  # it was checked as it was read
    reads = _times_read(equation, horizon.grid)
    every_time = [number(0), *dict.fromkeys(x for times in reads.values() for x in times)]
    longest = -min(least.value.min() for _, least in horizon.least(*every_time))
    if longest > NEGLIGIBLE * equation.end_time and "history" not in table:
        raise InputError("model.history is missing. A model with delays needs the state for t < 0.")
    if history.times is None:
        for component, times in reads.items():
            _check_finite(history.expressions[component], times, equation, horizon)
        return
    slack = 1e-9 * (longest or equation.end_time)
    if history.times[0] > slack - longest or history.times[-1] < -slack:
        raise InputError(
            f"model.history = {shown(table['history'])}: the measurements run from t = "
            f"{history.times[0]:.10g} to {history.times[-1]:.10g}. They must cover "
            f"{0 - longest:.10g} to 0, where the simulation starts: extend or shift them."
        )


def reads_from(roots: Sequence[Expr], start: float = 0.0) -> Iterator[Expr]:
    """Yield the delayed states in payoffs, as if t stood still until their statistics begin."""
    waiting = substituted({TIME: apply("max", TIME, start)})
    for leaf in (x for x in walk(roots) if not x.args):
        if isinstance(leaf, State | StateAt) and is_delayed(leaf):
            time = leaf.time if isinstance(leaf, StateAt) else TIME - leaf.delay
            yield StateAt(leaf.component, waiting(time)) if start else leaf
        yield from reads_from(
            leaf.inner_expressions, leaf.start if isinstance(leaf, PathStatistic) else start
        )


def _check_delays(equation: Equation) -> None:
    for shortest in equation.delays[:1]:
        if shortest < SHORTEST_DELAY * equation.end_time:
            raise InputError(
                f"model: the delay {shortest:g} is lost in rounding beside end_time = "
                f"{equation.end_time:g}. Use no delay there, or one above "
                f"{SHORTEST_DELAY:g}*end_time."
            )
    if (longest := max([equation.max_delay or 0, *equation.delays])) > LONGEST_DELAY:
        raise InputError(f"model: the delay {longest:g} is above {LONGEST_DELAY:g}. Shorten it.")


def _times_read(equation: Equation, grid: SweepGrid) -> dict[int, list[Expr]]:
    """Return, by component, functions of t whose least value is the earliest time read."""
    states, kinds = leaves(equation.dynamics, State, inside=True), Fold(kinds_in)
    reads: dict[int, list[Expr]] = defaultdict(list)
    reads.update({x.component: [number(-x.delay)] for x in states if x.delay})  # the longest stays
    for leaf in equation.look_backs:
        if not kinds(leaf.time) <= FORESEEN:
            reads[leaf.component].append(number(-(equation.max_delay or 0)))
        else:
            is_constant = "time" not in kinds(delay := delay_of(leaf.time))
            reads[leaf.component].append(-delay if is_constant else leaf.time)
    for coupling in equation.couplings:
        _, longest = delay_range(coupling, grid)
        for component in sent_components(coupling):
            reads[component].append(number(-longest))
    return reads


def _check_finite(root: Expr, reads: Sequence[Expr], equation: Equation, horizon: Horizon) -> None:
    for part in _known_parts(root, horizon.grid):
        # A mesh point that misses a pole by a rounding would read a huge, finite value.
        divisors = [x for x in map(_divisor, walk([part])) if x and not isinstance(x, Number)]
        if any(expr.op in JUMPS for expr in walk([part])):
            divisors = []
        for batch, earliest in horizon.least(*reads, beside=[part], width=len(_SHARES)):
            is_read = earliest.value[:, None] < -NEGLIGIBLE * equation.end_time
            times = np.where(is_read, earliest.value[:, None] * _SHARES, np.nan)
            if when := _fault(batch, times, part, divisors[:_INSPECTED_DIVISORS]):
                raise InputError(
                    f"model.history: {to_text(part, equation.vocabulary)[:80]!r} is not finite "
                    f"{when}. Make it finite from minus the longest delay to 0."
                )


def _known_parts(root: Expr, grid: SweepGrid) -> list[Expr]:
    """Return the largest subexpressions, other than numbers, that hold no random variable."""
    is_known: Fold[bool] = Fold(
        lambda x, args: all(args) if args else isinstance(x, Number) or x is TIME or x in grid
    )
    parts = [root, *(arg for expr in walk([root]) if not is_known(expr) for arg in expr.args)]
    return [x for x in dict.fromkeys(parts) if is_known(x) and not isinstance(x, Number)]


def _fault(batch: GridPoints, times: Floats, part: Expr, divisors: Sequence[Expr]) -> str:
    value = batch.at(times)
    for row, i in np.argwhere(~np.isfinite(value(part)) & np.isfinite(times))[:1]:
        return f"at t = {times[row, i]:g}{batch.place(row)}"
    for signs in map(np.sign, map(value, divisors)):
        for row, i in np.argwhere(signs[:, 1:] * signs[:, :-1] < 0)[:1]:
            return f"between t = {times[row, i]:g} and {times[row, i + 1]:g}{batch.place(row)}"
    return ""


def _divisor(expr: Expr) -> Expr | None:
    if expr.op == "tan":
        return apply("cos", *expr.args)
    if expr.op == "^" and isinstance(power := expr.args[1], Number) and power.value < 0:
        return expr.args[0]
    return expr.args[1] if expr.op == "/" else None
