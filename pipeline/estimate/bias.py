"""The bias that is left after each level, judged from the differences between levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats

# Each of the last four corrections forecasts the rest of the series. The first of them may be
# from before the series settles, so it counts for less. The last is the noisiest.
_CREDIT = np.array([[0.3], [1], [1], [1]])
_DISCOUNT = np.array([[2], [1], [1], [2.5]])  # standard errors
_MARGIN = 1.4  # where two sources of bias cancel, the corrections fall late and fool the forecast

RESOLVED_LEVELS = 3  # the finest levels of an estimate, which must all resolve the model

_SIGNIFICANT = 3.5  # standard errors
_RATE_LEVELS = 5
_MISFIT = 0.05  # the variance of log2 |correction| about a straight line, even without noise
_TRUST = 16.0  # 1 / variance of the expected rate
_SLOWEST_RATE = 0.2  # at anything slower, the levels do not converge


@dataclass(frozen=True)
class Bias:
    """For each target."""

    likely: Floats  # infinite if the levels do not converge
    least: Floats  # with the noise in each correction given the benefit of the doubt
    weights: Floats  # (level, target): how noise in each correction carries into `likely`


@dataclass(frozen=True)
class Safeguards:
    """What the checks beside the levels have shown, for each target."""

    resolved: Array  # the first level from which all resolve the model, or 0 if none failed to
    shared_bias: Floats  # that no level reveals
    may_hide_a_switch: bool


@dataclass(frozen=True)
class Corrections:
    """What each level adds to the estimate, as (level, target), and how fast that should fall."""

    mean: Floats
    variance: Floats
    rounding: Floats  # a mean below this says nothing
    usual_rate: Floats  # (target,): halving the step divides the mean by 2^rate
    fastest_rate: Floats
    safeguards: Safeguards

    def bias_after(self, finest: int) -> Bias:
        """Return the bias if the level with this index is the finest one used.

        One correction may be small by chance, so the largest of several forecasts counts. Finer
        levels can only show that to be too small.
        """
        rate = self.rate_at(finest)
        ratio = 2.0 ** -np.maximum(rate, _SLOWEST_RATE)
        last, finer = slice(finest - 3, finest + 1), slice(finest + 1, None)
        forecast = _CREDIT * ratio ** np.array([[4], [3], [2], [1]]) / (1 - ratio)
        size, stderr = self._size[last], np.sqrt(self.variance[last])
        least = (forecast * (size - 2 * stderr) * self._is_significant[last]).max(axis=0)
        likely = (forecast * np.sqrt(np.maximum(size**2 - (_DISCOUNT * stderr) ** 2, 0))).max(0)
        shown = abs(self.mean[finer].cumsum(0)) - 4 * np.sqrt(self.variance[finer].cumsum(0))
        floor = np.maximum(shown.max(axis=0, initial=0), np.where(rate < _SLOWEST_RATE, np.inf, 0))
        floor[finest + 1 < self.safeguards.resolved + RESOLVED_LEVELS - 1] = np.inf
        if self.safeguards.may_hide_a_switch:
            floor = np.maximum(floor, self._after_a_stall(finest))
        weights = np.zeros_like(self.mean)
        weights[finest - 2 : finest] = forecast[1:3]
        shared = self.safeguards.shared_bias
        likely, least = (np.maximum(_MARGIN * x, floor) + shared for x in (likely, least))
        return Bias(likely, least, weights)

    def _after_a_stall(self, finest: int) -> Floats:
        """Return the bias that an earlier correction allows, if it was that of a switch.

        Several levels in a row can first see a switch at the same time, and then agree. Each is
        still wrong by up to its step times the jump, which the last change of that time has shown.
        """
        level = np.arange(finest + 1)[:, None]
        size = np.where(self._is_significant, self._size, 0.0)[: finest + 1]
        return np.asarray((size * 2.0 ** (level - finest)).max(axis=0))

    def rate_at(self, finest: int) -> Floats:
        """Return the rate of fall, from earlier levels if noise hides those near `finest`."""
        size, level = self._known_size, np.arange(len(self.mean))[:, None]
        earlier = (size > 0) & (level <= finest)
        earlier &= earlier[::-1].cumsum(axis=0)[::-1] <= _RATE_LEVELS
        usual = self.usual_rate
        expected = np.clip(self._slope(earlier, usual), usual / 2, usual)
        near = (size > 0) & (level > finest - _RATE_LEVELS)
        return np.minimum(self._slope(near, expected), self.fastest_rate)

    @cached_property
    def _size(self) -> Floats:
        """Return the size of each correction, or 0 where its level does not resolve the model."""
        level = np.arange(1, len(self.mean) + 1)[:, None]
        return np.where(level < self.safeguards.resolved, 0.0, abs(self.mean))

    @cached_property
    def _is_significant(self) -> Array:
        return self._size > np.maximum(_SIGNIFICANT * np.sqrt(self.variance), self.rounding)

    @cached_property
    def _known_size(self) -> Floats:
        """Return each size, or 0 if noise hides it and its upper bound shows no fall."""
        size = np.where(self._is_significant, abs(self.mean), 0.0)
        bound = abs(self.mean) + 2 * np.sqrt(self.variance)
        has_fallen = ~self._is_significant[1:] & (bound[1:] < size[:-1] / 2**self.usual_rate)
        size[1:] = np.where(has_fallen, bound[1:], size[1:])
        return np.where(self._is_before_a_turn, 0.0, size)

    @property
    def _is_before_a_turn(self) -> Array:
        """Corrections that fall towards a change of sign say nothing of the rate after it."""
        signs = np.where(self._is_significant, np.sign(self.mean), 0.0)[::-1]
        last = signs[(signs != 0).argmax(axis=0), np.arange(signs.shape[1])]
        return np.logical_or.accumulate(signs * last < 0)[::-1]

    def _slope(self, counts: Array, expected: Floats) -> Floats:
        """Return the least-squares fall of log2 |mean| over these levels, drawn to `expected`."""
        size = np.where(counts, self._known_size, 1.0)
        weight = np.where(counts, 1 / (2 * self.variance / size**2 + _MISFIT), 0.0)
        level = np.arange(len(size))[:, None]
        offset = level - (weight * level).sum(0) / np.maximum(weight.sum(0), 1e-9)
        fall = -(weight * offset * np.log2(size)).sum(0)
        return (fall + _TRUST * expected) / ((weight * offset**2).sum(0) + _TRUST)
