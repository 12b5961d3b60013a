"""A few trials' paths, over the quantiles of many."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.errors import DamagedData
from pipeline.plots import style
from pipeline.plots.selection import index_of_name, index_of_number, one_case
from sddecore.arrays import Array, Floats
from sddecore.errors import InputError

MOST_TRIALS, MOST_VALUES = 1000, 2**22
_PATHS_SHOWN, _FEWEST_FOR_QUANTILES = 5, 20
_BANDS = ((5, 95, "#DCE9F5"), (25, 75, "#A9C8E6"))


def sample_paths(
    tree: xr.DataTree,
    ax: Axes,
    *,
    component: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
) -> None:
    """Draw five paths of `component`, over the quantiles of at most the first 1000 trials.

    The defaults are the first component, the first scheme and the finest step.
    """
    case = one_case(tree).to_dataset()
    if case.sizes["time"] < 2:
        raise InputError('tree: one time was observed. Run with simulation.observe = "grid".')
    count = max(1, min(MOST_TRIALS, MOST_VALUES // case.sizes["time"]))
    at = case[["state", "trial_diverged", "done"]].isel(
        trial=slice(count),
        component=index_of_name(case["component"], component),
        scheme=index_of_name(case["scheme"], scheme),
        step=index_of_number(case["step"], step),
    )
    if not at["done"].values.all():
        raise InputError("tree: some trials are not stored yet. Run the study again to finish it.")
    paths, diverged = at["state"].values, at["trial_diverged"].values
    if not np.isfinite(paths[~diverged]).all():  # xarray reads a missing chunk as NaN
        raise DamagedData("the store lacks some trials' states. Run `sdde verify --repair` on it.")
    run = f"{at['scheme'].item()} at step {style.step_label(at['step'].item())}"
    draw_paths(ax, at["time"].values, paths, diverged, at["component"].item(), run)


def draw_paths(
    ax: Axes, times: Floats, paths: Floats, diverged: Array, name: str, run: str
) -> None:
    """From paths as (trial, time)."""
    paths = style.drawable(paths)
    kept = paths[~diverged & np.isfinite(paths).all(axis=1)]
    style.legend_note(ax, run)
    if len(kept) >= _FEWEST_FOR_QUANTILES:
        for low, high, colour in _BANDS:
            edges = np.percentile(kept, [low, high], axis=0)
            ax.fill_between(
                times, *edges, color=colour, linewidth=0, label=f"{low}th to {high}th percentile"
            )
        median = np.median(kept, axis=0)
        ax.plot(
            times,
            median,
            color="black",
            linewidth=2,
            zorder=3,
            label=f"median of {len(kept):,} trials",
        )
    for i, path in enumerate(kept[:_PATHS_SHOWN]):
        ax.plot(times, path, color="#A63D00", linewidth=0.7, label=None if i else "sample paths")
    style.note_omitted(ax, len(paths) - len(kept), f"of {len(paths):,} trials,\nwhich diverged")
    ax.set_xlabel("time")
    ax.set_ylabel(style.label_text(name), **style.PLAIN)
    style.finish(ax)
