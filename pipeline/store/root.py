"""Finds a store and reads its root document, which says whether this release may use it."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

from pipeline.errors import DamagedData, RunError
from pipeline.planning.sharding import Sharding
from pipeline.store.bucket import BucketFiles, S3Files
from pipeline.store.disk import DiskFiles
from pipeline.store.documents import FORMAT, METADATA, find_spare, join, read_root, shardings_in
from pipeline.store.files import Files
from pipeline.store.layout import SUMMARY
from pipeline.study.estimates import is_level
from pipeline.versions import FORMAT_VERSION
from sddecore.arrays import Array
from sddecore.engine import STREAM
from sddecore.errors import InputError, shown, suggestion


class DamagedRoot(DamagedData):
    """The root document is lost, but its spare can restore it."""


class ReplacedStore(RunError):
    """An --overwrite, or a later end_time, put another study where this one was."""

    @classmethod
    def at(cls, location: str) -> Self:
        return cls(
            f"{location} was replaced by another store while it was in use, as --overwrite or a "
            "later end_time does. This run has left that store as it is. Give each study its own "
            "--out."
        )


class ShardsMerged(ReplacedStore):
    """Another run has merged the store's shards."""

    @classmethod
    def at(cls, location: str) -> Self:
        return cls(f"another run has grown {location} and merged its shards. Open it again.")


def files_at(location: str | os.PathLike[str]) -> Files:
    """Return the files at a location, whether that is a folder or a bucket."""
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"store = {shown(location)}: give a folder, such as out.zarr.")
    if text.lower().startswith(("s3://", "gs://", "az://")):
        return S3Files(text) if text.lower().startswith("s3") else BucketFiles(text)
    # A Path turns s3://bucket into s3:/bucket, which must not become a local folder.
    if re.match(r"(s3|gs|az):/|[\w+:]+://", text, re.IGNORECASE):
        raise InputError(
            f"store = {shown(text)}: give a folder, or s3://BUCKET/NAME as a string (or gs://, az://)."
        )
    return DiskFiles(Path(os.path.expanduser(text)))  # noqa: PTH111 (Path's fails on ~name.zarr)


class RootDocument:
    """A store's root as it was read: its attributes, and the metadata of all that it lists."""

    def __init__(self, files: Files, content: bytes, only: str = "") -> None:
        """Parse the root. With `only`, it is that case's document, and shows no other case."""
        root = read_root(content)
        assert root is not None
        self.files, self.content, self.only = files, content, only
        self.metadata, self.is_intact = root
        self.attributes: dict[str, Any] = self.metadata[""]["attributes"]
        if only:
            self.metadata = {join(only, path): node for path, node in self.metadata.items()}
        self.arrays_at_hand: Mapping[str, Array] = {}  # the model's, which then need no reading

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.files, self.content, self.only)

    @classmethod
    def if_ours(cls, files: Files) -> Self | None:
        """Return the store if this package made it, in any format, and even if not intact."""
        content = files.read(METADATA)
        if not read_root(content) and (FORMAT.encode() in (content or b"") or find_spare(files)):
            content = files.read(METADATA)  # another run may have just made the store
            if not read_root(content):
                raise _damage(files)
        return cls(files, content) if content and read_root(content) else None

    @classmethod
    def of(cls, location: str | os.PathLike[str] | Files) -> Self:
        """Return the sound store at a location, or raise an error that says what is there."""
        files = location if isinstance(location, Files) else files_at(location)
        snapshot = cls.if_ours(files)
        if snapshot is None or snapshot.is_being_replaced:
            raise InputError(
                f"there is no store at {files.location}. Give the --out of an `sdde run`."
            )
        snapshot.check_format()
        snapshot.check_intact()
        return snapshot

    @classmethod
    def of_case(cls, files: Files, case: str) -> Self | None:
        """Return a store from a case's own document, if that is sound. It is always small."""
        content = files.read(join(case, METADATA)) if case else None
        root = read_root(content)
        return cls(files, content, case) if content and root and root.is_intact else None

    def reread(self) -> Self:
        """Return the store as it is now."""
        now = self.of(self.files)
        now.arrays_at_hand = self.arrays_at_hand
        return now

    def reread_same(self) -> Self:
        """Return the store as it is now, or raise ReplacedStore if it has other trials."""
        now = self.if_ours(self.files)
        if now is None or now.is_being_replaced:
            raise ReplacedStore.at(self.files.location)
        now.check_intact()
        now.check_same_store(self)
        now.arrays_at_hand = self.arrays_at_hand
        return now

    @contextmanager
    def explaining_replacement(self) -> Iterator[None]:
        """Raise ReplacedStore for any failure, if another run has meanwhile replaced the store.

        A store that is being overwritten looks damaged, and advice to repair it would mislead.
        """
        try:
            yield
        except (InputError, RunError):
            try:
                self.reread_same()
            except ReplacedStore as replaced:
                raise replaced from None
            except (InputError, RunError):
                pass
            raise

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
        """Refuse to compute trials for a store that was drawn from another random stream."""
        if not self.has_our_stream:
            raise InputError(
                f"{self.files.location} was drawn from the random stream "
                f"{shown(self.attributes['random_stream'])}, but this release draws from "
                f"{STREAM!r}. {advice}"
            )

    def check_whole_store(self) -> None:
        """Refuse to write to a case alone, which would make its root's listing wrong."""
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
        """Return whether the arrays exist. At first, the root only claims the folder."""
        return len(self.metadata) > 1

    def identity(self, case: str = "") -> tuple[Any, ...]:
        """Return what two stores share if they have the same trials, or those of this case."""
        attributes = self.metadata.get(case, {}).get("attributes", {})
        named = map(attributes.get, ("format_version", "fingerprint", "random_stream"))
        return *named, _digest_as_written(attributes.get("study", "{}"))

    def check_same_store(self, earlier: RootDocument, case: str = "") -> None:
        """Raise ReplacedStore unless a chunk of the earlier store is right for this one."""
        if self.identity(case) != earlier.identity(case):
            raise ReplacedStore.at(self.files.location)
        if any(
            self.shardings[x] != earlier.shardings[x] for x in ([case] if case else self.shardings)
        ):
            raise ShardsMerged.at(self.files.location)

    def is_current(self) -> bool:
        return self.files.read(join(self.only, METADATA)) == self.content

    @property
    def trials(self) -> int:
        return int(self.attributes["trials"])

    @property
    def is_estimate(self) -> bool:
        """Return whether the store has levels, which are stores below it, in place of shards."""
        return self.version != 1 and "levels" in self.attributes

    @property
    def is_level(self) -> bool:
        """Return whether this is one level of an estimate, which never gets a summary."""
        return is_level(json.loads(self.attributes.get("study", "{}")))

    def check_not_a_level(self) -> None:
        if self.is_level:
            raise InputError(
                f"{self.files.location} is only one level of an estimate. Give the whole store."
            )

    @property
    def cases(self) -> list[str]:
        return [self.only] if self.only else list(self.attributes.get("cases", [""]))

    @cached_property
    def shardings(self) -> dict[str, Sharding]:
        """Return the sharding of each case, in the study's order."""
        found = {} if self.is_estimate else shardings_in(self.attributes)
        return {self.only: found[""]} if self.only else found

    @property
    def shard_sizes(self) -> dict[str, int]:
        return {case: sharding.size for case, sharding in self.shardings.items()}

    def case_named(self, name: str | None) -> str:
        """Return the case that a user means. A store with a single one needs no name."""
        cases = self.cases
        if name is None and len(cases) == 1:
            return cases[0]
        if name is None or name not in cases:
            advice = "Leave it out." if cases == [""] else suggestion(name or "", cases)
            raise InputError(f"case = {shown(name)}: name one of the store's cases. {advice}")
        return name

    def split(self, path: str) -> tuple[str, str]:
        """Return the case that holds a node, and the node's path from there."""
        case, _, name = path.partition("/")
        return ("", path) if "" in self.cases else (case, name)

    @property
    def has_summary(self) -> bool:
        return all(join(case, SUMMARY) in self.metadata for case in self.cases)


@lru_cache(maxsize=32)
def _digest_as_written(study: str) -> str:
    """Return a digest that, unlike a fingerprint, follows the order of payoffs and events."""
    table = {k: x for k, x in json.loads(study).items() if k not in ("trials", "estimate")}
    return hashlib.sha256(json.dumps(table).encode()).hexdigest()


def _damage(files: Files) -> DamagedData:
    problem = f"{files.location}/{METADATA} is missing, damaged, or was written by another program"
    if find_spare(files):
        return DamagedRoot(f"{problem}. `sdde verify --repair` restores it, and keeps the trials.")
    return DamagedData(f"{problem}. Restore it from a copy, or run the study into a new store.")
