"""Path statistics. Between two mesh points, what a statistic follows runs in a straight line."""

import math
from collections.abc import Callable, Iterator, Sequence

from sddecore.expressions.graph import Expr, walk
from sddecore.expressions.leaves import PathStatistic
from sddecore.expressions.ties import ROUNDING
from sddecore.jit.evaluate import SHORT_OPERATIONS
from sddecore.jit.values import Value
from sddecore.kernels.trial import Trial
from sddecore.meshes import mesh

_EMPTY = {"mean": 0.0, "max": -math.inf, "min": math.inf}
_SAME_DATE = 16  # slacks
_TIES_OF_A_MESH = 2.0  # a path that starts or turns smoothly may be level for a step


def innermost_first(statistics: Sequence[PathStatistic]) -> Iterator[list[PathStatistic]]:
    """Yield the statistics in groups, each after the dates whose values it holds."""
    left = dict.fromkeys(statistics)
    while left:
        yield (
            ready := [
                x for x in left if left.keys().isdisjoint(walk(x.inner_expressions, inside=True))
            ]
        )
        left = dict.fromkeys(x for x in left if x not in ready)


def clear_statistic(trial: Trial, statistic: PathStatistic) -> None:
    trial[statistic] = _EMPTY[statistic.kind]
    trial["dates" if statistic.every else "followed", statistic] = 0.0
    if statistic.carried:
        trial["carried", statistic] = trial["last", statistic] = 0.0
        trial["largest", statistic] = trial["ties", statistic] = 0.0


def extend_statistic(
    trial: Trial,
    statistic: PathStatistic,
    now: Callable[[Expr], Value],
    span: tuple[Value, Value],
    may_jump: bool,
) -> None:
    """Add the line that reaches `now` over this span of time, at whose end it `may_jump`."""
    so_far = trial[statistic]
    previous = value = now(statistic.followed)
    if not statistic.every:
        previous = trial["followed", statistic]
        extended = _extended(trial, statistic, (previous, value), span, may_jump)
        if trial.layout.freezes:
            extended = trial.goes_on.select(extended, so_far)
        trial[statistic], trial["followed", statistic] = extended, value
    elif not may_jump:
        _take_date(trial, statistic, value, span[1])
    if statistic.carried:
        extreme, last, carried = trial[statistic], trial["last", statistic], now(statistic.carried)
        trial["last", statistic] = carried
        if not (statistic.every and may_jump):
            counts = is_counted(trial, statistic, span[1], may_jump)
            _count_ties(trial, statistic, value.compare("==", so_far) & counts)
        if not statistic.every and (statistic.start > 0 or statistic.stop < math.inf):
            between = last + (carried - last) * ((extreme - previous) / (value - previous))
            carried = extreme.compare("==", value).select(carried, between)  # at a window's end
        is_kept = extreme.compare("==", so_far)
        trial["carried", statistic] = is_kept.select(trial["carried", statistic], carried)
        trial["ties", statistic] = is_kept.select(trial["ties", statistic], 0.0)


def _count_ties(trial: Trial, statistic: PathStatistic, is_level: Value) -> None:
    """Count the times that reach the extreme again, with another tangent."""
    last, own = trial["last", statistic], trial["carried", statistic]
    trial["largest", statistic] = largest = abs(last).at_least(trial["largest", statistic])
    differs = abs(last - own) > largest * ROUNDING
    trial["ties", statistic] += (is_level & differs).select(1.0, 0.0)


def is_tied(trial: Trial, statistic: PathStatistic) -> Value:
    """Return whether the times that share an extreme disagree on its tangent."""
    return trial["ties", statistic] > (0.0 if statistic.every else _TIES_OF_A_MESH)


def statistic_value(trial: Trial, statistic: PathStatistic) -> Value:
    """Return the value at end_time. That of one date is known from its date on."""
    end_time, result = trial.equation.end_time, trial[statistic]
    if statistic.every:
        result = result / trial["dates", statistic] if statistic.kind == "mean" else result
    elif trial.layout.freezes:
        last, span = trial["followed", statistic], (trial["stopped_at"], result.like(end_time))
        result = trial.goes_on.select(
            result, _extended(trial, statistic, (last, last), span, False)
        )
    if statistic.carried:  # the extreme changes here only if a trial stopped before its window
        is_kept = result.compare("==", trial[statistic])
        kept = is_kept.select(trial["carried", statistic], trial["last", statistic])
        return result.is_nan().select(result, kept)
    if statistic.kind == "mean" and not statistic.every:
        return result / (min(statistic.stop, end_time) - statistic.start)
    return result


def is_counted(trial: Trial, statistic: PathStatistic, time: Value, may_jump: bool) -> Value:
    """Return whether the value at a mesh point enters the statistic, whose ends are mesh points."""
    slack = mesh.slack(trial.equation.end_time)
    is_inside = time >= statistic.start + (slack if may_jump else -slack)
    is_inside &= time <= statistic.stop + slack
    if statistic.every and not statistic.is_one_date:
        gaps = ((time - statistic.start) / statistic.every + 0.5).intrinsic("floor")
        is_inside &= abs(time - statistic.start - gaps * statistic.every) <= _SAME_DATE * slack
    return is_inside


def _take_date(trial: Trial, statistic: PathStatistic, value: Value, time: Value) -> None:
    """Add the value if the next date has come. Every date is a mesh point."""
    slack, taken = mesh.slack(trial.equation.end_time), trial["dates", statistic]
    if statistic.is_one_date:
        is_due = (taken < 1.0) & (time >= statistic.start - slack)
    else:
        date = taken * statistic.every + statistic.start
        is_due = (time >= date - slack) & (date <= statistic.stop + slack)
    joined = SHORT_OPERATIONS["+" if statistic.kind == "mean" else statistic.kind]
    trial[statistic] = is_due.select(joined(trial[statistic], value), trial[statistic])
    trial["dates", statistic] = is_due.select(taken + 1.0, taken)


def _extended(
    trial: Trial,
    statistic: PathStatistic,
    values: tuple[Value, Value],
    span: tuple[Value, Value],
    may_jump: bool,
) -> Value:
    so_far, (start, stop), counts = trial[statistic], span, None
    if statistic.kind == "mean" and start is stop:  # an instant adds nothing, even if infinite
        return so_far
    if statistic.start > 0 or statistic.stop < math.inf:
        slack = mesh.slack(trial.equation.end_time)

        def at(time: Value) -> Value:
            between = values[0] + (values[1] - values[0]) * ((time - span[0]) / (span[1] - span[0]))
            between = (time <= span[0] + slack).select(values[0], between)
            return (time >= span[1] - slack).select(values[1], between)

        # A value that jumps away at the window's start is not in the window.
        counts = stop >= statistic.start + (slack if may_jump else -slack)
        # Nor is the end of a step that begins at the window's end.
        counts &= (start < statistic.stop - slack) | (stop <= statistic.stop + slack)
        start, stop = start.at_least(statistic.start), stop.at_most(statistic.stop)
        values = at(start), at(stop)
    if statistic.kind == "mean":
        extended = so_far + (values[0] + values[1]) * ((stop - start).at_least(0.0) * 0.5)
    else:
        pick = SHORT_OPERATIONS[statistic.kind]
        extended = pick(so_far, values[1] if counts is None else pick(*values))
    return extended if counts is None else counts.select(extended, so_far)
