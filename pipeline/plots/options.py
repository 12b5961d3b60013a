"""Estimates of a payoff's mean, against the step and against the number of trials."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.plots import style
from pipeline.plots.selection import index_of_name, index_of_number, summary_with
from pipeline.results import quantities
from pipeline.results.quantities import MARK, STDERR, VALUE
from sddecore.arrays import Floats


def option_by_step(tree: xr.DataTree, ax: Axes, *, option: str | None = None) -> None:
    """Draw the value of `option` (default: the first) against the step, with 95% bands."""
    summary = summary_with(tree, "option_value")
    value = quantities.option_value(summary, index_of_name(summary["option"], option))
    data = value.data.sortby("step")
    style.step_axis(ax, data["step"].values)
    draw_estimates(ax, data["step"].values, data, _label(value))


def option_by_trials(
    tree: xr.DataTree, ax: Axes, *, option: str | None = None, step: float | str | None = None
) -> None:
    """Draw the running estimate of `option` (default: the first) at `step` (default: the finest).

    The bands are 95% intervals. The first few trials are left out, as they would set the scale.
    """
    summary = summary_with(tree, "option_value")
    chosen = index_of_name(summary["option"], option), index_of_number(summary["step"], step)
    value = quantities.option_value(summary, chosen[0]).at(step=chosen[1])
    trials = summary.attrs["trials"]
    at = summary.isel(option=chosen[0], step=chosen[1])
    at = at.sel(sample_size=slice(max(min(100, trials // 10), trials // 1000), None))
    style.log_axis(ax, at["sample_size"].values)
    ax.set_xlabel(f"trials, at step {style.step_label(at['step'].item())}")
    running = {VALUE: at["option_running_value"], STDERR: at["option_running_stderr"]}
    data = xr.Dataset(running | {MARK: value.data[MARK].broadcast_like(running[VALUE])})
    draw_estimates(ax, at["sample_size"].values, data, _label(value))


def _label(value: quantities.Quantity) -> str:
    return style.label_text(value.name, 41)


def draw_estimates(ax: Axes, x: Floats, data: xr.Dataset, label: str) -> None:
    """From a quantity's data, as (scheme, x)."""
    drawn, margins = style.drawable(data[VALUE].values), style.Z95 * data[STDERR].values
    style.span(ax, x)
    for i, scheme in enumerate(data["scheme"].values):
        look = style.scheme_style(data["scheme"].values.tolist(), i, len(x))
        ax.plot(x, drawn[i], label=scheme, **look)
        style.band(ax, x, drawn[i] - margins[i], drawn[i] + margins[i], look["color"], len(drawn))
    style.mark_below_floor(ax, x, drawn, data[MARK].values)
    style.mark_tamed(ax, x, drawn, data[MARK].values)
    if np.isnan(drawn).any():
        style.legend_note(ax, "not drawn: huge or non-finite values")
    ax.set_ylabel(label, **style.PLAIN)
    style.finish(ax)
