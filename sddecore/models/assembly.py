"""Builds a `[model]` table from the arguments that `from_functions` and `from_sympy` share."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import InputError, shown
from sddecore.models.measurements import is_file_name


def model_table(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `[model]` table from the states' names and arrays of numbers, text or sympy."""
    table = {key: value for key, value in arguments.items() if value is not None}
    size = len(table["state"])
    for key in table.keys() & {"history", "initial"}:
        if not (isinstance(table[key], Mapping | os.PathLike) or is_file_name(table[key])):
            table[key] = shaped(table[key], key, size).tolist()
    drift = {}
    if "linear_drift" in table:
        drift["A"] = shaped(table.pop("linear_drift"), "linear_drift", size).tolist()
    if "drift" in table:
        drift["f"] = shaped(table["drift"], "drift", size).tolist()
    noise = {}
    if "linear_noise" in table:
        noise["A"] = shaped(table.pop("linear_noise"), "linear_noise", size).tolist()
    if "noise" in table:
        noise["g"] = shaped(table["noise"], "noise", size).T.tolist()
    if len(set(map(len, noise.values()))) > 1:
        raise InputError(
            f"noise has {len(noise['g'])} columns, but linear_noise has {len(noise['A'])} "
            "matrices. Give one of each for every Wiener process; it may be zero."
        )
    processes = [dict(zip(noise, x, strict=True)) for x in zip(*noise.values(), strict=True)]
    return table | {"drift": drift, "noise": processes}


def shaped(value: Any, key: str, size: int) -> Array:
    """Return an argument or a function's result in its full shape, if that is unmistakable."""
    shape = {
        "noise": (size, -1),
        "linear_drift": (size, size),
        "linear_noise": (-1, size, size),
    }.get(key, (size,))
    try:
        array = np.asarray(_nested(value), dtype=object)
        is_ragged = any(isinstance(x, list | np.ndarray) for x in array.flat)
    except (ValueError, RecursionError):
        is_ragged = True
    if is_ragged:
        raise InputError(f"{key} = {shown(value)}: its rows differ in length. Make them equal.")
    given = array.shape
    if key in ("history", "initial") and given == ():
        return np.full(size, array)
    if key in ("noise", "linear_noise") and array.size == 0:
        return array.reshape([max(n, 0) for n in shape])
    is_exact = len(given) == len(shape) and all(
        n in (-1, found) for n, found in zip(shape, given, strict=True)
    )
    is_line = array.size == max(given, default=1)
    if (
        is_exact
        or (is_line and shape == (array.size,))
        or (is_line and size == 1 and (-1 in shape or array.size == 1))
        or (key == "linear_noise" and given == (size, size))
    ):
        return array.reshape(shape)
    wanted = str(shape).replace("-1", "m")
    advice = f"Give the shape {wanted}, for {size} states{' and m noises' * (-1 in shape)}."
    if key == "noise" and given == (size,):
        advice += (
            " For a noise of its own on each state, write np.diag(g); for one shared noise, "
            "the column g[:, None]."
        )
    raise InputError(f"{key} has the shape {given}. {advice}")


def _nested(value: Any, is_inner: bool = False) -> Any:
    """Return nested lists or arrays. Within a list, an array of one number is that number."""
    if isinstance(value, list | tuple):
        return [_nested(entry, is_inner=True) for entry in value]
    for conversion in ("toarray", "as_explicit"):  # scipy.sparse, and sympy's matrices
        if hasattr(value, conversion):
            value = getattr(value, conversion)()
    if is_inner and isinstance(value, np.ndarray) and math.prod(value.shape) == 1:
        return value.item()
    return value
