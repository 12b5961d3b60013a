"""Zarr's metadata and codecs, a chunk at a time, so that the order of writes stays ours."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from zarr.buffer.cpu import buffer_prototype
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, VLenUTF8Codec
from zarr.core.array_spec import ArrayConfig, ArraySpec
from zarr.core.metadata import ArrayV3Metadata
from zarr.dtype import parse_dtype

from pipeline.errors import DamagedData
from sddecore.arrays import Array

CHUNK_NAME = re.compile(r"c|(?:c\.)?[0-9]+(?:\.[0-9]+)*")  # zarr's two spellings

# A chunk's place in the grid, along the leading dimensions. Along the others it is the first.
Index = int | tuple[int, ...]

# Beyond its values a chunk holds a NaN that no computation gives, so that a chunk from before an
# extension cannot pass for one with diverged trials.
_PADDING = np.uint64(0x7FF8_0000_5DDE_5DDE)
_SHORTEST_CHUNK = 20  # Blosc's header and the checksum. Four zero bytes would pass the checksum.


def describe_array(
    dimensions: Sequence[str], shape: Sequence[int], dtype: Any, long_name: str, chunk: Index | None
) -> dict[str, Any]:
    """An array's metadata. `chunk` has a chunk's leading lengths, and the rest are whole."""
    leading, dtype = _as_tuple(chunk or ()), np.dtype(dtype)
    is_text = dtype.kind in "OU"
    data_type = parse_dtype("string" if is_text else dtype, zarr_format=3)
    chunk_shape = [*leading, *shape[len(leading) :]]
    metadata = ArrayV3Metadata(
        shape=shape,
        data_type=data_type,
        chunk_grid={"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        chunk_key_encoding={"name": "default", "separator": "."},  # files, not nested folders
        fill_value=np.nan if dtype.kind == "f" else data_type.default_scalar(),
        codecs=[
            VLenUTF8Codec() if is_text else BytesCodec(endian="little"),
            BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),
            Crc32cCodec(),
        ],
        attributes={"long_name": long_name},
        dimension_names=dimensions or None,
    )
    return json.loads(json.dumps(metadata.to_dict()))  # as it is read back: lists, not tuples


def ends_in_padding(values: Array) -> bool:
    """Whether these values, from the start of a chunk, go past its own along any dimension."""
    return values.dtype == np.float64 and _PADDING in values.flat[-1:].view(np.uint64)


def _as_tuple(index: Index) -> tuple[int, ...]:
    return index if isinstance(index, tuple) else (index,)


@lru_cache(maxsize=256)  # parsing costs more than coding a small chunk, and every shard would do it
def _parsed(metadata: str) -> tuple[ArrayV3Metadata, ArraySpec]:
    document = json.loads(metadata)
    array, config = ArrayV3Metadata.from_dict(document), ArrayConfig.from_dict({"order": "C"})
    chunk_shape = document["chunk_grid"]["configuration"]["chunk_shape"]
    return array, ArraySpec(chunk_shape, array.dtype, array.fill_value, config, buffer_prototype)


class Chunks:
    """The chunks of one array. `rows`, `length` and `count` are along its first dimension."""

    def __init__(self, path: str, metadata: Mapping[str, Any]) -> None:
        self._path, (self._array, self._spec) = path, _parsed(json.dumps(metadata))
        # They are called as SupportsSyncCodec: zarr's event loop may be waiting for this thread.
        self._codecs: tuple[Any, ...] = self._array.codecs
        self.shape, self.chunk_shape = self._array.shape, self._spec.shape
        self.grid = tuple(-(-n // k) for n, k in zip(self.shape, self.chunk_shape, strict=True))
        self.rows: int = self.chunk_shape[0] if self.shape else 1
        self.length: int = self.shape[0] if self.shape else 1
        self.count = -(-self.length // self.rows)

    def indices(self, *leading: int) -> Iterator[tuple[int, ...]]:
        """All the chunks, or those whose index begins so, in C order."""
        return itertools.product(*zip(leading), *map(range, self.grid[len(leading) :]))

    def key(self, index: Index) -> str:
        return f"{self._path}/{self._array.encode_chunk_key(self._position(index))}"

    def index_of(self, name: str) -> tuple[int, ...] | None:
        """The chunk with this file name, if the array has one."""
        if not CHUNK_NAME.fullmatch(name):
            return None
        index = self._position(tuple(int(x) for x in name.split(".") if x != "c"))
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
        dtype = self._spec.dtype.to_native_dtype()
        if values.shape != self.chunk_shape:
            padding = _PADDING.view(np.float64) if dtype == np.float64 else self._spec.fill_value
            padded = np.full(self.chunk_shape, padding, dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        data: Any = buffer_prototype.nd_buffer.from_numpy_array(np.asarray(values, dtype, "C"))
        for codec in self._codecs:
            data = codec._encode_sync(data, self._spec)
        return data.to_bytes()

    def check(self, index: Index, content: bytes | None) -> Any:
        """The compressed values, once their checksum is seen to be right."""
        if content is None:
            raise DamagedData(f"{self.key(index)} is missing")
        if len(content) >= _SHORTEST_CHUNK:
            with contextlib.suppress(ValueError):
                data = buffer_prototype.buffer.from_bytes(content)
                return self._codecs[-1]._decode_sync(data, self._spec)
        raise DamagedData(f"{self.key(index)} is damaged: its checksum is wrong")

    def decode(self, index: Index, content: bytes | None) -> Array:
        """The chunk's values, as far as the array goes."""
        data = self.check(index, content)
        try:
            for codec in reversed(self._codecs[:-1]):
                data = codec._decode_sync(data, self._spec)
        except (ValueError, RuntimeError) as error:
            raise DamagedData(f"{self.key(index)} is not a chunk of this array") from error
        held = (slice(max(x.stop - x.start, 0)) for x in self.region(index))
        return data.as_numpy_array()[(*held, ...)].copy()
