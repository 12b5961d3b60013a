"""Means and (co)variances that can be merged, and that survive a large mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats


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
        """Of the mean."""
        return np.sqrt(self.variance / self.count)
