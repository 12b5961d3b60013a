"""A network's nodes against time, and the correlations between them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from pipeline.plots import style
from pipeline.plots.series import deviations
from pipeline.plots.trials import Trials
from sddecore.arrays import Array, Floats

_MOST_LABELS = 24


def correlations(states: Floats) -> Floats:
    """The mean of the trials' matrices, from (trial, sample, node). NaN for a constant node."""
    with np.errstate(all="ignore"):
        scaled = deviations(states, axis=1)[0]
        scaled /= np.sqrt((scaled**2).sum(axis=1, keepdims=True))
    rows = scaled.reshape(-1, states.shape[-1])
    return rows.T @ rows / len(states)


def draw_raster(ax: Axes, trials: Trials, name: str, labels: Array) -> None:
    """The first trial, from states as (trial, time, node)."""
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
    """Over time or, from one time, over the trials."""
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
