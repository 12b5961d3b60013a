"""A summary's results as tables of text, for the terminal and for the report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pipeline.wording import with_stderr
from sddecore.wording import step_text

_MOST_TIMES_SHOWN = 6


@dataclass
class Table:
    """Every string is plain text, never markup."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def _by_step(title: str, summary: xr.Dataset, cells: list[list[str]]) -> Table:
    """From cells as [scheme][step]."""
    steps = map(step_text, summary["step"].values)
    rows = [list(row) for row in zip(steps, *cells, strict=True)]
    return Table(title, ["step", *map(str, summary["scheme"].values)], rows)


def _estimates(values: xr.DataArray, stderrs: xr.DataArray) -> list[list[str]]:
    return [
        list(map(with_stderr, *pair)) for pair in zip(values.values, stderrs.values, strict=True)
    ]


def error_table(summary: xr.Dataset, time_index: int) -> Table:
    at = summary.isel(time=time_index)
    cells = [
        [f"{'* ' * bool(below)}{rmse:.2e}" for rmse, below in zip(*pair, strict=True)]
        for pair in zip(at["rmse"].values, at["below_floor"].values, strict=True)
    ]
    table = _by_step(f"Root-mean-square error at t = {at['time'].item():.6g}", summary, cells)
    table.rows.append(["order", *map(with_stderr, at["order"].values, at["order_stderr"].values)])
    floor = at["reference_error"].item()
    refined_step = step_text(summary.attrs["refined_step"])
    reference = f"The reference, {summary.attrs['reference']} at {refined_step},"
    table.notes.append(
        f"{reference} is itself about {floor:.2e} from the solution."
        if math.isfinite(floor)
        else f"{reference} has an error of its own that the meshes are too coarse to estimate here."
    )
    if at["below_floor"].any():
        resolving = at["resolving_refined_step"].min("scheme")
        needs = [
            f"{step_text(needed, exact=True)} for step {step_text(step)}"
            for step, needed in zip(at["step"].values, resolving.values, strict=True)
            if np.isfinite(needed)
        ]
        table.notes.append(
            "* Below that floor: the distance from the solution is larger than shown."
            + (f" To resolve these, set refined_step to {', '.join(needs)}." if needs else "")
        )
    return table


def option_table(summary: xr.Dataset, option_index: int) -> Table:
    at = summary.isel(option=option_index)
    title = f"Value of {at['option'].item()}, with its standard error"
    return _by_step(title, summary, _estimates(at["option_value"], at["option_stderr"]))


def mean_table(summary: xr.Dataset, component_index: int) -> Table:
    at = summary.isel(time=-1, component=component_index)
    title = (
        f"Mean of {at['component'].item()} at t = {at['time'].item():.6g}, with its standard error"
    )
    stderr = (at["state_variance"] / summary.attrs["trials"]) ** 0.5
    return _by_step(title, summary, _estimates(at["state_mean"], stderr))


def timing_table(summary: xr.Dataset) -> Table:
    def row(name: str, seconds: np.ndarray, shared: bool) -> list[str]:
        return [name, *("" if shared else f"{x:.3f}" for x in seconds), f"{seconds.sum():.3f}"]

    schemes = zip(summary["scheme"].values, summary["scheme_seconds"].values, strict=True)
    parts = zip(*(summary[x].values for x in ("part", "part_seconds", "part_shared")), strict=True)
    return Table(
        f"Workers' seconds for {summary.attrs['trials']:,} trials, without compilation",
        ["", *map(step_text, summary["step"].values), "all steps"],
        [row(str(name), seconds, False) for name, seconds in schemes]
        + [row(str(name), seconds, shared) for name, seconds, shared in parts if seconds.any()],
    )


def shown_times(summary: xr.Dataset) -> range:
    """The indices of all the times if they are few, and otherwise of the last."""
    times = summary.sizes["time"]
    return range(0 if times <= _MOST_TIMES_SHOWN else times - 1, times)


def result_tables(summary: xr.Dataset) -> Iterator[Table]:
    if "rmse" in summary:
        for index in shown_times(summary):
            yield error_table(summary, index)
    for index in range(summary.sizes.get("option", 0)):
        yield option_table(summary, index)
    if "rmse" not in summary and "option" not in summary.dims:
        for index in range(min(summary.sizes["component"], 3)):
            yield mean_table(summary, index)
    yield timing_table(summary)
