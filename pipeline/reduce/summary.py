"""Puts the tiles of a summary together, or passes them on where it is too large to hold."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.planning.timing import EXPONENTIAL
from pipeline.reduce.blocks import Reduction, add_to, reduced_records
from pipeline.reduce.errors import FIT_RULE, error_variables
from pipeline.reduce.mesh_facts import MeshFacts
from pipeline.store.chunks import Chunks, describe_array
from pipeline.store.documents import join
from pipeline.store.layout import MOST_SUMMARY_BYTES_HELD, SUMMARY, Nodes, chunk_shape
from sddecore.arrays import Array, Floats
from sddecore.engine import BY_RUN, Labelled, sample_sizes


class Summary:
    """One case's summary, which it adds to `nodes`.

    A tile is a box of points and a span of times, of one of the store's groups of trials.
    """

    def __init__(
        self,
        plan: Plan,
        sharding: Sharding,
        trials: int,
        nodes: Nodes,
        write: Callable[[Mapping[str, bytes]], None],
    ) -> None:
        self._plan, self._sharding, self._nodes, self._write = plan, sharding, nodes, write
        self._top, self._swept = join(plan.case.name, SUMMARY), tuple(plan.equation.sweep)
        self._labels = plan.coordinates | {"sample_size": sample_sizes(trials)}
        self._dimensions = defaultdict[str, set[str]](set)  # by group
        self._trials, self._seconds, self._faults = trials, np.zeros(()), dict[str, Array]()
        nodes.add_group(self._top, _attributes(plan, trials))

    def add(self, group: str, box: int, span: int, reduction: Reduction) -> None:
        """Add a tile. The spans of a group's box must come together, from the first."""
        self._seconds = self._seconds + reduction.sums.get("seconds", 0.0)
        add_to(self._faults, reduction.faults)
        times, ahead = self._sharding.spans(self._plan.times_in[group] or 1)[span], {}
        for name, tile in self._variables(group, box, times, reduction.sums).items():
            if span and "time" not in tile.dimensions:
                continue
            path = join(self._top, group, name)
            if path not in self._nodes.metadata:
                self._begin(group, path, tile)
            values = tile.values.reshape(self._sharding.shape_of(box) + tile.values.shape[1:])
            if path in self._nodes.values:
                within = (times if x == "time" else slice(None) for x in tile.dimensions)
                self._nodes.values[path][*self._sharding.region_of(box), *within] = values
            else:
                chunks = Chunks(path, self._nodes.metadata[path])
                spans = (span if x == "time" else 0 for x in tile.dimensions)
                index = *self._sharding.index_of(box)[1:], *spans
                ahead[chunks.key(index)] = chunks.encode(values)
        if ahead:
            self._write(ahead)

    def _variables(
        self, group: str, box: int, times: slice, sums: Mapping[str, Any]
    ) -> dict[str, Labelled]:
        """Return a tile's arrays. Before its dimensions, each has an axis of the points."""
        plan, variables = self._plan, dict[str, Labelled]()
        for record in reduced_records(plan, group):
            if record.is_series or not times.start:
                variables |= record.summary(sums)
        if not group:
            if not times.start:
                self._facts = MeshFacts(plan, self._sharding.points_of(box).ravel())
            words = "points of the scheme's mesh"
            variables["mesh_points"] = Labelled(BY_RUN, self._facts.mesh_points, words)
            if plan.case.settings.reference:
                variables |= error_variables(plan.case.settings, self._facts, times, sums)
        taken = {
            name.casefold() for name in plan.equation.swept
        }  # an older study may have a new name
        return {name: x for name, x in variables.items() if name not in taken}

    def _begin(self, group: str, path: str, tile: Labelled) -> None:
        dimensions, dtype = self._swept + tile.dimensions, tile.values.dtype
        self._dimensions[group].update(dimensions)
        labels = self._labels | {k: x.values for k, x in self._plan.own_labels(group).items()}
        shape = tuple(len(labels[x]) for x in dimensions)
        chunk = chunk_shape(dimensions, shape, self._sharding)
        if chunk == shape or math.prod(shape) * dtype.itemsize <= MOST_SUMMARY_BYTES_HELD:
            self._nodes.add_whole(
                path, Labelled(dimensions, np.empty(shape, dtype), tile.long_name)
            )
        else:
            self._nodes.ahead.append(path)
            self._nodes.metadata[path] = describe_array(
                dimensions, shape, dtype, tile.long_name, chunk
            )

    def finish(self) -> None:
        plan, nodes, pairs = self._plan, self._nodes, self._trials * self._sharding.points
        faulty = (record for record in plan.records if record.name in self._faults)
        if found := [x for one in faulty for x in one.warnings(self._faults[one.name], pairs)]:
            nodes.metadata[self._top]["attributes"]["warnings"] = found
        for name, variable in _timing_variables(plan, self._seconds).items():
            nodes.add_whole(join(self._top, name), variable)
            self._dimensions[""].update(variable.dimensions)
        for group, used in self._dimensions.items():
            nodes.add_groups_down_to(self._top, group, plan.attributes_of(group))
            nodes.add_coordinates(
                join(self._top, group), used, self._labels, plan.own_labels(group)
            )


def _attributes(plan: Plan, trials: int) -> dict[str, Any]:
    settings = plan.case.settings
    attributes = {
        "trials": trials,
        "refined_step": settings.refined_step,
        "refined_mesh_points": plan.refined_points,
        "cautions": plan.cautions,
    }
    if settings.reference:
        attributes |= {"reference": str(settings.reference), "fit_rule": FIT_RULE}
    if plan.equation.sweep:
        attributes["swept"] = list(plan.equation.sweep)
    return attributes


def _timing_variables(plan: Plan, seconds: Floats) -> dict[str, Labelled]:
    schemes, parts = np.split(seconds, [len(plan.case.settings.schemes)])
    shared = np.array([not part.startswith(EXPONENTIAL) for part in plan.coordinates["part"]])
    return {
        "scheme_seconds": Labelled(BY_RUN, schemes, "workers' seconds in the scheme's own steps"),
        "part_seconds": Labelled(("part", "step"), parts, "workers' seconds in other parts"),
        "part_shared": Labelled(
            ("part",),
            shared,
            "all steps share the part, and its seconds are spread evenly over them",
        ),
    }
