"""What a report needs from a store, a chunk at a time, so that a missing one is an error."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pipeline.plots.paths import MOST_TRIALS, MOST_VALUES
from pipeline.store.documents import join
from pipeline.store.layout import SUMMARY
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array, Floats

_MOST_BYTES_READ = 2**28


def read_summary(store: Snapshot, case: str) -> xr.Dataset:
    group = join(case, SUMMARY)
    variables = {
        name: (node.get("dimension_names") or (), store.read(group, name, 0), node["attributes"])
        for path, node in store.metadata.items()
        if (name := path.removeprefix(f"{group}/")) != path
    }
    return xr.Dataset(variables, attrs=store.metadata[group]["attributes"])


def summary_tree(store: Snapshot, case: str, summary: xr.Dataset) -> xr.DataTree:
    """The case's group, without its trials."""
    root = xr.Dataset(attrs=store.metadata[case]["attributes"])
    return xr.DataTree.from_dict({"/": root, SUMMARY: summary})


class Paths(NamedTuple):
    state: Floats  # (trial, time, component)
    diverged: Array


def read_paths(store: Snapshot, case: str, step: int | None, components: int) -> Paths:
    """The first trials of the first scheme at this step or, with no step, of the reference."""
    name, flag = (
        ("reference", "reference_diverged") if step is None else ("state", "trial_diverged")
    )
    run = np.s_[:,] if step is None else np.s_[:, 0, step]
    shape = store.metadata[join(case, name)]["shape"]
    affordable = min(_MOST_BYTES_READ // (8 * np.prod(shape[1:])), MOST_VALUES // shape[-2])
    count = int(max(1, min(store.trials, MOST_TRIALS, affordable)))
    states, flags = [], []
    for shard in store.shards_of(case, range(count)):
        values = store.read_shard(case, shard, [name, flag], upto=count)
        states.append(values[name][run][..., :components].copy())  # so that the chunk is freed
        flags.append(values[flag][run].copy())
    return Paths(np.concatenate(states), np.concatenate(flags))
