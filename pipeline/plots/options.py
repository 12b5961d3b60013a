"""Estimates of a payoff's mean, against the step, the number of trials and the level."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pipeline.plots import style
from pipeline.plots.selection import index_of_name, index_of_number, summary_with
from pipeline.results import quantities
from pipeline.results.quantities import MARK, STDERR, VALUE
from sddecore.arrays import Floats

_PAYOFF = {"color": "#004C8C", "marker": "o", "markersize": 4, "label": "payoff"}
_DIFFERENCE = {"color": "#C25400", "marker": "s", "markersize": 4, "label": "difference"}
_WORK = {"color": style.GREY, "marker": "D", "markersize": 4, "label": "counted work"}


def option_by_step(tree: xr.DataTree, ax: Axes, *, option: str | None = None) -> None:
    """Draw a payoff's mean under each scheme against the step, with 95% bands.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        option: The name of a payoff. The default is the first.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.option_by_step(pipeline.open("out.zarr"), ax)
        ```
    """
    summary = summary_with(tree, "option_value")
    value = quantities.option_value(summary, index_of_name(summary["option"], option))
    data = value.data.sortby("step")
    style.step_axis(ax, data["step"].values)
    draw_estimates(ax, data["step"].values, data, _label(value), summary.attrs["trials"])


def option_by_trials(
    tree: xr.DataTree, ax: Axes, *, option: str | None = None, step: float | str | None = None
) -> None:
    """Draw how a payoff's mean settles as trials are added, with 95% bands.

    The first few trials are left out, because they would set the scale.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        option: The name of a payoff. The default is the first.
        step: One of the study's steps. The default is the finest.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.option_by_trials(pipeline.open("out.zarr"), ax)
        ```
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
    draw_estimates(ax, at["sample_size"].values, data, _label(value), at["sample_size"].values)


def _label(value: quantities.Quantity) -> str:
    return style.label_text(value.name, 41)


def draw_estimates(ax: Axes, x: Floats, data: xr.Dataset, label: str, trials: ArrayLike) -> None:
    """Draw a quantity's data, as (scheme, x), with the bands of so many independent trials."""
    drawn = style.drawable(data[VALUE].values)
    margins = quantities.student(trials) * data[STDERR].values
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


def _mean_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw_levels(ax, at, abs(at["level_payoff_mean"].values), **_PAYOFF)
    _draw_levels(ax, at, abs(at["level_difference_mean"].values), **_DIFFERENCE)
    noise = _DIFFERENCE | {"marker": "", "linestyle": ":", "label": "its standard error"}
    _draw_levels(ax, at, at["level_difference_stderr"].values, **noise)
    _finish_levels(ax, at, "size of the mean")


def _variance_by_level(at: xr.Dataset, ax: Axes) -> None:
    for name, look in (("level_payoff", _PAYOFF), ("level_difference", _DIFFERENCE)):
        _draw_levels(ax, at, at[f"{name}_variance"].values, **look)
        effective = at[f"{name}_stderr"].values ** 2 * at["level_trials"].values
        sobol = {"linestyle": "--", "markerfacecolor": "white"}
        _draw_levels(
            ax, at, effective, **look | sobol | {"label": f"{look['label']}, on Sobol points"}
        )
    _finish_levels(ax, at, "variance of a trial")


def _cost_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw_levels(ax, at, at["level_cost"].values, **_WORK)
    _finish_levels(ax, at, "seconds for a trial")


def _work_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw_levels(ax, at, at["level_cost"].values * at["level_trials"].values, **_WORK)
    _finish_levels(ax, at, "seconds for all trials")


def _draw_levels(ax: Axes, at: xr.Dataset, values: Floats, **look: object) -> None:
    if np.isfinite(shown := style.positive(values)).any():
        ax.set_yscale("log")
    ax.plot(at["level"].values, shown, linewidth=1, **look)  # type: ignore[arg-type]


def _finish_levels(ax: Axes, at: xr.Dataset, label: str) -> None:
    if at["estimate"].notnull():
        used = at["coarsest_level"].item() - 0.5, at["finest_level"].item() + 0.5
        ax.axvspan(*used, color="0.92", zorder=0, label="levels in the estimate")
    ax.set(xlabel="level", ylabel=label, xlim=(0.5, at.sizes["level"] + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.finish(ax)


# Each draws an estimate's summary at one payoff and one point.
LEVEL_PANELS = _mean_by_level, _variance_by_level, _cost_by_level, _work_by_level
