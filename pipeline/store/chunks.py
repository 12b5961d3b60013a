"""Zarr's encoding of one chunk at a time, so that writing and its order stay in our hands."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8, blosc

from pipeline.errors import DamagedData
from sddecore.arrays import Array

CHUNK_NAME = re.compile(r"c(?:\.([0-9]+)(?:\.[0-9]+)*)?")

# A chunk's place in the grid, along the leading dimensions. Along the others it is the first.
Index = int | tuple[int, ...]

# Beyond its values a chunk holds a NaN that no computation gives, so that a chunk from before an
# extension cannot pass for one with diverged trials.
_PADDING = np.uint64(0x7FF8_0000_5DDE_5DDE)
_BLOSC = Blosc("lz4", 3, Blosc.SHUFFLE)
_BLOSC_HEADER_BYTES, _CHECKSUM_BYTES = 16, 4
blosc.use_threads = False  # a worker has one CPU


def describe_array(
    dimensions: Sequence[str], shape: Sequence[int], dtype: Any, long_name: str, chunk: Index | None
) -> dict[str, Any]:
    """An array's metadata. `chunk` has a chunk's leading lengths, and the rest are whole."""
    leading = _as_tuple(chunk or ())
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
            "configuration": {"chunk_shape": [*leading, *shape[len(leading) :]]},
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
    """Whether these values, from the start of a chunk, go past its own along any dimension."""
    return values.dtype == np.float64 and _PADDING in values.flat[-1:].view(np.uint64)


def _as_tuple(index: Index) -> tuple[int, ...]:
    return index if isinstance(index, tuple) else (index,)


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(_CHECKSUM_BYTES, "little")


class Chunks:
    """The chunks of one array. `rows`, `length` and `count` are along its first dimension."""

    def __init__(self, path: str, metadata: Mapping[str, Any]) -> None:
        self._path, self.shape = path, tuple(metadata["shape"])
        self.chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.grid = tuple(-(-n // k) for n, k in zip(self.shape, self.chunk_shape, strict=True))
        name = metadata["data_type"]
        self._dtype = np.dtype(object if name == "string" else name).newbyteorder("<")
        self.rows: int = self.chunk_shape[0] if self.shape else 1
        self.length: int = self.shape[0] if self.shape else 1
        self.count = -(-self.length // self.rows)

    def indices(self, *leading: int) -> Iterator[tuple[int, ...]]:
        """All the chunks, or those whose index begins so, in C order."""
        return itertools.product(*zip(leading), *map(range, self.grid[len(leading) :]))

    def key(self, index: Index) -> str:
        return ".".join([f"{self._path}/c", *map(str, self._position(index))])

    def index_of(self, name: str) -> tuple[int, ...] | None:
        """The chunk with this file name, if the array has one."""
        if not CHUNK_NAME.fullmatch(name):
            return None
        index = tuple(map(int, name.split(".")[1:]))
        is_ours = self.key(index) == f"{self._path}/{name}"
        return index if is_ours and all(map(int.__lt__, index, self.grid)) else None

    def region(self, index: Index) -> tuple[slice, ...]:
        """The part of the array that the chunk holds."""
        places = zip(self._position(index), self.chunk_shape, self.shape, strict=True)
        return tuple(slice(i * k, min((i + 1) * k, n)) for i, k, n in places)

    def _position(self, index: Index) -> tuple[int, ...]:
        return (*_as_tuple(index), *[0] * len(self.shape))[: len(self.shape)]

    def encode(self, values: Array) -> bytes:
        """A chunk that begins with these values, along every dimension."""
        if values.ndim != len(self.shape):
            raise ValueError(f"{self._path} has the shape {self.shape}, not {values.shape}")
        if values.shape != self.chunk_shape:
            padding = _PADDING.view(np.float64) if self._dtype == np.float64 else 0
            padded = np.full(self.chunk_shape, padding, self._dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        flat = np.ascontiguousarray(values, self._dtype).ravel()
        raw = VLenUTF8().encode(flat) if self._dtype.kind == "O" else flat
        compressed = bytes(_BLOSC.encode(raw))
        return compressed + _checksum(compressed)

    def check(self, index: Index, content: bytes | None) -> bytes:
        """The compressed values, once their checksum is seen to be right."""
        if content is None:
            raise DamagedData(f"{self.key(index)} is missing")
        compressed, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if len(compressed) < _BLOSC_HEADER_BYTES or _checksum(compressed) != checksum:
            raise DamagedData(f"{self.key(index)} is damaged: its checksum is wrong")
        return compressed

    def decode(self, index: Index, content: bytes | None) -> Array:
        """The chunk's values, as far as the array goes."""
        compressed = self.check(index, content)
        try:
            raw = _BLOSC.decode(compressed)
            if self._dtype.kind == "O":
                flat = VLenUTF8().decode(raw)
            else:
                flat = np.frombuffer(raw, self._dtype).copy()
            values = flat.reshape(self.chunk_shape)
        except (ValueError, RuntimeError) as error:
            raise DamagedData(f"{self.key(index)} is not a chunk of this array") from error
        return values[(*(slice(max(x.stop - x.start, 0)) for x in self.region(index)), ...)]
