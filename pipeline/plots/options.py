"""Estimates of a payoff's mean, against the step and against the number of trials."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.plots import style
from pipeline.plots.selection import index_of_name, index_of_number, summary_with
from sddecore.arrays import Floats


def option_by_step(tree: xr.DataTree, ax: Axes, *, option: str | None = None) -> None:
    """Draw the value of `option` (default: the first) against the step, with 95% bands."""
    at = _of_option(tree, option).sortby("step")
    style.step_axis(ax, at["step"].values)
    _draw_estimates(ax, at["step"].values, at["option_value"], at["option_stderr"])


def option_by_trials(
    tree: xr.DataTree, ax: Axes, *, option: str | None = None, step: float | str | None = None
) -> None:
    """Draw the running estimate of `option` (default: the first) at `step` (default: the finest).

    The bands are 95% intervals. The first few trials are left out, as they would set the scale.
    """
    at = _of_option(tree, option)
    at = at.isel(step=index_of_number(at["step"], step))
    trials = at.attrs["trials"]
    at = at.sel(sample_size=slice(max(min(100, trials // 10), trials // 1000), None))
    style.log_axis(ax, at["sample_size"].values)
    ax.set_xlabel(f"trials, at step {style.step_label(at['step'].item())}")
    _draw_estimates(
        ax, at["sample_size"].values, at["option_running_value"], at["option_running_stderr"]
    )


def _of_option(tree: xr.DataTree, option: str | None) -> xr.Dataset:
    summary = summary_with(tree, "option_value")
    return summary.isel(option=index_of_name(summary["option"], option))


def _draw_estimates(ax: Axes, x: Floats, values: xr.DataArray, stderrs: xr.DataArray) -> None:
    drawn, margins = style.drawable(values.values), style.Z95 * stderrs.values
    style.span(ax, x)
    for i, scheme in enumerate(values["scheme"].values):
        look = style.scheme_style(values["scheme"].values.tolist(), i, len(x))
        ax.plot(x, drawn[i], label=scheme, **look)
        style.band(ax, x, drawn[i] - margins[i], drawn[i] + margins[i], look["color"], len(drawn))
    if np.isnan(drawn).any():
        style.legend_note(ax, "not drawn: huge or non-finite values")
    ax.set_ylabel(f"value of {style.label_text(values['option'].item())}", **style.PLAIN)
    style.finish(ax)
