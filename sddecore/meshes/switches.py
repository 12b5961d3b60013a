"""Finds the times at which held inputs switch and payoffs take their dates, for the meshes."""

import functools
from collections.abc import Iterator

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.delays import holds_only, is_shared, lag_of
from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import Expr, Number, leaves, walk
from sddecore.expressions.horizon import uneven_fractions
from sddecore.expressions.leaves import TIME, PathStatistic, Time
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.meshes import mesh
from sddecore.meshes.reaching import looked_at
from sddecore.models.equation import Equation
from sddecore.models.parts import Series
from sddecore.schemes.formula import reads_in

_SAMPLES = 2**16
_HALVINGS = 64
_LONGEST_SHIFT = 8  # in end_times; a longer one would round the switches by more than the slack


def switches_and_dates(equation: Equation) -> Iterator[Floats]:
    """Yield sorted times, some of which may be outside the run. Swept ones must be fixed first."""
    for read in equation.switching_reads:
        if holds_only(read.time, Time):
            yield _switches(equation.inputs[read.index], read.time, equation.end_time)
    for statistic in leaves(equation.followed.values(), PathStatistic):
        dates = _dates(statistic, equation.end_time)
        yield dates
        lags = map(lag_of, reads_in([statistic.followed])) if statistic.every else ()
        for lag in filter(is_shared, filter(None, dict.fromkeys(lags))):
            yield np.sort(looked_at(lag, dates))  # so that no date's look-back is interpolated


def _dates(statistic: PathStatistic, end_time: float) -> Floats:
    """Return a statistic's dates or, if it takes all times, the ends of its window."""
    start, stop, every = statistic.start, min(statistic.stop, end_time), statistic.every
    if not every or statistic.is_one_date:
        return np.array([start, stop])
    return start + mesh.times_step(np.arange(round((stop - start) / every) + 1.0), every)


@functools.lru_cache(maxsize=16)
def _switches(series: Series, time: Expr, end_time: float) -> Floats:
    """Return the values of t at which an input that is read at `time` changes."""
    is_new = np.append(False, (series.values[1:] != series.values[:-1]).any(axis=1))
    if time is TIME:
        return series.times[is_new]
    match time.op, time.args:
        case "-" | "+", (Time(), Number(shift)) if abs(shift) <= _LONGEST_SHIFT * end_time:
            return series.times[is_new] + (shift if time.op == "-" else -shift)
    return _bisected(series, np.cumsum(is_new), time, end_time)


def _bisected(series: Series, pieces: Array, time: Expr, end_time: float) -> Floats:
    """Halve each stretch over which the input's piece changes, or the time that is read jumps."""
    jumps = [x for x in walk([time]) if x.op in JUMPS]  # between which a sawtooth only rises

    def marks(times: Floats) -> Floats:
        read, *sides = np.broadcast_arrays(*evaluate_exactly([time, *jumps], {TIME: times}), times)
        return np.array([pieces[series.rows_at(read)], *np.nan_to_num(sides[:-1])])

    samples = np.append(uneven_fractions(_SAMPLES), 1.0) * end_time
    left, right = samples[:-1], samples[1:]
    for _ in range(_HALVINGS):
        changes = (marks(left) != marks(right)).any(axis=0)
        left, right = left[changes], right[changes]
        if len(left) > mesh.MAX_POINTS // 10:
            raise mesh.MeshTooLarge(
                f"the held input {series.name} switches more than {mesh.MAX_POINTS // 10:,} times "
                "as it is read. Give the whole series, and read it at t or at a constant delay."
            )
        middle = left + (right - left) / 2
        left, right = np.append(left, middle), np.append(middle, right)
    found = np.sort(right[marks(left)[0] != marks(right)[0]])
    short = np.array([float(f"{x:.12g}") for x in found])
    return np.where(abs(short - found) <= 2.0**-48 * found, short, found)
