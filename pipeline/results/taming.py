"""Which of a summary's results taming changed, and how they are marked."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from sddecore.engine import known_schemes

TAMED, UNKNOWN = "†", "?"
MARK_WORDS = {TAMED: "changed by taming", UNKNOWN: "perhaps changed by taming"}
_NOTES = {
    TAMED: "Taming changed some steps of these trials, so the result may be far off.",
    UNKNOWN: "Taming may have changed this result. The store has no counts, so it cannot tell.",
}
# The summary's counts of trials that taming changed.
RUNS, REFERENCES, COARSE_REFERENCES = "tamed_trials", "tamed_references", "tamed_coarse_references"


def tames(scheme: object) -> bool:
    known = known_schemes().get(str(scheme))
    return known is not None and known.tamed


def tamed_trials(summary: xr.Dataset) -> xr.DataArray:
    """Return the count for each scheme and step, or NaN where a store of format 1 cannot tell."""
    if RUNS in summary:
        return summary[RUNS]
    unknown = np.array([np.nan if tames(x) else 0.0 for x in summary["scheme"].values])
    runs = summary["diverged"]
    if "step" in runs.dims:
        unknown = unknown[:, None]
    return runs.copy(data=np.broadcast_to(unknown, runs.shape))


def tamed_references(summary: xr.Dataset, name: str = REFERENCES) -> xr.DataArray:
    """Return the same count for the reference, or for the coarser one."""
    if name in summary:
        return summary[name]
    unknown = np.nan if tames(summary.attrs["reference"]) else 0.0
    return xr.zeros_like(summary["diverged_references"]) + unknown


def tamed_in_fit(summary: xr.Dataset) -> xr.DataArray:
    """Return the most tamed trials at any step that an order is fitted to."""
    counts = tamed_trials(summary).where(summary["fitted"], 0)
    return counts.max("step", skipna=False).transpose(*summary["order"].dims)


def marks(counts: xr.DataArray) -> xr.DataArray:
    values = counts.values
    return counts.copy(data=np.where(np.isnan(values), UNKNOWN, np.where(values > 0, TAMED, "")))


def error_marks(summary: xr.Dataset, counts: xr.DataArray) -> xr.DataArray:
    """Return the marks of an error or an order, which also rests on the reference."""
    return marks(counts + tamed_references(summary))


def mark_notes(used: Iterable[str]) -> list[str]:
    return [f"{mark} {_NOTES[mark]}" for mark in sorted(set(used) - {""})]
