"""A store as an xarray.DataTree."""

import json
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from pipeline.errors import DamagedData
from pipeline.planning.coordinates import COORDINATE_NAMES
from pipeline.store import estimates
from pipeline.store.documents import join
from pipeline.store.inspection import fault_notes
from pipeline.store.layout import SUMMARY, Nodes
from pipeline.store.snapshot import Snapshot
from sddecore.engine import OUTPUTS
from sddecore.errors import AccuracyWarning

FAULT_WARNING = "fault_warning"  # an attribute that is added on opening, and never stored
_MOST_BYTES_LOADED = 2**24  # a larger variable of a summary is read in slices
_OWN_TIME = "output_time"


class _TreeOfOutputs(xr.DataTree):  # type: ignore[no-untyped-call]
    """A tree in which some outputs have a `time` of their own.

    xarray makes a group share its parents' coordinates. So within the tree those times have
    another name, and an output that is asked for by its path is given apart, as it is stored.
    """

    def get(self, key: Any, default: Any = None) -> Any:
        return _with_own_time(super().get(key, default))

    def __getattr__(self, name: str) -> Any:
        return _with_own_time(super().__getattr__(name))


def _with_own_time(found: Any) -> Any:
    if isinstance(found, xr.DataTree) and _OWN_TIME in found.variables:
        return xr.DataTree(_as_stored(found), name=found.name)
    return found


def _is_output(group: xr.Dataset) -> bool:
    return "kind" in group.attrs and "study" not in group.attrs


def _as_stored(node: xr.DataTree) -> xr.Dataset:
    """Return a group with only the coordinates that it uses, and with its own times as `time`."""
    group = node.to_dataset()
    used = {name for variable in group.data_vars.values() for name in variable.dims}
    group = group.drop_dims(set(group.dims) - used)
    return group.rename({_OWN_TIME: "time"}) if _OWN_TIME in group.variables else group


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


def open_with(
    store: str | os.PathLike[str], summaries: Nodes | None, needs_trials: bool = True
) -> xr.DataTree:
    """Return the store, with summaries that it does not hold, and perhaps without its trials."""
    root = Snapshot.of(store)
    groups = None if needs_trials or summaries or root.is_estimate else _small_summaries(root)
    groups = groups or _groups(
        estimates.without_levels(root) if root.is_estimate else root, summaries
    )
    for case, note in fault_notes(root).items():
        for path in groups.keys() & {f"/{case}", f"/{join(case, SUMMARY)}"}:
            groups[path].attrs[FAULT_WARNING] = note
    for key, level in estimates.stored_levels(root).items() if root.is_estimate else ():
        place = estimates.level_path(*key)
        groups |= {f"/{place}{path}".rstrip("/"): x for path, x in _groups(level, None).items()}
    timed = {path: x for path, x in groups.items() if _is_output(x) and "time" in x.variables}
    groups |= {path: x.rename(time=_OWN_TIME) for path, x in timed.items()}
    return (_TreeOfOutputs if timed else xr.DataTree).from_dict(groups)


def _small_summaries(store: Snapshot) -> dict[str, xr.Dataset] | None:
    """Return the groups with only their summaries, read without zarr, if those are small."""
    groups = {k: x["attributes"] for k, x in store.metadata.items() if x["node_type"] == "group"}
    variables: dict[str, dict[str, Any]] = {path: {} for path in groups}
    for path, node in store.metadata.items():
        group, _, name = path.rpartition("/")
        if path not in groups and store.split(path)[1].startswith(f"{SUMMARY}/"):
            if math.prod(store.chunks("", path).grid) != 1:
                return None
            try:
                values = store.read("", path, 0)
            except DamagedData:  # the usual way says what to do
                return None
            variables[group][name] = node.get("dimension_names", ()), values, node["attributes"]
    return {
        f"/{path}": xr.Dataset(own, attrs=groups[path]).set_coords(
            [name for name, (*_, attributes) in own.items() if "coordinates" in attributes]
        )
        for path, own in variables.items()
    }


def _groups(store: Snapshot, summaries: Nodes | None) -> dict[str, xr.Dataset]:
    from pipeline.store.view import ZarrView  # zarr is slow to import

    view: Any = ZarrView(store, summaries)
    # A billion trial numbers would fill the memory, where a range takes none.
    groups = xr.open_groups(view, engine="zarr", chunks=None, drop_variables=["trial"])
    for path, group in groups.items():
        if "trial" in group.dims:
            groups[path] = group.assign_coords(trial=pd.RangeIndex(group.sizes["trial"]))
            groups[path]["trial"].attrs["long_name"] = COORDINATE_NAMES["trial"]
    return groups


def case_trees(tree: xr.DataTree) -> dict[str, xr.DataTree]:
    """Return each case's group by name, in order. A store without cases is the case ''."""
    if "cases" not in tree.attrs:
        return {"": tree}
    return {name: tree.children[name] for name in tree.attrs["cases"] if name in tree.children}


def outputs_of(case: xr.DataTree) -> dict[str, tuple[xr.Dataset, xr.Dataset]]:
    """Return each output's trials and its summary, which may be empty, in the study's order."""
    nodes, outputs = dict(case.subtree_with_keys), {}
    for name in json.loads(case.attrs["study"]).get(OUTPUTS, ()) if OUTPUTS in nodes else ():
        places = f"{OUTPUTS}/{name}", f"{SUMMARY}/{OUTPUTS}/{name}"
        trials, means = (_as_stored(nodes[x]) if x in nodes else xr.Dataset() for x in places)
        if trials:
            outputs[name] = trials, means
    return outputs


def case_summaries(tree: xr.DataTree) -> Iterator[tuple[str, xr.Dataset]]:
    for name, case in case_trees(tree).items():
        if SUMMARY in case.children:
            summary = _as_stored(case.children[SUMMARY])
            for variable in summary.variables.values():
                if variable.nbytes <= _MOST_BYTES_LOADED:
                    variable.load()
            yield name, summary
