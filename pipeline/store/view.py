"""A snapshot as a read-only zarr store that never gives a fill value for lost data."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from pipeline.errors import DamagedData, RunError
from pipeline.store.chunks import Chunks
from pipeline.store.documents import METADATA, documents, join
from pipeline.store.inspection import REPAIR_ADVICE
from pipeline.store.layout import SUMMARY, Nodes, is_sharded
from pipeline.store.snapshot import Snapshot


class ZarrView(Store):
    """The zarr store through which xarray reads a snapshot."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Snapshot, summaries: Nodes | None) -> None:
        """Show the store, with `summaries` in place of any that it holds."""
        super().__init__(read_only=True)
        self._store = store
        # A store whose creation was cut short is shown as it will be, with nothing done.
        self._unstored = Nodes()
        if not store.is_laid_out and not store.is_estimate:
            with suppress(DamagedData):  # it was cut short before the model's arrays were written
                self._unstored = store.nodes(store.trials)
        self._metadata = store.metadata | self._unstored.metadata
        self._held: dict[str, bytes | None] = {}
        if summaries:
            self._metadata |= summaries.metadata
            self._held |= summaries.chunks()
        else:  # read now, since a later extension deletes them; but not those in many chunks
            paths = (x for x, node in store.metadata.items() if node["node_type"] == "array")
            arrays = (store.chunks("", x) for x in paths if _is_in_summary(store, x))
            keys = [chunks.key(0) for chunks in arrays if math.prod(chunks.grid) == 1]
            self._held |= zip(keys, store.files.read_many(keys), strict=True)
        self._documents = {join(k, METADATA): x for k, x in documents(self._metadata).items()}

    def __eq__(self, other: object) -> bool:
        return self is other

    def __str__(self) -> str:
        return self._store.files.location

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None:
            raise ValueError("a chunk with a checksum is read whole")
        content = self._documents.get(key) or await asyncio.to_thread(self._chunk, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _chunk(self, key: str) -> bytes | None:
        path, _, name = key.rpartition("/")
        store, node = self._store, self._metadata.get(path)
        if node is None or node["node_type"] != "array":
            return None
        if (index := (chunks := Chunks(path, node)).index_of(name)) is None:
            return None
        if path in self._unstored.metadata:
            return None if is_sharded(path, node) else self._unstored.chunk(path, index)
        try:
            content = self._held[key] if key in self._held else self._read(key)
            if content is None and is_sharded(path, node):
                case, name = store.split(path)
                if not store.marked(case, store.shard_at(case, name, index)):
                    return None
                content = self._read(key)  # a worker may have stored it just now
            chunks.check(index, content)
        except DamagedData as damage:
            raise DamagedData(f"{store.files.location}: {damage}. {REPAIR_ADVICE}") from None
        return content

    def _read(self, key: str) -> bytes | None:
        content = self._store.files.read(key)
        if not self._store.is_current():
            now = self._store.reread()
            now.check_same_store(self._store)
            is_same_summary = now.has_summary and now.trials == self._store.trials
            if _is_in_summary(now, key) and not is_same_summary:
                raise RunError(f"another run has taken down the summary of {self}. Open it again.")
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._documents or await asyncio.to_thread(self._chunk, key) is not None

    async def set(self, key: str, value: Any) -> None:
        raise ValueError(f"{self} is open only for reading")

    async def delete(self, key: str) -> None:
        raise ValueError(f"{self} is open only for reading")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield only the documents, which is all that finding the nodes takes."""
        for key in self._documents:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in {
            key[len(folder) :].partition("/")[0] async for key in self.list_prefix(folder)
        }:
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _is_in_summary(store: Snapshot, path: str) -> bool:
    return store.split(path)[1].startswith(f"{SUMMARY}/")
