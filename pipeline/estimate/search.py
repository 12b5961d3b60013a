"""The rounds of one case: from the sums so far to the trials that each level should have next.

Each decision follows from the tolerance, counted costs, and sums over each level's first trials.
So a run that starts again makes the same decisions, whatever else its store holds.
"""

from __future__ import annotations

import math
from enum import IntEnum
from itertools import takewhile

import numpy as np

from pipeline.estimate.designs import Design, best_design
from pipeline.estimate.levels import Ladder
from pipeline.estimate.sums import DIFFERENCE, FINE, Evidence, LevelSums
from pipeline.planning.sizing import power_of_two_below
from sddecore.arrays import Array
from sddecore.engine import magnitudes, weak_order

_GROWTH = 16  # at most, in a round
_SHARE_FOR_A_CHECK = 1 / 8  # of the expected work
_SETTLED_LEVELS, _SETTLED_RATIO = 5, 100


class Outcome(IntEnum):
    """What became of a target. Stores hold these numbers."""

    MET = 0
    TRIALS_FAILED = 1
    NOT_CONVERGING = 2
    TOO_BIASED = 3
    NEVER_VARIED = 4
    TOO_MUCH_WORK = 5


class Search:
    def __init__(self, ladder: Ladder, tolerance: float) -> None:
        self.ladder, self.tolerance = ladder, tolerance
        self._equation, self._payoffs = ladder.case.model.equation, [*ladder.case.payoffs.values()]
        self.order = weak_order(self._equation, ladder.scheme, self._payoffs)
        self.sums: dict[int, LevelSums] = {}
        self.wanted = {level: ladder.first_trials(level) for level in ladder.first_levels}
        self.expected: dict[int, float] = dict(self.wanted)  # the trials of each level in the end
        self.expects_more = False  # on levels that it has yet to try
        self.evidence: Evidence
        self.design: Design

    @property
    def lacking(self) -> dict[int, range]:
        """The trials of each level that must be added before the next decision."""
        have = {level: sums.trials for level, sums in self.sums.items()}
        ranges = {level: range(have.get(level, 0), n) for level, n in self.wanted.items()}
        return {level: trials for level, trials in ranges.items() if trials}

    @property
    def expected_seconds(self) -> float:
        """Of all the work, done or not."""
        return sum(trials * self.ladder.seconds(level) for level, trials in self.expected.items())

    def add(self, level: int, sums: LevelSums) -> None:
        """A level's trials must come in order."""
        self.sums[level] = self.sums[level] + sums if level in self.sums else sums

    @np.errstate(all="ignore")
    def decide(self) -> None:
        levels = [self.sums[level] for level in self.wanted]
        sizes = [magnitudes(self._equation, self._payoffs, x.state) for x in levels]
        self.evidence = Evidence(levels, sizes, self.tolerance)
        seconds = np.array([[self.ladder.seconds(level)] for level in self.wanted])
        self.design = design = best_design(self.evidence, self.order, seconds, self.tolerance)

        top, is_stuck, is_settled = len(levels), np.isinf(design.work), self._is_settled(levels)
        self._expect(~is_stuck)
        finer: list[int] = []
        if is_stuck.any():
            finer += takewhile(self.ladder.allows, (top + 1, top + 2))
        elif top in design.finest or not is_settled:
            # A level beyond the finest one used checks the bias, and may turn out to be cheaper.
            seconds_for_it = _SHARE_FOR_A_CHECK * self.expected_seconds
            finer += [top + 1] * self.ladder.allows(top + 1, seconds_for_it)
        self.expects_more = bool(finer) and bool(is_stuck.any() or not is_settled)
        if self.expects_more:
            self._expect(is_settled & np.isfinite(design.bias))

        if (doubtful := self._doubtful()) or finer:
            self.wanted |= {level: 4 * self.wanted[level] for level in doubtful}
            self.wanted |= {level: self.ladder.first_trials(level) for level in finer}
        else:
            self.wanted = {k: _next(n, self.expected[k]) for k, n in self.wanted.items()}
        self.expected = {k: max(n, self.expected.get(k, 0)) for k, n in self.wanted.items()}

    def _expect(self, targets: Array) -> None:
        needed = np.fmax.reduce(self.design.trials[:, targets], axis=1, initial=0)
        self.expected = dict(zip(self.wanted, needed.tolist(), strict=True))

    @staticmethod
    def _is_settled(levels: list[LevelSums]) -> bool:
        """An unstable step can blow the state up without overflow, and so any forecast too."""
        sizes = np.array([x.state for x in levels[-_SETTLED_LEVELS:]])
        smallest = sizes.min(axis=0, where=sizes > 0, initial=np.inf)
        return bool((sizes <= _SETTLED_RATIO * smallest).all())

    def _doubtful(self) -> list[int]:
        """The levels whose few trials may show a bias that is not there, and are worth a check."""
        size = abs(self.evidence.mean[..., DIFFERENCE])
        stderr = np.sqrt(self.evidence.covariance[..., DIFFERENCE, DIFFERENCE])
        is_marginal = (stderr > self.tolerance / 2) & (3 * stderr < size) & (size < 5 * stderr)
        is_surprising = is_marginal[1:] & (size[1:] > size[:-1])
        affordable = _SHARE_FOR_A_CHECK * self.expected_seconds
        return [
            level
            for level in (np.flatnonzero(is_surprising.any(axis=1)) + 2).tolist()
            if self.wanted[level] <= 4 * self.ladder.first_trials(level)
            or 3 * self.wanted[level] * self.ladder.seconds(level) <= affordable
        ]

    @property
    def outcome(self) -> Array:
        """For each target, if the search stops here."""
        design, evidence = self.design, self.evidence
        reasons = {
            Outcome.NEVER_VARIED: (design.work == 0) & evidence.has_no_size,
            Outcome.MET: design.work == 0,
            Outcome.TRIALS_FAILED: np.isnan(evidence.mean[-1, :, FINE] + design.bias),
            Outcome.NOT_CONVERGING: np.isinf(design.bias),
            Outcome.TOO_MUCH_WORK: np.full(len(design.work), bool(self.lacking)),
        }
        return np.select(list(reasons.values()), list(reasons), Outcome.TOO_BIASED).astype(np.uint8)


def _next(have: int, needed: float) -> int:
    """Far from the goal, stop short of it: Sobol points often gain more than was forecast."""
    if needed <= have:
        return have
    if needed > 2 * have:
        return power_of_two_below(min(_GROWTH * have, max(2 * have, needed / 1.5)))
    unit = power_of_two_below(needed) // 4
    return math.ceil(needed / unit) * unit
