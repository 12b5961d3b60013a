"""A result against one swept parameter, or as a map over two."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from pipeline.plots import style
from pipeline.plots.options import draw_estimates
from pipeline.plots.selection import index_of_name, index_of_number, summary_with
from pipeline.results import quantities
from pipeline.results.quantities import MARK, STDERR, VALUE, Quantity
from pipeline.results.sweeps import columns, swept
from sddecore.arrays import Floats
from sddecore.errors import InputError, shown, suggestion

_WIDE_RANGE = 100
MOST_BARS = 1000


def option_by_parameter(
    tree: xr.DataTree,
    ax: Axes,
    *,
    option: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
    parameter: str | None = None,
) -> None:
    """Draw a payoff's mean against a sweep's one parameter, or as a map over its two.

    If more parameters are swept, fix the others first, as in `tree.sel(K=0.5)`. A study's `points`
    are drawn as dots against one of their parameters.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases.
        ax: The matplotlib axes to draw on.
        option: The name of a payoff. The default is the first.
        scheme: One of the study's schemes. By default curves show them all, and a map the first.
        step: One of the study's steps. The default is the finest.
        parameter: One of the parameters of the study's `points`. The default is the first.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.option_by_parameter(pipeline.open("sweep.zarr"), ax)
        ```
    """
    summary = summary_with(tree, "option_value", over_sweep=True)
    names = swept(summary)
    if (own := columns(summary)) and len(names) > 1:
        raise InputError(
            f"tree: beside its points, it sweeps {shown(names[1:])}. Fix those, as in "
            f"tree.isel({names[-1]}=0)."
        )
    if parameter is not None and parameter not in own:
        advice = suggestion(parameter, own) if own else "Leave it out."
        raise InputError(f"parameter = {shown(parameter)}: no points have this one. {advice}")
    if not 1 <= len(names) <= 2:
        raise InputError(
            f"tree: its swept parameters are {shown(names)}, and this plot needs one or two. "
            + (f"Fix the others, as in tree.isel({names[-1]}=0)." if names else "Add a [sweep].")
        )
    if scheme is not None:
        summary = summary.isel(scheme=[index_of_name(summary["scheme"], scheme)])
    value = quantities.option_value(summary, index_of_name(summary["option"], option))
    at_step = value.at(step=index_of_number(summary["step"], step))
    if own:
        draw_points(ax, at_step, parameter or own[0], summary.attrs["trials"])
    else:
        draw_sweep(ax, at_step, names, summary.attrs["trials"])


def draw_points(ax: Axes, quantity: Quantity, name: str, trials: int) -> None:
    """Draw dots, which no line joins, since the other parameters differ between them too."""
    data = quantity.data.transpose("scheme", ...)
    x, drawn, schemes = data[name].values, style.drawable(data[VALUE].values), data["scheme"].values
    ax.set_xlabel(style.label_text(name), **style.PLAIN)
    ax.set_ylabel(style.label_text(quantity.name, 56), **style.PLAIN)
    if is_geometric(np.unique(x)):
        ax.set_xscale("log")
    if quantity.is_error and (data[VALUE] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    if "step" in data.coords:
        style.legend_note(ax, f"at step {style.step_label(data['step'].item())}")
    margins, size = quantities.student(trials) * data[STDERR].values, max(5 - np.log10(len(x)), 1)
    for i, scheme in enumerate(schemes):
        look = style.scheme_style(schemes.tolist(), i, 1)
        look.update(linestyle="", markersize=size)
        ax.plot(x, drawn[i], label=scheme, rasterized=len(x) > MOST_BARS, **look)
        if len(x) <= MOST_BARS:
            ends = drawn[i] - margins[i], drawn[i] + margins[i]
            ax.vlines(x, *ends, color=look["color"], linewidth=0.8, alpha=0.6)
    style.mark_below_floor(ax, x, drawn, data[MARK].values)
    style.mark_tamed(ax, x, drawn, data[MARK].values)
    if np.isnan(drawn).any():
        style.legend_note(ax, "not drawn: huge or non-finite values")
    style.finish(ax)


def draw_sweep(ax: Axes, quantity: Quantity, names: list[str], trials: int) -> None:
    data = quantity.data.sortby(names)
    label = style.label_text(quantity.name, 56)
    step = f" at step {style.step_label(data['step'].item())}" if "step" in data.coords else ""
    for name, axis in zip(names, (ax.xaxis, ax.yaxis), strict=False):
        axis.set_label_text(style.label_text(name), **style.PLAIN)
        if is_geometric(data[name].values):
            (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
    if len(names) == 2:
        style.legend_note(ax, f"{data['scheme'].values[0]}{step}")
        _draw_map(ax, data.isel(scheme=0).transpose(*names[::-1]), label, quantity.is_error)
        return
    if step:
        style.legend_note(ax, step.strip())
    if quantity.is_error and (data[VALUE] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    draw_estimates(ax, data[names[0]].values, data.transpose("scheme", ...), label, trials)


def is_geometric(values: Floats) -> bool:
    """Return whether these sorted values lie more evenly on a logarithmic axis, and need one."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    linear, logarithmic = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return bool(logarithmic < linear)


def axis_edges(values: Floats) -> Floats:
    """Return the edges of the cells around a swept parameter's sorted values."""
    if is_geometric(values):
        return np.exp(style.cell_edges(np.log(values)))
    return style.cell_edges(values)


def _draw_map(ax: Axes, data: xr.Dataset, label: str, is_error: bool) -> None:
    values = (style.positive if is_error else style.drawable)(data[VALUE].values)
    y, x = (data[name].values for name in data[VALUE].dims)
    edges = map(axis_edges, (x, y))
    finite = values[np.isfinite(values)]
    norm, beyond = Normalize(0, 1), "neither"
    if len(finite):
        low, high = np.percentile(finite, [10, 90])
        norm = Normalize(finite.min(), finite.max())
        if is_error or 0 < _WIDE_RANGE * finite.min() < finite.max():
            norm = LogNorm(finite.min(), finite.max())
        elif np.ptp(finite) > _WIDE_RANGE * (high - low) > 0:  # a few are about to diverge
            norm, beyond = Normalize(low, high), "both"
    mesh = ax.pcolormesh(*edges, values, cmap=style.colours("viridis"), norm=norm, rasterized=True)
    if len(finite):
        style.colour_bar(ax, mesh, label, beyond)
    if lost := values.size - len(finite):
        style.legend_note(ax, f"not drawn: {lost:,} of {values.size:,} points", **style.MISSING)
    size = float(np.clip(150 / max(values.shape), 1, 7))
    style.mark_tamed(ax, x, y[:, None], data[MARK].values, size)
    style.mark_below_floor(ax, x, y[:, None], data[MARK].values, size)
    style.finish(ax, grid=False)
