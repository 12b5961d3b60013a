"""Path statistics. Between two mesh points, what a statistic follows runs in a straight line."""

import math

from sddecore.expressions.leaves import PathStatistic
from sddecore.jit.emit import SHORT_OPERATIONS
from sddecore.jit.values import Value
from sddecore.kernels.trial import Trial
from sddecore.meshes import mesh

_EMPTY = {"mean": 0.0, "max": -math.inf, "min": math.inf}


def clear_statistic(trial: Trial, statistic: PathStatistic) -> None:
    trial[statistic], trial["followed", statistic] = _EMPTY[statistic.kind], 0.0


def extend_statistic(
    trial: Trial, statistic: PathStatistic, value: Value, span: tuple[Value, Value], may_jump: bool
) -> None:
    """Add the line that reaches `value` over this span of time, at whose end it `may_jump`."""
    previous = trial["followed", statistic]
    extended = _extended(trial, statistic, (previous, value), span, may_jump)
    if trial.layout.freezes:
        extended = trial.goes_on.select(extended, trial[statistic])
    trial[statistic], trial["followed", statistic] = extended, value


def statistic_value(trial: Trial, statistic: PathStatistic) -> Value:
    """At end_time."""
    end_time, result = trial.equation.end_time, trial[statistic]
    if trial.layout.freezes:
        last, span = trial["followed", statistic], (trial["stopped_at"], result.like(end_time))
        result = trial.goes_on.select(
            result, _extended(trial, statistic, (last, last), span, False)
        )
    if statistic.kind == "mean":
        return result / (min(statistic.stop, end_time) - statistic.start)
    return result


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
