"""Checks the shape of input that came from TOML or from a Python dict."""

import numbers
import os
import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.graph import Number
from sddecore.expressions.printer import to_text
from sddecore.expressions.syntax import is_sympy, sympy_name, syntax_tree

MAX_LIST = 1_000_000
MAX_ENTRIES = 5_000_000
_DEEPEST = 12
_JSON_SCALARS = {str, int, float, bool}
_LONGEST_COPIED = 10_000
# The keys of a network's and an input's data, and of parameters' values in rows.
_DATA_KEY = re.compile(
    r"model\.(coupling\..+\.(weights|lengths|edges)|inputs\..+)(\.\w+)?"
    r"|(model\.parameters|cases\..+)\..+\.(nodes|trials)(\.\w+)?|points(\..+)?"
)


def as_table(
    value: object, key: str, allowed: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """Return a table with known keys. An entry that is None counts as left out."""
    if not isinstance(value, Mapping):
        keys = f" Its keys may be {', '.join(allowed)}." if allowed else ""
        raise InputError(f"{key} = {shown(value)}: expected a table of keys and values.{keys}")
    prefix = f"{key}." if key else ""
    for name, entry in value.items():
        if not isinstance(name, str):
            raise InputError(f"{key or 'study'} has the key {shown(name)}: keys must be text.")
        if allowed is not None and name not in allowed:
            raise InputError(
                f"{prefix}{shown(name)[1:-1]} = {shown(entry)}: unknown key. "
                f"{suggestion(name, allowed)}"
            )
    for name in required:
        if value.get(name) is None:
            raise InputError(f"{prefix}{name} is missing. Add it.")
    return {name: entry for name, entry in value.items() if entry is not None}


def as_list(value: object, key: str, length: int | None = None) -> list[Any]:
    """Return a list, where a bare value stands for a list of one. `length` counts states."""
    items = _items(value, key)
    if items is None:
        items = [value]
    if length is not None and len(items) != length:
        raise InputError(
            f"{key} = {shown(value)}: expected {length} "
            f"{'entry' if length == 1 else 'entries'}, one for each state, but got {len(items)}."
        )
    return items


def _items(value: Any, key: str) -> list[Any] | None:
    """Return the entries of a list, an array, a matrix or the like, or None for a single value."""
    if isinstance(value, str | bytes | Mapping | np.generic) or getattr(value, "shape", 1) == ():
        return None
    if isinstance(value, set | frozenset):
        raise InputError(f"{key} = {shown(value)}: a set has no order. Use a list.")
    if hasattr(value, "toarray") and np.prod(value.shape, dtype=float) <= MAX_LIST:  # scipy.sparse
        value = value.toarray()
    if hasattr(value, "as_explicit"):  # a product or sum of sympy matrices
        value = value.as_explicit()
    if hasattr(value, "__array__") and not isinstance(value, np.ma.MaskedArray):
        value = np.asarray(value)
    if not isinstance(value, Iterable):
        return None
    items = list(islice(value, MAX_LIST + 1))
    if len(items) > MAX_LIST:
        raise InputError(f"{key} has more than {MAX_LIST:,} entries. Use fewer.")
    return items


def as_whole_number(value: object, key: str, least: int, most: int) -> int:
    """Return an integer in a range. 1e6 counts as one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{key} = {shown(value)}: expected a whole number, such as {least + 1}.")
    if not least <= value <= most:
        raise InputError(f"{key} = {shown(value)}: use a whole number from {least} to {most:,}.")
    return int(value)


def plain(value: Any, key: str = "") -> Any:
    """Return the value in the types that JSON has, sharing nothing with the original.

    Whatever has no such form stays as it is, for the reader of that key to refuse. So do the
    arrays and long lists of networks and inputs, which their readers take whole.
    """
    entries = 0

    def convert(value: Any, key: str, depth: int) -> Any:
        nonlocal entries
        if _is_bulk(value) and _DATA_KEY.fullmatch(key):
            return value
        items = None if isinstance(value, Mapping) else _items(value, key)
        if items is None and not isinstance(value, Mapping):
            return _plain_scalar(value, key)
        entries += len(value if items is None else items)
        if entries > MAX_ENTRIES or depth > _DEEPEST:
            raise InputError(
                f"{key[:60]} nests too deeply, or takes the study past {MAX_ENTRIES:,} entries. "
                "Use a smaller one."
            )
        if items is not None:
            return [x if type(x) in _JSON_SCALARS else convert(x, key, depth + 1) for x in items]
        table = {}
        for written, entry in value.items():
            name = sympy_name(written) if is_sympy(written) else written
            if name in table:
                raise InputError(f"{key}: two symbols have the name {name!r}. Rename one.")
            if entry is not None:
                inner = f"{key}.{name if isinstance(name, str) else shown(name)}".lstrip(".")
                table[name] = convert(entry, inner, depth + 1)
        return table

    return convert(value, key, 0)


def _is_bulk(value: object) -> bool:
    if isinstance(value, list | tuple):
        width = len(value[0]) if value and isinstance(value[0], list | tuple) else 1
        return len(value) * width > _LONGEST_COPIED
    return bool(getattr(value, "shape", ())) and not is_sympy(value)


def _plain_scalar(value: Any, key: str) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = None if np.ma.is_masked(value) else value.item()
    if type(value) in _JSON_SCALARS:
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if is_sympy(value) or isinstance(value, numbers.Real | Decimal):
        try:
            tree = syntax_tree(value)
            return tree.value if isinstance(tree, Number) else to_text(tree)
        except InputError as error:  # without the value: sympy may take for ever to print it
            raise InputError(f"{key}: {error}") from None
    return value
