"""The groups, arrays and attributes of a store. docs/store.md describes it."""

from __future__ import annotations

import json
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.variables import COORDINATE_NAMES
from pipeline.store.chunks import Chunks, describe_array
from pipeline.store.documents import FORMAT, Metadata, group, join
from pipeline.study.checking import CheckedStudy, fingerprint
from pipeline.versions import FORMAT_VERSION, all_versions
from sddecore.arrays import Array
from sddecore.engine import ARITHMETIC, STREAM

SUMMARY, TIMING = "summary", "timing"
_COUNTER_ROWS = 2**20


class Labelled(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    long_name: str


@dataclass
class Nodes:
    """Groups and arrays by path, with the values of those that are written whole."""

    metadata: dict[str, Metadata] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    counters: list[str] = field(default_factory=list)  # coordinates that count 0, 1, 2, ...

    def add_group(self, path: str, attributes: Mapping[str, Any]) -> None:
        self.metadata[path] = group(attributes)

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

    def chunk(self, path: str, index: int) -> bytes:
        chunks = Chunks(path, self.metadata[path])
        if path in self.values:
            return chunks.encode(self.values[path])
        # A counter's chunks are always full, so growing it never changes one.
        return chunks.encode(np.arange(chunks.rows) + index * chunks.rows)

    def chunks(self, skipped: Container[str] = ()) -> Iterator[tuple[str, bytes]]:
        """The keys and chunks of whole arrays and counters."""
        for path in (*self.values, *self.counters):
            chunks = Chunks(path, self.metadata[path])
            for index in range(chunks.count):
                if chunks.key(index) not in skipped:
                    yield chunks.key(index), self.chunk(path, index)


def is_sharded(path: str, node: Metadata) -> bool:
    """Whether the workers write this array, a chunk for each shard."""
    first = (node.get("dimension_names") or [None])[0]
    return first in ("trial", "shard") and path.rpartition("/")[2] != first


def new_attributes(study: CheckedStudy, shard_sizes: Mapping[str, int]) -> dict[str, Any]:
    attributes = _study_attributes(study.table, study.canonical)
    attributes["versions"] = json.dumps(all_versions())
    attributes["arithmetic"] = ARITHMETIC
    if "" in shard_sizes:
        members = _members(Plan(study.cases[""]))
        return attributes | {"shard_size": shard_sizes[""], "members": members}
    cases = list(shard_sizes)
    return attributes | {"cases": cases, "shard_size": [*shard_sizes.values()], "members": cases}


def nodes_of(
    study: CheckedStudy, attributes: Mapping[str, Any], shard_sizes: Mapping[str, int], trials: int
) -> Nodes:
    """All but the summaries of a store with these root attributes, grown to `trials`."""
    nodes = Nodes()
    grown = {"study": json.dumps(study.table | {"trials": trials}), "trials": trials}
    nodes.add_group("", {**attributes, **grown})
    for name, case in study.cases.items():
        plan = Plan(case, attributes["format_version"])
        if name:
            own = _study_attributes(case.table | {"trials": trials}, case.canonical)
            own |= {key: attributes[key] for key in ("format_version", "random_stream", "versions")}
            if attributes["format_version"] > 1 and "arithmetic" in attributes:
                own["arithmetic"] = attributes["arithmetic"]
            own |= {"shard_size": shard_sizes[name], "case": name, "members": _members(plan)}
            nodes.add_group(name, own)
        _add_case(nodes, name, plan, trials, shard_sizes[name])
    return nodes


def _study_attributes(table: Mapping[str, Any], canonical: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "study": json.dumps(table),
        "fingerprint": fingerprint(canonical),
        "seed": table["seed"],
        "trials": table["trials"],
        "random_stream": STREAM,
    }


def _members(plan: Plan) -> list[str]:
    nodes = Nodes()
    _add_case(nodes, "", plan, trials=1, shard_size=1)
    return sorted({SUMMARY, *(path.partition("/")[0] for path in nodes.metadata)})


def _add_case(nodes: Nodes, group: str, plan: Plan, trials: int, shard_size: int) -> None:
    """The arrays of a case's group and of its timing group."""
    labels = plan.coordinates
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
