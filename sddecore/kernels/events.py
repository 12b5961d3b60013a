"""Fires one node's events at a mesh point: after the step that leads there, or at time 0.

Every jump happens at a mesh point, so the past keeps a value on each side of it. The kth firing
of an event has its own random numbers, so all schemes and steps of a trial share them.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.graph import Expr, walk
from sddecore.expressions.leaves import Coupled, Size, is_delayed
from sddecore.jit.kernel import Index
from sddecore.jit.values import Value
from sddecore.kernels.crossings import Watch
from sddecore.kernels.excursions import CLOCK, REARM_CLOCK, Clock, Excursions, Meeting, meetings
from sddecore.kernels.firing import InsideAStep
from sddecore.kernels.moment import Moment, StateOnDemand
from sddecore.kernels.network_noise import NetworkNoise, event_channel
from sddecore.kernels.normals import draw
from sddecore.kernels.symptoms import Symptom, diagnoses, note_mirroring
from sddecore.kernels.trial import Failure
from sddecore.kernels.walls import reflected
from sddecore.meshes import mesh
from sddecore.meshes.grids import within
from sddecore.models.conditions import (
    conditions_of,
    has_corners,
    present_components,
    seen_by_other_nodes,
)
from sddecore.models.equation import Equation

MAX_FIRINGS = 100_000  # in one step: at a rate, on arrival, or of an event that repeats
MAX_CASCADE = 100  # rounds of events that set each other off
# An event's draws are numbered by its firings. Those for other purposes have these bits set.
_FOR_REARMING, _AFTER_A_FALSE_ALARM = 1 << 30, 1 << 31


def watches_the_past(equation: Equation) -> bool:
    """Return whether a condition reads the ring or a held input, which jump after the step."""
    reads = walk(conditions_of(equation), inside=True)
    return any(isinstance(x, Coupled) or is_delayed(x) or equation.is_held(x) for x in reads)


def due_table(equation: Equation, times: Floats) -> Indices:
    """Return whether each event is due at each of these points."""
    due = np.zeros((len(times), len(equation.events)), dtype=np.int32)
    tolerance = mesh.resolution(equation.end_time)
    for column, event in enumerate(equation.events):
        if event.times is not None:
            given = event.times[within(event.times, times[0], times[-1], tolerance)]
            due[mesh.locate(times, given, tolerance), column] = 1
    return due


class Events:
    def __init__(self, now: Moment, on_firing: Callable[[int, Moment, Moment], None]) -> None:
        """Events fire in the moment's lanes, or else in all that go on."""
        self._on_firing = on_firing
        self._start: Moment | None = None  # of the step, while events fire inside it
        self._now, self._trial, self._kernel = now, now.trial, now.trial.kernel
        self._equation, self._events = now.trial.equation, now.trial.equation.events
        self._conditions = {e: x.condition for e, x in enumerate(self._events) if x.condition}
        self._sequels = {e: x.sequel for e, x in enumerate(self._events) if x.sequel}
        self._diagnoses = diagnoses(now.trial.layout)
        self._may_set_off = len(self._events) > 1 and any(x.changes for x in self._events)
        self._may_set_off |= any(x.sequel or x.repeats or x.rearm for x in self._events)
        self._state = [self._kernel.variable(value) for value in now.state]
        self._goes_on = self._kernel.variable(
            self._trial.goes_on if now.lanes is None else now.lanes
        )

    @property
    def state(self) -> list[Value]:
        return [variable.value for variable in self._state]

    def begin(self) -> None:
        trial = self._trial
        for key in trial.layout.watched:
            trial[key] = 0.0
        for e, event in enumerate(self._events):
            trial["count", e], trial["first", e] = 0.0, math.nan
            trial[CLOCK, e] = math.inf if event.sequel else self._wound(e, 0)
            if event.condition:  # a trial that starts past a barrier has reached it
                trial["held", e] = 0.0 if event.stops else self._now(event.condition)
        for diagnosis in self._diagnoses.values():
            diagnosis.at_start(self._now)
        self._at_given_times()
        self.set_off()

    def after_step(
        self, start: Moment, reached: Moment, others: NetworkNoise | None
    ) -> list[Value]:
        """Return the state before the jumps. `reached` is the step's end before reflection."""
        for diagnosis in self._diagnoses.values():
            diagnosis.after_step(self._now)
        # A jump that reaches a delayed state at the step's end has no part in the step. The tables
        # of edges have only its later side.
        at_end, from_left = self._now, not self._equation.couplings
        self._now, reached = (
            replace(x, from_left=from_left, before_switches=True) for x in (at_end, reached)
        )
        self._start = start
        before = self._on_crossings(start, reached, others)
        for e in (e for e, x in self._conditions.items() if has_corners(self._equation, x)):
            self._trial["foreseen", e] = self._trial["held", e]
        self._within_the_step(start.time)
        self._now, self._start = at_end, None
        self._at_given_times()
        if self._may_set_off:
            self.set_off()
        return before

    def _moment(
        self, lanes: Value, time: Value | None = None, seen: Mapping[int, Value] | None = None
    ) -> Moment:
        """Return the state as it is when a component is read, but for those in `seen`."""
        given = seen or {}
        state = StateOnDemand(
            len(self._state), lambda i: given[i] if i in given else self._state[i].value
        )
        moment = replace(self._now, state=state, lanes=lanes)
        return moment if time is None else replace(moment, time=time, has_own_times=True)

    def _on_crossings(
        self, start: Moment, reached: Moment, others: NetworkNoise | None
    ) -> list[Value]:
        trial, shared = self._trial, seen_by_other_nodes(self._equation)
        foreseen = {e: trial["foreseen", e] > 0.0 for e in self._conditions}
        watches: dict[Clock, Watch] = {
            (clock, e): Watch(
                x, start, reached, others if x in shared else None, foreseen[e] & (clock == CLOCK)
            )
            for e, event in enumerate(self._events)
            for clock, x in ((REARM_CLOCK, event.rearm), (CLOCK, event.condition))
            if x
        }
        excursions, crossed = Excursions(trial, watches), dict[Clock, Value]()
        for (clock, e), watch in watches.items():
            lanes = trial.goes_on & watch.was_false
            if clock == REARM_CLOCK:
                lanes = trial.goes_on & (trial["disarmed", e] > 0.0)
            elif rearm := watches.get((REARM_CLOCK, e)):
                in_time = crossed[REARM_CLOCK, e] & (rearm.crossing.enters <= watch.crossing.enters)
                lanes &= in_time | (trial["disarmed", e] < 1.0)
            crossed[clock, e] = excursions.crossed(
                (clock, e), lanes, self._now(watch.condition) > 0
            )
        for e, condition in self._conditions.items():
            trial["held", e] = self._now(condition)
        before = [self._kernel.variable(x) for x in self.state]
        if watches:
            with self._kernel.when(functools.reduce(operator.or_, crossed.values())):
                met, stop = meetings(watches, crossed, excursions, self._now)
                self._go_to_boundaries(met, stop)
                for variable, value in zip(before, self.state, strict=True):
                    variable.value = value
                self._fire_at_boundaries(met, start.time)
                for (clock, e), lanes in crossed.items():
                    self._take_back(clock, e, lanes & ~met[clock, e].lanes)
        return [variable.value for variable in before]

    def _go_to_boundaries(self, met: Mapping[Clock, Meeting], stop: Meeting | None) -> None:
        moves = [(met[CLOCK, e], self._events[e].changes.keys()) for e in self._conditions]
        for meeting, components in [*moves, *([(stop, stop.state.keys())] if stop else [])]:
            for i in components:
                self._state[i].value = meeting.lanes.select(meeting.state[i], self._state[i].value)

    def _fire_at_boundaries(self, met: Mapping[Clock, Meeting], start: Value) -> None:
        was_set: dict[int, Value] = {}
        for e in self._conditions:
            lanes, time, state, enters = met[CLOCK, e]
            if rearming := met.get((REARM_CLOCK, e)):
                self._rearm(e, rearming.lanes & ~lanes)
            # Each sees the state on its own boundary, but for what an earlier one has just set.
            newer = {
                i: was_set[i].select(self._state[i].value, state[i]) for i in state if i in was_set
            }
            self._fire(e, lanes, time, state | newer)
            was_set |= {i: lanes | was_set.get(i, lanes) for i in self._events[e].changes}
            if diagnosis := self._diagnoses.get(e):
                step = self._now.time - start
                diagnosis.after_crossing(lanes, self._moment(lanes, time), enters, step)

    def _take_back(self, clock: str, e: int, lanes: Value) -> None:
        """The path did not get there after all, so the clock that ran out is wound again."""
        assert self._now.place
        trial, kernel = self._trial, self._kernel
        with kernel.when(lanes):
            purpose = _AFTER_A_FALSE_ALARM | _FOR_REARMING * (clock == REARM_CLOCK)
            step = (kernel.integer("first_point") + self._now.place[1].n) | purpose
            trial[clock, e] = lanes.select(self._wound(e, step), trial[clock, e])
            if clock == CLOCK:
                trial["held", e] = lanes.select(0.0, trial["held", e])

    def _within_the_step(self, start: Value) -> None:
        """Firings at a rate or after a delay come one by one, and each may change the rates."""
        rates = {e: event.rate for e, event in enumerate(self._events) if event.rate}
        if not (rates or self._sequels):
            return
        trial, kernel, end = self._trial, self._kernel, self._now.time
        left, lanes = kernel.variable(end - start), kernel.variable(self._goes_on.value)
        for _ in kernel.loop(0, MAX_FIRINGS, lambda: lanes.value):
            moment = replace(self._moment(lanes.value), time=(start + end) * 0.5)
            values = {e: moment(rate) for e, rate in rates.items()}
            waits = {e: trial[CLOCK, e] / abs(rate) for e, rate in values.items()}
            for e in self._sequels:
                waits[e] = (trial[CLOCK, e] - (end - left.value)).at_least(0.0)
            wait = functools.reduce(lambda a, b: b.at_most(a), waits.values(), left.value)
            counted = functools.reduce(operator.and_, map(Value.is_finite, self.state), lanes.value)
            is_sound = functools.reduce(operator.and_, (x >= 0.0 for x in values.values()), counted)
            trial.fail(counted & ~is_sound, Failure.NEGATIVE_RATE)
            waiting = counted = is_sound
            left.value -= wait
            for e, rate in values.items():
                used_up = (trial[CLOCK, e] - rate * wait).at_least(0.0)
                trial[CLOCK, e] = counted.select(used_up, trial[CLOCK, e])
                fires = waiting & (waits[e] <= wait)
                self._fire(e, fires, end - left.value)
                waiting &= ~fires
            for e in self._sequels:  # `set_off` fires those that are due
                waiting &= ~(waits[e] <= wait)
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
        """Fire the events that are due, or whose conditions a jump has made true. Tell where."""
        trial, time = self._trial, self._now.time if time is None else time
        lanes = self._kernel.variable(self._goes_on.value if among is None else among)
        in_any_round = self._kernel.variable(lanes.value & ~lanes.value)
        if not (self._conditions or self._sequels):
            return in_any_round.value
        for _ in self._kernel.loop(0, self._most_rounds(), lambda: lanes.value):
            fired = []
            for e in sorted({*self._conditions, *self._sequels}):
                fired.append(self._is_set_off(e, lanes.value, time) & self._goes_on.value)
                self._fire(e, fired[-1], time)
            lanes.value = functools.reduce(operator.or_, fired)
            in_any_round.value |= lanes.value
        for e in (e for e in self._conditions if self._events[e].repeats):
            self._fail(e, self._is_set_off(e, lanes.value, time), Symptom.ENDLESS)
        trial.fail(lanes.value, Failure.ENDLESS_EVENTS)
        return in_any_round.value

    def _most_rounds(self) -> int:
        may_count_down = any(
            x.repeats and present_components(self._equation, x.conditions) & x.changes.keys()
            for x in self._events
        )
        return MAX_FIRINGS if may_count_down or self._sequels else MAX_CASCADE

    def _is_set_off(self, e: int, lanes: Value, time: Value) -> Value:
        trial, event = self._trial, self._events[e]
        if not event.condition:
            return lanes & (trial[CLOCK, e] <= time + mesh.slack(self._equation.end_time))
        if event.rearm:
            self._rearm(e, lanes & (self._moment(lanes)(event.rearm) > 0.0))
        holds, held = self._moment(lanes)(event.condition), trial["held", e]
        trial["held", e] = lanes.select(holds, held)
        lanes &= (holds > 0.0) & (trial["failure"] < 1.0 if event.repeats else ~(held > 0.0))
        return lanes & (trial["disarmed", e] < 1.0) if event.rearm else lanes

    def _rearm(self, e: int, lanes: Value) -> None:
        disarmed = self._trial["disarmed", e]
        with self._kernel.when(lanes := lanes & (disarmed > 0.0)):
            self._trial["disarmed", e] = lanes.select(0.0, disarmed)
            if diagnosis := self._diagnoses.get(e):
                diagnosis.after_rearming(lanes, self._moment(lanes))

    def _fail(self, e: int, lanes: Value, symptom: Symptom) -> None:
        trial = self._trial
        trial["symptom", e] = lanes.select(float(symptom), trial["symptom", e])
        is_endless = symptom is Symptom.ENDLESS
        trial.fail(lanes, Failure.ENDLESS_EVENTS if is_endless else Failure.TOO_MANY_PENDING)

    def _fire(
        self, e: int, lanes: Value, time: Value, boundary: Mapping[int, Value] | None = None
    ) -> None:
        """`boundary` has the state that its `set` sees, if that is not the present one."""
        trial, event = self._trial, self._events[e]
        with self._kernel.when(lanes):
            count = trial["count", e]
            earlier = {i: self._state[i].value for i in event.changes}
            seen = self._moment(lanes, time, earlier | dict(boundary or {}))
            start = self._start
            before = InsideAStep.of(seen, start, self._now) if start else replace(seen)
            sizes: dict[Expr, Value] = {}
            for k, (name, law) in enumerate(event.random.items(), 1):
                z = draw(self._kernel, "normal", self._channel(e, k), count.to_index())
                sizes[Size(name)] = replace(seen, known={Size(name): z})(law.of(Size(name)))
            seen = replace(seen, known=sizes)
            self._on_firing(e, before, seen)
            wanted = {i: seen(x) for i, x in event.changes.items()}
            for i, value in reflected(trial, wanted).items():
                if i in self._equation.bounds:
                    note_mirroring(trial, e, lanes, earlier[i], value - wanted[i])
                # A trial that has diverged must stay so.
                self._state[i].value = (lanes & earlier[i].is_finite()).select(value, earlier[i])
            trial["count", e] = lanes.select(count + 1.0, count)
            if event.times is None:
                wound = (
                    self._next_due(e) if event.sequel else self._wound(e, (count + 1).to_index())
                )
                trial[CLOCK, e] = lanes.select(wound, trial[CLOCK, e])
            for follower in (x for x, sequel in self._sequels.items() if sequel.leader == e):
                self._send(follower, lanes, count, time)
            if event.stops:
                self._goes_on.value &= ~lanes
                trial["stops"] = lanes.select(1.0, trial["stops"])
            if event.condition:
                now = replace(self._moment(lanes), known=sizes)
                trial["held", e] = lanes.select(now(event.condition), trial["held", e])
                if diagnosis := self._diagnoses.get(e):
                    diagnosis.after_firing(lanes, seen, now, is_crossing=boundary is not None)
            if event.rearm:
                trial["disarmed", e] = lanes.select(1.0, trial["disarmed", e])
                wound = self._wound(e, count.to_index() | _FOR_REARMING)
                trial[REARM_CLOCK, e] = lanes.select(wound, trial[REARM_CLOCK, e])

    def _send(self, e: int, lanes: Value, number: Value, time: Value) -> None:
        """Queue the firing of this number for an event with `after`. Its clock is the next due."""
        trial, sequel = self._trial, self._sequels[e]
        delay = replace(self._now)(sequel.delay)
        trial.fail(lanes & ~(delay >= 0.0), Failure.NEGATIVE_DELAY)
        self._fail(
            e, lanes & (number - trial["count", e] >= sequel.max_pending), Symptom.TOO_MANY_PENDING
        )
        trial.queue(e)[number.to_index() % (sequel.max_pending + 1)] = time + delay
        is_next = lanes & (number <= trial["count", e])
        trial[CLOCK, e] = is_next.select(time + delay, trial[CLOCK, e])

    def _next_due(self, e: int) -> Value:
        trial, sequel = self._trial, self._sequels[e]
        due = trial.queue(e)[trial["count", e].to_index() % (sequel.max_pending + 1)]
        return (trial["count", e] < trial["count", sequel.leader]).select(due, math.inf)

    def _channel(self, e: int, k: int) -> Index:
        return event_channel(self._equation, self._trial.node, e, k)

    def _wound(self, e: int, index: Index) -> Value:
        """Return a clock for the next firing. At a rate, it is the integral still to come."""
        if self._events[e].rate:
            return draw(self._kernel, "exponential", self._channel(e, 0), index)
        return 1.0 / draw(self._kernel, "uniform", self._channel(e, 0), index)
