"""Looks at a condition wherever, inside a step, a delayed state passes a point of the mesh.

The stored past is a straight line between mesh points, so its peaks and jumps are all at such
corners. A spike that was reset at once would be missed at any step if only the ends were looked at.
"""

import functools
import math
import operator
from collections.abc import Iterator
from dataclasses import replace

from sddecore.expressions.delays import is_shared, lag_of
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import TIME, Coupled, State, StateAt
from sddecore.jit.values import Value
from sddecore.kernels.edges import coupled
from sddecore.kernels.lags import Look, lags_of
from sddecore.kernels.moment import Moment
from sddecore.kernels.searching import search
from sddecore.models.conditions import delayed_reads, rough_reads, spiking_sources

_MOST_CORNERS = 2**31


def first_rise(condition: Expr, start: Moment, end: Moment, foreseen: Value) -> Value:
    """Return the share of the step at which the condition is first seen true after false.

    It is infinite if that does not happen. A delay shorter than the step sees a spike before its
    reset has been stored. In the lanes that have `foreseen` one so, its peak is no new rise.
    """
    return _Corners(condition, start, end, foreseen).first_rise()


class _Corners:
    def __init__(self, condition: Expr, start: Moment, end: Moment, foreseen: Value) -> None:
        assert end.place
        self._foreseen = foreseen
        self._condition, self._start, self._end = condition, start, end
        self._trial, self._kernel, (self._past, self._point) = (
            end.trial,
            end.trial.kernel,
            end.place,
        )
        reads = delayed_reads(condition)
        self._times = {x: x.time if isinstance(x, StateAt) else TIME - x.delay for x in reads}
        self._spans = {
            time: (self._read_at(start, x), self._read_at(end, x))
            for x, time in self._times.items()
        }
        self._begins_false = ~(start(condition) > 0.0)
        self._ends_true = end(condition) > 0.0
        self._rises = self._kernel.variable(math.inf)

    def _read_at(self, moment: Moment, read: State | StateAt) -> Value:
        """Return the time that is read. A constant delay is data, so the code serves any other."""
        if isinstance(read, StateAt):
            return moment(read.time)
        looks = [look for look, _ in lags_of(self._past.formula).reads]
        return moment.time - self._kernel.table("delays")[looks.index(Look(read.delay))]

    def first_rise(self) -> Value:
        kernel, trial, past, equation = self._kernel, self._trial, self._past, self._trial.equation
        rough = rough_reads(equation, self._condition)
        for time, shared in {self._times[x]: is_shared(lag_of(x)) for x in rough}.items():
            first, last = self._spans[time]
            was_false = kernel.variable(self._begins_false)
            for lanes, corner in self._between(first, last - past.slack, shared):
                fraction = (corner - first) / (last - first)
                was_false.value = self._look(lanes, corner, fraction, was_false.value)
        step = self._end.time - self._start.time
        for leaf, components in spiking_sources(equation, self._condition).items():
            edges = kernel.indices(f"edge_first{leaf.index}")
            for edge in kernel.loop(edges[trial.node], edges[trial.node + 1]):
                source = trial.at(kernel.indices(f"edge_source{leaf.index}")[edge])
                first = self._start.time - kernel.table(f"edge_delay{leaf.index}")[edge]
                # A step's end counts here, since a coupling has only the later side of a jump.
                for lanes, corner in self._between(first, first + step + past.slack, True):
                    side = functools.partial(past.searched, source, self._point, corner)
                    jumps = (
                        side(i, True, True).compare("!=", side(i, True, False)) for i in components
                    )
                    with kernel.when(lanes := lanes & functools.reduce(operator.or_, jumps)):
                        fraction = ((corner - first) / step).at_most(1.0)
                        self._look(lanes, corner, fraction, self._begins_false)
        return self._rises.value

    def _between(self, first: Value, last: Value, shared: bool) -> Iterator[tuple[Value, Value]]:
        """Loop over the mesh points between two times, with the lanes that have one."""
        kernel, slack = self._kernel, self._past.slack

        def following(time: Value) -> Value:
            return (time < -slack).select(0.0, search(kernel, "recent", time + slack, shared)[2])

        corner = kernel.variable(following(first))
        lanes = kernel.variable(corner.value < last)
        for _ in kernel.loop(0, _MOST_CORNERS, lambda: lanes.value):
            yield lanes.value, corner.value
            later = following(corner.value)
            lanes.value &= (later > corner.value) & (later < last)
            corner.value = later

    def _look(self, lanes: Value, corner: Value, fraction: Value, was_false: Value) -> Value:
        """Look at both sides of a corner, and return where the condition has been false so far."""
        fraction, rises = lanes.select(fraction, 0.0), self._rises
        was_false &= ~(lanes & self._foreseen & (corner >= self._start.time - self._past.slack))
        for from_left in (True, False):
            holds = self._moment(fraction, from_left)(self._condition) > 0.0
            rises.value = (lanes & was_false & holds).select(
                fraction.at_most(rises.value), rises.value
            )
            was_false |= lanes & ~holds
        has_risen = lanes & was_false & self._ends_true
        rises.value = has_risen.select(rises.value.at_most(1.0), rises.value)
        return was_false

    def _moment(self, fraction: Value, from_left: bool) -> Moment:
        trial, past, point = self._trial, self._past, self._point
        known: dict[Expr, Value] = {}
        for read, time in self._times.items():
            first, last = self._spans[time]
            then = first + fraction * (last - first)
            known[read] = past.searched(trial, point, then, read.component, False, from_left)
        moment = replace(self._start.towards(self._end, fraction), known=dict(known))
        for leaf in leaves([self._condition], Coupled):
            known[leaf] = coupled(past, trial, point, leaf.index, from_left, moment, moment.time)
        return replace(moment, known=known)
