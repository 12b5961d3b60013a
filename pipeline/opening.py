"""A store as an xarray.DataTree."""

import os
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from pipeline.store.layout import SUMMARY, Nodes
from pipeline.store.snapshot import Snapshot
from pipeline.variables import COORDINATE_NAMES


def open(store: str | os.PathLike[str]) -> xr.DataTree:
    """Open a store, finished or not. Values are read when they are used."""
    return open_with(store, None)


def open_with(store: str | os.PathLike[str], summaries: Nodes | None) -> xr.DataTree:
    """The store, with summaries that it does not hold."""
    location = Snapshot.of(store).files.location
    # A billion trial numbers would fill the memory, where a range takes none.
    groups = xr.open_groups(location, engine="zarr", chunks=None, drop_variables=["trial"])
    for path, group in groups.items():
        if "trial" in group.dims:
            groups[path] = group.assign_coords(trial=pd.RangeIndex(group.sizes["trial"]))
            groups[path]["trial"].attrs["long_name"] = COORDINATE_NAMES["trial"]
    groups |= _datasets(summaries or Nodes())
    return xr.DataTree.from_dict(groups)


def _datasets(nodes: Nodes) -> dict[str, xr.Dataset]:
    groups = {
        f"/{path}": xr.Dataset(attrs=node["attributes"])
        for path, node in nodes.metadata.items()
        if node["node_type"] == "group"
    }
    for path, values in nodes.values.items():
        group, _, name = path.rpartition("/")
        node = nodes.metadata[path]
        groups[f"/{group}"][name] = (
            tuple(node.get("dimension_names") or ()),
            values,
            node["attributes"],
        )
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
            yield name, summary.drop_dims(set(summary.dims) - used).load()
