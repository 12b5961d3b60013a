"""Arrays as the specification of zarr 3 has them, coded a chunk at a time.

The order of writes thereby stays ours, and the bytes do not depend on the release of zarr.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import google_crc32c
import numcodecs
import numpy as np

from pipeline.errors import DamagedData
from sddecore.arrays import Array

CHUNK_NAME = re.compile(r"c|(?:c\.)?[0-9]+(?:\.[0-9]+)*")  # zarr's two spellings

# A chunk's place in the grid, along the leading dimensions. Along the others it is the first.
Index = int | tuple[int, ...]

# Beyond its values a chunk holds a NaN that no computation gives, so that a chunk from before an
# extension cannot pass for one with diverged trials.
_PADDING = np.uint64(0x7FF8_0000_5DDE_5DDE)
_CHECKSUM_BYTES = 4
_SHORTEST_CHUNK = 20  # Blosc's header and the checksum. Four zero bytes would pass the checksum.
_FILL_VALUES = {"f": "NaN", "b": False, "i": 0, "u": 0, "O": ""}  # by numpy's kind
_TEXT = numcodecs.VLenUTF8()

numcodecs.blosc.use_threads = False  # as zarr sets it: threads would put the blocks in any order


def describe_array(
    dimensions: Sequence[str], shape: Sequence[int], dtype: Any, long_name: str, chunk: Index | None
) -> dict[str, Any]:
    """Return an array's metadata. `chunk` has a chunk's leading lengths, and the rest are whole."""
    leading, dtype = _as_tuple(chunk or ()), np.dtype(dtype)
    is_text = dtype.kind in "OU"
    size = 1 if is_text else dtype.itemsize
    if is_text:
        to_bytes: dict[str, Any] = {"name": "vlen-utf8", "configuration": {}}
    else:
        to_bytes = {"name": "bytes"} | ({"configuration": {"endian": "little"}} if size > 1 else {})
    blosc = {"typesize": size, "cname": "lz4", "clevel": 3, "shuffle": "shuffle", "blocksize": 0}
    chunk_shape = [int(length) for length in (*leading, *shape[len(leading) :])]
    return {
        "shape": [int(length) for length in shape],
        "data_type": "string" if is_text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        # The dots make each chunk a file, where slashes would nest folders.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": _FILL_VALUES["O" if is_text else dtype.kind],
        "codecs": [to_bytes, {"name": "blosc", "configuration": blosc}, {"name": "crc32c"}],
        "attributes": {"long_name": long_name},
        **({"dimension_names": list(dimensions)} if dimensions else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def has_good_checksum(content: bytes) -> bool:
    return len(content) >= _SHORTEST_CHUNK and content.endswith(
        _checksum(content[:-_CHECKSUM_BYTES])
    )


def _checksum(compressed: bytes) -> bytes:
    return google_crc32c.value(compressed).to_bytes(_CHECKSUM_BYTES, "little")


def ends_in_padding(values: Array) -> bool:
    """Return whether these first values of a chunk reach into its padding."""
    return values.dtype == np.float64 and _PADDING in values.flat[-1:].view(np.uint64)


def _as_tuple(index: Index) -> tuple[int, ...]:
    return index if isinstance(index, tuple) else (index,)


class Chunks:
    """The chunks of one array. `rows`, `length` and `count` are along its first dimension."""

    def __init__(self, path: str, metadata: Mapping[str, Any]) -> None:
        self._path, self._fill_value = path, metadata["fill_value"]
        self._is_text = metadata["data_type"] == "string"
        self._dtype = np.dtype("O" if self._is_text else metadata["data_type"]).newbyteorder("<")
        self._prefix = ["c"] * (metadata["chunk_key_encoding"]["name"] == "default")
        blosc = metadata["codecs"][1]["configuration"]
        self._blosc = numcodecs.Blosc(blosc["cname"], blosc["clevel"], numcodecs.Blosc.SHUFFLE)
        self.shape: tuple[int, ...] = tuple(metadata["shape"])
        self.chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.grid = tuple(-(-n // k) for n, k in zip(self.shape, self.chunk_shape, strict=True))
        self.rows: int = self.chunk_shape[0] if self.shape else 1
        self.length: int = self.shape[0] if self.shape else 1
        self.count = -(-self.length // self.rows)

    def indices(self, *leading: int) -> Iterator[tuple[int, ...]]:
        """Yield the index of each chunk, or of those whose index begins so, in C order."""
        return itertools.product(*zip(leading), *map(range, self.grid[len(leading) :]))

    def key(self, index: Index) -> str:
        name = ".".join([*self._prefix, *map(str, self._position(index))])
        return f"{self._path}/{name or 0}"

    def index_of(self, name: str) -> tuple[int, ...] | None:
        """Return the index of the chunk with this file name, if the array has one."""
        if not CHUNK_NAME.fullmatch(name):
            return None
        index = self._position(tuple(int(x) for x in name.split(".") if x != "c"))
        is_ours = self.key(index) == f"{self._path}/{name}"
        return index if is_ours and all(map(int.__lt__, index, self.grid)) else None

    def region(self, index: Index) -> tuple[slice, ...]:
        """Return the part of the array that the chunk holds."""
        places = zip(self._position(index), self.chunk_shape, self.shape, strict=True)
        return tuple(slice(i * k, min((i + 1) * k, n)) for i, k, n in places)

    def _position(self, index: Index) -> tuple[int, ...]:
        return (*_as_tuple(index), *[0] * len(self.shape))[: len(self.shape)]

    def encode(self, values: Array) -> bytes:
        """Return a chunk that begins with these values, along every dimension."""
        if values.ndim != len(self.shape):
            raise ValueError(f"{self._path} has the shape {self.shape}, not {values.shape}")
        if values.shape != self.chunk_shape:
            padding = _PADDING.view(np.float64) if self._dtype == np.float64 else self._fill_value
            padded = np.full(self.chunk_shape, padding, self._dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        flat = np.asarray(values, self._dtype).ravel()
        compressed: bytes = self._blosc.encode(_TEXT.encode(flat) if self._is_text else flat)
        return compressed + _checksum(compressed)

    def check(self, index: Index, content: bytes | None) -> bytes:
        """Return the compressed values, once their checksum is seen to be right."""
        if content is None:
            raise DamagedData(f"{self.key(index)} is missing")
        if not has_good_checksum(content):
            raise DamagedData(f"{self.key(index)} is damaged: its checksum is wrong")
        return content[:-_CHECKSUM_BYTES]

    def decode(self, index: Index, content: bytes | None) -> Array:
        """Return the chunk's values, as far as the array goes."""
        compressed = self.check(index, content)
        try:
            data = self._blosc.decode(compressed)
            flat = _TEXT.decode(data) if self._is_text else np.frombuffer(data, self._dtype)
            values: Any = flat.reshape(self.chunk_shape)
        except (ValueError, RuntimeError) as error:
            raise DamagedData(f"{self.key(index)} is not a chunk of this array") from error
        held = (slice(max(x.stop - x.start, 0)) for x in self.region(index))
        return values[(*held, ...)].copy()
