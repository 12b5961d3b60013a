"""Puts the tiles of a summary together, or passes them on where it is too large to hold."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.reduce.blocks import Reduction, sample_sizes
from pipeline.reduce.mesh_facts import MeshFacts
from pipeline.reduce.summary import summary_attributes, tile_variables, timing_variables
from pipeline.store.chunks import Chunks, describe_array
from pipeline.store.documents import join
from pipeline.store.layout import MOST_SUMMARY_BYTES_HELD, SUMMARY, Labelled, Nodes, chunk_shape
from sddecore.engine import symptom_warnings


class Summary:
    """One case's group, which it adds to `nodes`. A tile is a box of points and a span of times."""

    def __init__(
        self,
        plan: Plan,
        sharding: Sharding,
        trials: int,
        nodes: Nodes,
        write: Callable[[Mapping[str, bytes]], None],
    ) -> None:
        self._plan, self._sharding, self._nodes, self._write = plan, sharding, nodes, write
        self._group, self._swept = join(plan.case.name, SUMMARY), tuple(plan.equation.swept)
        self._labels = plan.coordinates | {"sample_size": sample_sizes(trials)}
        self._spans = sharding.spans(len(plan.case.settings.observe))
        self._seconds, self._dimensions = np.zeros(()), set[str]()
        self._trials, self._symptoms = trials, np.zeros((1, 1), int)
        nodes.add_group(self._group, summary_attributes(plan, trials))

    def add(self, box: int, span: int, reduction: Reduction) -> None:
        """A box's spans must come together, from the first."""
        if not span:
            self._facts = MeshFacts(self._plan, self._sharding.points_of(box).ravel())
            self._seconds = self._seconds + reduction.sums["seconds"]
            self._symptoms = self._symptoms + reduction.sums.get("symptoms", 0)
        times, ahead = self._spans[span], {}
        for name, tile in tile_variables(self._plan, reduction, self._facts, times).items():
            if span and "time" not in tile.dimensions:
                continue
            path = join(self._group, name)
            if path not in self._nodes.metadata:
                self._begin(path, tile)
            values = tile.values.reshape(self._sharding.shape_of(box) + tile.values.shape[1:])
            if path in self._nodes.values:
                within = (times if x == "time" else slice(None) for x in tile.dimensions)
                self._nodes.values[path][*self._sharding.region_of(box), *within] = values
            else:
                chunks = Chunks(path, self._nodes.metadata[path])
                spans = (span if x == "time" else 0 for x in tile.dimensions)
                ahead[chunks.key((*self._sharding.index_of(box)[1:], *spans))] = chunks.encode(
                    values
                )
        if ahead:
            self._write(ahead)

    def _begin(self, path: str, tile: Labelled) -> None:
        dimensions, dtype = self._swept + tile.dimensions, tile.values.dtype
        self._dimensions.update(dimensions)
        shape = tuple(len(self._labels[x]) for x in dimensions)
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
        equation = self._plan.equation
        pairs = self._trials * len(equation.points)
        if found := symptom_warnings(equation, self._symptoms, pairs):
            self._nodes.metadata[self._group]["attributes"]["event_warnings"] = found
        for name, variable in timing_variables(self._plan, self._seconds).items():
            self._nodes.add_whole(join(self._group, name), variable)
            self._dimensions.update(variable.dimensions)
        self._nodes.add_coordinates(self._group, self._dimensions, self._labels)
