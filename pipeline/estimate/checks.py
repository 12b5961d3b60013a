"""The short runs that look for errors which the differences between levels do not show.

Their trials follow from the study alone and are few, so they are not stored.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.estimate.levels import Hierarchy
from pipeline.planning.plan import Plan
from sddecore.arrays import Array, Floats
from sddecore.engine import LANES, Moments, Probe, Simulator, Verdict, lanes_for

PROBED = range(3, 21)  # an estimate always goes past the first; a later level takes much memory
_SIGNIFICANT = 3.5  # standard errors
_MARGIN = 2.0  # a rule with twice the nodes may keep half the error
_BLOCK_SECONDS, _BLOCK_NUMBERS = 5.0, 2**21


def probe(plan: Plan, points: Array) -> Verdict:
    """Return whether a level resolves the model, at each of these points of the sweep."""
    payoffs, seed = [*plan.case.payoffs.values()], plan.case.table["seed"]
    groups = list(_by_group(plan, points))
    parts = [
        Probe(plan.meshes_of(group), payoffs).verdict(seed, plan.equation.points[points[own]])
        for group, own in groups
    ]
    return joined(parts, np.concatenate([own for _, own in groups]))


def joined(parts: Sequence[Verdict], places: Array) -> Verdict:
    """Return one verdict, from parts whose points belong at these places in turn."""
    order = np.argsort(places)
    return Verdict(*(np.concatenate(x)[order] for x in zip(*parts, strict=True)))


class ControlRun(NamedTuple):
    """Some trials of a level, each of which is run again under the level's control."""

    level: int
    trials: range

    def blocks(self, hierarchy: Hierarchy) -> list["ControlRun"]:
        """Return parts that are small enough for one task."""
        by_time = _BLOCK_SECONDS / hierarchy.seconds(self.level)
        by_size = 8 * _BLOCK_NUMBERS / hierarchy.stored_bytes(self.level)
        size = max(int(min(by_time, by_size)), LANES)
        starts = range(0, len(self.trials), size)
        return [self._replace(trials=self.trials[start : start + size]) for start in starts]

    def changes(self, hierarchy: Hierarchy) -> Moments:
        """Return the moments of the change in each target."""
        own, control = map(self._payoffs, hierarchy.compared(self.level))
        with np.errstate(all="ignore"):
            return Moments.of(control - own)

    def _payoffs(self, plan: Plan) -> Floats:
        """Return the payoffs at the level's own step, as (trial, target)."""
        trials, points = self.trials, plan.equation.points
        payoffs = np.empty((len(trials), len(points), len(plan.case.payoffs)))
        for group, own in _by_group(plan, np.arange(len(points))):
            program = plan.program_of(group, lanes_for(plan.equation, LANES))
            outcome = Simulator(program).run(
                plan.case.table["seed"], trials.start, len(trials), points=points[own]
            )
            payoffs[:, own] = outcome.payoff[..., 0].reshape(len(trials), len(own), -1)
        return payoffs.reshape(len(trials), -1)


@np.errstate(all="ignore")
def shared_bias(changes: Moments) -> Floats:
    """Return the size of the bias that all levels have in common, for each target."""
    size = abs(changes.mean)
    return np.where(size > _SIGNIFICANT * changes.stderr, _MARGIN * size, 0.0)


def _by_group(plan: Plan, points: Array) -> Iterator[tuple[int, Array]]:
    """Yield each group that shares its meshes, with the places of its own among these points."""
    groups = plan.group_of[points]
    return ((int(group), np.flatnonzero(groups == group)) for group in np.unique(groups))
