"""Checks on the shape of input that came from TOML or from a Python dict."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from sddecore.errors import InputError, shown, suggestion


def as_table(
    value: object, key: str, allowed: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """A table with known keys. An entry that is None counts as left out."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} = {shown(value)}: expected a table of keys and values.")
    prefix = f"{key}." if key else ""
    for name, entry in value.items():
        if not isinstance(name, str):
            raise InputError(f"{key} has the key {shown(name)}: keys must be text.")
        if allowed is not None and name not in allowed:
            raise InputError(
                f"{prefix}{name} = {shown(entry)}: unknown key. {suggestion(name, allowed)}"
            )
    for name in required:
        if value.get(name) is None:
            raise InputError(f"{prefix}{name} is missing. Add it.")
    return {name: entry for name, entry in value.items() if entry is not None}


def as_list(value: object, key: str, length: int | None = None) -> list[Any]:
    """A list, where a bare value stands for a list of one. `length` counts states."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_many = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    items = list(value) if is_many else [value]  # type: ignore[call-overload]
    if length is not None and len(items) != length:
        raise InputError(
            f"{key} = {shown(value)}: expected {length} "
            f"{'entry' if length == 1 else 'entries'}, one for each state, but got {len(items)}."
        )
    return items


def as_whole_number(value: object, key: str, least: int, most: int) -> int:
    """An integer in a range. 1e6 counts as one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{key} = {shown(value)}: expected a whole number.")
    if not least <= value <= most:
        raise InputError(f"{key} = {shown(value)}: use a whole number from {least} to {most:,}.")
    return int(value)


def plain(value: Any) -> Any:
    """A checked table again in the types that JSON has, sharing nothing with the original."""
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items() if entry is not None}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    return value
