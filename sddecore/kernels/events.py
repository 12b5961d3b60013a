"""Fires one node's events at a mesh point: after the step that leads there, or at time 0.

Every jump happens at a mesh point, so the past keeps a value on each side of it. The kth firing
of an event has its own random numbers, so all schemes and steps of a trial share them.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.graph import Expr, walk
from sddecore.expressions.leaves import Coupled, Size, State, StateAt
from sddecore.jit.elementary import log_of_normal
from sddecore.jit.kernel import Index
from sddecore.jit.values import Value
from sddecore.kernels.crossings import Watch
from sddecore.kernels.moment import Moment
from sddecore.kernels.normals import EVENT_CHANNELS, normal_pair, uniform
from sddecore.kernels.trial import Failure
from sddecore.kernels.walls import reflected
from sddecore.meshes import mesh
from sddecore.meshes.grids import within
from sddecore.models.equation import Equation
from sddecore.schemes.lags import lag_of

MAX_FIRINGS = 100_000  # at a rate, in one step
MAX_CASCADE = 100  # rounds of events that set each other off


def channels_of_an_event(equation: Equation) -> int:
    return 1 + max((len(event.random) for event in equation.events), default=0)


def watches_the_past(equation: Equation) -> bool:
    """Whether a condition reads the ring, where it sees a jump only once that has been kept."""
    reads = walk((x.condition for x in equation.events if x.condition), inside=True)
    return any(
        isinstance(x, Coupled) or (isinstance(x, State | StateAt) and lag_of(x)) for x in reads
    )


def due_table(equation: Equation, times: Floats) -> Indices:
    """Whether each event is due at each of these points."""
    due = np.zeros((len(times), len(equation.events)), dtype=np.int32)
    tolerance = mesh.resolution(equation.end_time)
    for column, event in enumerate(equation.events):
        if event.times is not None:
            given = event.times[within(event.times, times[0], times[-1], tolerance)]
            due[mesh.locate(times, given, tolerance), column] = 1
    return due


class Events:
    def __init__(self, now: Moment) -> None:
        """Events fire in the moment's lanes, or else in all that go on."""
        self._now, self._trial, self._kernel = now, now.trial, now.trial.kernel
        self._events = now.trial.equation.events
        self._conditions = {e: x.condition for e, x in enumerate(self._events) if x.condition}
        self._may_set_off = len(self._events) > 1 and any(x.changes for x in self._events)
        self._state = [self._kernel.variable(value) for value in now.state]
        self._goes_on = self._kernel.variable(
            self._trial.goes_on if now.lanes is None else now.lanes
        )

    @property
    def state(self) -> list[Value]:
        return [variable.value for variable in self._state]

    def begin(self) -> None:
        for e, event in enumerate(self._events):
            self._trial["count", e], self._trial["first", e] = 0.0, math.nan
            self._trial["clock", e] = self._wound(e, self._trial["count", e])
            if event.condition:  # a trial that starts past a barrier has reached it
                self._trial["held", e] = 0.0 if event.stops else self._now(event.condition)
        self._at_given_times()
        self.set_off()

    def after_step(self, start: Moment, reached: Moment) -> list[Value]:
        """Returns the state before the jumps. `reached` is the step's end before reflection."""
        # A jump that reaches a delayed state at the step's end has no part in the step. The tables
        # of edges have only its later side.
        at_end, from_left = self._now, not self._trial.equation.couplings
        self._now = replace(at_end, from_left=from_left)
        before = self._on_crossings(start, replace(reached, from_left=from_left))
        self._at_rates(start.time)
        self._now = at_end
        self._at_given_times()
        if self._may_set_off:
            self.set_off()
        return before

    def _moment(self, lanes: Value, time: Value | None = None) -> Moment:
        moment = replace(self._now, state=self.state, lanes=lanes)
        return moment if time is None else replace(moment, time=time, has_own_times=True)

    def _on_crossings(self, start: Moment, reached: Moment) -> list[Value]:
        trial, watches, firing = self._trial, {}, {}
        first_stop = self._kernel.floats(1.0)
        for e, condition in self._conditions.items():
            watches[e] = watch = Watch(condition, start, reached)
            trial["held", e] = self._now(condition)
            is_armed = trial.goes_on & start(condition).compare("==", 0.0)
            chance = (self._now(condition) > 0.0).select(1.0, watch.crossing.chance)
            # The clock is the chance of no crossing so far, over a uniform number.
            trial["clock", e] *= is_armed.select(1.0 - chance, 1.0)
            firing[e] = is_armed & (trial["clock", e] < 1.0)
            if self._events[e].stops:
                first_stop = firing[e].select(watch.crossing.enters, 1.0).at_most(first_stop)
        firing = {e: x & (watches[e].crossing.enters <= first_stop) for e, x in firing.items()}
        times, found = {}, {}
        for e, lanes in firing.items():
            times[e], state = watches[e].firing(lanes)
            found[e] = reflected(trial, dict(enumerate(state)))
        for e in sorted(firing, key=lambda e: self._events[e].stops):
            event = self._events[e]
            for i in range(len(self._state)) if event.stops else event.changes:
                self._state[i].value = firing[e].select(found[e][i], self._state[i].value)
        before = self.state
        for e, lanes in firing.items():
            # Each sees the state on its own boundary, but for what an earlier one has just set.
            for earlier in (x for x in firing if x < e):
                for i in self._events[earlier].changes:
                    found[e][i] = firing[earlier].select(self._state[i].value, found[e][i])
            self._fire(e, lanes, times[e], list(found[e].values()))
        return before

    def _at_rates(self, start: Value) -> None:
        """The jumps of a step come one by one, and each may change the rates."""
        rates = {e: event.rate for e, event in enumerate(self._events) if event.rate}
        if not rates:
            return
        trial, kernel, end = self._trial, self._kernel, self._now.time
        left, lanes = kernel.variable(end - start), kernel.variable(self._goes_on.value)
        for _ in kernel.loop(0, MAX_FIRINGS, lambda: lanes.value):
            moment = replace(self._moment(lanes.value), time=(start + end) * 0.5)
            values = {e: moment(rate) for e, rate in rates.items()}
            waits = {e: trial["clock", e] / abs(rate) for e, rate in values.items()}
            wait = functools.reduce(lambda a, b: b.at_most(a), waits.values(), left.value)
            is_sound = functools.reduce(operator.and_, (x >= 0.0 for x in values.values()))
            is_finite = functools.reduce(operator.and_, (x.is_finite() for x in self.state))
            trial.fail(lanes.value & is_finite & ~is_sound, Failure.NEGATIVE_RATE)
            waiting = counted = lanes.value & is_sound & is_finite
            left.value -= wait
            for e, rate in values.items():
                used_up = (trial["clock", e] - rate * wait).at_least(0.0)
                trial["clock", e] = counted.select(used_up, trial["clock", e])
                fires = waiting & (waits[e] <= wait)
                self._fire(e, fires, end - left.value)
                waiting &= ~fires
            if self._may_set_off:  # now, since the next jump may undo this one
                self.set_off(counted & ~waiting, end - left.value)
            lanes.value = counted & ~waiting & self._goes_on.value
        trial.fail(lanes.value, Failure.ENDLESS_EVENTS)

    def _at_given_times(self) -> None:
        assert self._now.place
        for e, event in enumerate(self._events):
            if event.times is not None:
                is_due = self._kernel.indices("due", len(self._events))[self._now.place[1].n, e] > 0
                self._fire(e, self._goes_on.value & is_due, self._now.time)

    def set_off(self, among: Value | None = None, time: Value | None = None) -> Value:
        """Fires the events whose conditions a jump has made true, and tells in which lanes."""
        lanes = self._kernel.variable(self._goes_on.value if among is None else among)
        in_any_round = self._kernel.variable(lanes.value & ~lanes.value)
        if not self._conditions:
            return in_any_round.value
        for _ in self._kernel.loop(0, MAX_CASCADE, lambda: lanes.value):
            fired = []
            for e, condition in self._conditions.items():
                holds = self._moment(lanes.value)(condition)
                fired.append(lanes.value & self._goes_on.value & (holds > self._trial["held", e]))
                self._trial["held", e] = lanes.value.select(holds, self._trial["held", e])
                self._fire(e, fired[-1], self._now.time if time is None else time)
            lanes.value = functools.reduce(operator.or_, fired)
            in_any_round.value |= lanes.value
        self._trial.fail(lanes.value, Failure.ENDLESS_EVENTS)
        return in_any_round.value

    def _fire(self, e: int, lanes: Value, time: Value, seen: Sequence[Value] = ()) -> None:
        trial, event = self._trial, self._events[e]
        with self._kernel.when(lanes):
            count, moment = trial["count", e], self._moment(lanes, time)
            moment = replace(moment, state=seen or moment.state)
            sizes: dict[Expr, Value] = {}
            for k, (name, law) in enumerate(event.random.items(), 1):
                z = normal_pair(self._kernel, self._channel(e, k), count.to_index())[0]
                sizes[Size(name)] = replace(moment, known={Size(name): z})(law.of(Size(name)))
            moment = replace(moment, known=sizes)
            for i, value in reflected(
                trial, {i: moment(x) for i, x in event.changes.items()}
            ).items():
                old = self._state[i].value  # a trial that has diverged must stay so
                self._state[i].value = (lanes & old.is_finite()).select(value, old)
            trial["first", e] = (lanes & (count < 1.0)).select(time, trial["first", e])
            trial["count", e] = lanes.select(count + 1.0, count)
            trial["clock", e] = lanes.select(self._wound(e, count + 1.0), trial["clock", e])
            if event.stops:
                self._goes_on.value &= ~lanes
                trial["stops"] = lanes.select(1.0, trial["stops"])
            if event.condition:
                holds = self._moment(lanes)(event.condition)
                trial["held", e] = lanes.select(holds, trial["held", e])

    def _channel(self, e: int, k: int) -> Index:
        equation = self._trial.equation
        first = EVENT_CHANNELS + (e * channels_of_an_event(equation) + k) * equation.nodes
        return self._trial.node + first

    def _wound(self, e: int, count: Value) -> Value:
        """The clock for the next firing. At a rate, it is the rate's integral still to come."""
        chance = uniform(self._kernel, self._channel(e, 0), count.to_index())
        return -log_of_normal(chance) if self._events[e].rate else 1.0 / chance
