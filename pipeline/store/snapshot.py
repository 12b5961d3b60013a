"""A store as its root document describes it at one moment, and reading from it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.errors import DamagedData
from pipeline.store.chunks import METADATA, Chunks
from pipeline.store.files import Files, files_at
from pipeline.store.layout import FORMAT, FORMAT_VERSION, SUMMARY, Metadata, join
from pipeline.study import CheckedStudy, check_study
from sddecore.arrays import Array
from sddecore.errors import InputError, shown, suggestion


class Snapshot:
    def __init__(self, files: Files, root: Metadata) -> None:
        self.files = files
        below = (root.pop("consolidated_metadata", None) or {}).get("metadata", {})
        self.metadata: dict[str, Metadata] = {"": root, **below}
        self.attributes: dict[str, Any] = root["attributes"]

    @classmethod
    def if_ours(cls, files: Files) -> Snapshot | None:
        """A store that this package made, in any format version."""
        content = files.read(METADATA)
        try:
            root = json.loads(content or b"")
            is_ours = root["attributes"]["format"] == FORMAT
        except (ValueError, LookupError, TypeError):
            if content and FORMAT.encode() in content:
                raise DamagedData(
                    f"{files.location}/{METADATA} is damaged. Restore it from a copy, or run the "
                    "study into a new store."
                ) from None
            return None
        return cls(files, root) if is_ours else None

    @classmethod
    def of(cls, location: str | os.PathLike[str] | Files) -> Snapshot:
        files = location if isinstance(location, Files) else files_at(location)
        try:
            snapshot = cls.if_ours(files)
        except OSError as error:
            raise InputError(f"cannot read {files.location}: {error}. Check the path.") from None
        if snapshot is None or "replacing" in snapshot.attributes:
            raise InputError(
                f"there is no store at {files.location}. Give the --out of an `sdde run`."
            )
        snapshot.check_format()
        return snapshot

    def check_format(self) -> None:
        version = self.attributes.get("format_version")
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.files.location} has format_version {shown(version)}, and this release "
                f"knows only {FORMAT_VERSION}. Upgrade sdde-pipeline."
            )

    @cached_property
    def study(self) -> CheckedStudy:
        return check_study(json.loads(self.attributes["study"]))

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

    def done_counts(self, case: str, shards: Iterable[int]) -> Iterator[int]:
        """How many trials of each shard are stored. A damaged mark counts as no mark."""
        if join(case, "done") not in self.metadata:  # the store's creation was cut short
            yield from (0 for _ in shards)
            return
        chunks, whole = self.chunks(case, "done"), None
        for shard in shards:
            content = self.files.read(chunks.key(shard))
            if whole is not None and content == whole:  # full marks are all the same bytes
                yield len(self.trials_of(case, shard))
                continue
            try:
                count = int(chunks.decode(shard, content).sum())
            except DamagedData:
                count = 0
            whole = content if count == chunks.rows else whole
            yield count

    def read_shard(
        self, case: str, shard: int, names: Iterable[str], upto: int
    ) -> dict[str, Array]:
        """These variables for the shard's trials below `upto`, all of which must be stored."""
        count = upto - self.trials_of(case, shard).start
        values = {name: self.read(case, name, shard)[:count] for name in names}
        # A chunk from before the store was extended has a good checksum, and NaN for new trials.
        for name, flag in (("state", "trial_diverged"), ("reference", "reference_diverged")):
            if name in values and not np.isfinite(values[name][~values[flag]]).all():
                raise DamagedData(f"{self.chunks(case, name).key(shard)} lacks some of its trials")
        return values
