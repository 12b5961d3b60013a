"""The results that are one number for each scheme, step and point of a sweep."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pipeline.results import sweeps, taming
from sddecore.arrays import Floats

MOST_MEANS, MOST_EVENTS = 3, 4
_MOST_TIMES_SHOWN = 6
VALUE, STDERR, MARK = "__value", "__stderr", "__mark"  # no swept parameter can have these names


class Quantity(NamedTuple):
    name: str  # as it stands inside a sentence
    data: xr.Dataset  # VALUE, STDERR and MARK
    is_error: bool = False  # it is positive, and spans decades

    @property
    def title(self) -> str:
        return self.name[0].upper() + self.name[1:]

    def at(self, **indices: int) -> "Quantity":
        """Return the quantity at these indices. An order has no step, and stays as it is."""
        return self._replace(data=self.data.isel(indices, missing_dims="ignore"))


def student(trials: ArrayLike, chance: float = 0.975) -> Floats:
    """Return the standard errors below which a mean's error lies with this chance."""
    from scipy.special import stdtrit  # slow to import

    return np.asarray(stdtrit(np.subtract(trials, 1), chance))


def _quantity(name: str, value: xr.DataArray, stderr: xr.DataArray, mark: xr.DataArray) -> Quantity:
    dimensions = value.dims
    parts = {VALUE: value, STDERR: stderr, MARK: mark}
    variables = {key: (dimensions, x.transpose(*dimensions).values) for key, x in parts.items()}
    labels: dict[Hashable, Any] = {x: value[x].values for x in dimensions}
    labels |= {x: ("point", value[x].values) for x in sweeps.columns(value)}
    return Quantity(name, xr.Dataset(variables, labels))


def is_estimate(summary: xr.Dataset) -> bool:
    """Return whether it is the summary of a run to a tolerance."""
    return "estimate" in summary.data_vars


def has_changes(summary: xr.Dataset) -> bool:
    """Return whether it has the step's effect on each payoff, which takes several steps."""
    return {"option_change", "option_change_stderr"} <= summary.data_vars.keys()


def _marks(summary: xr.Dataset) -> xr.DataArray:
    return taming.marks(taming.tamed_trials(summary))


def first_node(data: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return what stands for a network where only one node fits, and the words that say so."""
    if "node" not in data.dims:
        return data, ""
    return data.isel(node=0), f" at node {data['node'].values[0]}"


def shown_times(summary: xr.Dataset) -> range:
    """Return the indices of all the times if they are few, and otherwise of the last."""
    times = summary.sizes["time"]
    return range(0 if times <= _MOST_TIMES_SHOWN else times - 1, times)


def option_value(summary: xr.Dataset, index: int) -> Quantity:
    at = summary.isel(option=index)
    name = f"value of {at['option'].item()}"
    return _quantity(name, at["option_value"], at["option_stderr"], _marks(at))


def option_change(summary: xr.Dataset, index: int) -> Quantity:
    at = summary.isel(option=index)
    name = f"change in {at['option'].item()} from the next longer step"
    tamed = taming.tamed_trials(at)
    order, either = np.argsort(at["step"].values), tamed.values.copy()
    either[..., order[:-1]] += tamed.values[..., order[1:]]
    marks = taming.marks(tamed.copy(data=either))
    return _quantity(name, at["option_change"], at["option_change_stderr"], marks)


def state_mean(summary: xr.Dataset, index: int) -> Quantity:
    at, node = first_node(summary.isel(time=-1, component=index))
    name = f"mean of {at['component'].item()}{node} at t = {at['time'].item():.6g}"
    stderr = (at["state_variance"] / summary.attrs["trials"]) ** 0.5
    return _quantity(name, at["state_mean"], stderr, _marks(at))


def event_count(summary: xr.Dataset, index: int) -> Quantity:
    at, node = first_node(summary.isel(event=index))
    name = f"mean count of {at['event'].item()}{node}"
    return _quantity(name, at["event_count_mean"], at["event_count_stderr"], _marks(at))


def error(summary: xr.Dataset, time_index: int) -> Quantity:
    at = summary.isel(time=time_index)
    name = f"root-mean-square error at t = {at['time'].item():.6g}"
    marks = taming.error_marks(at, taming.tamed_trials(at))
    marks = marks.copy(data=marks.values + np.where(at["below_floor"], "*", ""))
    return _quantity(name, at["rmse"], at["rmse_stderr"], marks)._replace(is_error=True)


def order(summary: xr.Dataset, time_index: int) -> Quantity:
    at = summary.isel(time=time_index)
    marks = taming.error_marks(at, taming.tamed_in_fit(at))
    return _quantity(
        f"order at t = {at['time'].item():.6g}", at["order"], at["order_stderr"], marks
    )


def swept_quantities(summary: xr.Dataset, most_options: int) -> Iterator[tuple[str, Quantity]]:
    """Yield what a sweep is shown by, at the finest step, each with a name for its files."""
    sizes, finest = summary.sizes, int(summary["step"].values.argmin())
    kinds = [("option", option_value, min(sizes.get("option", 0), most_options))]
    if "option" not in sizes:
        kinds += [
            ("mean", state_mean, min(sizes["component"], MOST_MEANS)),
            ("event", event_count, min(sizes.get("event", 0), MOST_EVENTS)),
        ]
    for stem, quantity, count in kinds:
        for index in range(count):
            yield f"{stem}-{index + 1}", quantity(summary, index).at(step=finest)
    if "rmse" in summary:
        yield "error", error(summary, -1).at(step=finest)
        if sizes["step"] > 1:
            yield "order", order(summary, -1)
