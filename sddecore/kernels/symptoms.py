"""Notices, from an event's own firings, that it does not do what its author can have meant.

A neuron that resets, a flag that is set once and a thermostat show none of these symptoms: either
their `set` takes the state away from the boundary, or a second `set` would change nothing.
"""

import enum
import functools
import math
import operator
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Fold,
    Number,
    apply,
    leaves,
    walk,
)
from sddecore.expressions.kinds import STEADY, kinds_in
from sddecore.expressions.leaves import Coupled, EventCount, EventFirst, NodeSum, Size, State
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment, StateOnDemand
from sddecore.kernels.trial import Layout, Trial
from sddecore.models import conditions
from sddecore.models.conditions import SIDES, Shape, margin_of, present_components
from sddecore.models.equation import Equation

_NEXT, _SOON, _SHORT_FLIGHT = 2.0, 3.5, 40.0  # steps
_STREAK_IN_A_TRAP, _STREAK_IN_A_CROWD = 3, 20  # of firings that each come soon after the last
_AT_ONCE, _FROM_THE_BOUNDARY = 0.1, 1e-6  # of a step
_ROUNDING = 1e-9


class Symptom(enum.IntEnum):
    """What is wrong with an event in a trial. Stores hold these numbers."""

    NONE = 0
    MISSED_AT_START = 1
    LEFT_TRUE = 2
    PASSED_THROUGH = 3
    TRAPPED = 4
    CHATTER = 5
    CROWDED = 6
    ENDLESS = 7
    TOO_MANY_PENDING = 8
    EVER_FASTER = 9
    MIRRORED = 10


SYMPTOMS = (
    "none",
    "it did not fire at time 0, although its condition held",
    "its condition stayed true when it could have fired again",
    "the path went through its boundary, and it did not fire again",
    "it holds the path on its boundary",
    "noise makes it fire again and again",
    "it fires at nearly every step",
    "it repeats without end",
    "more firings were pending than max_pending",
    "it fires ever faster, as a ball does that comes to rest",
    "it set a state beyond a wall, which mirrored it back",
)


def can_show_symptoms(equation: Equation) -> bool:
    return any(
        x.sequel or x.repeats or (x.condition and not x.stops) or x.changes.keys() & equation.bounds
        for x in equation.events
    )


def note_mirroring(trial: Trial, e: int, lanes: Value, before: Value, moves: Value) -> None:
    """Mark the lanes in which a wall moves a state that was set, by more than rounding."""
    lanes &= (abs(moves) > _ROUNDING * abs(before)) & (trial["symptom", e] < 1.0)
    trial["symptom", e] = lanes.select(float(Symptom.MIRRORED), trial["symptom", e])


def is_noisy(equation: Equation, condition: Expr) -> bool:
    """Return whether it reads a path that is rough at every scale, now or in the past."""
    read = {x.component for x in conditions.delayed_reads(condition)}
    read |= present_components(equation, [condition])
    for coupled in leaves([condition], Coupled):
        read |= conditions.sent_components(equation, coupled)
    return not read.isdisjoint(conditions.noises_of_components(equation))


def is_count_used(equation: Equation, payoffs: Sequence[Expr], e: int) -> bool:
    """Return whether the number of an event's firings matters, beyond whether it fired at all."""
    everything, count = list(walk(payoffs, inside=True)), EventCount(e)
    if any(x.sequel and x.sequel.leader == e for x in equation.events):
        return True
    if count not in everything:
        return not (equation.events[e].changes or EventFirst(e) in everything)
    return count in walk(payoffs, skip={*filter(_asks_whether_any, everything)}, inside=True)


def _asks_whether_any(expr: Expr) -> bool:
    """Return whether it has the same value for any count above 0, as count(hit) > 0 has."""
    counts = [x for x in expr.args if not isinstance(x, Number)]
    if len(counts) != 1 or not isinstance(
        counts[0].body if isinstance(counts[0], NodeSum) else counts[0], EventCount
    ):
        return False
    values = {apply(expr.op, *(n if x in counts else x for x in expr.args)) for n in (1, 2, 1e15)}
    return len(values) == 1


def _any(masks: Iterable[Value], none: Value) -> Value:
    return functools.reduce(operator.or_, masks, none & ~none)


class Diagnosis:
    """Of one event with a condition that does not stop the trial."""

    def __init__(self, layout: Layout, e: int) -> None:
        equation, self._e = layout.equation, e
        self._event = event = equation.events[e]
        assert event.condition
        self._condition = condition = event.condition
        self._is_counted = is_count_used(equation, layout.payoffs, e)
        self._is_followed = any(x.sequel and x.sequel.leader == e for x in equation.events)
        self._is_noisy, read = (
            is_noisy(equation, condition),
            present_components(equation, [condition]),
        )
        self._is_walled = bool(read & equation.bounds.keys()) and not self._is_noisy
        self._resets = sorted(read & event.changes.keys())
        # Only a state that moves is held up, or loses the rest of a step, when it is reset.
        self._resets_a_path = not conditions.moving_components(equation).isdisjoint(self._resets)
        self._margins = {
            x: margin_of(x) for x in conditions.comparisons_in(equation, condition) if x.op in SIDES
        }
        rates = {x: _rate_of(equation, margin) for x, margin in self._margins.items()}
        self._steered = sorted(present_components(equation, rates.values()) & event.changes.keys())
        self._goes_deeper = sum((x * apply("<", rate, ZERO) for x, rate in rates.items()), ZERO)
        self._time_to_return = _time_to_return(equation, self._margins)
        others = conditions.comparisons_in(equation, event.rearm) if event.rearm else []
        same = {y for x in self._margins.values() for y in (x, -x)}
        self._has_gap = bool(others) and same.isdisjoint(map(margin_of, others))
        # A section through an orbit may begin on either side, and loses nothing once it is left.
        is_of_time = Fold(kinds_in)(condition) <= {"time", *STEADY}
        self._may_recover = not (is_of_time or self._resets)
        typical = {Size(name): law.of(ONE) for name, law in event.random.items()}
        self._sizes = {size: typical[size] for size in leaves(event.changes.values(), Size)}

    def _would_change(self, now: Moment, components: Iterable[int]) -> Value:
        differs = (now(self._event.changes[i]).compare("!=", now.state[i]) for i in components)
        return _any(differs, now.time > 0.0)

    def _with_typical_sizes(self, now: Moment, lanes: Value) -> Moment:
        sizes = {size: replace(now)(x) for size, x in self._sizes.items()}
        return replace(now, lanes=lanes, known=dict(sizes.items()))

    def _mark(self, now: Moment, lanes: Value, symptom: Symptom) -> None:
        so_far = now.trial["symptom", self._e]
        now.trial["symptom", self._e] = (lanes & (so_far < 1.0)).select(float(symptom), so_far)

    def _recover(self, now: Moment, lanes: Value) -> None:
        so_far = now.trial["symptom", self._e]
        if self._may_recover:
            lanes &= so_far.compare("==", float(Symptom.MISSED_AT_START))
            now.trial["symptom", self._e] = lanes.select(0.0, so_far)

    def at_start(self, now: Moment) -> None:
        if not self._event.repeats:
            lanes = now(self._condition) > 0.0
            if not self._is_followed:
                now = self._with_typical_sizes(now, lanes)
                lanes &= self._would_change(now, self._event.changes)
            now.trial["suspect", self._e] = lanes.select(float(Symptom.MISSED_AT_START), 0.0)

    def after_step(self, now: Moment) -> None:
        """Follow a condition that was true at the start, or was left true by its own firing."""
        trial, suspect = now.trial, now.trial["suspect", self._e]
        with trial.kernel.when(lanes := trial.goes_on & (suspect > 0.0)):
            now = self._with_typical_sizes(now, lanes)
            holds = lanes & (now(self._condition) > 0.0)
            is_missed = suspect.compare("==", float(Symptom.MISSED_AT_START))
            self._mark(now, holds & is_missed, Symptom.MISSED_AT_START)
            self._recover(now, lanes & ~holds)
            has_passed = holds & ~is_missed & self._would_change(now, self._resets or self._steered)
            if self._steered and not self._resets:
                has_passed &= now(self._goes_deeper) > 0.0
            self._mark(now, has_passed, Symptom.PASSED_THROUGH)
            trial["suspect", self._e] = (lanes & ~holds).select(0.0, suspect)

    def after_firing(self, lanes: Value, seen: Moment, now: Moment, is_crossing: bool) -> None:
        """`seen` is the state that its `set` saw, and `now` the one that it left."""
        if self._event.repeats:
            return
        self._recover(now, lanes)
        suspect = holds = lanes & (now(self._condition) > 0.0)
        if self._resets:
            moved = (x for x in self._margins.values() if set(self._resets) & _reads(now, x))
            changes = self._event.changes
            state = StateOnDemand(
                len(now.state), lambda i: (now if i in changes else seen).state[i]
            )
            just_after = replace(seen, state=state)
            suspect &= _any((just_after(x) >= seen(x) for x in moved), holds)
            self._mark(now, suspect & self._would_change(now, self._resets), Symptom.LEFT_TRUE)
        elif self._steered and is_crossing and not self._is_noisy:  # a bounce
            suspect &= replace(now, from_left=False)(self._goes_deeper).compare("==", 0.0)
        else:
            suspect &= ~suspect
        now.trial["suspect", self._e] = lanes.select(
            suspect.select(float(Symptom.PASSED_THROUGH), 0.0), now.trial["suspect", self._e]
        )

    def after_crossing(self, lanes: Value, now: Moment, enters: Value, step: Value) -> None:
        """Count the firings that come soon after each other. `now` has the firing's time."""
        trial, e = now.trial, self._e
        with trial.kernel.when(lanes):
            now = self._with_typical_sizes(now, lanes)
            latest = trial["latest", e]
            interval = (latest > 0.0).select((now.time - latest) / step, math.inf)
            is_soon = interval <= _SOON
            streak = lanes.select(is_soon.select(trial["streak", e] + 1.0, 0.0), trial["streak", e])
            trial["streak", e] = streak
            trial["latest", e] = lanes.select(now.time, trial["latest", e])
            matters = lanes & self._would_change(now, self._event.changes)
            matters = lanes if self._is_counted else matters & (not self._is_walled)
            if self._is_noisy and self._resets_a_path:
                is_trapped = (streak >= _STREAK_IN_A_TRAP) & (interval < _NEXT)
                is_trapped &= (enters < _AT_ONCE) & (now(self._time_to_return) <= step)
                self._mark(now, lanes & is_trapped, Symptom.TRAPPED)
            elif self._is_noisy and not (self._resets or self._has_gap):
                self._mark(now, matters & is_soon, Symptom.CHATTER)
            if self._steered and not self._is_noisy:  # a scheme's own error keeps a ball hopping
                usual = (now.time - trial["first", e]) / (trial["count", e] - 1.0) / step
                is_faster = (interval < _SHORT_FLIGHT) & (interval < 0.5 * usual)
                self._mark(now, matters & is_faster, Symptom.EVER_FASTER)
            if self._resets_a_path and not self._is_walled:  # the step cannot keep up with it
                matters |= lanes & (enters > _FROM_THE_BOUNDARY)
            elif self._resets and self._event.repeats and not self._is_counted:
                return  # as a running maximum does, it catches up at each mesh point
            self._mark(now, matters & (streak >= _STREAK_IN_A_CROWD), Symptom.CROWDED)

    def after_rearming(self, lanes: Value, now: Moment) -> None:
        if self._resets and not self._event.repeats:
            now = self._with_typical_sizes(now, lanes)
            is_waiting = (now(self._condition) > 0.0) & self._would_change(now, self._resets)
            self._mark(now, lanes & is_waiting, Symptom.LEFT_TRUE)


def _reads(now: Moment, expr: Expr) -> set[int]:
    return present_components(now.trial.equation, [expr])


def _time_to_return(equation: Equation, comparisons: Iterable[Expr]) -> Expr:
    """Return the time that the noise takes to reach the boundary, or 0 if that is not known."""
    noisy = {x: conditions.exposure(equation, x) for x in comparisons}
    noisy = {x: found for x, found in noisy.items() if found.shape is not Shape.SMOOTH}
    if [found.shape for found in noisy.values()] != [Shape.LINEAR]:
        return ZERO
    ((comparison, found),) = noisy.items()
    variance = sum((x * x for x in found.shocks.values()), ZERO + sys.float_info.min)
    if conditions.delayed_reads(variance) or Coupled in map(type, walk([variance])):
        return ZERO  # those are looked up only at the start of a step
    return margin_of(comparison) * margin_of(comparison) / variance


def _rate_of(equation: Equation, margin: Expr) -> Expr:
    """Return how fast the drift of the present state changes a margin."""
    slopes = [(x, slope) for x, slope in gradient(margin).items() if isinstance(x, State)]
    return sum((slope * equation.a[x.component, 0] for x, slope in slopes if not x.delay), ZERO)


@functools.lru_cache(maxsize=8)
def diagnoses(layout: Layout) -> dict[int, Diagnosis]:
    events = enumerate(layout.equation.events)
    return {e: Diagnosis(layout, e) for e, x in events if x.condition and not x.stops}
