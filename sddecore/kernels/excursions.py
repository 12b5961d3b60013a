"""Draws what the path did inside a step, so that all the conditions of a node see the same path.

Boundaries that the same noise leads to are met in order: the path reaches each one whose chance is
above one uniform number. That number is never drawn outright. Each condition in turn narrows the
range that it lies in, with a clock of its own, so a condition that has no neighbour close by gets
the same crossings whatever other events the model has.
"""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import Coupled
from sddecore.jit.elementary import VECTORISED
from sddecore.jit.kernel import Index, Memory
from sddecore.jit.values import Value
from sddecore.kernels.crossings import PARALLEL, Watch, cosine
from sddecore.kernels.moment import Moment, StateOnDemand
from sddecore.kernels.trial import Trial
from sddecore.kernels.walls import clipped, reflected
from sddecore.models.conditions import (
    Shape,
    delayed_reads,
    has_poles,
    needs_both,
    present_components,
    reset_components,
    seen_by_other_nodes,
    shapes_in,
)
from sddecore.models.equation import Equation

CLOCK, REARM_CLOCK = "clock", "rearm clock"
Clock = tuple[str, int]  # one of those, and an event

_CHANCE, _CROSSED, _DISTANCE, _ENTERS, _FRACTION, _DIRECTION = range(6)
_NO_CHANCE = 2.0**-54  # 1 less this is 1
_LATER = 2.0**-40  # of a step


class _Neighbours:
    """A table of the conditions that share some noise, with a row for each."""

    def __init__(self, trial: Trial, watches: Mapping[Clock, Watch]) -> None:
        self.rows = {clock: row for row, clock in enumerate(watches)}
        keys = dict.fromkeys(key for x in watches.values() for key in x.crossing.direction)
        self.columns = {key: column for column, key in enumerate(keys, _DIRECTION)}
        self.table: Memory = trial.kernel.local(len(watches), _DIRECTION + len(keys))

    def is_parallel(self, watch: Watch, row: Index) -> Value:
        direction = watch.crossing.direction
        product = cosine(direction, lambda key: self.table[row, self.columns[key]])
        return watch.crossing.chance.like(product) > PARALLEL


class Excursions:
    """The conditions of one node in one step, each under the key of its clock."""

    def __init__(self, trial: Trial, watches: Mapping[Clock, Watch]) -> None:
        self._trial, self._kernel, self._watches = trial, trial.kernel, watches
        groups: list[tuple[set[Hashable], set[Clock]]] = []  # of noises, and of clocks
        for clock, watch in watches.items():
            noises, clocks = set(watch.crossing.direction), {clock}
            for group in [x for x in groups if x[0] & noises]:
                groups.remove(group)
                noises, clocks = noises | group[0], clocks | group[1]
            groups.append((noises, clocks))
        self._neighbours: dict[Clock, _Neighbours] = {}
        for clocks in (x[1] for x in groups if len(x[1]) > 1):
            members = {clock: watch for clock, watch in watches.items() if clock in clocks}
            self._neighbours |= dict.fromkeys(members, _Neighbours(trial, members))

    def crossed(self, clock: Clock, lanes: Value, is_met: Value) -> Value:
        """Draw whether the path met a condition. They must come in the order of `watches`."""
        trial, watch = self._trial, self._watches[clock]
        chance = lanes.select(is_met.select(1.0, watch.crossing.chance), 0.0)
        if watch.condition in seen_by_other_nodes(trial.equation):
            uniform = 0.5 * VECTORISED["erfc"](watch.crossing.normal * math.sqrt(0.5))
            crossed = (chance >= 1.0) | (chance > uniform)
        else:
            # The clock is the chance of no crossing so far, over a uniform number.
            trial[clock] *= 1.0 - self._given_the_others(clock, chance)
            crossed = lanes & (trial[clock] < 1.0)
        if neighbours := self._neighbours.get(clock):
            row = neighbours.table.part(neighbours.rows[clock])
            row[_CHANCE], row[_CROSSED] = chance, crossed.select(1.0, 0.0)
            if len(watch.crossing.direction) < len(neighbours.columns):
                for column in self._kernel.loop(_DIRECTION, _DIRECTION + len(neighbours.columns)):
                    row[column] = 0.0
            for key, value in watch.crossing.direction.items():
                row[neighbours.columns[key]] = value
        return crossed

    def _given_the_others(self, clock: Clock, chance: Value) -> Value:
        kernel, neighbours = self._kernel, self._neighbours.get(clock)
        if not (neighbours and neighbours.rows[clock]):
            return chance
        is_open = (chance > _NO_CHANCE) & (chance < 1.0)
        low, high = kernel.variable(0.0), kernel.variable(1.0)
        for row in kernel.loop(0, neighbours.rows[clock], lambda: is_open):
            counts = is_open & neighbours.is_parallel(self._watches[clock], row)
            other, crossed = neighbours.table[row, _CHANCE], neighbours.table[row, _CROSSED] > 0.0
            high.value = (counts & crossed).select(other.at_most(high.value), high.value)
            low.value = (counts & ~crossed).select(other.at_least(low.value), low.value)
        return ((chance - low.value) / (high.value - low.value)).at_least(0.0).at_most(1.0)

    def in_order(self, crossed: Mapping[Clock, Value]) -> dict[Clock, tuple[Value, Value]]:
        """Return each crossing's place in the step's order, and its time as a share of the step.

        Of two boundaries that the same noise leads to, the nearer comes first.
        """
        kernel, found = self._kernel, {}
        for clock in crossed:
            watch = self._watches[clock]
            found[clock] = watch.crossing.enters, watch.fraction(crossed[clock])
            if neighbours := self._neighbours.get(clock):
                row = neighbours.table.part(neighbours.rows[clock])
                row[_DISTANCE], (row[_ENTERS], row[_FRACTION]) = (
                    watch.crossing.distance,
                    found[clock],
                )
        for clock in (x for x in crossed if x in self._neighbours):
            watch, neighbours = self._watches[clock], self._neighbours[clock]
            order, fraction = map(kernel.variable, found[clock])
            nearer = kernel.variable(0.0)
            for other in kernel.loop(
                0, crossed[clock].any().select(kernel.index(len(neighbours.rows)), 0)
            ):
                row = neighbours.table.part(other)
                is_before = neighbours.is_parallel(watch, other) & (row[_CROSSED] > 0.0)
                is_before &= row[_DISTANCE] < watch.crossing.distance
                for own, column in ((order, _ENTERS), (fraction, _FRACTION)):
                    own.value = is_before.select(row[column].at_least(own.value), own.value)
                nearer.value += is_before.select(_LATER, 0.0)
            found[clock] = order.value + nearer.value, fraction.value
        return found


class Meeting(NamedTuple):
    """Where and when the path met a condition."""

    lanes: Value
    time: Value
    state: dict[int, Value]  # the components that the event needs
    enters: Value  # its place in the step's order


def meetings(
    watches: Mapping[Clock, Watch],
    crossed: Mapping[Clock, Value],
    excursions: Excursions,
    now: Moment,
) -> tuple[dict[Clock, Meeting], Meeting | None]:
    """Return the crossings that the path really made, and the one that stops it, if any may."""
    trial, events = now.trial, now.trial.equation.events
    met: dict[Clock, Meeting] = {}
    for (clock, e), (order, fraction) in excursions.in_order(crossed).items():
        watch, lanes, event = watches[clock, e], crossed[clock, e], events[e]
        needed = present_components(trial.equation, event.expressions) | event.changes.keys()
        components = range(len(now.state)) if event.stops else sorted(needed)
        time, state = watch.on_the_boundary(lanes, fraction, components)
        if _may_be_out_of_reach(trial.equation, watch.condition):
            inside = {i: clipped(trial, i, x) for i, x in state.items()}
            is_sure = watch.crossing.is_sure
            if _may_never_overlap(trial.equation, watch.condition):
                is_sure &= watch.crossing.decider < 0.0
            is_sure |= replace(now)(watch.condition) > 0.0
            lanes &= is_sure | _holds(watch.condition, Meeting(lanes, time, inside, order), now)
        if clock == CLOCK and event.rearm:
            lanes &= met[REARM_CLOCK, e].lanes | (trial["disarmed", e] < 1.0)
        met[clock, e] = Meeting(lanes, time, reflected(trial, state), order)
    firing = {e: meeting for (clock, e), meeting in met.items() if clock == CLOCK}
    firing = _short_of_resets(firing, now)
    stop = _earliest([x for e, x in firing.items() if events[e].stops], range(len(now.state)))
    for e, meeting in firing.items():
        if stop and len(firing) > 1:
            in_time, condition = (
                ~stop.lanes | (meeting.enters <= stop.enters),
                watches[CLOCK, e].condition,
            )
            if not (len(delayed_reads(condition)) + len(leaves([condition], Coupled))):
                in_time |= _holds(condition, stop, now)  # the same boundary, in other words
            meeting = meeting._replace(lanes=meeting.lanes & in_time)
        met[CLOCK, e] = meeting
    return met, stop


def _may_be_out_of_reach(equation: Equation, condition: Expr) -> bool:
    """Return whether a wall or another comparison may rule out a boundary that the noise got to."""
    shapes = shapes_in(equation, condition)
    is_walled = present_components(equation, [condition]) & equation.bounds.keys()
    is_drawn = shapes & {Shape.LINEAR, Shape.CURVED} and Shape.COUPLED not in shapes
    has_obstacle = is_walled or needs_both(equation, condition) or Shape.CURVED in shapes
    return bool(is_drawn and has_obstacle) or _may_never_overlap(equation, condition)


def _may_never_overlap(equation: Equation, condition: Expr) -> bool:
    """Return whether one comparison may turn false at a pole, just where another turns true."""
    return needs_both(equation, condition) and has_poles(equation, condition)


def _holds(condition: Expr, at: Meeting, now: Moment) -> Value:
    state = StateOnDemand(len(now.state), at.state.__getitem__)
    return (
        replace(now, time=at.time, state=state, lanes=at.lanes, has_own_times=True)(condition) > 0
    )


def _earliest(among: Sequence[Meeting], components: Iterable[int]) -> Meeting | None:
    def earlier(a: Meeting, b: Meeting) -> Meeting:
        is_b = b.lanes & (~a.lanes | (b.enters < a.enters))
        state = {i: is_b.select(b.state[i], a.state[i]) for i in components}
        time, enters = is_b.select(b.time, a.time), is_b.select(b.enters, a.enters)
        return Meeting(a.lanes | b.lanes, time, state, enters)

    return functools.reduce(earlier, among) if among else None


def _short_of_resets(firing: Mapping[int, Meeting], now: Moment) -> dict[int, Meeting]:
    """Leave out the crossings beyond the boundary at which another event took the state away."""
    equation, kept = now.trial.equation, dict(firing)
    for i, (resetting, watching) in reset_components(equation).items():
        reset = _earliest([firing[e] for e in resetting], [i])
        for e in watching:
            own, condition = kept[e], equation.events[e].condition
            assert reset and condition
            there = own._replace(state=own.state | {i: reset.state[i]})
            in_time = ~reset.lanes | (own.enters <= reset.enters) | _holds(condition, there, now)
            kept[e] = own._replace(lanes=own.lanes & in_time)
    return kept
