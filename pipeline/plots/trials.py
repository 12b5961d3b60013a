"""Reads some of one run's trials, in bounded memory and time."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.errors import DamagedData
from pipeline.plots import style
from pipeline.results import taming
from sddecore.arrays import Array, Floats
from sddecore.errors import InputError
from sddecore.wording import counted, step_text

MOST_TRIALS, MOST_VALUES = 1000, 2**22
_MOST_VALUES_READ = 2**25  # a chunk is read whole, with the runs and states that are not wanted


class StoredRun(NamedTuple):
    """One scheme at one step, or the reference, at one point of a sweep. Nothing is read yet."""

    data: xr.Dataset
    scheme: str
    step: float
    width: int  # the values that are stored for one trial at one time

    @classmethod
    def of(cls, case: xr.Dataset, scheme: int, step: int) -> "StoredRun":
        at = case.isel(scheme=scheme, step=step)
        return cls(at, at["scheme"].item(), at["step"].item(), _width(case["state"]))

    @classmethod
    def reference(cls, case: xr.Dataset, scheme: str, step: float) -> "StoredRun":
        names = {"reference": "state", "reference_diverged": "trial_diverged"}
        if taming.tames(scheme) and "reference_tamed_steps" in case:
            names["reference_tamed_steps"] = "tamed_steps"
        return cls(case[[*names, "done"]].rename(names), scheme, step, _width(case["reference"]))

    def states(
        self, chosen: Mapping[str, int | slice], most_times: int, most_trials: int = MOST_TRIALS
    ) -> "Trials":
        """Return the last times of the first trials, as (trial, time, ...)."""
        state = self.data["state"].isel(chosen, missing_dims="ignore")
        kept = _width(state)
        room = max(1, min(_MOST_VALUES_READ // self.width, MOST_VALUES // kept))
        times = min(state.sizes["time"], most_times, max(2, room))
        trials = self._first(state.isel(time=slice(-times, None)), min(most_trials, room // times))
        if not np.isfinite(trials.values[~trials.diverged]).all():  # xarray reads a gap as NaN
            raise DamagedData(
                "the store lacks some trials' states. Run `sdde verify --repair` on it."
            )
        return trials

    def first_times(self, event: int) -> "Trials":
        """Return the times of an event's first firing, as (trial,) or (trial, node)."""
        times = self.data["event_time"]
        return self._first(times.isel(event=event), MOST_VALUES // _width(times) // 4)

    def _first(self, values: xr.DataArray, count: int) -> "Trials":
        first = {"trial": slice(max(1, count))}
        at, values = self.data.isel(first), values.isel(first)
        if not at["done"].values.all():
            raise InputError(
                "tree: some trials are not stored yet. Run the study again to finish it."
            )
        mark = ""
        if taming.tames(self.scheme):
            is_counted = "tamed_steps" in at
            mark = taming.TAMED * bool(at["tamed_steps"].any()) if is_counted else taming.UNKNOWN
        times = values["time"].values if "time" in values.dims else np.empty(0)
        return Trials(values.values, at["trial_diverged"].values, times, self, mark)


def _width(values: xr.DataArray) -> int:
    return math.prod(size for name, size in values.sizes.items() if name not in ("trial", "time"))


class Trials(NamedTuple):
    values: Floats
    diverged: Array
    times: Floats
    run: StoredRun
    mark: str

    @property
    def kept(self) -> Floats:
        """Return the values of the trials that can be drawn."""
        huge = (np.abs(self.values) >= style.LARGEST_DRAWN).reshape(len(self.values), -1)
        return self.values[~self.diverged & ~huge.any(axis=1)]

    def part(self, index: int) -> "Trials":
        """Return one entry of the last axis."""
        return self._replace(values=self.values[..., index])

    def note_in(self, ax: Axes) -> None:
        """Say in the legend whose trials these are, and which are left out."""
        tamed = f",\n{taming.MARK_WORDS[self.mark]}" if self.mark else ""
        style.legend_note(ax, f"{self.run.scheme} at step {style.step_label(self.run.step)}{tamed}")
        lost = len(self.values) - len(self.kept)
        style.note_omitted(ax, lost, f"of {len(self.values):,} trials,\nwhich diverged")

    @property
    def source(self) -> str:
        """Return the same for a caption."""
        sizes, run = self.run.data.sizes, self.run
        tamed = f", {taming.MARK_WORDS[self.mark]}" if self.mark else ""
        some = f"the first {len(self.values):,} of " if len(self.values) < sizes["trial"] else ""
        text = (
            f"From {some}{counted(sizes['trial'], 'trial')} of "
            f"{run.scheme} at step {step_text(run.step)}{tamed}"
        )
        if 0 < len(self.times) < sizes.get("time", 0):
            text += f", at the last {len(self.times):,} of {sizes['time']:,} observed times"
        return f"{text}."
