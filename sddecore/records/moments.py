"""Means and (co)variances that can be merged, and that survive a large mean."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from sddecore.arrays import Array, Floats

_SAMPLE_SIZES_PER_DECADE = 20


def _products(deviations: Floats, paired: bool) -> Floats:
    """Summed over the first axis. einsum, because BLAS's bits depend on its thread count."""
    formula = "n...i,n...j->...ij" if paired else "n...,n...->..."
    return np.asarray(np.einsum(formula, deviations, deviations))


@dataclass(frozen=True)
class Moments:
    """Of some samples. One sample that is not finite makes them NaN."""

    count: int
    mean: Floats
    squares: Floats  # the sum of squared deviations or, if paired, of products over the last axis

    @classmethod
    def of(cls, samples: Floats, paired: bool = False) -> Moments:
        """The samples run along the first axis."""
        with np.errstate(all="ignore"):
            deviations = np.where(np.isfinite(samples), samples, np.nan) - samples[0]
            shift = deviations.mean(axis=0)
            deviations -= shift
            return cls(len(samples), samples[0] + shift, _products(deviations, paired))

    def __add__(self, other: Moments) -> Moments:
        """Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            between = _products(gap[None], paired=self.squares.ndim > self.mean.ndim)
            squares = self.squares + other.squares + between * (self.count * other.count / count)
            return Moments(count, self.mean + gap * (other.count / count), squares)

    @property
    def variance(self) -> Floats:
        """Unbiased, and NaN for a single sample."""
        return self.squares / (self.count - 1 or np.nan)

    @property
    def stderr(self) -> Floats:
        """Return the standard error of the mean."""
        return np.sqrt(self.variance / self.count)


@dataclass(frozen=True)
class FirstTimes:
    """The moments of the times that exist. Where there is none, all three are zero."""

    count: Array
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, times: Floats) -> FirstTimes:
        count = np.isfinite(times).sum(axis=0)
        earliest = np.nan_to_num(np.fmin.reduce(times, axis=0))  # equal times keep a spread of 0
        mean = earliest + np.nansum(times - earliest, axis=0) / np.maximum(count, 1)
        return cls(count, mean, np.nansum((times - mean) ** 2, axis=0))

    def __add__(self, other: FirstTimes) -> FirstTimes:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return FirstTimes(count, self.mean + gap * share, squares)


def sample_sizes(trials: int) -> Array:
    """Return the numbers of trials at which running estimates are kept."""
    sizes = np.rint(10 ** np.arange(0, np.log10(trials), 1 / _SAMPLE_SIZES_PER_DECADE))
    return np.unique(np.append(sizes, trials)).astype(np.int64)


@dataclass(frozen=True)
class RunningMoments:
    """The moments of the first trials, for each of some sample sizes."""

    sizes: Array
    pieces: list[Moments]  # not yet added up. All but the last end at a sample size.
    earlier: tuple[Moments, ...] = ()

    @classmethod
    def of(cls, samples: Floats, trials: range, total: int) -> RunningMoments:
        sizes = sample_sizes(total)
        ends = [size - trials.start for size in sizes if trials.start < size < trials.stop]
        return cls(sizes, [Moments.of(samples[a:b]) for a, b in pairwise([0, *ends, len(trials)])])

    def __add__(self, later: RunningMoments) -> RunningMoments:
        *passed, latest = accumulate(self.pieces)
        earlier = *self.earlier, *(x for x in passed if x.count in self.sizes)
        return RunningMoments(self.sizes, [latest, *later.pieces], earlier)

    @property
    def by_size(self) -> list[Moments]:
        return [*self.earlier, *(x for x in accumulate(self.pieces) if x.count in self.sizes)]
