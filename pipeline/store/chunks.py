"""Zarr's encoding of one chunk at a time, so that writing and its order stay in our hands."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from pipeline.errors import DamagedData
from sddecore.arrays import Array

CHUNK_NAME = re.compile(r"c(?:\.([0-9]+)(?:\.0)*)?")

# Rows beyond a chunk's trials hold a NaN that no computation gives, so that a chunk from before
# an extension cannot pass for one with diverged trials.
_PADDING = np.uint64(0x7FF8_0000_5DDE_5DDE)
_BLOSC = Blosc("lz4", 3, Blosc.SHUFFLE)
_BLOSC_HEADER_BYTES, _CHECKSUM_BYTES = 16, 4
blosc.use_threads = False  # a worker has one CPU


def describe_array(
    dimensions: Sequence[str], shape: Sequence[int], dtype: Any, long_name: str, rows: int | None
) -> dict[str, Any]:
    """An array's metadata. A chunk is `rows` of its first dimension, or all of it."""
    dtype = np.dtype(dtype)
    is_text = dtype.kind in "OU"
    serialiser: dict[str, Any] = {"name": "bytes"}
    if is_text:
        serialiser = {"name": "vlen-utf8", "configuration": {}}
    elif dtype.itemsize > 1:
        serialiser["configuration"] = {"endian": "little"}
    settings = {"cname": "lz4", "clevel": 3, "shuffle": "shuffle", "blocksize": 0}
    return {
        "shape": list(shape),
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [rows, *shape[1:]] if rows else list(shape)},
        },
        # One file for a chunk, not nested folders.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "" if is_text else {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [
            serialiser,
            {
                "name": "blosc",
                "configuration": {"typesize": 1 if is_text else dtype.itemsize, **settings},
            },
            {"name": "crc32c"},
        ],
        "attributes": {"long_name": long_name},
        **({"dimension_names": list(dimensions)} if dimensions else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def ends_in_padding(values: Array) -> bool:
    return values.dtype == np.float64 and _PADDING in values.ravel()[-1:].view(np.uint64)


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(_CHECKSUM_BYTES, "little")


class Chunks:
    """The chunks of one array, numbered along its first dimension."""

    def __init__(self, path: str, metadata: Mapping[str, Any]) -> None:
        self._path, self._shape = path, metadata["shape"]
        self._chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        name = metadata["data_type"]
        self._dtype = np.dtype(object if name == "string" else name).newbyteorder("<")
        self.rows: int = self._chunk_shape[0] if self._shape else 1
        self.length: int = self._shape[0] if self._shape else 1
        self.count = -(-self.length // self.rows)

    def key(self, index: int) -> str:
        position = [index, *[0] * len(self._shape)][: len(self._shape)]
        return ".".join([f"{self._path}/c", *map(str, position)])

    def encode(self, values: Array) -> bytes:
        """A chunk that begins with these values."""
        flat = np.ascontiguousarray(values, self._dtype).ravel()
        if lacking := math.prod(self._chunk_shape) - flat.size:
            padding = _PADDING.view(np.float64) if self._dtype == np.float64 else 0
            flat = np.concatenate([flat, np.full(lacking, padding, self._dtype)])
        raw = VLenUTF8().encode(flat) if self._dtype.kind == "O" else flat
        compressed = bytes(_BLOSC.encode(raw))
        return compressed + _checksum(compressed)

    def check(self, index: int, content: bytes | None) -> bytes:
        """The compressed values, once their checksum is seen to be right."""
        if content is None:
            raise DamagedData(f"{self.key(index)} is missing")
        compressed, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if len(compressed) < _BLOSC_HEADER_BYTES or _checksum(compressed) != checksum:
            raise DamagedData(f"{self.key(index)} is damaged: its checksum is wrong")
        return compressed

    def decode(self, index: int, content: bytes | None) -> Array:
        """The chunk's values, as far as the array goes."""
        compressed = self.check(index, content)
        try:
            raw = _BLOSC.decode(compressed)
            if self._dtype.kind == "O":
                flat = VLenUTF8().decode(raw)
            else:
                flat = np.frombuffer(raw, self._dtype).copy()
            values = flat.reshape(self._chunk_shape)
        except (ValueError, RuntimeError) as error:
            raise DamagedData(f"{self.key(index)} is not a chunk of this array") from error
        return values[: self.length - index * self.rows] if self._shape else values
