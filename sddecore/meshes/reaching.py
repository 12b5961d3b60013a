"""When each look-up reads, and how far back that is at most."""

import functools

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.delays import Lag, is_shared, swept_delay
from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import Expr, walk
from sddecore.expressions.leaves import TIME
from sddecore.expressions.printer import to_text
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.meshes import mesh
from sddecore.meshes.grids import Mesh
from sddecore.models.equation import Equation

JUST_BEFORE = 1 - 2.0**-50  # times t, it gives a look-back such as floor(t) its limit from the left
_BEYOND_ROUNDING = 2.0**-30


def looked_at(lag: Lag, times: Floats, from_left: bool = False) -> Floats:
    """Return the times that a shared lag reads from these, or from just before them."""
    if not isinstance(lag, Expr):
        return times - lag
    if from_left:
        return _evaluated(lag, times * JUST_BEFORE)
    read = _evaluated(lag, times)
    if any(expr.op == "floor" for expr in walk([lag])):  # 0.3/0.1 falls a rounding short of 3
        later = _evaluated(lag, times / JUST_BEFORE)
        read = np.where(abs(later - read) > _BEYOND_ROUNDING * times, later, read)
    return read


def is_rising(lag: Expr, times: Floats) -> Array:
    """Return whether the time read comes from below, so that a jump there is not yet passed."""
    return _evaluated(lag, times * (1 - _BEYOND_ROUNDING)) < looked_at(lag, times, from_left=True)


def _evaluated(lag: Expr, times: Floats) -> Floats:
    return np.array(np.broadcast_to(evaluate_exactly([lag], {TIME: times})[0], times.shape))


class Reach:
    """The longest delay of each lag over a mesh."""

    def __init__(
        self, equation: Equation, refined: Mesh, room: float = 1.0, samples: bool = False
    ) -> None:
        """Find each look-up's reach. A swept delay may grow by the factor `room`."""
        self._equation, self._refined, self._room = equation, refined, room
        self._stretches = refined.samples if samples else refined.stretches
        self.of = functools.cache(self._of)

    @functools.cached_property
    def of_edges(self) -> float:
        return max((x.delays().max(initial=0.0) for x in self._equation.couplings), default=0.0)

    def _of(self, lag: Lag) -> float:
        equation = self._equation
        if not isinstance(lag, Expr):
            return lag
        if is_shared(lag):
            return max(self._longest(lag, *stretch) for stretch in self._stretches())
        if delay := swept_delay(lag):
            return equation.largest(delay) * self._room
        if equation.max_delay is None:
            raise InputError("model.max_delay is missing. Give the longest that a delay may be.")
        return equation.max_delay

    def _longest(self, time: Expr, start: float, stop: float) -> float:
        times, read = self._both_sides(time, start, stop)
        delays = times - read
        is_right = np.isfinite(delays) & (delays >= -mesh.slack(self._equation.end_time))
        for point in np.flatnonzero(~is_right)[:1]:
            fault = "advanced" if np.isfinite(delays[point]) else "not finite"
            raise InputError(
                f"model: the look-back to {shown(to_text(time))} is {fault} at t = "
                f"{times[point]:g}. Make it a time no later than t."
            )
        return float(delays.max(initial=0.0))

    def earliest(self, time: Expr, since: float) -> float:
        """Return the first time after the history that a shared look-back reads from `since`."""
        spans = [(max(a, since), b) for a, b in self._refined.stretches() if b >= since]
        reads = (self._both_sides(time, *span)[1] for span in spans)
        least = -mesh.slack(self._equation.end_time)
        return min(float(read[read >= least].min(initial=since)) for read in reads)

    def _both_sides(self, time: Expr, start: float, stop: float) -> tuple[Floats, Floats]:
        """Return mesh points and the times that they read, each twice where that may jump."""
        times = self._refined.span(start, stop)[1]
        sides = [False, True] if any(expr.op in JUMPS for expr in walk([time])) else [False]
        return np.tile(times, len(sides)), np.hstack([looked_at(time, times, x) for x in sides])
