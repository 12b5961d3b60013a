"""What a finished store will hold, found without making it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.store.chunks import Chunks
from pipeline.store.documents import Metadata, documents, join
from pipeline.store.layout import MOST_SUMMARY_BYTES_HELD, new_attributes, nodes_of
from pipeline.study.checking import CheckedStudy

_SMALL_SUMMARY_ARRAYS = 9  # coordinates and seconds


@dataclass(frozen=True)
class Footprint:
    files: int
    data_bytes: int  # before compression
    metadata_bytes: int


def footprint(
    study: CheckedStudy, shardings: Mapping[str, Sharding], carry_bytes: Mapping[str, int]
) -> Footprint:
    """The summary's part is an estimate. `carry_bytes` is that of a shard."""
    metadata = nodes_of(study, new_attributes(study, shardings), study.trials).metadata
    arrays = {path: node for path, node in metadata.items() if node["node_type"] == "array"}
    files = 1 + len(metadata) + sum(math.prod(Chunks(*x).grid) for x in arrays.items())
    data, described = sum(map(_bytes, arrays.values())), sum(map(len, documents(metadata).values()))
    for case, sharding in shardings.items():
        shards = sharding.shards(study.trials) * sharding.carries
        files, data = files + shards, data + shards * carry_bytes[case]
        count = _SMALL_SUMMARY_ARRAYS
        for name, variable in Plan(study.cases[case]).variables.items():
            node, copies = arrays[path := join(case, name)], variable.summaries
            size, grid = _bytes(node) // study.trials, Chunks(path, node).grid[1:]
            files += copies * (math.prod(grid) - 1) * (size > MOST_SUMMARY_BYTES_HELD)
            count, data = count + copies, data + copies * size
        files += 1 + 2 * count
        # An array is described by itself, and again by each group above it.
        described += count * len(json.dumps(arrays[join(case, "state")])) * (4 if case else 3)
    return Footprint(files, data, described)


def _bytes(node: Metadata) -> int:
    kind = node["data_type"]
    return int(math.prod(node["shape"])) * (8 if kind == "string" else np.dtype(kind).itemsize)
