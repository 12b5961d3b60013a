"""The sums over one block of trials, and the sum of those sums."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.planning.sizing import power_of_two_below
from pipeline.reduce.events import add_up_events
from pipeline.reduce.moments import Moments
from sddecore.arrays import Array

_BLOCK_BYTES, _BLOCK_TRIALS = 2**24, 2**18
_SAMPLE_SIZES_PER_DECADE = 20


@dataclass
class Totals:
    """Of consecutive trials. `sums` holds counts, times and Moments, which can all be added."""

    sums: dict[str, Any] = field(default_factory=dict)
    payoffs: list[Moments] = field(default_factory=list)  # a piece up to each sample size
    mended: list[str] = field(default_factory=list)


def blocks_of(plan: Plan, sharding: Sharding, trials: int) -> Iterator[range]:
    """Blocks do not follow the shard size, so neither do the summary's bits."""
    times = len(plan.case.settings.observe)
    held = min(sharding.times or times, times)
    trial_bytes = math.prod(sharding.box) * sum(
        plan.bytes_of(name) // times * held
        if plan.variables[name].is_timed
        else plan.bytes_of(name)
        for name in reduced_variables(plan)
    )
    size = power_of_two_below(min(_BLOCK_BYTES / trial_bytes, _BLOCK_TRIALS))
    return (range(start, min(start + size, trials)) for start in range(0, trials, size))


def reduced_variables(plan: Plan) -> list[str]:
    return [name for name in plan.variables if name not in ("wiener", "random")]


def sample_sizes(trials: int) -> Array:
    """The trial counts at which running estimates are kept."""
    sizes = np.rint(10 ** np.arange(0, np.log10(trials), 1 / _SAMPLE_SIZES_PER_DECADE))
    return np.unique(np.append(sizes, trials)).astype(np.int64)


def add_up(
    values: dict[str, Array], block: range, trials: int, totals: Totals, steps: Sequence[float] = ()
) -> None:
    """The values are (trial, point, ...), and the sums (point, ...)."""
    sums, state = totals.sums, values["state"]
    sums["state"] = Moments.of(state)
    sums["diverged"] = values["trial_diverged"].sum(axis=0)
    if "tamed_steps" in values:
        sums["tamed_steps"] = values["tamed_steps"].sum(axis=0)
        sums["tamed_trials"] = (values["tamed_steps"] > 0).sum(axis=0)
    if "reference" in values:
        reference = values["reference"]
        axes = tuple(range(3 - reference.ndim, 0))  # the components, and any nodes
        with np.errstate(all="ignore"):
            errors = ((state - reference[:, :, None, None]) ** 2).sum(axis=axes)
            gaps = ((values["coarse_reference"] - reference) ** 2).sum(axis=axes)
        if "reference_tamed_steps" in values:  # a tamed reference is no measure of the error
            fine, coarse = (values[f"{x}reference_tamed_steps"] > 0 for x in ("", "coarse_"))
            errors[fine], gaps[fine | coarse] = np.nan, np.nan
            sums["tamed_references"] = fine.sum(axis=0)
            sums["tamed_coarse_references"] = coarse.sum(axis=0)
        # Paired over the steps, which share their trials: (point, scheme, time, step, step).
        sums["squared_error"] = Moments.of(
            np.ascontiguousarray(errors.swapaxes(-2, -1)), paired=True
        )
        sums["squared_gap"] = Moments.of(gaps)
        sums["diverged_references"] = values["reference_diverged"].sum(axis=0)
    add_up_events(values, sums)
    if "payoff" in values:
        ends = [
            size - block.start for size in sample_sizes(trials) if block.start < size < block.stop
        ]
        pieces = pairwise([0, *ends, len(block)])
        totals.payoffs = [Moments.of(values["payoff"][start:stop]) for start, stop in pieces]
        if len(steps) > 1:
            sums["payoff_change"] = Moments.of(_changes(values["payoff"], steps))


@np.errstate(all="ignore")
def _changes(payoff: Array, steps: Sequence[float]) -> Array:
    """Return each payoff less that at the next longer step. The steps are the last axis."""
    changes, order = np.full_like(payoff, np.nan), np.argsort(steps)
    changes[..., order[:-1]] = payoff[..., order[:-1]] - payoff[..., order[1:]]
    return changes


class Reduction:
    """The totals of all blocks so far, which must come in order."""

    def __init__(self, trials: int) -> None:
        self.trials = trials
        self.sample_sizes = sample_sizes(trials)
        self.sums: dict[str, Any] = {}
        self.running_payoffs: list[Moments] = []

    def add(self, totals: Totals) -> None:
        for name, value in [*totals.sums.items(), *(("payoff", x) for x in totals.payoffs)]:
            self.sums[name] = self.sums[name] + value if name in self.sums else value
            if name == "payoff" and self.sums[name].count in self.sample_sizes:
                self.running_payoffs.append(self.sums[name])
