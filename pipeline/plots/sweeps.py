"""A result against one swept parameter, or as a map over two."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from pipeline.plots import style
from pipeline.plots.options import draw_estimates
from pipeline.plots.selection import index_of_name, index_of_number, summary_with
from pipeline.results import quantities
from pipeline.results.quantities import MARK, VALUE, Quantity
from pipeline.results.sweeps import swept
from sddecore.arrays import Floats
from sddecore.errors import InputError, shown

_WIDE_RANGE = 100


def option_by_parameter(
    tree: xr.DataTree,
    ax: Axes,
    *,
    option: str | None = None,
    scheme: str | None = None,
    step: float | str | None = None,
) -> None:
    """Draw a payoff's mean against a sweep's one parameter, or as a map over its two.

    If more parameters are swept, fix the others first, as in `tree.sel(K=0.5)`.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases.
        ax: The matplotlib axes to draw on.
        option: The name of a payoff. The default is the first.
        scheme: One of the study's schemes. By default curves show them all, and a map the first.
        step: One of the study's steps. The default is the finest.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.option_by_parameter(pipeline.open("sweep.zarr"), ax)
        ```
    """
    summary = summary_with(tree, "option_value", over_sweep=True)
    names = swept(summary)
    if not 1 <= len(names) <= 2:
        raise InputError(
            f"tree: its swept parameters are {shown(names)}, and this plot needs one or two. "
            + (f"Fix the others, as in tree.isel({names[-1]}=0)." if names else "Add a [sweep].")
        )
    if scheme is not None:
        summary = summary.isel(scheme=[index_of_name(summary["scheme"], scheme)])
    value = quantities.option_value(summary, index_of_name(summary["option"], option))
    at_step = value.at(step=index_of_number(summary["step"], step))
    draw_sweep(ax, at_step, names, summary.attrs["trials"])


def draw_sweep(ax: Axes, quantity: Quantity, names: list[str], trials: int) -> None:
    data = quantity.data.sortby(names)
    label = style.label_text(quantity.name, 56)
    step = f" at step {style.step_label(data['step'].item())}" if "step" in data.coords else ""
    for name, axis in zip(names, (ax.xaxis, ax.yaxis), strict=False):
        axis.set_label_text(style.label_text(name), **style.PLAIN)
        if _is_geometric(data[name].values):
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


def _is_geometric(values: Floats) -> bool:
    """Whether these sorted values lie more evenly on a logarithmic axis, and need one."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    linear, logarithmic = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return bool(logarithmic < linear)


def _draw_map(ax: Axes, data: xr.Dataset, label: str, is_error: bool) -> None:
    values = (style.positive if is_error else style.drawable)(data[VALUE].values)
    y, x = (data[name].values for name in data[VALUE].dims)
    edges = [
        np.exp(style.cell_edges(np.log(axis))) if _is_geometric(axis) else style.cell_edges(axis)
        for axis in (x, y)
    ]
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
