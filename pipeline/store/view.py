"""A snapshot as a read-only zarr store that never gives a fill value for lost data."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from pipeline.errors import DamagedData
from pipeline.store.chunks import CHUNK_NAME, Chunks
from pipeline.store.documents import METADATA, documents, join
from pipeline.store.inspection import REPAIR_ADVICE
from pipeline.store.layout import SUMMARY, Nodes, is_sharded
from pipeline.store.snapshot import Snapshot


class View(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Snapshot, summaries: Nodes | None) -> None:
        """`summaries` stand in for any that the store holds."""
        super().__init__(read_only=True)
        self._store = store
        # A store whose creation was cut short is shown as it will be, with nothing done.
        self._unstored = Nodes() if store.is_laid_out else store.nodes(store.trials)
        self._metadata = store.metadata | self._unstored.metadata
        self._held: dict[str, bytes | None] = {}
        if summaries:
            self._metadata |= summaries.metadata
            self._held |= summaries.chunks()
        else:  # read now, since a later extension deletes them
            groups = {join(case, SUMMARY) for case in store.shard_sizes}
            paths = (path for path in store.metadata if path.rpartition("/")[0] in groups)
            keys = [store.chunks("", path).key(0) for path in paths]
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
        if not (match := CHUNK_NAME.fullmatch(name)) or path not in self._metadata:
            return None
        store, node, index = self._store, self._metadata[path], int(match[1] or 0)
        if path in self._unstored.metadata:
            return None if is_sharded(path, node) else self._unstored.chunk(path, index)
        try:
            content = self._held[key] if key in self._held else self._read(key)
            if content is None and is_sharded(path, node):
                case = path.partition("/")[0] if "cases" in store.attributes else ""
                if not store.marked(case, index):
                    return None
                content = self._read(key)  # a worker may have stored it just now
            Chunks(path, node).check(index, content)
        except DamagedData as damage:
            raise DamagedData(f"{store.files.location}: {damage}. {REPAIR_ADVICE}") from None
        return content

    def _read(self, key: str) -> bytes | None:
        content = self._store.files.read(key)
        if not self._store.is_current():
            Snapshot.of(self._store.files).check_same_store(self._store)
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._documents or await asyncio.to_thread(self._chunk, key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Only the documents, which is what finding the nodes takes."""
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
