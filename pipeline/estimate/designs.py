"""Every way to combine the levels into an estimate, with its error and the trials it would need."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from pipeline.estimate.bias import Corrections, Safeguards
from pipeline.estimate.sums import DIFFERENCE, FINE, Evidence
from sddecore.arrays import Array, Floats
from sddecore.engine import WeakOrder

LEAST_FINEST = 5  # a bias is judged from four corrections, and extrapolation takes one more

_NEARLY = 0.8  # of the order in theory, which the levels must show before it is extrapolated
_EXTRAPOLATED_USUAL, _EXTRAPOLATED_FASTEST = 1.5, 1.8  # rates, in orders; theory gives 2
_SAFETY = 1.4  # variances are themselves estimates, and a run stops when they happen to be low
_LOST = 1e-3  # of the tolerance
_UNSEEN_SHARE = 1 / 16  # of the squared tolerance


@dataclass(frozen=True)
class Design:
    """One for each target, along the last axis."""

    coarsest: Array  # a level's number
    finest: Array
    extrapolated: Array
    value: Floats
    stderr: Floats
    bias: Floats
    trials: Floats  # (level, target): what the tolerance needs, or would need without the bias
    work: Floats  # the seconds still to spend: 0 if the tolerance is met, infinite if it cannot be

    @property
    def error(self) -> Floats:
        return np.nan_to_num(np.hypot(self.stderr, self.bias), nan=np.inf, posinf=np.inf)

    def or_better(self, other: Design) -> Design:
        """Return the cheaper one, and between equals the more accurate, and then the later."""
        as_good = (other.error <= self.error) & ~np.isnan(other.value)
        better = (other.work < self.work) | ((other.work == self.work) & as_good)
        pairs = ((getattr(other, x.name), getattr(self, x.name)) for x in fields(self))
        return Design(*(np.where(better, *pair) for pair in pairs))


def best_design(
    evidence: Evidence, order: WeakOrder, safeguards: Safeguards, seconds: Floats, tolerance: float
) -> Design:
    """Return each target's cheapest design. `seconds` is the cost of a trial, as (level, 1)."""
    designs = _designs(evidence, order, safeguards, seconds, tolerance)
    best = next(designs)
    for design in designs:
        best = best.or_better(design)
    return best


def _designs(
    evidence: Evidence, order: WeakOrder, safeguards: Safeguards, seconds: Floats, tolerance: float
) -> Iterator[Design]:
    mean = evidence.mean[..., DIFFERENCE]
    variance = evidence.covariance[..., DIFFERENCE, DIFFERENCE] + evidence.unseen_variance
    rounding = np.maximum(evidence.rounding, 1e-9 * tolerance)
    plain = Corrections(mean, variance, rounding, order.usual, order.fastest, safeguards)
    # Richardson's extrapolation adds `extra` times the last difference, for all the later ones.
    extra = 1 / (2**order.usual - 1)
    extrapolated = Corrections(
        (1 + extra) * mean - extra * _shifted(mean),
        (1 + extra) ** 2 * variance + extra**2 * _shifted(variance),
        rounding,
        order.usual * _EXTRAPOLATED_USUAL,
        order.usual * _EXTRAPOLATED_FASTEST,
        replace(safeguards, resolved=safeguards.resolved + 1),  # each reads the level before too
    )
    for finest in range(LEAST_FINEST - 1, len(mean)):
        yield _best_up_to(finest, 0 * extra, plain, evidence, seconds, tolerance)
        is_safe = order.is_regular & (plain.rate_at(finest) > _NEARLY * order.usual)
        if is_safe.any():
            where_safe = np.where(is_safe, extra, np.nan)
            yield _best_up_to(finest, where_safe, extrapolated, evidence, seconds, tolerance)


def _shifted(values: Floats) -> Floats:
    """Return, for each level, the value of the level before it."""
    return np.concatenate([np.full_like(values[:1], np.nan), values[:-1]])


def _times(weight: Floats, values: Floats) -> Floats:
    """Return the product, which is 0 for an unused level even if its trials failed."""
    return np.where(weight == 0, 0.0, weight * values)


def _best_up_to(
    finest: int,
    extra: Floats,
    corrections: Corrections,
    evidence: Evidence,
    seconds: Floats,
    tolerance: float,
) -> Design:
    """Return the best design with this finest level. Arrays are (coarsest level, level, target)."""
    level, coarsest = np.arange(len(seconds))[:, None], np.arange(finest + 1)[:, None, None]
    a = 1.0 * (level == coarsest)  # the weights of each level's fine payoff and of its difference
    b = ((coarsest < level) & (level <= finest)) + extra * (level == finest)
    mean, covariance, have = evidence.mean, evidence.covariance, evidence.trials
    terms = _times(a, mean[..., FINE]) + _times(b, mean[..., DIFFERENCE])
    value, largest = terms.sum(axis=1), abs(terms).max(axis=1)
    # An unstable level can be so large that the others are lost in its rounding.
    is_lost = (np.spacing(largest) > _LOST * tolerance) & (largest > 4 * abs(terms[-1].sum(axis=0)))
    value[is_lost] = np.nan
    of_difference = covariance[..., DIFFERENCE, DIFFERENCE]
    sampling = _times(a, covariance[..., FINE, FINE]) + _times(b**2, of_difference)
    sampling = np.maximum(sampling + _times(2 * a * b, covariance[..., FINE, DIFFERENCE]), 0)

    # The bias is known only as well as the differences are, so that doubt is sampled away too.
    bias = corrections.bias_after(finest)
    doubt = ((1 + extra) * bias.weights) ** 2 + (extra * np.roll(bias.weights, -1, axis=0)) ** 2
    variance = sampling + _times(doubt, of_difference)
    exposure = (a + b) ** 2 + doubt
    unseen = _times(exposure, evidence.unseen_variance).sum(axis=1)
    for_unseen = _times(exposure > 0, evidence.unseen) / tolerance
    for_unseen *= np.sqrt(exposure.sum(axis=1, keepdims=True) / _UNSEEN_SHARE)
    least = np.maximum(have, for_unseen)

    is_noisy = variance.sum(axis=1) + unseen > tolerance**2
    room = tolerance**2 * (1 - _UNSEEN_SHARE * (unseen > 0))
    allowed = (room - np.where(is_noisy, bias.least, bias.likely) ** 2) / _SAFETY
    trials = _allocated(variance * have, seconds, least, np.where(allowed > 0, allowed, room))
    work = ((trials - have) * seconds).sum(axis=1)
    cost = np.nan_to_num(work + 0 * value, nan=np.inf, posinf=np.inf)
    work = np.where(allowed > 0, cost, np.inf)
    # Levels can agree in every bit, and still no double is that close to the value.
    rounding = np.spacing(abs(value))
    is_too_fine = (work == 0) & (rounding > tolerance)
    work[is_too_fine] = np.inf

    stderr = np.sqrt((sampling + _times((a + b) ** 2, evidence.unseen_variance)).sum(axis=1))
    noise = _times(doubt, of_difference + evidence.unseen_variance).sum(axis=0)
    choice = np.lexsort([stderr, cost, work], axis=0)[0]
    target = np.arange(len(choice))
    return Design(
        coarsest=choice + 1,
        finest=np.full(len(choice), finest + 1),
        extrapolated=extra > 0,
        value=value[choice, target],
        stderr=stderr[choice, target],
        bias=np.sqrt(bias.likely**2 + noise) + _times(is_too_fine, rounding)[choice, target],
        trials=trials[choice, :, target].T,
        work=work[choice, target],
    )


def _allocated(variance: Floats, seconds: Floats, least: Floats, allowed: Floats) -> Floats:
    """Return the cheapest trials, at least `least`, whose sum of variance / trials is `allowed`.

    They go as the root of variance / cost, among the levels that do not have more already.
    """
    shape, allowed = np.sqrt(variance / seconds), allowed[:, None]
    is_enough = (variance / least).sum(axis=1, keepdims=True) <= allowed
    grows = variance > 0
    for _ in range(4):
        left = allowed - (variance / least * ~grows).sum(axis=1, keepdims=True)
        wanted = shape * (shape * seconds * grows).sum(axis=1, keepdims=True) / left
        grows &= wanted > least
    return np.where(is_enough, least, np.maximum(least, wanted))
