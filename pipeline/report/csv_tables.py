"""The summary as tidy CSV: one observation a row, with every digit."""

from collections.abc import Iterator, Mapping

import pandas as pd
import xarray as xr

_ERRORS = ["rmse", "rmse_stderr", "fitted", "reference_error", "below_floor"]
# File name: its variables, the first of which has all the dimensions.
_FILES = {
    "errors": [*_ERRORS, "resolving_refined_step"],
    "orders": ["order", "order_stderr"],
    "options": ["option_value", "option_stderr"],
    "running-estimates": ["option_running_value", "option_running_stderr"],
    "moments": ["state_mean", "state_variance"],
    "runs": ["mesh_points", "diverged"],
}


def csv_files(summaries: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, bytes]]:
    """Each file holds all cases."""
    frames = {case: dict(_frames(summary)) for case, summary in summaries.items()}
    for name in next(iter(frames.values())):
        if "" not in frames:
            for case, by_name in frames.items():
                by_name[name].insert(0, "case", _inert(case))
        whole = pd.concat(by_name[name] for by_name in frames.values())
        yield f"{name}.csv", whole.to_csv(index=False, na_rep="NaN", lineterminator="\r\n").encode()


def _frames(summary: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    for dimension in ("option", "component"):
        if dimension in summary.dims:
            names = [_inert(str(name)) for name in summary[dimension].values]
            summary = summary.assign_coords({dimension: names})
    for name, variables in _FILES.items():
        if variables[0] in summary:
            order = summary[variables[0]].dims
            yield name, summary[variables].to_dataframe(order).reset_index()
    yield "timing", _timing(summary)


def _timing(summary: xr.Dataset) -> pd.DataFrame:
    """A part that the steps share has one row, and no step."""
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
