"""The summary as tidy CSV: one observation a row, with every digit."""

import io
import math
from collections.abc import Iterator, Mapping
from itertools import chain

import pandas as pd
import xarray as xr

from pipeline.results import taming
from pipeline.results.opening import outputs_of

MOST_ROWS = 1_000_000  # in one file, which is about what a spreadsheet opens
_ERRORS = ["rmse", "rmse_stderr", "fitted", "reference_error", "below_floor"]
_EVENTS = ["event_count_mean", "event_count_stderr", "event_probability"]
_BY_LEVEL = [
    f"level_{x}_{y}" for x in ("payoff", "difference") for y in ("mean", "stderr", "variance")
]
# File name: its variables, the first of which has all the dimensions.
_FILES = {
    "estimates": [
        *("estimate", "estimate_stderr", "estimate_bias", "outcome"),
        *("coarsest_level", "finest_level", "extrapolated", "plain_seconds"),
    ],
    "levels": [*_BY_LEVEL, "level_step", "level_trials", "level_cost", "level_seconds"],
    "errors": [*_ERRORS, "resolving_refined_step"],
    "orders": ["order", "order_stderr"],
    "options": ["option_value", "option_stderr", "option_change", "option_change_stderr"],
    "running-estimates": ["option_running_value", "option_running_stderr"],
    "moments": ["state_mean", "state_variance"],
    "events": [*_EVENTS, "event_time_mean", "event_time_stderr"],
    "failures": ["failures"],
    "runs": ["mesh_points", "diverged"],
}


def csv_files(
    summaries: Mapping[str, xr.Dataset], trees: Mapping[str, xr.DataTree]
) -> tuple[dict[str, bytes], list[str]]:
    """Return files that each hold all cases, and notes on what was too large to write whole."""
    frames: dict[str, list[pd.DataFrame]] = {}
    notes: list[str] = []
    for case, summary in summaries.items():
        most_rows = MOST_ROWS // len(summaries)
        for name, frame in chain(
            _frames(summary, most_rows, notes), _output_frames(trees[case], most_rows, notes)
        ):
            if case:
                frame.insert(0, "case", _inert(case), allow_duplicates=True)
            frames.setdefault(f"{name}.csv", []).append(frame)
    files = {}
    for name, parts in frames.items():
        content = io.BytesIO()  # as one string, the text would be held several times over
        pd.concat(parts).to_csv(content, index=False, na_rep="NaN", lineterminator="\r\n")
        files[name] = content.getvalue()
    return files, list(dict.fromkeys(notes))


def _frames(
    summary: xr.Dataset, most_rows: int, notes: list[str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    summary = _with_inert_labels(summary)
    for name, variables in _FILES.items():
        if variables[0] not in summary:
            continue
        first, part = summary[variables[0]], summary
        if first.size > most_rows:
            times = first.sizes.get("time", 1)
            room = most_rows // (first.size // times)
            if not room:
                notes.append(f"{name}.csv would be too large. Read the store with pipeline.open.")
                continue
            stride = math.ceil(times / room)
            part = summary.isel(time=slice((times - 1) % stride, None, stride))
            notes.append(f"{name}.csv has one observed time in {stride:,}. The store has them all.")
        table = part[[x for x in variables if x in part.data_vars]].assign(
            _taming_columns(part, name)
        )
        yield name, table.to_dataframe(first.dims).reset_index()
    if "scheme_seconds" in summary:
        yield "timing", _timing(summary)


def _output_frames(
    tree: xr.DataTree, most_rows: int, notes: list[str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    for number, (name, (_, means)) in enumerate(outputs_of(tree).items(), 1):
        if means and means["mean"].size > most_rows:
            notes.append(f"output-{number}.csv would be too large. Read it with pipeline.open.")
        elif means:
            table = _with_inert_labels(means)[["mean", "stderr"]]
            frame = table.to_dataframe(means["mean"].dims).reset_index()
            frame.insert(0, "output", _inert(name), allow_duplicates=True)
            yield f"output-{number}", frame


def _with_inert_labels(data: xr.Dataset) -> xr.Dataset:
    for dimension in ("option", "component", "event", "node", "other_node"):
        if dimension in data.dims and data[dimension].dtype.kind != "i":
            names = [_inert(str(name)) for name in data[dimension].values]
            data = data.assign_coords({dimension: names})
    return data


def _taming_columns(summary: xr.Dataset, file: str) -> dict[str, xr.DataArray]:
    """Return the counts of taming for each result, if there can be any. NaN means unknown."""
    columns = {}
    if "scheme" in summary.dims and any(map(taming.tames, summary["scheme"].values)):
        count = taming.tamed_in_fit if file == "orders" else taming.tamed_trials
        columns[taming.RUNS] = count(summary)
        if file == "runs":
            columns["tamed_steps"] = summary.get("tamed_steps", columns[taming.RUNS])
    if file in ("errors", "orders") and taming.tames(summary.attrs["reference"]):
        columns[taming.REFERENCES] = taming.tamed_references(summary)
    return columns


def _timing(summary: xr.Dataset) -> pd.DataFrame:
    """Return the seconds as rows. A part that the steps share has one row, and no step."""
    rows: list[tuple[str, float | str, float]] = []
    shared = set(summary["part"].values[summary["part_shared"].values])
    for dimension in ("scheme", "part"):
        seconds = summary[f"{dimension}_seconds"].values
        for task, row in zip(summary[dimension].values, seconds, strict=True):
            if task not in shared:
                rows += [(task, *x) for x in zip(summary["step"].values, row, strict=True)]
            else:
                rows.append((task, "", row.sum()))
    return pd.DataFrame(rows, columns=["task", "step", "seconds"])


def _inert(name: str) -> str:
    """An apostrophe stops a spreadsheet from taking a name for a formula.

    A name that starts with an apostrophe gets another, so that names stay distinct.
    """
    is_live = name[:1].isspace() or name.startswith(("=", "+", "-", "@", "'"))
    return f"'{name}" if is_live else name
