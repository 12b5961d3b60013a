"""A measured history: a CSV file, or the same numbers written in the model table."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown
from sddecore.reading.checks import as_list, as_table
from sddecore.reading.csv_columns import read_columns
from sddecore.reading.text_files import read_text

MAX_CSV_MEBIBYTES = 32
MAX_MEASUREMENTS = 1_000_000
_KEY = "model.history"


def is_file_name(value: object) -> bool:
    """No expression ends as history.csv does. np.pi is a slip, and no file."""
    return isinstance(value, str) and bool(re.search(r"\.(?!pi$)[A-Za-z]{2,4}$", value))


def read_measurements(
    history: object, names: Sequence[str], folder: Path
) -> tuple[Floats, Floats] | None:
    """Increasing times and values as (time, state), or None if the history is not measured."""
    given = history[0] if isinstance(history, list) and len(history) == 1 else history
    if is_file_name(given):
        given = {"csv": given}
    if not isinstance(given, dict):
        return None
    table = as_table(given, _KEY, ("csv", "decimal", "time", "values"))
    if table.keys() & {"csv", "decimal"}:
        as_table(table, _KEY, ("csv", "decimal"), required=("csv",))
        with blame(_KEY, history):
            return _ordered(*_from_file(table["csv"], table.get("decimal"), names, folder))
    as_table(table, _KEY, required=("time", "values"))
    rows = _from_table(table, len(names))
    with blame(f"{_KEY}.time", table["time"]):
        return _ordered(rows, "entry", range(len(rows)))


def _from_file(
    name: object, decimal: object, states: Sequence[str], folder: Path
) -> tuple[Floats, str, Sequence[int]]:
    if not isinstance(name, str):
        raise InputError('give the name of a file, as in "history.csv".')
    if decimal not in (None, ".", ","):
        raise InputError('decimal is the decimal mark. Write "." or ",".')
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (it never raises)
    if not os.path.isfile(path):  # noqa: PTH113
        raise InputError(
            f"there is no file {shown(str(path), 300)}. Give its path from the study's folder."
        )
    text = read_text(path, MAX_CSV_MEBIBYTES)
    rows, lines = read_columns(text, states, decimal and str(decimal), MAX_MEASUREMENTS)
    return rows, "line", lines


def _from_table(table: dict[str, Any], size: int) -> Floats:
    times, values = (as_list(table[name], f"{_KEY}.{name}") for name in ("time", "values"))
    if not times or len(values) != len(times):
        raise InputError(
            f"{_KEY}.values = {shown(values)}: there are {len(values)} rows for {len(times)} "
            "times. Give at least one time, and for each a row with a value for each state."
        )
    if len(times) * (size + 1) > MAX_MEASUREMENTS:
        raise InputError(f"{_KEY} has more than {MAX_MEASUREMENTS:,} numbers. Thin them out.")
    rows = []
    for i, (time, row) in enumerate(zip(times, values, strict=True)):
        if not (isinstance(row, list) and len(row) == size):
            row = as_list(row, f"{_KEY}.values[{i}]", size)
        rows.append([time, *row])
        for position, entry in enumerate(rows[-1]):
            if type(entry) not in (int, float) or not abs(entry) < 2**1023:
                raise InputError(
                    f"{_KEY}.{'values' if position else 'time'}[{i}] = {shown(entry)}: "
                    "this is not a finite number. Give one, or leave out this time."
                )
    return np.array(rows, dtype=float)


def _ordered(rows: Floats, place: str, numbers: Sequence[int]) -> tuple[Floats, Floats]:
    times = rows[:, 0]
    rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
    descending = falls.sum() > rises.sum()
    for i in np.flatnonzero(~(falls if descending else rises))[:1]:
        fault = "is out of order" if rises[i] or falls[i] else "appears twice"
        raise InputError(
            f"{place} {numbers[i + 1]}: the time {times[i + 1]:.15g} {fault}; "
            f"{place} {numbers[i]} has {times[i]:.15g}. Give each time once, in order."
        )
    if not math.isfinite(float(times[-1]) - float(times[0])):
        raise InputError("the times span more than the largest number. Use other units.")
    rows = (rows[::-1] if descending else rows) + 0.0  # adding 0.0 turns -0.0 into 0.0
    return rows[:, 0].copy(), rows[:, 1:].copy()
