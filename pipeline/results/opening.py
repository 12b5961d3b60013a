"""A store as an xarray.DataTree."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from pipeline.planning.coordinates import COORDINATE_NAMES
from pipeline.store import estimates
from pipeline.store.corrections import fault_notes
from pipeline.store.documents import join
from pipeline.store.layout import SUMMARY, Nodes
from pipeline.store.snapshot import Snapshot
from pipeline.store.view import ZarrView
from sddecore.errors import AccuracyWarning

FAULT_WARNING = "fault_warning"  # an attribute that is added on opening, and never stored
_MOST_BYTES_LOADED = 2**24  # a larger variable of a summary is read in slices


def open(store: str | os.PathLike[str]) -> xr.DataTree:
    """Open a store, whether its run has finished or not.

    Trials are read only when you use them, so a store may be larger than your memory. Reading a
    part that is damaged or lost raises RunError, and never gives wrong numbers.

    Args:
        store: The folder or address that was the `out` of a run.

    Returns:
        A tree whose root holds the trials, and whose group "summary" holds the results once the
        run has finished. A study with cases has one such tree for each case, under its name.

    Raises:
        InputError: There is no store at that place.

    Example:
        ```python
        tree = pipeline.open("out.zarr")
        first_trials = tree["state"].isel(trial=slice(5)).values
        means = tree["summary"]["state_mean"]
        ```
    """
    tree = open_with(store, None)
    for name, case in case_trees(tree).items():
        if note := case.attrs.get(FAULT_WARNING):
            warnings.warn(f"In cases.{name}: {note}" if name else note, AccuracyWarning, 2)
    return tree


def open_with(store: str | os.PathLike[str], summaries: Nodes | None) -> xr.DataTree:
    """The store, with summaries that it does not hold."""
    root = Snapshot.of(store)
    groups = _groups(estimates.without_levels(root) if root.is_estimate else root, summaries)
    for case, note in fault_notes(root).items():
        for path in groups.keys() & {f"/{case}", f"/{join(case, SUMMARY)}"}:
            groups[path].attrs[FAULT_WARNING] = note
    for key, level in estimates.stored_levels(root).items() if root.is_estimate else ():
        place = estimates.level_path(*key)
        groups |= {f"/{place}{path}".rstrip("/"): x for path, x in _groups(level, None).items()}
    return xr.DataTree.from_dict(groups)


def _groups(store: Snapshot, summaries: Nodes | None) -> dict[str, xr.Dataset]:
    view: Any = ZarrView(store, summaries)
    # A billion trial numbers would fill the memory, where a range takes none.
    groups = xr.open_groups(view, engine="zarr", chunks=None, drop_variables=["trial"])
    for path, group in groups.items():
        if "trial" in group.dims:
            groups[path] = group.assign_coords(trial=pd.RangeIndex(group.sizes["trial"]))
            groups[path]["trial"].attrs["long_name"] = COORDINATE_NAMES["trial"]
    return groups


def case_trees(tree: xr.DataTree) -> dict[str, xr.DataTree]:
    """Each case's group by name, in the study's order. A store without cases is the case ''."""
    if "cases" not in tree.attrs:
        return {"": tree}
    return {name: tree.children[name] for name in tree.attrs["cases"] if name in tree.children}


def case_summaries(tree: xr.DataTree) -> Iterator[tuple[str, xr.Dataset]]:
    for name, case in case_trees(tree).items():
        if SUMMARY in case.children:
            summary = case.children[SUMMARY].to_dataset()
            used = {x for variable in summary.data_vars.values() for x in variable.dims}
            summary = summary.drop_dims(set(summary.dims) - used)
            for variable in summary.variables.values():
                if variable.nbytes <= _MOST_BYTES_LOADED:
                    variable.load()
            yield name, summary
