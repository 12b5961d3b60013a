"""Finds the times at which held inputs switch and payoffs take their dates, for the meshes."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import shown
from sddecore.expressions.delays import Lag, holds_only, is_shared, lag_of
from sddecore.expressions.derivative import JUMPS, partials
from sddecore.expressions.graph import ZERO, Expr, Fold, Number, leaves, walk
from sddecore.expressions.horizon import FORESEEN
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import TIME, Parameter, PathStatistic, Time
from sddecore.expressions.printer import to_text
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.jit.intervals import Interval, bounds_over
from sddecore.meshes import mesh
from sddecore.meshes.reaching import looked_at
from sddecore.models.equation import Equation
from sddecore.models.parts import Coupling, Series
from sddecore.schemes.formula import reads_in

_CHUNK = 2**14
_HALVINGS = 80
_MOST_SWITCHES = mesh.MAX_POINTS // 10
# A coupling's look-backs from dates become mesh points if it has few delays, or they are few.
_FEW_DELAYS, _FEW_LOOK_BACKS = 8, 100_000
_LONGEST_SHIFT = 8  # in end_times; a longer one would round the switches by more than the slack


def switches_and_dates(equation: Equation) -> Iterator[Floats]:
    """Yield sorted times, some of which may be outside the run. Swept ones must be fixed first."""
    for read in equation.switching_reads:
        if holds_only(read.time, Time):
            yield _switches(equation.inputs[read.index], read.time, equation.end_time)
    for statistic in leaves(equation.followed.values(), PathStatistic):
        dates = _dates(statistic, equation.end_time)
        yield dates
        if statistic.every:
            yield from look_back_times(equation, statistic.followed, dates)


def look_back_times(equation: Equation, root: Expr, dates: Floats) -> Iterator[Floats]:
    """Yield the sorted times that an expression reads from dates, so that none is interpolated."""
    for lag in filter(is_shared, _lags(equation, root)):
        yield np.sort(looked_at(lag, dates))
    for coupling in equation.couplings_in([root]):
        if not leaves([coupling.delay], Parameter) and _can_list(coupling, dates):
            yield np.unique(dates[:, None] - np.unique(coupling.delays()))


def interpolated_dates(equation: Equation) -> Iterator[str]:
    """Yield a warning for each kind of look-back from a payoff's dates that no mesh can hold."""
    statistics = leaves(equation.followed.values(), PathStatistic) if equation.noises else []
    for statistic in (x for x in statistics if x.every):
        root, dates = statistic.followed, _dates(statistic, equation.end_time)
        causes = [
            f"The coupling {x.name} has too many delays to put a mesh point at each"
            for x in equation.couplings_in([root])
            if not _can_list(x, dates)
        ]
        causes += [
            f"The time {shown(to_text(x, equation.vocabulary))} is not known before the run"
            for x in _lags(equation, root)
            if isinstance(x, Expr) and not Fold(kinds_in)(x) <= FORESEEN
        ]
        for cause in causes:
            yield (
                f"{cause}, so a payoff's dates read the past there between mesh points, which "
                "smooths its noise. Use a step well below those delays."
            )


def _lags(equation: Equation, root: Expr) -> list[Lag]:
    reads = reads_in([root, *(x.term for x in equation.couplings_in([root]))])
    return list(filter(None, dict.fromkeys(map(lag_of, reads))))


def _can_list(coupling: Coupling, dates: Floats) -> bool:
    count = len(np.unique(coupling.delays()))
    return count <= _FEW_DELAYS or count * len(dates) <= _FEW_LOOK_BACKS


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
    """Halve each stretch over which the input's piece changes, or may change and change back."""
    nodes = [x for x in walk([time]) if x.args]
    slope = partials(time, lambda x: not isinstance(x, Number)).get(TIME, ZERO)

    def piece(times: Floats) -> Array:
        read = evaluate_exactly([time], {TIME: times})[0]
        return np.broadcast_to(pieces[series.rows_at(read)], times.shape)

    def may_return(stretches: Interval) -> Array:
        bounds = bounds_over(stretches)
        low, high = (pieces[series.rows_at(x)] for x in bounds(time))
        is_monotonic = (bounds(slope).low >= 0) | (bounds(slope).high <= 0)
        for node in nodes:
            least, most = bounds(node)
            may_jump = least < most if node.op in JUMPS else np.isinf(least) | np.isinf(most)
            is_monotonic = is_monotonic & ~may_jump
        return (low != high) & ~is_monotonic

    left, right, in_doubt = np.zeros(1), np.array([end_time]), np.ones(1, bool)
    for _ in range(_HALVINGS):
        in_doubt &= right - left > mesh.resolution(end_time)
        doubted = np.flatnonzero(in_doubt)
        for chunk in (doubted[i : i + _CHUNK] for i in range(0, len(doubted), _CHUNK)):
            in_doubt[chunk] = may_return(Interval(left[chunk], right[chunk]))
        changes = piece(left) != piece(right)
        left, right, in_doubt = (x[changes | in_doubt] for x in (left, right, in_doubt))
        if changes.sum() > _MOST_SWITCHES or len(left) > 2 * _MOST_SWITCHES:
            raise mesh.MeshTooLarge(
                f"the held input {series.name} switches, or comes too near a switch to tell, more "
                f"than {_MOST_SWITCHES:,} times as it is read. Give the whole series, and read it "
                "at t or at a constant delay."
            )
        middle = left + (right - left) / 2
        left, right = np.append(left, middle), np.append(middle, right)
        in_doubt = np.tile(in_doubt, 2)
    found = np.sort(right[piece(left) != piece(right)])
    short = np.array([float(f"{x:.12g}") for x in found])
    found = np.where(abs(short - found) <= 2.0**-48 * found, short, found)
    return np.unique(np.concatenate([found, *_beyond_rounding(found, piece, end_time)]))


def _beyond_rounding(
    switches: Floats, piece: Callable[[Floats], Array], end_time: float
) -> Iterator[Floats]:
    """Yield a further time beside each switch at which rounding makes the piece flicker.

    That happens where the time that is read only grazes a row. A step takes the piece one slack
    inside its ends, and would keep a wrong one throughout.
    """
    slack, edges = mesh.slack(end_time), np.concatenate([[0.0], switches, [end_time]])
    for inward, ends in ((1, edges[:-1]), (-1, edges[1:])):
        middles, distance = edges[:-1] + np.diff(edges) / 2, 0.0
        while len(ends):
            times = ends + inward * distance
            is_wrong = piece(times + inward * slack) != piece(middles)
            if distance:
                yield times[~is_wrong]
            distance = 2 * distance or 2 * slack
            goes_on = is_wrong & (distance < abs(middles - ends))
            ends, middles = ends[goes_on], middles[goes_on]
