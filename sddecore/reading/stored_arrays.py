"""Keeps the arrays in a model's table read-only, so that cases share them, and digests them."""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import InputError

_MOST_LISTED_LABELS = 1000
_MOST_LISTED_NUMBERS = 10_000
_ours: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
_digests: dict[int, str] = {}


def frozen(values: Any, dtype: Any = float) -> Array:
    """Return a C-ordered array that nobody can change.

    One that came from here is not copied again.
    """
    if is_frozen(values) and values.dtype == dtype:
        return values
    array = np.array(values, dtype=dtype, order="C")
    array += 0  # turns -0.0 into 0.0
    array.flags.writeable = False
    _ours[id(array)] = array
    return array


def is_frozen(values: object) -> bool:
    return isinstance(values, np.ndarray) and id(values) in _ours and not values.flags.writeable


def digest(array: Array) -> str:
    """Return the SHA-256 of an array's type, shape and entries, the same on every machine."""
    if is_frozen(array) and id(array) in _digests:
        return _digests[id(array)]
    little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    hashed = hashlib.sha256(f"{little.dtype.str}{little.shape}".encode())
    hashed.update(little.reshape(-1).view(np.uint8).data)
    if is_frozen(array):
        _digests[id(array)] = hashed.hexdigest()
        weakref.finalize(array, _digests.pop, id(array))
    return hashed.hexdigest()


def with_lists(value: Any) -> Any:
    """Return a table with lists for short arrays, so that JSON can hold an ordinary model's."""
    if isinstance(value, dict):
        return {name: with_lists(entry) for name, entry in value.items()}
    is_short = isinstance(value, np.ndarray) and value.size <= _MOST_LISTED_NUMBERS
    return value.tolist() if is_short else value


def without_arrays(table: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a checked study's or model's table as JSON, and its numeric arrays by name.

    A name is fit for a file, and follows from the contents: equal names mean equal arrays.
    """
    arrays: dict[str, Array] = {}

    def convert(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: convert(entry, name) for name, entry in value.items()}
        key = "column" if key == "labels" else key  # a parameter may have any name
        if key == "nodes" and isinstance(value, list) and len(value) > _MOST_LISTED_LABELS:
            value, key = np.frombuffer("\n".join(value).encode(), np.uint8), "labels"
        if not isinstance(value, np.ndarray):
            return value
        name = f"{key}-{digest(value)[:24]}"
        arrays[name] = value
        return {"array": name, "shape": list(value.shape)}

    return convert(table, ""), arrays


def with_arrays(table: dict[str, Any], load: Callable[[str], Array]) -> dict[str, Any]:
    """Return the table that `without_arrays` was given. Each array is checked against its name."""

    def convert(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if value.keys() != {"array", "shape"} or not isinstance(value["shape"], list):
            return {name: convert(entry) for name, entry in value.items()}
        loaded = np.asarray(load(value["array"]))
        array = frozen(loaded, loaded.dtype)
        key, _, expected = value["array"].partition("-")
        if digest(array)[:24] != expected:
            raise InputError(
                f"the study's array {value['array']} is damaged. Restore it from a copy, or run "
                "the study from its own files into another store."
            )
        return array.tobytes().decode().split("\n") if key == "labels" else array

    return convert(table)
