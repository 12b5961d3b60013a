"""Paths against time: a few trials over the quantiles of many, and the nodes of a network."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from pipeline.plots import style
from pipeline.plots.selection import at_one_point, index_of_name, index_of_number, one_case
from pipeline.plots.series import deviations
from pipeline.plots.trials import StoredRun, Trials
from sddecore.arrays import Array, Floats
from sddecore.errors import InputError

_PATHS_SHOWN, _FEWEST_FOR_QUANTILES, _MOST_TIMES = 5, 20, 2**20
_CROWDED = 1000  # times, beyond which five paths would blur into one
_BANDS = ((5, 95, "#DCE9F5"), (25, 75, "#A9C8E6"))
_MOST_LABELS = 24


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
    run = StoredRun.of(
        case, index_of_name(case["scheme"], scheme), index_of_number(case["step"], step)
    )
    draw_paths(ax, run.states(chosen, _MOST_TIMES), name)


def draw_paths(ax: Axes, trials: Trials, name: str) -> None:
    """Draw a few paths over the quantiles of all, from states as (trial, time)."""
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


def correlations(states: Floats) -> Floats:
    """Return the trials' mean matrix, from (trial, sample, node). A constant node gives NaN."""
    with np.errstate(all="ignore"):
        scaled = deviations(states, axis=1)[0]
        scaled /= np.sqrt((scaled**2).sum(axis=1, keepdims=True))
    rows = scaled.reshape(-1, states.shape[-1])
    return rows.T @ rows / len(states)


def draw_raster(ax: Axes, trials: Trials, name: str, labels: Array) -> None:
    """Draw the first trial, from states as (trial, time, node)."""
    trials.note_in(ax)
    if len(kept := trials.kept):
        nodes = np.arange(len(labels) + 1) - 0.5
        mesh = ax.pcolormesh(style.cell_edges(trials.times), nodes, kept[0].T, rasterized=True)
        style.colour_bar(ax, mesh, style.label_text(name))
    ax.invert_yaxis()
    ax.set_xlabel("time")
    node_axis(ax.yaxis, labels)
    style.finish(ax, grid=False)


def draw_correlations(ax: Axes, trials: Trials, name: str, labels: Array) -> None:
    """Draw the nodes' correlations over time or, from one time, over the trials."""
    trials.note_in(ax)
    if len(kept := trials.kept):
        matrix = correlations(kept if len(trials.times) > 1 else kept.swapaxes(0, 1))
        image = ax.imshow(matrix, style.colours("RdBu_r"), vmin=-1, vmax=1, interpolation="none")
        style.colour_bar(ax, image, f"correlation of {style.label_text(name)}")
        ax.set_anchor("C")
        if np.isnan(matrix).any():
            style.legend_note(ax, "a node does not vary", **style.MISSING)
    for axis in (ax.xaxis, ax.yaxis):
        node_axis(axis, labels)
    ax.tick_params("x", labelrotation=90 * (labels.dtype.kind != "i"))
    style.finish(ax, grid=False)


def node_axis(axis: Axis, labels: Array) -> None:
    axis.set_label_text("node")
    if labels.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator(integer=True))
    else:
        shown = np.arange(len(labels))[:: -(-len(labels) // _MOST_LABELS)]
        texts = [style.label_text(label, 16) for label in labels[shown]]
        axis.set_ticks(shown, texts, fontsize="small", **style.PLAIN)
