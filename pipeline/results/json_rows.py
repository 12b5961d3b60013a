"""The results that the terminal's tables show, as flat rows at full precision."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pipeline.results import quantities, sweeps, taming
from pipeline.results.notes import failure_notes
from pipeline.results.opening import case_summaries
from pipeline.results.quantities import MARK, STDERR, VALUE, Quantity

_KINDS = ("payoffs", "errors", "orders", "means", "events", "estimates")
_TAMED = {"": False, taming.TAMED: True, taming.UNKNOWN: None}


class _Results(NamedTuple):
    kind: str
    labels: dict[str, Any]
    fields: dict[str, xr.DataArray]  # all with the same dimensions


def result_rows(tree: xr.DataTree) -> dict[str, Any]:
    """Return a list of each kind, the warnings, and the trials, which may pass those asked for."""
    found: dict[str, Any] = {kind: [] for kind in _KINDS}
    cautions = []
    for case, summary in case_summaries(tree):
        cautions += summary.attrs.get("cautions", [])
        if not (is_estimate := quantities.is_estimate(summary)):
            found["trials"] = summary.attrs["trials"]
        for results in (_of_estimate if is_estimate else _of_trials)(summary):
            found[results.kind] += _rows(results, case, sweeps.swept(summary))
    return found | {"warnings": [*cautions, *failure_notes(tree)]}


def _rows(results: _Results, case: str, swept: list[str]) -> Iterator[dict[str, Any]]:
    """Yield a row for each entry. Its point is a table, since a parameter may have any name."""
    value = results.fields["value"]
    labels = {str(name): value[name].values.tolist() for name in value.dims}
    fields = {name: x.transpose(*value.dims).values for name, x in results.fields.items()}
    columns = {name: value[name].values.tolist() for name in sweeps.columns(value)}
    for index in np.ndindex(value.shape):
        place = {name: labels[name][i] for name, i in zip(labels, index, strict=True)}
        point = {name: place.pop(name) for name in swept}
        point |= {name: values[point["point"]] for name, values in columns.items()}
        numbers = {name: values[index] for name, values in fields.items()}
        yield {"case": case, "point": point, **results.labels, **place, **numbers}


def _of_estimate(summary: xr.Dataset) -> Iterator[_Results]:
    for index, option in enumerate(summary["option"].values):
        at = summary.isel(option=index)
        fields = {"value": at["estimate"], "stderr": at["estimate_stderr"]}
        fields |= {"bias": at["estimate_bias"], "met": at["outcome"] == 0}
        yield _Results("estimates", {"option": option, "scheme": summary.attrs["scheme"]}, fields)


def _of_trials(summary: xr.Dataset) -> Iterator[_Results]:
    times, sizes = summary["time"].values, summary.sizes
    node = summary["node"].values[0] if "node" in sizes else None
    for index in range(sizes.get("option", 0)):
        option = {"option": summary["option"].values[index]}
        fields = _fields(quantities.option_value(summary, index))
        unknown = xr.full_like(fields["value"], np.nan)
        for name in ("change", "change_stderr"):
            stored = summary.data_vars.get(f"option_{name}")
            fields[name] = unknown if stored is None else stored.isel(option=index)
        yield _Results("payoffs", option, fields)
    for index in quantities.shown_times(summary) if "rmse" in summary else ():
        time, floor = {"time": times[index]}, summary["below_floor"].isel(time=index)
        error, order = quantities.error(summary, index), quantities.order(summary, index)
        yield _Results("errors", time, _fields(error) | {"below_floor": floor})
        yield _Results("orders", time, _fields(order))
    if "rmse" not in summary and "option" not in sizes:
        for index, name in enumerate(summary["component"].values):
            labels = {"component": name, "node": node, "time": times[-1]}
            yield _Results("means", labels, _fields(quantities.state_mean(summary, index)))
    for index in range(sizes.get("event", 0)):
        at, _ = quantities.first_node(summary.isel(event=index))
        fields = _fields(quantities.event_count(summary, index))
        fields |= {"probability": at["event_probability"], "first_time": at["event_time_mean"]}
        yield _Results("events", {"event": at["event"].item(), "node": node}, fields)


def _fields(quantity: Quantity) -> dict[str, xr.DataArray]:
    data = quantity.data
    tamed = np.vectorize(lambda mark: _TAMED[mark.rstrip("*")], otypes=[object])(data[MARK].values)
    return {"value": data[VALUE], "stderr": data[STDERR], "tamed": data[MARK].copy(data=tamed)}
