"""How often and how soon the events fire, and why trials fail."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.reduce.moments import Moments
from pipeline.store.layout import Labelled
from sddecore.arrays import Array, Floats
from sddecore.engine import FAILURES, symptom_counts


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


def add_up_events(values: dict[str, Array], sums: dict[str, Any]) -> None:
    if "trial_failure" in values:
        causes = [(values["trial_failure"] == x).sum(axis=0) for x in range(1, len(FAILURES))]
        sums["failures"] = np.stack(causes, axis=1)
    if "event_count" in values:
        counts = values["event_count"].astype(float)
        counts[values["trial_diverged"]] = np.nan  # nobody knows what it would have gone on to do
        sums["event_count"] = Moments.of(counts)
        sums["event_time"] = FirstTimes.of(values["event_time"])
    if "event_symptom" in values:  # a trial counts once at each point
        sums["symptoms"] = symptom_counts(np.concatenate(values["event_symptom"]))


def event_variables(sums: dict[str, Any], dimensions: tuple[str, ...]) -> dict[str, Labelled]:
    counts, times = sums["event_count"], sums["event_time"]
    fired = np.where(np.isnan(counts.mean), np.nan, times.count)
    with np.errstate(all="ignore"):
        stderr = np.where(fired > 1, np.sqrt(times.squares / (fired - 1) / fired), np.nan)
    described = {
        "event_count_mean": (counts.mean, "mean number of firings"),
        "event_count_stderr": (counts.stderr, "standard error of event_count_mean"),
        "event_probability": (fired / counts.count, "share of the trials in which it fired"),
        "event_time_mean": (
            np.where(fired > 0, times.mean, np.nan),
            "mean time of the first firing, in the trials that have one",
        ),
        "event_time_stderr": (stderr, "standard error of event_time_mean"),
    }
    return {name: Labelled(dimensions, *rest) for name, rest in described.items()}
