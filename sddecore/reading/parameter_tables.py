"""Reads values of parameters in rows: one for each trial, or one for each point."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown, suggestion
from sddecore.reading.csv_cells import (
    SAMPLED_LINES,
    DataRange,
    Row,
    exact_name,
    filled_columns,
    is_number,
    loose_name,
    not_a_number,
    stands_for_number,
)
from sddecore.reading.data_files import blaming, data_file, finite_numbers, names_file, origin
from sddecore.reading.formats import read_dense
from sddecore.reading.node_order import numbering
from sddecore.reading.sheets import Sheet
from sddecore.reading.stored_arrays import frozen

_INDEX_HEADINGS = ("", "point", "trial", "index", "id", "row", "unnamed: 0")
_LIKE_A_NUMBER = re.compile(r"[-+.,]*[0-9]")
_UNITS = re.compile(r"[(\[].*[)\]]|")


def read_trial_values(
    value: Any, key: str, name: str, folder: Path, parameters: Collection[str]
) -> Floats:
    """Return a parameter's value in each trial. In a file, its name heads the column to take."""
    file = data_file(value, key, folder) if names_file(value) else None
    with blaming(origin(key, value)):
        given = read_dense(file) if file else value
        if isinstance(given, Sheet):
            given = _trial_column(given, name, parameters)
        return frozen(one_for_each(given, "trial"))


def read_points(value: Any, folder: Path, parameters: Collection[str]) -> dict[str, Floats]:
    """Return the columns of a study's `points`, under the names that they were given."""
    if hasattr(value, "columns"):  # a DataFrame
        if len(set(value.columns)) < len(value.columns):
            raise InputError("points: two columns have one name. Keep one.")
        value = {name: value[name] for name in value.columns}
    elif getattr(getattr(value, "dtype", None), "names", None):
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, str) or (names_file(value) and isinstance(value.get("csv"), str)):
        file = data_file(value, "points", folder)
        with blaming(origin("points", value)):
            if not isinstance(sheet := read_dense(file), Sheet):
                raise InputError("its columns have no names. Give a CSV file with a header.")
            value = _point_columns(sheet, parameters)
    if not (isinstance(value, Mapping) and value and all(isinstance(x, str) for x in value)):
        raise InputError(
            f"points = {shown(value)}: expected the name of a CSV file, or a table with a list "
            "for each parameter, such as { tau = [1, 2], gain = [0.5, 0.1] }."
        )
    columns = {}
    for name, given in value.items():
        with blaming(f"points.{name}"):
            columns[name] = frozen(one_for_each(given, "point"))
    check_lengths({f"points.{name}": x for name, x in columns.items()}, "point")
    return columns


def one_for_each(given: Any, what: str) -> Floats:
    """Return a row or a column of finite numbers as a flat array."""
    values = finite_numbers(given)
    if not values.size or values.size != max(values.shape, default=0):
        found = f"this has the shape {values.shape}" if values.ndim else "this is one number"
        raise InputError(f"{found}. Give a list with one number for each {what}.")
    return values if values.ndim == 1 else values.ravel()


def check_lengths(columns: Mapping[str, Floats], what: str) -> None:
    """Refuse columns, which are given by their keys, that differ in length."""
    keys = sorted(columns, key=lambda key: len(columns[key]))
    if keys and (least := len(columns[keys[0]])) < (most := len(columns[keys[-1]])):
        raise InputError(
            f"{keys[0]} has no value in row {least:,}, counted from 0: its length is {least:,}, "
            f"and that of {keys[-1]} is {most:,}. Give each one value for every {what}."
        )


class _Table:
    """A table is a sheet's header and the top of its data. No row of data passes for a title."""

    def __init__(self, sheet: Sheet, names: Collection[str]) -> None:
        self.sheet, self._names = sheet, names
        self._find()
        has_one_heading = self.header and len(self.header.cells) == 1
        is_split = self.sheet.separator in (",", " ") and any(len(x.cells) > 1 for x in self.data)
        is_decimal = all(is_number(",".join(x.cells)) for x in self.data if is_number(x.cells[0]))
        if is_split and is_decimal and (has_one_heading or sheet.file.decimal == ","):
            self.sheet = sheet.split_at("\t")  # the comma of a single column is its decimal mark
            self._find()
        self.columns = filled_columns(self.data)
        cells = self.header.cells if self.header else []
        # R writes no heading above its row names.
        lacks_one = cells and all(len(x.cells) == len(cells) + 1 for x in self.data)
        self.headings = [""] * bool(lacks_one and self._is_label(0)) + cells

    def _find(self) -> None:
        rows, wanted = self.sheet.head, set(map(loose_name, self._names))
        plain = [x for x in rows if not x.is_comment]
        first = next((x for x in plain if any(map(stands_for_number, x.cells))), None)
        if first is None:
            raise InputError("there are no numbers. Give a column of them for each parameter.")

        def fit(row: Row) -> int:
            return len(wanted.intersection(map(loose_name, row.cells)))

        above = [x for x in rows if x.line < first.line][-SAMPLED_LINES:]
        self.header = max(reversed(above), key=fit, default=None)
        if fit(first) or (not first.cells[0] and numbering(first.cells[1:]) is not None):
            self.header = first  # pandas numbers the columns that have no name
        elif self.header and not fit(self.header):
            self.header = next((x for x in reversed(above) if not x.is_comment), None)
            if self.header and _LIKE_A_NUMBER.match(self.header.cells[-1]):
                raise not_a_number((self.header.line, 0, self.header.cells[-1]))
        self.data = [x for x in plain if not self.header or x.line > self.header.line]
        if self.data and self.data[0].line < first.line:
            cells = self.data[0].cells
            is_words = len(cells) > 1 and not any(map(_LIKE_A_NUMBER.match, cells))
            if is_words or all(map(_UNITS.fullmatch, cells)):
                del self.data[0]
        if not self.data:
            raise InputError("there are no numbers below the header. Give a row of them.")

    def _cells(self, column: int) -> list[str]:
        return [x.cells[column] if column < len(x.cells) else "" for x in self.data]

    def _is_label(self, column: int) -> bool:
        cells = self._cells(column)
        return not any(map(is_number, cells)) or numbering(cells) is not None

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def named(self, column: int) -> str | None:
        """Return the parameter that heads a column, if one does."""
        for spelling in (exact_name, loose_name):
            found = [x for x in self._names if spelling(x) == spelling(self.heading(column))]
            if len(found) == 1:
                return found[0]
        return None

    def holds_values(self, column: int) -> bool:
        """Return whether a column is more than remarks, or an index of the rows."""
        if self.named(column):
            return True
        is_index = self.heading(column).casefold() in _INDEX_HEADINGS and bool(self.header)
        return any(map(is_number, self._cells(column))) and not (
            is_index and len(self.columns) > 1 and all(map(str.isdigit, self._cells(column)))
        )

    def read(self, columns: Sequence[int]) -> Floats:
        width = max(len(self.headings), 1) if self.header else len(self.data[0].cells)
        found = self.sheet.read(DataRange(self.data[0].line, width, columns))
        if width == 1:  # where an empty cell leaves a blank line
            lines = np.union1d(found.lines, [x.line for x in self.sheet.head])
            gaps = np.diff(lines := lines[lines >= (self.header or self.data[0]).line])
            for i in np.flatnonzero(gaps > gaps.min(initial=2**30))[:1]:
                raise not_a_number((int(lines[i]) + 1, 0, ""))
        return found.numbers


def _trial_column(sheet: Sheet, name: str, parameters: Collection[str]) -> Floats:
    table = _Table(sheet, parameters)
    top, header = table.data[0], table.header
    if not header and len(table.data) == 1:
        return table.read(range(len(top.cells)))
    every = range(max(len(table.headings), table.columns[-1] + 1))
    columns = [x for x in every if table.named(x) == name]
    columns = columns or [x for x in table.columns if table.holds_values(x)]
    if len(columns) != 1 or table.named(columns[0]) not in (name, None):
        row = header or top
        raise InputError(
            f"line {row.line}: {shown(row.cells)} does not say which column holds the values. "
            f"Head one column {name}."
        )
    if not header and top.cells == ["0"] and all("." in x.cells[0] for x in table.data[1:]):
        raise InputError(
            f"line {top.line}: 0 could be a value, or the heading that pandas gives to a column "
            f"with no name. Write 0.0 for the value, or head the column {name}."
        )
    return table.read(columns)


def _point_columns(sheet: Sheet, parameters: Collection[str]) -> dict[str, Floats]:
    table, columns = _Table(sheet, parameters), dict[str, int]()
    if not table.header:
        raise InputError("there is no header. Head each column with the name of its parameter.")
    for column in filter(table.holds_values, range(len(table.headings))):
        place = f"line {table.header.line}, column {column + 1}"
        if (name := table.named(column)) is None:
            heading = table.heading(column)
            raise InputError(
                f"{place}: {shown(heading)} is not an entry of model.parameters. "
                f"{suggestion(heading, parameters)}"
            )
        if columns.setdefault(name, column) != column:
            raise InputError(f"{place}: {name} heads two columns. Keep one.")
    if not columns:
        raise InputError("no column is a parameter's. Head each with the name of its parameter.")
    return dict(zip(columns, table.read(list(columns.values())).T, strict=True))
