"""Zarr's encoding of one chunk at a time, so that writing and its order stay in our hands."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from pipeline.errors import DamagedData
from sddecore.arrays import Array

METADATA = "zarr.json"
_WRITE_EVERY_CHUNK: Any = {"write_empty_chunks": True}  # so that a missing chunk is always a fault


def describe_array(
    dimensions: Sequence[str], shape: Sequence[int], dtype: Any, long_name: str, rows: int | None
) -> dict[str, Any]:
    """An array's metadata. A chunk is `rows` of its first dimension, or all of it."""
    kind = np.dtype(dtype).kind
    contents: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(contents),
        shape=tuple(shape),
        chunks=(rows, *shape[1:]) if rows else tuple(shape),
        dtype=str if kind == "O" else dtype,
        fill_value=math.nan if kind == "f" else None,
        compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # one file, not nested folders
        dimension_names=dimensions,
        attributes={"long_name": long_name},
    )
    return dict(json.loads(contents[METADATA].to_bytes()))


class Chunks:
    """The chunks of one array, numbered along its first dimension."""

    def __init__(self, path: str, metadata: Mapping[str, Any]) -> None:
        self._path, self._shape = path, metadata["shape"]
        self._chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        self._one_chunk = json.dumps({**metadata, "shape": self._chunk_shape}).encode()
        self.rows: int = self._chunk_shape[0] if self._shape else 1
        self.length: int = self._shape[0] if self._shape else 1
        self.count = -(-self.length // self.rows)

    def _name(self, index: int) -> str:
        return ".".join(["c", *map(str, [index, *[0] * len(self._shape)][: len(self._shape)])])

    def key(self, index: int) -> str:
        return f"{self._path}/{self._name(index)}"

    def _array(self, contents: dict[str, Any]) -> Any:
        contents[METADATA] = Buffer.from_bytes(self._one_chunk)
        return zarr.open_array(MemoryStore(contents), zarr_format=3).with_config(_WRITE_EVERY_CHUNK)

    def encode(self, values: Array) -> bytes:
        """A chunk that begins with these values."""
        contents: dict[str, Any] = {}
        self._array(contents)[slice(len(values)) if self._shape else ()] = values
        return bytes(contents[self._name(0)].to_bytes())

    def decode(self, index: int, content: bytes | None) -> Array:
        """The chunk's values, as far as the array goes."""
        if content is None:
            raise DamagedData(f"{self.key(index)} is missing")
        array = self._array({self._name(0): Buffer.from_bytes(content)})
        try:
            values = np.asarray(array[...])
        except (ValueError, RuntimeError) as error:
            raise DamagedData(f"{self.key(index)} is damaged: its checksum is wrong") from error
        return values[: self.length - index * self.rows] if self._shape else values
