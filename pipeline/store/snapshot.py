"""A store as its root document describes it at one moment: its study, and reading its shards."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pipeline.errors import DamagedData
from pipeline.planning.plan import Plan
from pipeline.store.chunks import Chunks, Index, ends_in_padding
from pipeline.store.documents import join
from pipeline.store.layout import MODEL, SECONDS, Nodes, is_sharded, nodes_of
from pipeline.store.root import RootDocument
from pipeline.study.checking import Case, CheckedStudy, check_study
from sddecore.arrays import Array
from sddecore.frontend import with_arrays

_DIVERGENCE_FLAGS = {
    "state": "trial_diverged",
    "reference": "reference_diverged",
    "coarse_reference": "reference_diverged",
}
_latest_study: dict[str, CheckedStudy] = {}  # by its text, since a run takes many snapshots


class Snapshot(RootDocument):
    """A root document, with the means to read the study and the chunks that it describes."""

    @cached_property
    def study(self) -> CheckedStudy:
        text = self.attributes["study"]
        if (study := _latest_study.get(text)) is None:
            study = check_study(with_arrays(json.loads(text), self.model_array))
            _latest_study.clear()
            _latest_study[text] = study
        return self.as_laid_out(study)

    def as_laid_out(self, study: CheckedStudy) -> CheckedStudy:
        """Return the study without the watch for ties, where this store has no array for it."""
        cases = {}
        for name, case in study.cases.items():
            members = self.metadata.get(self.only or name, {}).get("attributes", {}).get("members")
            if case.model.equation.may_tie and members and "derivative_fault" not in members:
                equation = replace(case.model.equation, may_tie=False)
                cases[name] = replace(case, model=replace(case.model, equation=equation))
        is_other = cases and not self.is_estimate  # whose levels are stores of their own
        return replace(study, cases=study.cases | cases) if is_other else study

    def model_array(self, name: str) -> Array:
        if name in self.arrays_at_hand:
            return self.arrays_at_hand[name]
        problem = f"{join(MODEL, name)} is missing"
        for case in (x for x in self.cases if join(x, MODEL, name) in self.metadata):
            node = self.metadata[join(case, MODEL, name)]
            if 0 in node["shape"]:
                return np.empty(node["shape"], node["data_type"])
            try:
                return self.read(case, join(MODEL, name), 0)
            except DamagedData as damage:
                problem = str(damage)
        raise DamagedData(
            f"{self.files.location}: {problem}. It is part of the model. Run the study from its "
            "own files into this store again: that mends it, and keeps the trials."
        )

    def case(self, name: str) -> Case:
        return replace(self.study.cases[""], name=name) if self.only else self.study.cases[name]

    def plan(self, case: str) -> Plan:
        """Return a case's plan, with the variables and the order of sums of this store's format."""
        own = self.case(case)
        if self.version < 3:  # a chaotic network would turn any other rounding into another path
            own = replace(own, settings=replace(own.settings, edge_blocks=False))
        return Plan(own, self.version)

    def nodes(self, trials: int) -> Nodes:
        """Return how this store is laid out for a number of trials, without its summaries."""
        return nodes_of(self.study, self.attributes, trials, self.metadata)

    def trials_of(self, case: str, shard: int) -> range:
        return self.shardings[case].trials_of(shard, self.trials)

    def trials_in_shard(self, case: str, shard: int) -> int:
        """Count a shard's trials. Here and below, each counts once for each point of a sweep."""
        return len(self.trials_of(case, shard)) * math.prod(self.shardings[case].shape_of(shard))

    def trials_in_all(self, trials: int) -> int:
        return trials * sum(sharding.points for sharding in self.shardings.values())

    def shards_of(self, case: str, trials: range, box: int = 0) -> range:
        return self.shardings[case].shards_of(trials, box)

    def chunks(self, case: str, name: str) -> Chunks:
        if (path := join(case, name)) not in self._chunks:
            self._chunks[path] = Chunks(path, self.metadata[path])
        return self._chunks[path]

    @cached_property
    def _chunks(self) -> dict[str, Chunks]:
        return {}

    def read(self, case: str, name: str, index: Index) -> Array:
        """Return one chunk's values. A missing chunk is an error, never a fill value."""
        chunks = self.chunks(case, name)
        return chunks.decode(index, self.files.read(chunks.key(index)))

    def trial_arrays(self, case: str) -> list[str]:
        """Return the arrays that a shard fills before its mark, named from the case's group."""
        return self._sharded.get(case, [])

    @cached_property
    def _sharded(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for path, node in self.metadata.items():
            case, name = self.split(path)
            if is_sharded(path, node) and name != "done":
                names.setdefault(case, []).append(name)
        return names

    def time_axis(self, case: str, name: str) -> int | None:
        dimensions = self.metadata[join(case, name)]["dimension_names"]
        return dimensions.index("time") if "time" in dimensions else None

    def spans_in(self, case: str, name: str) -> int:
        """Return how many chunks of this array each shard has: one for each span of the times."""
        axis = self.time_axis(case, name)
        return 1 if axis is None else self.chunks(case, name).grid[axis]

    def index(self, case: str, name: str, shard: int, span: int = 0) -> tuple[int, ...]:
        """Return the index of a shard's chunk of an array."""
        if name == SECONDS:
            return (shard,)
        leading, axis = self.shardings[case].index_of(shard), self.time_axis(case, name)
        return leading if axis is None else (*leading, *[0] * (axis - len(leading)), span)

    def shard_at(self, case: str, name: str, index: tuple[int, ...]) -> int:
        return index[0] if name == SECONDS else self.shardings[case].shard_at(index)

    def key(self, case: str, name: str, shard: int, span: int = 0) -> str:
        return self.chunks(case, name).key(self.index(case, name, shard, span))

    def encoded(
        self, case: str, name: str, shard: int, values: Array, span: int = 0
    ) -> dict[str, bytes]:
        return {self.key(case, name, shard, span): self.chunks(case, name).encode(values)}

    def marked(self, case: str, shard: int) -> int:
        """Return how many of a shard's trials are marked. A finished store must mark them all."""
        if not self.is_laid_out:
            return 0
        content = self.files.read(key := self.key(case, "done", shard))
        if content is None and not self.has_summary:
            return 0
        marks = self.chunks(case, "done").decode(self.index(case, "done", shard), content)
        count = trials_marked(marks)
        if self.has_summary and count < len(self.trials_of(case, shard)):
            raise DamagedData(f"{key} lacks some of its trials")
        return count

    def read_shard(
        self, case: str, shard: int, names: Iterable[str], upto: int, span: int = 0
    ) -> dict[str, Array]:
        """Return these variables for the shard's trials below `upto`, which must be stored."""
        count = upto - self.trials_of(case, shard).start
        values = {x: self.read(case, x, self.index(case, x, shard, span))[:count] for x in names}
        for name in lacking_trials(values):
            raise DamagedData(f"{self.key(case, name, shard, span)} lacks some of its trials")
        return values


def trials_marked(marks: Array) -> int:
    return int(marks.reshape(len(marks), -1).all(axis=1).sum())


def lacking_trials(values: dict[str, Array]) -> list[str]:
    """Return the variables whose chunks have good checksums but stop short of these trials."""

    def lacks_trials(name: str) -> bool:
        flags = values.get(_DIVERGENCE_FLAGS.get(name, ""))
        unexplained = flags is not None and not np.isfinite(values[name][~flags]).all()
        return unexplained or ends_in_padding(values[name])

    return list(filter(lacks_trials, values))
