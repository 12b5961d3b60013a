"""What is kept of a level's trials, and what all the levels say together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.engine import SCRAMBLES, Doubt, Magnitude, Moments, symptoms_by_point

# Along the last axis: the payoff at the level's step, and that less the payoff at twice the step.
FINE, DIFFERENCE = 0, 1

_WELL_SEEN = 10  # trials that carry a payoff's variance
_SEARCH = 2**18  # in tolerances: the size assumed for a payoff that shows no size at all
_ROUNDING = 1e-11
# Quantiles of a scramble's extreme, and the gaps between their logarithms for a shape of 1.
_QUANTILES, _SPREADS = np.array([[0.25], [0.75], [0.94]]), np.array([[1.3], [1.45]])


@dataclass(frozen=True)
class LevelSums:
    moments: Moments  # (scramble, target, FINE or DIFFERENCE)
    lowest: Floats  # (scramble, target), of the fine payoff
    highest: Floats
    state: Floats  # (point, component, 2): the lowest and the highest finite value at end_time
    symptoms: Array  # (point, event, symptom): counts of trials; no events if none are recorded
    doubts: Array  # (point, Doubt): counts of trials

    @classmethod
    def of(
        cls, payoff: Floats, state: Floats, symptoms: Array, doubts: Array | None = None
    ) -> LevelSums:
        """Sum up trials, in whole Sobol points.

        The arrays are (trial, point, option, step), and then, at the level's own step,
        (trial, point, node, component) and (trial, point, node, event). Doubts are counted already.
        """
        fine, coarse = payoff.reshape(len(payoff), -1, 2).transpose(2, 0, 1)
        with np.errstate(all="ignore"):
            samples = np.stack([fine, fine - coarse], axis=-1)
        moments = Moments.of(samples.reshape(-1, SCRAMBLES, *samples.shape[1:]))
        finite = np.where(np.isfinite(state), state, np.nan)
        ends = np.stack([x.reduce(finite, axis=(0, 2)) for x in (np.fmin, np.fmax)], axis=-1)
        fine = fine.reshape(-1, SCRAMBLES, fine.shape[1])
        doubts = np.zeros((len(ends), len(Doubt)), int) if doubts is None else doubts
        return cls(
            moments, fine.min(axis=0), fine.max(axis=0), ends, symptoms_by_point(symptoms), doubts
        )

    def __add__(self, later: LevelSums) -> LevelSums:
        return LevelSums(
            self.moments + later.moments,
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            np.where(
                [True, False], np.fmin(self.state, later.state), np.fmax(self.state, later.state)
            ),
            self.symptoms + later.symptoms,
            self.doubts + later.doubts,
        )

    @classmethod
    def joined(cls, parts: Sequence[LevelSums], points: Array) -> LevelSums:
        """Return the sums at all of a sweep's points, from parts that have these points in turn."""
        order = np.argsort(points)
        options = parts[0].lowest.shape[1] // len(parts[0].state)
        targets = (order[:, None] * options + np.arange(options)).ravel()
        arrays = ((x.moments.mean, x.moments.squares) for x in parts)
        mean, squares = (np.concatenate(x, axis=1)[:, targets] for x in zip(*arrays, strict=True))
        return cls(
            Moments(parts[0].moments.count, mean, squares),
            np.concatenate([x.lowest for x in parts], axis=1)[:, targets],
            np.concatenate([x.highest for x in parts], axis=1)[:, targets],
            np.concatenate([x.state for x in parts])[order],
            np.concatenate([x.symptoms for x in parts])[order],
            np.concatenate([x.doubts for x in parts])[order],
        )

    @property
    def trials(self) -> int:
        return self.moments.count * SCRAMBLES

    @np.errstate(all="ignore")
    def tail_shape(self) -> Floats:
        """Return the shape of the Pareto law that each target's tail is like, or NaN.

        The shape is 1/2 where the variance ends, and 1 where the mean does. The logarithms of the
        scrambles' extremes are spread in proportion to it. Both their middle and their top must
        show it, since a payoff that jumps makes a gap in one of them.
        """
        centre, varies = np.median(self.moments.mean[..., FINE], axis=0), self.highest > self.lowest
        extremes = np.maximum(self.highest - centre, centre - self.lowest)
        ranked, count = np.sort(np.where(varies, np.log(extremes), np.inf), axis=0), varies.sum(0)
        places = np.rint(_QUANTILES * (count - 1)).astype(int)
        middle, top = np.diff(np.take_along_axis(ranked, places, axis=0), axis=0) / _SPREADS
        # Where a payoff is seldom paid, an extreme is one trial, and the middle is wide anyway.
        least = np.minimum(middle, top)
        shape = np.where(count < SCRAMBLES, least, np.minimum((middle + top) / 2, 2 * least))
        return np.where(count >= 4, shape, np.nan)


class Evidence:
    """All that decisions rest on, as (level, target, ...). A trial that failed makes it NaN."""

    def __init__(
        self, levels: Sequence[LevelSums], magnitudes: Sequence[Magnitude], tolerance: float
    ) -> None:
        self.trials: Floats = np.array([[x.trials] for x in levels], dtype=float)
        means = np.stack([x.moments.mean for x in levels], axis=1)
        between = Moments.of(means, paired=True)
        self.mean: Floats = between.mean
        self.covariance: Floats = between.variance / SCRAMBLES  # of the means
        squares = np.stack([x.moments.squares.sum(axis=0) for x in levels])
        trials = self.trials[..., None]
        squares += np.diagonal(between.squares, axis1=-2, axis2=-1) * trials / SCRAMBLES
        self.variance: Floats = squares / (trials - 1)  # of one trial

        lowest, highest = np.stack([[x.lowest.min(0), x.highest.max(0)] for x in levels], axis=1)
        self.never_varied: Array = lowest.min(axis=0) == highest.max(axis=0)
        farthest = np.maximum(highest - self.mean[..., FINE], self.mean[..., FINE] - lowest)
        is_rare = (lowest == highest) | (squares[..., FINE] < _WELL_SEEN * farthest**2)
        size, jump, is_random = (np.stack(x) for x in zip(*magnitudes, strict=True))
        self.has_no_size: Array = self.never_varied & (size == 0).all(axis=0) & is_random[0]
        size_if_rare = np.where(self.has_no_size, _SEARCH * tolerance, size)
        # How far off a trial could be, of a kind that has not come up yet.
        self.unseen: Floats = np.where(is_rare, np.maximum(size_if_rare, jump), jump) * is_random
        self.rounding: Floats = _ROUNDING * np.maximum(size, abs(self.mean[..., FINE]))

    @property
    def unseen_variance(self) -> Floats:
        """Return the square of what one such trial would add to a level's mean."""
        return (self.unseen / self.trials) ** 2
