"""Reads one array from a MATLAB file with scipy, after checking how much it would unpack."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from sddecore.errors import InputError, shown
from sddecore.reading.data_files import DataFile, chosen_array
from sddecore.reading.streams import BLOCK_BYTES, damaged, too_large

_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX, _COMPRESSED = 14, 15  # types of element
_SPARSE, _OBJECT = 5, 17  # classes of matrix
_OF_VERSION_4 = {10 * precision + kind for precision in range(6) for kind in range(3)}


def is_matlab(start: bytes, file: DataFile) -> bool:
    """Return whether a file is in one of MATLAB's binary formats. Some .mat files are text."""
    is_version_4 = int.from_bytes(start[:4], "little") in _OF_VERSION_4 and any(start[16:20])
    is_later = start[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")
    return is_later or (is_version_4 and file.path.suffix.lower() == ".mat")


def read_matlab(file: DataFile) -> Any:
    """Return the variable that `file` names, or its only one. A field is named as in `data.SC`."""
    try:
        with file.path.open("rb") as source, warnings.catch_warnings(action="ignore"):
            return _read(file, source)
    except InputError:
        raise
    except Exception as error:  # scipy raises errors of many kinds for a damaged file
        raise damaged("the MATLAB file", error) from None


def _read(file: DataFile, source: IO[bytes]) -> Any:
    import scipy.io  # slow to import, and seldom needed

    version, _ = scipy.io.matlab.matfile_version(source)
    if version == 2:
        raise InputError(
            "this is a MATLAB file of version 7.3, which is not supported. Load it in MATLAB, and "
            "save it again with save(name, '-v7')."
        )
    name, *fields = file.array.split(".") if file.array else [None]
    if version == 1:
        source.seek(0)
        header = source.read(_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        places = _variables(source, order)
        name = chosen_array(places, name)
        source = _checked_variable(file, header, _blocks(source, places[name], order), order)
    else:  # version 4 has no compression
        listed = {x[0]: x for x in scipy.io.whosmat(source)}
        name, shape, kind = listed[chosen_array(listed, name)]
        if kind != "sparse" and math.prod(shape) > file.most_numbers:
            raise file.too_many()
    value = scipy.io.loadmat(source, variable_names=[name])[name]
    while value.dtype.names and value.size == 1:  # a struct
        asked = f"{name}.{fields.pop(0)}" if fields else None
        name = chosen_array([f"{name}.{field}" for field in value.dtype.names], asked)
        value = value[name.rpartition(".")[2]].item()
    if fields:
        raise InputError(
            f"{name} is no struct, so it has no field {shown(fields[0])}. Name {name}."
        )
    if hasattr(value, "check_format"):  # sparse, and its indices have not been looked at
        value.check_format()
    elif value.dtype == object:  # a cell array, in which each entry is an array of its own
        entries = [x.item() if np.size(x) == 1 else None for x in value.flat]
        value = np.array(entries, object).reshape(value.shape)
    return value


def _variables(source: IO[bytes], order: str) -> dict[str, int]:
    """Return where each variable begins. scipy's own list can unpack 100 MB to find one name."""
    places, place = {}, _HEADER_BYTES
    while source.seek(place) and (tag := source.read(_TAG_BYTES)):
        start = memoryview(next(_blocks(source, place, order)))[_TAG_BYTES:]
        (_, flags), *parts = islice(_elements(start, order), 3)
        if name := bytes(parts[_class_of(flags, order) != _OBJECT][1]).decode("latin-1"):
            places[name] = place
        place += _TAG_BYTES + struct.unpack(f"{order}II", tag)[1]
    return places


def _blocks(source: IO[bytes], place: int, order: str) -> Iterator[bytes]:
    """Yield the element that begins at this place, unpacked and with its tag, in blocks."""
    source.seek(place)
    kind, size = struct.unpack(f"{order}II", source.read(_TAG_BYTES))
    if kind != _COMPRESSED:
        source.seek(place)
        size += _TAG_BYTES
    inflater = zlib.decompressobj()
    for done in range(0, size, BLOCK_BYTES):
        stored = source.read(min(BLOCK_BYTES, size - done))
        if kind != _COMPRESSED:
            yield stored
        while kind == _COMPRESSED and (block := inflater.decompress(stored, BLOCK_BYTES)):
            stored = inflater.unconsumed_tail
            yield block
    if kind == _COMPRESSED and not inflater.eof:
        raise ValueError("a variable ends before its checksum")


def _checked_variable(
    file: DataFile, header: bytes, blocks: Iterator[bytes], order: str
) -> IO[bytes]:
    """Return a file that holds only one variable, if that is within the limits."""
    first = next(blocks)
    _, declared = struct.unpack_from(f"{order}II", first)
    if declared > file.most_mebibytes * 2**20:
        raise too_large("the variable", file.most_mebibytes)
    _check_shape(file, memoryview(first)[_TAG_BYTES:], order, declared)
    result = io.BytesIO()
    for block in chain([header, first], blocks):
        result.write(block)
        if result.tell() > _HEADER_BYTES + 2 * _TAG_BYTES + declared:  # with room for padding
            raise ValueError("a variable is larger than it declares")
    _check_matrices(file, result.getbuffer()[_HEADER_BYTES:], order)
    result.seek(0)
    return result


def _class_of(flags: memoryview, order: str) -> int:
    return struct.unpack_from(f"{order}I", flags)[0] & 0xFF


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element. A short one lies inside its own tag."""
    while len(body) >= _TAG_BYTES:
        kind, size = struct.unpack_from(f"{order}II", body)
        start = _TAG_BYTES
        if kind >> 16:
            kind, size, start = kind & 0xFFFF, kind >> 16, _TAG_BYTES // 2
        yield kind, body[start : start + size]
        body = body[start + size + -(start + size) % _TAG_BYTES :]


def _check_matrices(file: DataFile, body: memoryview, order: str) -> None:
    """Check every matrix, also inside cells and structs, since scipy trusts their shapes."""
    for kind, contents in _elements(body, order):
        if not 0 < kind <= 18 or kind in (8, 10, 11, _COMPRESSED):
            raise ValueError(f"no element has the type {kind}")
        if kind == _MATRIX and contents:
            _check_shape(file, contents, order, len(contents))
            _check_matrices(file, contents, order)


def _check_shape(file: DataFile, matrix: memoryview, order: str, size: int) -> None:
    """Refuse a dense matrix with too many entries, or with more than its `size` bytes can hold."""
    (_, flags), (_, dimensions) = islice(_elements(matrix, order), 2)
    if _class_of(flags, order) == _OBJECT:
        raise InputError(
            "the variable is or holds a MATLAB object, such as a table or a string array, which "
            "only MATLAB can read. Save a plain array, as from table2array or cellstr."
        )
    if _class_of(flags, order) != _SPARSE:
        count = math.prod(np.frombuffer(dimensions[:128], f"{order}u4").tolist())
        if count > file.most_numbers:
            raise file.too_many()
        if count > size:
            raise ValueError("a variable is smaller than its shape")
