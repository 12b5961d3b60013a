"""The groups, arrays and attributes of a store, as in docs/store-format.md, and its size."""

from __future__ import annotations

import json
import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from posixpath import dirname
from typing import Any

import numpy as np

from pipeline.planning.coordinates import columns_of, long_name_of
from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.store.chunks import Chunks, describe_array
from pipeline.store.documents import (
    FORMAT,
    Metadata,
    case_attributes,
    documents,
    group,
    join,
    shardings_in,
    with_study,
)
from pipeline.study.checking import CheckedStudy
from pipeline.versions import FORMAT_VERSION, all_versions
from sddecore.arrays import Array
from sddecore.engine import ARITHMETIC, STREAM, Labelled, Variable
from sddecore.frontend import without_arrays

SUMMARY, TIMING, MODEL = "summary", "timing", "model"
SECONDS = join(TIMING, "seconds")
MOST_SUMMARY_BYTES_HELD = 2**24  # a larger variable is stored in chunks, like the trials
_COUNTER_ROWS, _COLUMN_ROWS = 2**20, 2**16
_COORDINATES = "coordinates"  # the attribute by which xarray knows one that is no dimension
_DONE = Variable((), "the trial is safely stored", 1, "bool")
V2_KEY_ENCODING = {"name": "v2", "configuration": {"separator": "."}}
_SMALL_SUMMARY_ARRAYS = 9  # coordinates and seconds


@dataclass
class Nodes:
    """Groups and arrays by path, with the values of those that are written whole."""

    metadata: dict[str, Metadata] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    counters: list[str] = field(default_factory=list)  # coordinates that count 0, 1, 2, ...
    ahead: list[str] = field(default_factory=list)  # arrays whose chunks are already in the store

    def add_group(self, path: str, attributes: Mapping[str, Any]) -> None:
        self.metadata[path] = group(attributes)

    def add_groups_down_to(self, top: str, path: str, attributes: Mapping[str, Any]) -> None:
        """Add each group on this path from `top`. The last has the attributes."""
        names = path.split("/") if path else []
        for depth in range(1, len(names) + 1):
            self.add_group(join(top, *names[:depth]), attributes if depth == len(names) else {})

    def add_whole(self, path: str, array: Labelled) -> None:
        self.values[path] = values = np.asarray(array.values)
        chunk = tuple(max(length, 1) for length in values.shape)
        self.metadata[path] = describe_array(
            array.dimensions, values.shape, values.dtype, array.long_name, chunk
        )

    def add_coordinates(
        self,
        group: str,
        dimensions: set[str],
        labels: Mapping[str, Array],
        own: Mapping[str, Labelled] = {},
    ) -> None:
        """Add the coordinates of these dimensions, and those that the group's records declare."""
        usual = {x: Labelled((x,), labels[x], long_name_of(x)) for x in dimensions - own.keys()}
        for name, coordinate in sorted((usual | dict(own)).items()):
            if set(coordinate.dimensions) <= dimensions:
                self.add_whole(join(group, name), coordinate)
                if name not in coordinate.dimensions and coordinate.dimensions == ("point",):
                    self.metadata[join(group, name)]["attributes"][_COORDINATES] = name

    def add_column(self, path: str, column: Labelled, trials: int) -> None:
        """Add a coordinate along `trial`. Its chunks hold the values of later trials too."""
        self.values[path] = column.values
        node = describe_array(
            column.dimensions, (trials,), "float64", column.long_name, _COLUMN_ROWS
        )
        node["attributes"][_COORDINATES] = path.rpartition("/")[2]
        self.metadata[path] = node

    def add_counter(self, group: str, name: str, length: int, rows: int) -> None:
        self.counters.append(join(group, name))
        self.metadata[join(group, name)] = describe_array(
            (name,), (length,), "int64", long_name_of(name), rows
        )

    def chunk(self, path: str, index: tuple[int, ...]) -> bytes:
        chunks = Chunks(path, self.metadata[path])
        if path in self.values:
            values, first = self.values[path], index[0] * chunks.rows if index else 0
            return chunks.encode(values[first : first + chunks.rows] if index else values)
        # A counter's chunks are always full, so growing it never changes one.
        return chunks.encode(np.arange(chunks.rows) + index[0] * chunks.rows)

    def chunks(self, skipped: Container[str] = ()) -> Iterator[tuple[str, bytes]]:
        """Yield the keys and chunks of whole arrays and counters."""
        for path in (*self.values, *self.counters):
            chunks = Chunks(path, self.metadata[path])
            for index in chunks.indices():
                if chunks.key(index) not in skipped:
                    yield chunks.key(index), self.chunk(path, index)


def is_sharded(path: str, node: Metadata) -> bool:
    """Return whether the workers write this array, each shard its own chunks."""
    first = (node.get("dimension_names") or [None])[0]
    is_coordinate = path.rpartition("/")[2] in (first, node.get("attributes", {}).get(_COORDINATES))
    return first in ("trial", "shard") and not is_coordinate


def chunk_shape(
    dimensions: tuple[str, ...], shape: tuple[int, ...], sharding: Sharding
) -> tuple[int, ...]:
    """Return a chunk's shape after `trial`: a box of the sweep, and a span of the times."""
    rest = zip(dimensions[len(sharding.box) :], shape[len(sharding.box) :], strict=True)
    return *sharding.box, *(min(n, sharding.times or n) if x == "time" else n for x, n in rest)


def format_attributes() -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "random_stream": STREAM,
        "arithmetic": ARITHMETIC,
        "versions": json.dumps(all_versions()),
    }


def new_attributes(study: CheckedStudy, shardings: Mapping[str, Sharding]) -> dict[str, Any]:
    attributes = with_study(format_attributes(), study, shardings)
    members = _members(nodes_of(study, attributes, 1), "") if "" in shardings else list(shardings)
    return attributes | {"members": members}


def nodes_of(
    study: CheckedStudy,
    attributes: Mapping[str, Any],
    trials: int,
    earlier: Mapping[str, Metadata] | None = None,
) -> Nodes:
    """Return all but the summaries of a store with these root attributes and `trials`.

    A case keeps the fingerprint that it has in the `earlier` metadata of the same study.
    """
    nodes, (table, unplaced) = Nodes(), without_arrays(study.table | {"trials": trials})
    nodes.add_group("", {**attributes, "study": json.dumps(table), "trials": trials})
    arrays = {name: without_arrays(case.table)[1] for name, case in study.cases.items()}
    unplaced = {k: x for k, x in unplaced.items() if not any(k in own for own in arrays.values())}
    for name, sharding in shardings_in(attributes).items():
        case, own = study.cases[name], Nodes()
        _add_case(own, name, Plan(case, attributes["format_version"]), trials, sharding)
        add_model(own, name, arrays[name] | unplaced)
        unplaced = {}
        if name:
            described = case_attributes(attributes, case, trials, sharding)
            if earlier and name in earlier:
                described["fingerprint"] = earlier[name]["attributes"]["fingerprint"]
            nodes.add_group(name, described | {"members": _members(own, name)})
        nodes.metadata |= own.metadata
        nodes.values |= own.values
        nodes.counters += own.counters
    return nodes


def _members(nodes: Nodes, group: str) -> list[str]:
    inside = (path[len(group) :].lstrip("/") for path in nodes.metadata if path != group)
    return sorted({SUMMARY, *(path.partition("/")[0] for path in inside)})


def _add_case(nodes: Nodes, group: str, plan: Plan, trials: int, sharding: Sharding) -> None:
    """Add the arrays of a case's groups of trials, and of its timing group."""
    labels, variables = plan.coordinates, plan.variables | {"done": _DONE}
    for inner in plan.times_in:
        used, own = set[str](), plan.own_labels(inner)
        sizes = {k: len(x) for k, x in labels.items()} | {k: len(x.values) for k, x in own.items()}
        for name, variable in variables.items():
            if dirname(name) == inner:
                dimensions = (*plan.equation.sweep, *variable.dimensions)
                shape = tuple(sizes[x] for x in dimensions)
                chunk = (sharding.size, *chunk_shape(dimensions, shape, sharding))
                nodes.metadata[join(group, name)] = describe_array(
                    ("trial", *dimensions),
                    (trials, *shape),
                    variable.dtype,
                    variable.long_name,
                    chunk,
                )
                used.update(dimensions)
        nodes.add_groups_down_to(group, inner, plan.attributes_of(inner))
        nodes.add_coordinates(join(group, inner), used, labels, own)
        nodes.add_counter(join(group, inner), "trial", trials, _COUNTER_ROWS)
        for name, column in columns_of(plan.equation, "trial").items():
            nodes.add_column(join(group, inner, name), column, trials)

    timing, shards = join(group, TIMING), sharding.shards(trials)
    nodes.add_group(timing, {})
    nodes.metadata[join(group, SECONDS)] = describe_array(
        ("shard", "task", "step"),
        (shards, len(labels["task"]), len(labels["step"])),
        "float64",
        "seconds that the worker spent",
        1,
    )
    nodes.add_coordinates(timing, {"task", "step"}, labels)
    nodes.add_counter(timing, "shard", shards, _COUNTER_ROWS // 16)
    for name in sharding.v2_keyed:
        nodes.metadata[join(group, name)]["chunk_key_encoding"] = V2_KEY_ENCODING


def add_model(nodes: Nodes, group: str, arrays: Mapping[str, Array]) -> None:
    if arrays:
        nodes.add_group(join(group, MODEL), {})
    for name, values in arrays.items():
        dimensions = tuple(f"{name}-{axis}" for axis in range(values.ndim))
        array = Labelled(dimensions, values, "an array that the study refers to by this name")
        nodes.add_whole(join(group, MODEL, name), array)


@dataclass(frozen=True)
class Footprint:
    files: int
    data_bytes: int  # before compression
    metadata_bytes: int


def footprint(
    study: CheckedStudy, shardings: Mapping[str, Sharding], carry_bytes: Mapping[str, int]
) -> Footprint:
    """Return a store's size, with an estimate for the summary. `carry_bytes` is a shard's."""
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
