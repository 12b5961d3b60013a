"""The rounds of one case: from the sums so far to the trials that each level should have next.

Each decision follows from the tolerance, counted costs, and sums over each level's first trials.
So a run that starts again makes the same decisions, whatever else its store holds.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum
from itertools import takewhile

import numpy as np

from pipeline.estimate.bias import RESOLVED_LEVELS, Safeguards
from pipeline.estimate.checks import PROBED, ControlRun
from pipeline.estimate.designs import LEAST_FINEST, Design, best_design
from pipeline.estimate.levels import Hierarchy
from pipeline.estimate.sums import DIFFERENCE, FINE, Evidence, LevelSums
from pipeline.planning.sizing import power_of_two_below
from sddecore.arrays import Array, Floats
from sddecore.engine import (
    PROBE_TRIALS,
    Doubt,
    Fault,
    Symptom,
    Verdict,
    doubt_warnings,
    doubts_behind,
    events_behind,
    magnitudes,
    symptom_warnings,
    unmeasured_biases,
    weak_order,
)

_GROWTH = 16  # at most, in a round
_SHARE_FOR_A_CHECK = 1 / 8  # of the expected work
_FEWEST_COMPARED = 256
_MOST_SHARED_BIAS = 0.8  # of the tolerance; beyond it, no number of trials would be worth running
_LEVELS_TO_CONVERGE = 8  # after the first that resolves the model
# A tail that looks heavy gets more trials until it looks light, or up to these limits.
_LIGHT_TAIL, _HEAVY_TAIL = 0.55, 0.7
_TRIALS_FOR_A_TAIL, _SECONDS_FOR_A_TAIL = 2**20, 60.0
_SHARE_OF_BLOCKS = 1 / 4
_SETTLED_LEVELS, _SETTLED_RATIO = 5, 100


class Status(IntEnum):
    """What became of a target. Stores hold these numbers."""

    MET = 0
    TRIALS_FAILED = 1
    NOT_CONVERGING = 2
    TOO_BIASED = 3
    NEVER_VARIED = 4
    TOO_MUCH_WORK = 5
    UNRESOLVED = 6
    SHARED_BIAS = 7
    CHATTER = 8
    HEAVY_TAIL = 9
    DOUBTFUL_DERIVATIVE = 10


class Search:
    """The decisions of one case.

    Before each, give it the `lacking` trials, a verdict on each `unprobed` level, and the result of
    any `comparison`.
    """

    def __init__(self, hierarchy: Hierarchy, tolerance: float) -> None:
        self.hierarchy, self.tolerance = hierarchy, tolerance
        self._equation, self._payoffs = (
            hierarchy.case.model.equation,
            [*hierarchy.case.payoffs.values()],
        )
        self.order = weak_order(self._equation, hierarchy.scheme, self._payoffs)
        self._events_behind = np.transpose(
            [events_behind(self._equation, x) for x in self._payoffs]
        )
        self._tail_level = np.zeros(len(self.order.usual), int)  # where a tail looked heavy, or 0
        self.sums: dict[int, LevelSums] = {}
        self.verdicts: dict[int, Verdict] = {}
        self.shared_bias: Floats | None = None  # once a comparison has measured it
        self.comparison: ControlRun | None = None
        self.wanted = {level: hierarchy.first_trials(level) for level in hierarchy.first_levels}
        self.expected: dict[int, float] = dict(self.wanted)  # the trials of each level in the end
        self.expects_more = False  # on levels that it has yet to try
        self.evidence: Evidence
        self.design: Design

    @property
    def lacking(self) -> dict[int, range]:
        """Return the trials of each level that must be added before the next decision."""
        have = {level: sums.trials for level, sums in self.sums.items()}
        ranges = {level: range(have.get(level, 0), n) for level, n in self.wanted.items()}
        return {level: trials for level, trials in ranges.items() if trials}

    @property
    def unprobed(self) -> list[int]:
        return [x for x in self.wanted if x in PROBED and x not in self.verdicts]

    @property
    def is_over(self) -> bool:
        return not (self.lacking or self.comparison)

    @property
    def resolution(self) -> tuple[Array, Array]:
        """Return each target's first level from which all are resolved, and the last Fault."""
        first = np.full(len(self._equation.points), PROBED.start)
        fault = np.zeros_like(first, np.uint8)
        for level, verdict in sorted(self.verdicts.items()):
            is_crowded = self._is_touched(level, Symptom.CROWDED).any(axis=1)
            faults = np.where(is_crowded, Fault.EVENTS, verdict.fault)
            first[faults > 0], fault[faults > 0] = level + 1, faults[faults > 0]
        is_forced = first < self.hierarchy.forcing_level
        first[is_forced], fault[is_forced] = self.hierarchy.forcing_level, Fault.FORCING
        return first.repeat(len(self._payoffs)), fault.repeat(len(self._payoffs))

    def _symptoms(self, level: int) -> tuple[Array, int]:
        """Return the counts as (point, event, symptom), and the trials that they are from."""
        sums = self.sums[level]
        if sums.symptoms.size or level not in self.verdicts:
            return sums.symptoms, sums.trials
        return self.verdicts[level].symptoms, PROBE_TRIALS  # a level of format 2 records none

    def _is_touched(self, level: int, symptom: Symptom) -> Array:
        """Return whether an event behind a payoff has shown this, as (point, payoff)."""
        shown = self._symptoms(level)[0][..., symptom] > 0
        return np.asarray(shown @ self._events_behind[: shown.shape[1]])

    @property
    def _chatters(self) -> Array:
        """Return the targets behind chatter. A level that is not resolved can seem to have it."""
        resolved = self.resolution[0]
        found = [self._is_touched(x, Symptom.CHATTER).ravel() & (x >= resolved) for x in self.sums]
        return np.asarray(np.any(found, axis=0))

    @property
    def event_warnings(self) -> list[str]:
        """Return what went wrong from the finest level in use on, or wherever events chattered."""
        first = self.resolution[0] if self._chatters.any() else self.design.finest
        first = np.where(self.outcome == Status.UNRESOLVED, len(self.sums), first)
        first = first.reshape(-1, len(self._payoffs)).max(axis=1).clip(max=len(self.sums))
        counts, trials = np.zeros((len(self._equation.events), len(Symptom)), int), 0
        for level in self.sums:
            found, each = self._symptoms(level)
            if found.size:
                counts += found[first <= level].sum(axis=0)
                trials += each * int((first <= level).sum())
        return symptom_warnings(self._equation, counts, trials)

    @property
    def _doubts(self) -> tuple[Array, int]:
        """Return the counts as (point, Doubt) on the resolved levels, and the trials of those."""
        resolved = self.resolution[0][:: len(self._payoffs), None]
        counts = np.sum([x.doubts * (k >= resolved) for k, x in self.sums.items()], axis=0)
        trials = np.sum([x.trials * (k >= resolved) for k, x in self.sums.items()], axis=0)
        # A tail is judged block by block, and among many blocks a light one may look heavy.
        counts[:, Doubt.RARE_PATHS] *= counts[:, Doubt.RARE_PATHS] > _SHARE_OF_BLOCKS * trials[:, 0]
        return counts, int(trials.sum())

    @property
    def _is_doubtful_derivative(self) -> Array:
        behind = np.transpose([doubts_behind(x) for x in self._payoffs])
        return np.asarray((self._doubts[0] > 0) @ behind).ravel()

    @property
    def derivative_warnings(self) -> list[str]:
        counts, trials = self._doubts
        found = doubt_warnings(counts.sum(axis=0), trials)
        return [*found, *unmeasured_biases(self.hierarchy.case.payoffs)]

    @property
    def expected_seconds(self) -> float:
        """Return the seconds of all the work, done or not."""
        return sum(
            trials * self.hierarchy.seconds(level) for level, trials in self.expected.items()
        )

    def add(self, level: int, sums: LevelSums) -> None:
        """Add the sums of a level's next trials."""
        self.sums[level] = self.sums[level] + sums if level in self.sums else sums

    def add_shared_bias(self, bias: Floats) -> None:
        self.shared_bias, self.comparison = bias, None

    @property
    def _has_too_much_shared_bias(self) -> Array:
        shared = np.zeros(len(self.order.usual)) if self.shared_bias is None else self.shared_bias
        return shared > _MOST_SHARED_BIAS * self.tolerance

    @np.errstate(all="ignore")
    def decide(self) -> None:
        levels = [self.sums[level] for level in self.wanted]
        sizes = [magnitudes(self._equation, self._payoffs, x.state) for x in levels]
        self.evidence = Evidence(levels, sizes, self.tolerance)
        seconds = np.array([[self.hierarchy.seconds(level)] for level in self.wanted])
        resolved, is_hopeless = self.resolution[0], self._has_too_much_shared_bias
        shared = np.zeros(len(resolved)) if self.shared_bias is None else self.shared_bias
        safeguards = Safeguards(
            resolved * (resolved > PROBED.start),
            shared * ~is_hopeless,
            self.hierarchy.may_hide_a_switch,
        )
        design = best_design(self.evidence, self.order, safeguards, seconds, self.tolerance)
        self.design = replace(design, bias=design.bias + shared * is_hopeless)

        top, is_stuck, is_settled = len(levels), np.isinf(design.work), self._is_settled(levels)
        self._find_heavy_tails(resolved)
        tail = self._tail_shape
        is_sought = ~self._chatters & ~(tail > _HEAVY_TAIL)  # no work gives the others a value
        is_sought &= ~self._is_doubtful_derivative
        is_stuck, is_going = is_stuck & is_sought, ~is_stuck & is_sought
        self._expect(is_going)
        finer: list[int] = []
        if is_stuck.any():
            lacks_one = (resolved[is_stuck] + RESOLVED_LEVELS - 1 == top + 1).all()
            stop = min(top + 3 - (lacks_one or top >= PROBED[-1]), self._last_level(is_stuck) + 1)
            finer += takewhile(self.hierarchy.allows, range(top + 1, stop))
        elif top < PROBED[-1] and (top in design.finest[is_going] or not is_settled):
            # A level beyond the finest one used checks the bias, and may turn out to be cheaper.
            seconds_for_it = _SHARE_FOR_A_CHECK * self.expected_seconds
            finer += [top + 1] * self.hierarchy.allows(top + 1, seconds_for_it)
        self.expects_more = bool(finer) and bool(is_stuck.any() or not is_settled)
        if self.expects_more:
            self._expect(is_settled & is_sought & np.isfinite(design.bias))

        if (doubtful := self._doubtful()) or finer:
            self.wanted |= {level: 4 * self.wanted[level] for level in doubtful}
            self.wanted |= {level: self.hierarchy.first_trials(level) for level in finer}
        else:
            self.wanted = {k: _next(n, self.expected[k]) for k, n in self.wanted.items()}
        for level in filter(
            self._affords_a_tail, set(self._tail_level[tail > _LIGHT_TAIL].tolist())
        ):
            self.wanted[level] = max(self.wanted[level], 4 * self.sums[level].trials)
        self.expected = {k: max(n, self.expected.get(k, 0)) for k, n in self.wanted.items()}
        if not self.lacking and self.shared_bias is None and is_going.any():
            self._plan_comparison(int(design.finest[is_going].min()))

    def _find_heavy_tails(self, resolved: Array) -> None:
        """Choose a level on which to examine each tail that looks heavy on most of the finer ones.

        The choice stays, since the designs would flee to a level whose trials miss the tail.
        """
        levels = np.array([[x] for x in self.sums if x >= LEAST_FINEST])
        shapes = np.stack([self.sums[x].tail_shape() for x in levels.ravel().tolist()])
        is_known = (levels >= resolved) & np.isfinite(shapes)
        is_heavy = is_known & (shapes > _HEAVY_TAIL)
        is_new = (2 * is_heavy.sum(axis=0) > is_known.sum(axis=0)) & (self._tail_level == 0)
        self._tail_level[is_new] = levels[is_heavy.argmax(axis=0), 0][is_new]

    @property
    def _tail_shape(self) -> Floats:
        """Return the shape of each tail that is examined, and 0 for the others."""
        shapes = np.zeros(len(self._tail_level))
        for level in set(self._tail_level.tolist()) - {0}:
            shapes = np.where(self._tail_level == level, self.sums[level].tail_shape(), shapes)
        return shapes

    def _affords_a_tail(self, level: int) -> bool:
        trials = 4 * self.sums[level].trials
        seconds = trials * self.hierarchy.seconds(level)
        return trials <= _TRIALS_FOR_A_TAIL and seconds <= _SECONDS_FOR_A_TAIL

    def _last_level(self, targets: Array) -> int:
        """Only a model that is resolved late gains from the costly levels past the probes."""
        resolved = self.resolution[0][targets]
        late = resolved[resolved <= PROBED[-1]].max(initial=0) + _LEVELS_TO_CONVERGE
        return max(PROBED[-1], int(late) if self.hierarchy.refines else 0)

    def _plan_comparison(self, level: int) -> None:
        if self.hierarchy.has_control:
            seconds = sum(plan.trial_seconds for plan in self.hierarchy.compared(level))
            affordable = power_of_two_below(_SHARE_FOR_A_CHECK * self.expected_seconds / seconds)
            self.comparison = ControlRun(level, range(max(affordable, _FEWEST_COMPARED)))

    def _expect(self, targets: Array) -> None:
        needed = np.fmax.reduce(self.design.trials[:, targets], axis=1, initial=0)
        self.expected = dict(zip(self.wanted, needed.tolist(), strict=True))

    @staticmethod
    def _is_settled(levels: list[LevelSums]) -> bool:
        """Return whether the last levels' states are alike in size, which unstable ones are not."""
        sizes = np.nan_to_num([abs(x.state).max(axis=-1) for x in levels[-_SETTLED_LEVELS:]])
        smallest = sizes.min(axis=0, where=sizes > 0, initial=np.inf)
        return bool((sizes <= _SETTLED_RATIO * smallest).all())

    def _doubtful(self) -> list[int]:
        """Return the levels whose few trials may show a false bias, and are worth a check."""
        size = abs(self.evidence.mean[..., DIFFERENCE])
        stderr = np.sqrt(self.evidence.covariance[..., DIFFERENCE, DIFFERENCE])
        is_marginal = (stderr > self.tolerance / 2) & (3 * stderr < size) & (size < 5 * stderr)
        is_surprising = is_marginal[1:] & (size[1:] > size[:-1])
        affordable = _SHARE_FOR_A_CHECK * self.expected_seconds
        return [
            level
            for level in (np.flatnonzero(is_surprising.any(axis=1)) + 2).tolist()
            if self.wanted[level] <= 4 * self.hierarchy.first_trials(level)
            or 3 * self.wanted[level] * self.hierarchy.seconds(level) <= affordable
        ]

    @property
    def _keeps_moving(self) -> Array:
        """Return the targets whose last differences are clear, and have hardly fallen."""
        size = abs(self.evidence.mean[-RESOLVED_LEVELS:, :, DIFFERENCE])
        variance = self.evidence.covariance[-RESOLVED_LEVELS:, :, DIFFERENCE, DIFFERENCE]
        return np.asarray((size > 4 * np.sqrt(variance)).all(axis=0) & (size[-1] > 0.9 * size[0]))

    @property
    def _is_uncompared(self) -> bool:
        return self.shared_bias is None and self.hierarchy.has_control

    @property
    def outcome(self) -> Array:
        """Return the Status of each target, if the search stops here."""
        design, evidence = self.design, self.evidence
        is_unresolved = len(self.sums) < self.resolution[0] + RESOLVED_LEVELS - 1
        is_cut_short = np.full(len(design.work), not self.is_over)
        reasons = {
            Status.CHATTER: self._chatters,
            Status.DOUBTFUL_DERIVATIVE: self._is_doubtful_derivative,
            Status.SHARED_BIAS: self._has_too_much_shared_bias & np.isfinite(design.bias),
            Status.NEVER_VARIED: (design.work == 0) & evidence.has_no_size,
            Status.HEAVY_TAIL: self._tail_shape > _HEAVY_TAIL,
            Status.MET: (design.work == 0) & ~(is_cut_short & self._is_uncompared),
            Status.TRIALS_FAILED: np.isnan(evidence.mean[-1, :, FINE] + design.bias),
            Status.UNRESOLVED: is_unresolved & ~self._keeps_moving,
            Status.NOT_CONVERGING: np.isinf(design.bias),
            Status.TOO_MUCH_WORK: is_cut_short,
        }
        return np.select(list(reasons.values()), list(reasons), Status.TOO_BIASED).astype(np.uint8)


def _next(have: int, needed: float) -> int:
    """Return the next number of trials. It stops short, as Sobol points often beat the forecast."""
    if needed <= have:
        return have
    if needed > 2 * have:
        return power_of_two_below(min(_GROWTH * have, max(2 * have, needed / 1.5)))
    unit = power_of_two_below(needed) // 4
    return math.ceil(needed / unit) * unit
