"""A few trials' paths, over the quantiles of many."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.plots import style
from pipeline.plots.selection import at_one_point, index_of_name, index_of_number, one_case
from pipeline.plots.trials import Run, Trials
from sddecore.errors import InputError

_PATHS_SHOWN, _FEWEST_FOR_QUANTILES, _MOST_TIMES = 5, 20, 2**20
_CROWDED = 1000  # times, beyond which five paths would blur into one
_BANDS = ((5, 95, "#DCE9F5"), (25, 75, "#A9C8E6"))


def sample_paths(
    tree: xr.DataTree,
    ax: Axes,
    *,
    component: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
    node: str | int | None = None,
) -> None:
    """Draw five paths of one state, over the quantiles of at most the first 1000 trials.

    Only the observed times are drawn. Of a very long run, only the last of them are.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        component: The name of a state. The default is the first.
        scheme: One of the study's schemes. The default is the first.
        step: One of the study's steps. The default is the finest.
        node: The label or number of a network's node. The default is the first.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.sample_paths(pipeline.open("out.zarr"), ax)
        ```
    """
    case = at_one_point(one_case(tree).to_dataset())
    if case.sizes["time"] < 2:
        raise InputError('tree: one time was observed. Run with simulation.observe = "grid".')
    chosen = {"component": index_of_name(case["component"], component)}
    name = str(case["component"].values[chosen["component"]])
    if "node" in case.dims:
        chosen["node"] = index_of_name(case["node"], None if node is None else str(node))
        name += f" at node {case['node'].values[chosen['node']]}"
    elif node is not None:
        raise InputError(f"node = {node!r}: this store is not of a network. Leave it out.")
    run = Run.of(case, index_of_name(case["scheme"], scheme), index_of_number(case["step"], step))
    draw_paths(ax, run.states(chosen, _MOST_TIMES), name)


def draw_paths(ax: Axes, trials: Trials, name: str) -> None:
    """From states as (trial, time)."""
    times, kept = trials.times, trials.kept
    trials.note_in(ax)
    if len(kept) >= _FEWEST_FOR_QUANTILES:
        for low, high, colour in _BANDS:
            edges = np.percentile(kept, [low, high], axis=0)
            ax.fill_between(
                times, *edges, color=colour, linewidth=0, label=f"{low}th to {high}th percentile"
            )
        label = f"median of {len(kept):,} trials"
        ax.plot(times, np.median(kept, axis=0), color="black", linewidth=2, zorder=3, label=label)
    for i, path in enumerate(kept[:_PATHS_SHOWN]):
        alpha = 0.15 if i and len(times) > _CROWDED else 1.0
        label = "" if i else "sample paths"
        ax.plot(times, path, color="#A63D00", linewidth=0.7, alpha=alpha, label=label)
    ax.set_xlabel("time")
    ax.set_ylabel(style.label_text(name), **style.PLAIN)
    style.finish(ax)
