"""The mean, variance and cost of an estimate's levels, for one payoff at one point."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pipeline.plots import style
from sddecore.arrays import Floats

_PAYOFF = {"color": "#004C8C", "marker": "o", "markersize": 4, "label": "payoff"}
_DIFFERENCE = {"color": "#C25400", "marker": "s", "markersize": 4, "label": "difference"}
_WORK = {"color": style.GREY, "marker": "D", "markersize": 4, "label": "counted work"}


def mean_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw(ax, at, abs(at["level_payoff_mean"].values), **_PAYOFF)
    _draw(ax, at, abs(at["level_difference_mean"].values), **_DIFFERENCE)
    noise = _DIFFERENCE | {"marker": "", "linestyle": ":", "label": "its standard error"}
    _draw(ax, at, at["level_difference_stderr"].values, **noise)
    _finish(ax, at, "size of the mean")


def variance_by_level(at: xr.Dataset, ax: Axes) -> None:
    for name, look in (("level_payoff", _PAYOFF), ("level_difference", _DIFFERENCE)):
        _draw(ax, at, at[f"{name}_variance"].values, **look)
        effective = at[f"{name}_stderr"].values ** 2 * at["level_trials"].values
        sobol = {"linestyle": "--", "markerfacecolor": "white"}
        _draw(ax, at, effective, **look | sobol | {"label": f"{look['label']}, on Sobol points"})
    _finish(ax, at, "variance of a trial")


def cost_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw(ax, at, at["level_cost"].values, **_WORK)
    _finish(ax, at, "seconds for a trial")


def work_by_level(at: xr.Dataset, ax: Axes) -> None:
    _draw(ax, at, at["level_cost"].values * at["level_trials"].values, **_WORK)
    _finish(ax, at, "seconds for all trials")


def _draw(ax: Axes, at: xr.Dataset, values: Floats, **look: object) -> None:
    if np.isfinite(shown := style.positive(values)).any():
        ax.set_yscale("log")
    ax.plot(at["level"].values, shown, linewidth=1, **look)  # type: ignore[arg-type]


def _finish(ax: Axes, at: xr.Dataset, label: str) -> None:
    if at["estimate"].notnull():
        used = at["coarsest_level"].item() - 0.5, at["finest_level"].item() + 0.5
        ax.axvspan(*used, color="0.92", zorder=0, label="levels in the estimate")
    ax.set(xlabel="level", ylabel=label, xlim=(0.5, at.sizes["level"] + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.finish(ax)
