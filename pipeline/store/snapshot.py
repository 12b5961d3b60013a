"""A store as its root document describes it at one moment, and reading from it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pipeline.errors import DamagedData, RunError
from pipeline.planning.plan import Plan
from pipeline.store.chunks import Chunks, ends_in_padding
from pipeline.store.documents import FORMAT, METADATA, join, read_root
from pipeline.store.files import Files, files_at
from pipeline.store.layout import SUMMARY, Nodes, is_sharded, nodes_of
from pipeline.store.spare import find_spare
from pipeline.study.checking import CheckedStudy, check_study
from pipeline.versions import FORMAT_VERSION
from sddecore.arrays import Array
from sddecore.engine import STREAM
from sddecore.errors import InputError, shown, suggestion

_DIVERGENCE_FLAGS = {
    "state": "trial_diverged",
    "reference": "reference_diverged",
    "coarse_reference": "reference_diverged",
}


class DamagedRoot(DamagedData):
    """The root document is lost, but its spare can restore it."""


class ReplacedStore(RunError):
    """An --overwrite put another store where this one was."""


class Snapshot:
    def __init__(self, files: Files, content: bytes) -> None:
        root = read_root(content)
        assert root is not None
        self.files, self.content = files, content
        self.metadata, self.is_intact = root
        self.attributes: dict[str, Any] = self.metadata[""]["attributes"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.files, self.content)

    @classmethod
    def if_ours(cls, files: Files) -> Snapshot | None:
        """A store that this package made, in any format version, and perhaps not intact."""
        content = files.read(METADATA)
        if not read_root(content) and (FORMAT.encode() in (content or b"") or find_spare(files)):
            content = files.read(METADATA)  # another run may have just made the store
            if not read_root(content):
                raise _damage(files)
        return cls(files, content) if content and read_root(content) else None

    @classmethod
    def of(cls, location: str | os.PathLike[str] | Files) -> Snapshot:
        files = location if isinstance(location, Files) else files_at(location)
        snapshot = cls.if_ours(files)
        if snapshot is None or snapshot.is_being_replaced:
            raise InputError(
                f"there is no store at {files.location}. Give the --out of an `sdde run`."
            )
        snapshot.check_format()
        snapshot.check_intact()
        return snapshot

    @property
    def version(self) -> Any:
        return self.attributes.get("format_version", FORMAT_VERSION)  # if lost, that is damage

    def check_format(self) -> None:
        if self.version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{self.files.location} has format_version {shown(self.version)}, and this release "
                f"knows only those up to {FORMAT_VERSION}. Upgrade sdde-pipeline."
            )

    def check_intact(self) -> None:
        if not self.is_intact:
            raise _damage(self.files)

    @property
    def has_our_stream(self) -> bool:
        return bool(self.attributes.get("random_stream", STREAM) == STREAM)

    def check_stream(self, advice: str = "Use the release that made the store.") -> None:
        """Before any trial of this store is computed."""
        if not self.has_our_stream:
            raise InputError(
                f"{self.files.location} was drawn from the random stream "
                f"{shown(self.attributes['random_stream'])}, but this release draws from "
                f"{STREAM!r}. {advice}"
            )

    def check_whole_store(self) -> None:
        """Before a write: a case reads like a store of its own, but its root must not be misled."""
        if "case" in self.attributes:
            raise InputError(
                f"{self.files.location} is only the case {shown(self.attributes['case'])} of a "
                "store. Give the folder above it."
            )

    @property
    def is_being_replaced(self) -> bool:
        return self.is_intact and "replacing" in self.attributes

    @property
    def is_laid_out(self) -> bool:
        """False while the root only claims the folder: its creation is not over."""
        return len(self.metadata) > 1

    @property
    def identity(self) -> tuple[Any, ...]:
        """Where two stores agree in this, a chunk of one is right for the other."""
        names = "format_version", "fingerprint", "random_stream", "cases", "shard_size"
        return tuple(map(self.attributes.get, names))

    def check_same_store(self, earlier: Snapshot) -> None:
        if self.identity != earlier.identity:
            raise ReplacedStore(
                f"{self.files.location} was replaced by another store while it was in use. Give "
                "each study its own --out."
            )

    def is_current(self) -> bool:
        return self.files.read(METADATA) == self.content

    @cached_property
    def study(self) -> CheckedStudy:
        return _read_study(self.attributes["study"])

    def plan(self, case: str) -> Plan:
        """With the variables of this store's format."""
        return Plan(self.study.cases[case], self.version)

    def nodes(self, trials: int) -> Nodes:
        """How this store is laid out for a number of trials, without its summaries."""
        return nodes_of(self.study, self.attributes, self.shard_sizes, trials)

    @property
    def trials(self) -> int:
        return int(self.attributes["trials"])

    @cached_property
    def shard_sizes(self) -> dict[str, int]:
        """By case, in the study's order."""
        if "cases" not in self.attributes:
            return {"": self.attributes["shard_size"]}
        return dict(zip(self.attributes["cases"], self.attributes["shard_size"], strict=True))

    def case_named(self, name: str | None) -> str:
        """The case that a user means, where a store with a single one needs no name."""
        cases = list(self.shard_sizes)
        if name is None and len(cases) == 1:
            return cases[0]
        if name is None or name not in cases:
            advice = "Leave it out." if cases == [""] else suggestion(name or "", cases)
            raise InputError(f"case = {shown(name)}: name one of the store's cases. {advice}")
        return name

    def trials_of(self, case: str, shard: int) -> range:
        size = self.shard_sizes[case]
        return range(shard * size, min((shard + 1) * size, self.trials))

    def shards_of(self, case: str, trials: range) -> range:
        size = self.shard_sizes[case]
        return range(trials.start // size, -(-trials.stop // size))

    @property
    def has_summary(self) -> bool:
        return all(join(case, SUMMARY) in self.metadata for case in self.shard_sizes)

    def chunks(self, case: str, name: str) -> Chunks:
        return Chunks(join(case, name), self.metadata[join(case, name)])

    def read(self, case: str, name: str, index: int) -> Array:
        """One chunk. A missing one is an error, never a fill value."""
        chunks = self.chunks(case, name)
        return chunks.decode(index, self.files.read(chunks.key(index)))

    def trial_arrays(self, case: str) -> list[str]:
        """The arrays that a shard fills before its mark in `done`, named from the case's group."""
        return self._sharded.get(case, [])

    @cached_property
    def _sharded(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for path, node in self.metadata.items():
            case, name = path.partition("/")[::2] if "cases" in self.attributes else ("", path)
            if is_sharded(path, node) and name != "done":
                names.setdefault(case, []).append(name)
        return names

    def marked(self, case: str, shard: int) -> int:
        """How many of a shard's trials are marked as done. A finished store must mark them all."""
        if not self.is_laid_out:
            return 0
        marks = self.chunks(case, "done")
        content = self.files.read(marks.key(shard))
        if content is None and not self.has_summary:
            return 0
        count = int(marks.decode(shard, content).sum())
        if self.has_summary and count < len(self.trials_of(case, shard)):
            raise DamagedData(f"{marks.key(shard)} lacks some of its trials")
        return count

    def read_shard(
        self, case: str, shard: int, names: Iterable[str], upto: int
    ) -> dict[str, Array]:
        """These variables for the shard's trials below `upto`, all of which must be stored."""
        count = upto - self.trials_of(case, shard).start
        values = {name: self.read(case, name, shard)[:count] for name in names}
        for name in outdated(values):
            raise DamagedData(f"{self.chunks(case, name).key(shard)} lacks some of its trials")
        return values


@lru_cache(maxsize=2)  # or a worker would read all the cases again for each of them
def _read_study(text: str) -> CheckedStudy:
    return check_study(json.loads(text))


def outdated(values: dict[str, Array]) -> list[str]:
    """The variables whose chunks, for all their good checksums, stop short of these trials."""

    def lacks_trials(name: str) -> bool:
        flags = values.get(_DIVERGENCE_FLAGS.get(name, ""))
        unexplained = flags is not None and not np.isfinite(values[name][~flags]).all()
        return unexplained or ends_in_padding(values[name])

    return list(filter(lacks_trials, values))


def _damage(files: Files) -> DamagedData:
    problem = f"{files.location}/{METADATA} is missing, damaged, or was written by another program"
    if find_spare(files):
        return DamagedRoot(f"{problem}. `sdde verify --repair` restores it, and keeps the trials.")
    return DamagedData(f"{problem}. Restore it from a copy, or run the study into a new store.")
