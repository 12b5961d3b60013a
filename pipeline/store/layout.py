"""Format 1: the groups, arrays and attributes of a store. docs/store.md describes it."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pipeline.plan import Plan
from pipeline.store.chunks import Chunks, describe_array
from pipeline.variables import COORDINATE_NAMES
from sddecore.arrays import Array

FORMAT, FORMAT_VERSION = "sdde-pipeline", 1
SUMMARY, TIMING = "summary", "timing"
_COUNTER_ROWS = 2**20

Metadata = dict[str, Any]


class Labelled(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    long_name: str


def join(*names: str) -> str:
    return "/".join(filter(None, names))


@dataclass
class Nodes:
    """Groups and arrays by path, with the values of those that are written whole."""

    metadata: dict[str, Metadata] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    counters: list[str] = field(default_factory=list)  # coordinates that count 0, 1, 2, ...

    def add_group(self, path: str, attributes: Mapping[str, Any]) -> None:
        self.metadata[path] = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}

    def add_whole(self, path: str, array: Labelled) -> None:
        self.values[path] = values = np.asarray(array.values)
        self.metadata[path] = describe_array(
            array.dimensions, values.shape, values.dtype, array.long_name, None
        )

    def add_coordinates(
        self, group: str, dimensions: set[str], labels: Mapping[str, Array]
    ) -> None:
        for name in sorted(dimensions):
            self.add_whole(
                join(group, name), Labelled((name,), labels[name], COORDINATE_NAMES[name])
            )

    def add_counter(self, group: str, name: str, length: int, rows: int) -> None:
        self.counters.append(join(group, name))
        self.metadata[join(group, name)] = describe_array(
            (name,), (length,), "int64", COORDINATE_NAMES[name], rows
        )

    def chunks(self, already: Mapping[str, Metadata]) -> Iterator[tuple[str, bytes]]:
        """The chunks of whole arrays and counters, but not those of the arrays `already` stored."""
        for path, values in self.values.items():
            if path not in already:
                chunks = Chunks(path, self.metadata[path])
                yield chunks.key(0), chunks.encode(values)
        for path in self.counters:
            # A counter's chunks are always full, so growing it never changes one.
            chunks = Chunks(path, self.metadata[path])
            for index in range(
                Chunks(path, already[path]).count if path in already else 0, chunks.count
            ):
                yield chunks.key(index), chunks.encode(np.arange(chunks.rows) + index * chunks.rows)


def add_case(nodes: Nodes, plan: Plan, trials: int, shard_size: int) -> None:
    """The arrays of a case's group and of its timing group."""
    group, labels = plan.case.name, plan.coordinates
    for name, variable in plan.variables.items():
        nodes.metadata[join(group, name)] = describe_array(
            ("trial", *variable.dimensions),
            (trials, *plan.shape(name)),
            variable.dtype,
            variable.long_name,
            shard_size,
        )
    nodes.metadata[join(group, "done")] = describe_array(
        ("trial",), (trials,), "bool", "the trial is safely stored", shard_size
    )
    nodes.add_coordinates(group, {x for v in plan.variables.values() for x in v.dimensions}, labels)
    nodes.add_counter(group, "trial", trials, _COUNTER_ROWS)

    timing, shards = join(group, TIMING), -(-trials // shard_size)
    nodes.add_group(timing, {})
    nodes.metadata[join(timing, "seconds")] = describe_array(
        ("shard", "task", "step"),
        (shards, len(labels["task"]), len(labels["step"])),
        "float64",
        "seconds that the worker spent",
        1,
    )
    nodes.add_coordinates(timing, {"task", "step"}, labels)
    nodes.add_counter(timing, "shard", shards, _COUNTER_ROWS // 16)


def document(metadata: Mapping[str, Metadata], path: str) -> bytes:
    """A node's zarr.json. A group's lists all below it, so that each group opens on its own."""
    content = metadata[path]
    if content["node_type"] == "group":
        prefix = f"{path}/" if path else ""
        below = {
            other.removeprefix(prefix): _listing(node, {}) if node["node_type"] == "group" else node
            for other, node in sorted(metadata.items(), key=lambda item: _by_depth(item[0]))
            if other.startswith(prefix) and other != path
        }
        content = _listing(content, below)
    return json.dumps(content).encode()


def _by_depth(path: str) -> tuple[int, list[str]]:
    return path.count("/"), path.split("/")


def _listing(group: Metadata, below: Mapping[str, Metadata]) -> Metadata:
    listing = {"kind": "inline", "must_understand": False, "metadata": below}
    return group | {"consolidated_metadata": listing}
