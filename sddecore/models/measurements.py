"""A measured history: a CSV file, or the same numbers written in the model table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown
from sddecore.reading.checks import as_list, as_table
from sddecore.reading.csv_cells import header_and_data, named_columns
from sddecore.reading.data_files import FILE_KEYS, DataFile, data_file, finite_numbers, names_file
from sddecore.reading.formats import read_dense
from sddecore.reading.series import in_time_order
from sddecore.reading.sheets import Sheet

MAX_CSV_MEBIBYTES = 32
MAX_MEASUREMENTS = 1_000_000
_KEY = "model.history"


def is_file_name(value: object) -> bool:
    """Return whether the text names a file, as history.csv does and the slip np.pi does not."""
    return isinstance(value, str) and bool(re.search(r"\.(?!pi$)([A-Za-z]{2,4}|bz2)$", value))


def read_measurements(
    history: object, names: Sequence[str], folder: Path
) -> tuple[Floats, Floats] | None:
    """Return increasing times and values as (time, state), or None if nothing is measured."""
    given = history[0] if isinstance(history, list) and len(history) == 1 else history
    if is_file_name(given):
        given = {"file": given}
    if not isinstance(given, dict):
        return None
    table = as_table(given, _KEY, (*FILE_KEYS, "time", "values"))
    if names_file(table):
        file = data_file(history if isinstance(history, str) else table, _KEY, folder)
        with blame(_KEY, history):
            return _from_file(file, names)
    as_table(table, _KEY, required=("time", "values"))
    rows = _from_table(table, len(names))
    with blame(f"{_KEY}.time", table["time"]):
        return in_time_order(rows[:, 0], rows[:, 1:], "entry", range(len(rows)))


def _from_file(file: DataFile, names: Sequence[str]) -> tuple[Floats, Floats]:
    given = read_dense(
        replace(
            file, most_numbers=MAX_MEASUREMENTS, most_mebibytes=MAX_CSV_MEBIBYTES, is_series=True
        )
    )
    if isinstance(given, Sheet):
        found = given.read(named_columns(*header_and_data(given.head, names), names))
        return in_time_order(found.numbers[:, 0], found.numbers[:, 1:], "line", found.lines)
    rows = finite_numbers(given)
    if rows.shape[1:] != (len(names) + 1,) or not len(rows):
        raise InputError(
            f"the array has the shape {rows.shape}. Give a row for each time: t, then each state."
        )
    return in_time_order(rows[:, 0], rows[:, 1:], "entry", range(len(rows)))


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
