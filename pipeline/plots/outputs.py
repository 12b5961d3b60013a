"""The figures of `[outputs]`: one for each kind, and maps over a swept parameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from pipeline.plots import style
from pipeline.plots.paths import node_axis
from pipeline.plots.selection import at_one_point, index_of_name, index_of_number, summary_with
from pipeline.plots.sweeps import axis_edges, is_geometric
from pipeline.results import opening, quantities, taming
from pipeline.results.sweeps import swept
from sddecore.arrays import Floats
from sddecore.errors import InputError, shown

_MOST_TIMES, _MOST_ROWS, _MOST_NODES, _MOST_OTHER_NODES, _MOST_VALUES = 2000, 40, 1000, 100, 2**22
_MOST_BINS, _MOST_DECADES, _TRIALS_SHOWN = 150, 8, 3
_FREQUENCY = "frequency, in cycles per unit of time"


def output(
    tree: xr.DataTree,
    ax: Axes,
    *,
    name: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
    node: str | int | None = None,
) -> None:
    """Draw an output as its kind suits: a spectrum, a matrix, a density, a raster or samples.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        name: The name of an output. The default is the first.
        scheme: One of the study's schemes. The default is the first.
        step: One of the study's steps. The default is the finest.
        node: The label or number of a network's node. By default, a spectrum or a density is
            that of the first node, and samples and firings are those of all nodes.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.output(pipeline.open("sweep.zarr").sel(tau2=1), ax, name="power")
        ```
    """
    chosen = Chosen.of(tree, name, scheme, step, node)
    at_one_point(chosen.summary)
    FIGURES[chosen.kind].draw(ax, chosen)


def output_by_parameter(
    tree: xr.DataTree,
    ax: Axes,
    *,
    name: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
    node: str | int | None = None,
) -> None:
    """Draw a spectrum or a density as a map over a sweep's one parameter.

    If more parameters are swept, fix the others first, as in `tree.sel(K=0.5)`.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases.
        ax: The matplotlib axes to draw on.
        name: The name of a `spectrum` or a `histogram`. The default is the first.
        scheme: One of the study's schemes. The default is the first.
        step: One of the study's steps. The default is the finest.
        node: The label or number of a network's node. The default is the first.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.output_by_parameter(pipeline.open("sweep.zarr"), ax)
        ```
    """
    chosen = Chosen.of(tree, name, scheme, step, node, MAPPED)
    if len(names := swept(chosen.summary)) != 1:
        raise InputError(
            f"tree: its swept parameters are {shown(names)}, and this plot needs one. "
            + (f"Fix the others, as in tree.isel({names[-1]}=0)." if names else "Add a [sweep].")
        )
    _draw_map(ax, chosen, names[0])


def firing_intervals(
    tree: xr.DataTree,
    ax: Axes,
    *,
    name: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
    node: str | int | None = None,
) -> None:
    """Draw the distribution of the times between one firing of an event and the next.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        name: The name of an output of the kind `event`. The default is the first.
        scheme: One of the study's schemes. The default is the first.
        step: One of the study's steps. The default is the finest.
        node: The label or number of a network's node. By default, all nodes are pooled.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.firing_intervals(pipeline.open("sweep.zarr").sel(tau2=1), ax)
        ```
    """
    chosen = Chosen.of(tree, name, scheme, step, node, ("event",))
    at_one_point(chosen.summary)
    _draw_intervals(ax, chosen)


@dataclass(frozen=True)
class Chosen:
    """One output under one scheme at one step. Nothing is read yet."""

    name: str
    trials: xr.Dataset
    means: xr.Dataset  # empty for an event
    summary: xr.Dataset  # the case's
    node: int | None

    @classmethod
    def of(
        cls,
        tree: xr.DataTree,
        name: str | None,
        scheme: str | None,
        step: float | str | None,
        node: str | int | None,
        kinds: tuple[str, ...] = (),
    ) -> "Chosen":
        summary = summary_with(tree, "diverged", over_sweep=True)
        outputs = opening.outputs_of(tree)
        names = [x for x, (data, _) in outputs.items() if not kinds or data.attrs["kind"] in kinds]
        if not names or (name in outputs and name not in names):
            lacking = f"{shown(name)} is no" if name in outputs else "this store has no"
            raise InputError(f"tree: {lacking} {' or '.join(kinds) or 'entry'} of [outputs].")
        name = names[index_of_name(xr.DataArray(names, name="name"), name)]
        run = {"scheme": index_of_name(summary["scheme"], scheme)}
        run["step"] = index_of_number(summary["step"], step)
        trials, means = (x.isel(run, missing_dims="ignore") for x in outputs[name])
        if node is not None and ("node" not in trials.dims or "other_node" in trials.dims):
            raise InputError(f"node = {node!r}: this figure has no node to choose. Leave it out.")
        index = None if node is None else index_of_name(trials["node"], str(node))
        return cls(name, trials, means, summary.isel(run), index)

    @property
    def kind(self) -> str:
        return str(self.trials.attrs["kind"])

    @property
    def expression(self) -> str:
        return style.label_text(self.trials.attrs["expression"])

    @property
    def at_node(self) -> dict[str, int]:
        """Return the selection of the chosen node, or of the first, if there are nodes."""
        return {"node": self.node or 0} if "node" in self.trials.dims else {}

    @property
    def where(self) -> str:
        labels = (self.trials["node"].values[index] for index in self.at_node.values())
        return "".join(f" at node {style.label_text(label, 16)}" for label in labels)

    def estimate(self, data: xr.Dataset) -> tuple[Floats, Floats, Floats]:
        """Return the mean, and the ends of its 95% interval."""
        mean, count = data["mean"].values, self.summary.attrs["trials"]
        margin = quantities.student(count) * data["stderr"].values
        return style.drawable(mean), mean - margin, mean + margin

    @property
    def mean_words(self) -> str:
        count = self.summary.attrs["trials"]
        return f"mean of {count:,} trials" if count > 1 else "the one trial"

    def finish(self, ax: Axes, grid: bool = True) -> None:
        """Add the legend, which says whose trials these are."""
        scheme, step = (self.summary[x].item() for x in ("scheme", "step"))
        is_tamed = taming.RUNS in self.summary and self.summary[taming.RUNS].any()
        tamed = f",\n{taming.MARK_WORDS[taming.TAMED]}" if is_tamed else ""
        style.legend_note(ax, f"{scheme} at step {style.step_label(step)}{tamed}")
        style.finish(ax, grid)


def _draw_curve(ax: Axes, chosen: Chosen, x: Floats, data: xr.Dataset, scale: float = 1) -> None:
    """Draw a mean with its band, over the means of any other nodes."""
    if chosen.at_node:
        others = data["mean"].isel(node=slice(_MOST_OTHER_NODES)).transpose(..., "node").values
        lines = ax.plot(x, style.drawable(others) * scale, color="0.75", linewidth=0.4, zorder=1)
        lines[0].set_label("other nodes")
    mean, low, high = (y * scale for y in chosen.estimate(data.isel(chosen.at_node)))
    if np.isfinite(mean).any():
        ax.plot(x, mean, label=chosen.mean_words, marker="o" * (len(x) == 1), **style.CURVE)
        style.band(ax, x, low, high, style.CURVE["color"], 1)
    else:
        style.span(ax, x)
        style.explain_empty(ax, "the mean is not finite")


def _draw_spectrum(ax: Axes, chosen: Chosen) -> None:
    data = _inner_frequencies(chosen.means)
    _draw_curve(ax, chosen, data["frequency"].values, data)
    style.log_axis(ax, data["frequency"].values)
    if np.isfinite(drawn := style.positive(data["mean"].isel(chosen.at_node).values)).any():
        ax.set_yscale("log")
        # A band that reaches zero would otherwise stretch the axis without end.
        ax.set_ylim(bottom=max(ax.get_ylim()[0], np.nanmin(drawn) / 30))
    ax.set_xlabel(_FREQUENCY)
    ax.set_ylabel(f"spectral density of {chosen.expression}{chosen.where}", **style.PLAIN)
    chosen.finish(ax)


def _inner_frequencies(means: xr.Dataset) -> xr.Dataset:
    """Leave out the two ends, which are not doubled as the others are."""
    return means.isel(frequency=slice(1, max((means.attrs["segment"] + 1) // 2, 2)))


def _density_of_a_count(chosen: Chosen) -> float:
    bins, samples = chosen.trials.attrs["bins"], chosen.trials.attrs["samples"]
    return float(bins["count"] / (bins["to"] - bins["from"]) / samples)


def _draw_density(ax: Axes, chosen: Chosen) -> None:
    _draw_curve(ax, chosen, chosen.means["bin"].values, chosen.means, _density_of_a_count(chosen))
    ax.set_ylim(bottom=0)
    ax.set_xlabel(chosen.expression + chosen.where, **style.PLAIN)
    ax.set_ylabel("probability density")
    chosen.finish(ax)


def _draw_matrix(ax: Axes, chosen: Chosen) -> None:
    first = slice(_MOST_NODES)
    matrix = chosen.means["mean"].isel(node=first, other_node=first)
    image = ax.imshow(matrix, style.colours("RdBu_r"), vmin=-1, vmax=1, interpolation="none")
    style.colour_bar(ax, image, f"mean correlation of {chosen.expression}")
    ax.set_anchor("C")
    for axis in (ax.xaxis, ax.yaxis):
        node_axis(axis, matrix["node"].values)
    ax.tick_params("x", labelrotation=90 * (matrix["node"].dtype.kind != "i"))
    if matrix.isnull().any():
        style.legend_note(ax, "not finite", **style.MISSING)
    style.note_omitted(ax, chosen.means.sizes["node"] - len(matrix), "later nodes")
    chosen.finish(ax, grid=False)


def _draw_samples(ax: Axes, chosen: Chosen) -> None:
    last = {"time": slice(-_MOST_TIMES, None)}
    values = chosen.trials["value"].isel(last)
    times, is_picture = values["time"].values, bool(chosen.at_node) and chosen.node is None
    if is_picture:
        first = values.isel(trial=0, node=slice(_MOST_NODES))
        edges = style.cell_edges(times), np.arange(first.sizes["node"] + 1) - 0.5
        drawn, colours = style.drawable(first.values.T), style.colours("viridis")
        mesh = ax.pcolormesh(*edges, drawn, cmap=colours, rasterized=True)
        style.colour_bar(ax, mesh, f"{chosen.expression} in the first trial")
        ax.invert_yaxis()
        node_axis(ax.yaxis, first["node"].values)
        style.note_omitted(ax, values.sizes["node"] - first.sizes["node"], "later nodes")
    else:
        paths = style.drawable(values.isel(chosen.at_node | {"trial": slice(_TRIALS_SHOWN)}).values)
        look: dict[str, Any] = {
            "color": "#A63D00",
            "linewidth": 0.5,
            "alpha": 0.5,
            "marker": "." * (len(times) == 1),
        }
        ax.plot(times, paths.T, **look)[0].set_label("single trials")
        mean, low, high = chosen.estimate(chosen.means.isel(chosen.at_node | last))
        ax.plot(times, mean, label=chosen.mean_words, marker=look["marker"], **style.CURVE)
        style.span(ax, times)
        style.note_omitted(ax, int(np.isnan(mean).sum()), "means that\nare not finite")
        style.band(ax, times, low, high, style.CURVE["color"], 1)
        ax.set_ylabel(chosen.expression + chosen.where, **style.PLAIN)
    ax.set_xlabel("time")
    style.note_omitted(ax, chosen.trials.sizes["time"] - len(times), "earlier times")
    chosen.finish(ax, grid=not is_picture)


def _draw_raster(ax: Axes, chosen: Chosen) -> None:
    """A row is a trial or, in a network, a node of the first trial."""
    by_node = bool(chosen.at_node) and chosen.node is None
    rows = {"trial": slice(_MOST_ROWS)} | chosen.at_node
    data = chosen.trials.isel({"trial": 0, "node": slice(_MOST_NODES)} if by_node else rows)
    times = data["time"].values
    row, _ = np.nonzero(fired := np.isfinite(times))
    look = {"color": style.CURVE["color"], "linewidth": 0.7, "rasterized": bool(len(row) > 2000)}
    ax.vlines(times[fired], row - 0.4, row + 0.4, **look)
    ax.set_ylim(len(times) - 0.5, -0.5)
    if by_node:
        node_axis(ax.yaxis, data["node"].values)
        ax.set_ylabel("node, in the first trial")
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_ylabel(f"trial{chosen.where}", **style.PLAIN)
    if not len(row):
        style.explain_empty(ax, "no firing")
    ax.set_xlabel(f"time of {style.label_text(data.attrs['event'])}", **style.PLAIN)
    style.note_omitted(ax, int(data["count"].sum()) - len(row), "firings past `most`")
    chosen.finish(ax)
    ax.grid(False, axis="y")


def _draw_intervals(ax: Axes, chosen: Chosen) -> None:
    times = chosen.trials["time"].isel({} if chosen.node is None else chosen.at_node)
    count = max(_MOST_VALUES * times.sizes["trial"] // times.size, 1)
    gaps = np.diff(times.isel(trial=slice(count)).values)
    gaps = gaps[np.isfinite(gaps)]
    if not len(gaps):
        style.explain_empty(ax, "no second firing")
    elif np.ptp(gaps) <= 1e-9 * gaps.max():
        style.explain_empty(ax, f"always {gaps[0]:.6g}")
    else:
        # By Freedman and Diaconis's rule, so that a few long gaps leave the peak its shape.
        quartiles = float(np.ptp(np.percentile(gaps, [25, 75]))) or float(np.ptp(gaps))
        bins = math.ceil(min(np.ptp(gaps) / (2 * quartiles) * len(gaps) ** (1 / 3), _MOST_BINS))
        ax.stairs(*np.histogram(gaps, bins, density=True), **style.BARS)
        spread = f"coefficient of variation {(gaps / gaps.mean()).std():.2g}"
        ax.set_title(f"mean {gaps.mean():.4g}, {spread}", size="medium")
    where = "" if chosen.node is None else chosen.where
    event = style.label_text(chosen.trials.attrs["event"])
    ax.set_xlabel(f"interval between firings of {event}{where}", **style.PLAIN)
    ax.set_ylabel("probability density")
    style.note_omitted(ax, max(times.sizes["trial"] - count, 0), "later trials")
    chosen.finish(ax)


def _draw_map(ax: Axes, chosen: Chosen, parameter: str) -> None:
    is_spectrum = chosen.kind == "spectrum"
    means = _inner_frequencies(chosen.means) if is_spectrum else chosen.means
    mean = means["mean"].isel(chosen.at_node).sortby(parameter).transpose(..., parameter)
    x, y = mean[parameter].values, mean[mean.dims[0]].values
    values = style.drawable(mean.values) * (1 if is_spectrum else _density_of_a_count(chosen))
    top = float(np.nanmax(values, initial=0)) or 1.0
    if is_spectrum:
        least = max(np.nanmin(style.positive(values), initial=top / 10), top / 10**_MOST_DECADES)
        norm, beyond = (
            LogNorm(least, top, clip=True),
            "min" if (values < least).any() else "neither",
        )
        ax.set_yscale("log")
        ax.set_ylabel(_FREQUENCY)
    else:
        # A sharp peak at a few points would leave all the others dark.
        peaks = np.nanmax(values, axis=0, initial=0)
        usual = 3 * float(np.median(peaks)) or top
        norm, beyond = Normalize(0, min(top, usual)), "max" if top > usual else "neither"  # type: ignore[assignment]
        ax.set_ylabel(chosen.expression + chosen.where, **style.PLAIN)
    edges, colours = (axis_edges(x), style.cell_edges(y)), style.colours("viridis")
    mesh = ax.pcolormesh(*edges, values, cmap=colours, norm=norm, rasterized=True)
    words = f"spectral density of {chosen.expression}{chosen.where}"
    style.colour_bar(ax, mesh, words if is_spectrum else "probability density", beyond)
    ax.set_xscale("log" if is_geometric(x) else "linear")
    ax.set_xlabel(style.label_text(parameter), **style.PLAIN)
    if lost := int(np.isnan(values).any(axis=0).sum()):
        style.legend_note(ax, f"not finite: {lost:,} of {len(x):,} points", **style.MISSING)
    chosen.finish(ax, grid=False)


class KindFigure(NamedTuple):
    """How a kind of output is drawn. The caption is a template for its group's attributes."""

    draw: Callable[[Axes, Chosen], None]
    title: str
    caption: str


_BAND = "Any band is the 95% confidence interval of the mean."
MAPPED = "spectrum", "histogram"
FIGURES = {
    "value": KindFigure(_draw_samples, "Samples", f"Of {{expression}}. {_BAND}"),
    "correlation": KindFigure(
        _draw_matrix,
        "Correlation between the nodes",
        "The correlations of {expression} over each trial's samples, and then averaged.",
    ),
    "spectrum": KindFigure(
        _draw_spectrum,
        "Power spectrum",
        "Of {expression}, by Welch's method with segments of {segment:,} samples. The density is "
        "one-sided, so its integral is the variance. Motion faster than the samples folds into it. "
        + _BAND,
    ),
    "histogram": KindFigure(
        _draw_density,
        "Density",
        "Of {expression}, from {samples:,} samples in each trial. Its integral is the share of the "
        f"samples that fell in the bins. {_BAND}",
    ),
    "event": KindFigure(
        _draw_raster, "Firings", "Each stroke is a firing of {event}. The intervals are pooled."
    ),
}
