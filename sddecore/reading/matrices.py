"""Reads a square matrix from a file, an array or a DataFrame, as its nonzero entries."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.reading.csv_cells import DataRange, Row, filled_columns, stands_for_number
from sddecore.reading.data_files import (
    blaming,
    data_file,
    entry_at,
    finite_numbers,
    names_file,
    not_finite,
    origin,
)
from sddecore.reading.formats import read_file
from sddecore.reading.labels import region_labels
from sddecore.reading.node_order import MAX_NODES, checked_labels, numbering, whole_numbers
from sddecore.reading.sheets import Sheet

MAX_EDGES = 20_000_000


class Entries(NamedTuple):
    size: int
    rows: Indices
    columns: Indices
    values: Floats
    labels: list[str] | None  # of the rows, and of the columns
    axes: tuple[str, ...] = ()  # what the rows are called, and perhaps the columns


class _Dense(NamedTuple):
    values: Floats
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    place: Callable[[int, int], str] = entry_at
    axes: tuple[str, ...] = ()


def read_matrix(value: Any, key: str, folder: Path, *, is_length: bool = False) -> Entries:
    """Return the entries of the weights or the lengths, with the labels that they come with."""
    file = data_file(value, key, folder) if names_file(value) else None
    with blaming(origin(key, value)):
        given = read_file(file, "lengths" if is_length else "weights") if file else value
        if hasattr(given, "tocoo"):
            return _from_sparse(given, is_length)
        if isinstance(given, Sheet):
            dense = _from_sheet(given)
        elif hasattr(given, "columns"):
            rows, columns = (checked_labels(list(x)) for x in (given.index, given.columns))
            axes = tuple(str(getattr(x, "name", "")) for x in (given.index, given.columns))
            dense = _Dense(finite_numbers(given), rows, columns, axes=axes)
        else:
            dense = _Dense(finite_numbers(given), axes=tuple(map(str, getattr(given, "dims", ()))))
        entries = _from_dense(dense, is_length)
        return entries._replace(labels=entries.labels or region_labels(file, entries.size))


def negative_length(place: str, value: float) -> InputError:
    return InputError(f"{place}: the length {value:g} is negative. Give 0 or more.")


def check_edge_count(count: int) -> None:
    if count > MAX_EDGES:
        raise InputError(f"there are {count:,} edges, and the limit is {MAX_EDGES:,}. Use fewer.")


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        found = "{:,} rows and {:,} columns".format(*shape) if len(shape) == 2 else f"shape {shape}"
        raise InputError(
            f"the matrix is not square: it has {found} of numbers. Give a row and a column for "
            "each node. A list of edges goes under the key edges."
        )


def _from_sparse(matrix: Any, is_length: bool) -> Entries:
    _check_square(matrix.shape)
    if matrix.shape[0] > MAX_NODES:
        raise InputError(
            f"this is for {matrix.shape[0]:,} nodes, and the limit is {MAX_NODES:,}. Use fewer."
        )
    check_edge_count(matrix.nnz)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"the entries have the type {matrix.dtype}. Give real numbers.")
    ordered = matrix.tocsr(copy=True).astype(float)
    ordered.sum_duplicates()
    ordered.eliminate_zeros()
    found = ordered.tocoo()
    for i in np.flatnonzero(~np.isfinite(found.data))[:1]:
        raise not_finite((found.row[i], found.col[i]), float(found.data[i]))
    for i in np.flatnonzero(found.data < 0)[:1] if is_length else ():
        raise negative_length(entry_at(found.row[i], found.col[i]), found.data[i])
    return Entries(matrix.shape[0], found.row, found.col, found.data, None)


def _from_dense(dense: _Dense, is_length: bool) -> Entries:
    values = dense.values
    _check_square(values.shape)
    if is_length and (values < 0).any():
        row, column = divmod(int((values < 0).argmax()), len(values))
        raise negative_length(dense.place(row, column), values[row, column])
    labels, order = _common_labels(dense.row_labels, dense.column_labels)
    check_edge_count(int(np.count_nonzero(values)))
    rows, columns = (x.astype(np.int32) for x in np.nonzero(values))
    moved = columns if order is None else order[columns]
    return Entries(len(values), rows, moved, values[rows, columns], labels, dense.axes)


def _common_labels(
    of_rows: list[str] | None, of_columns: list[str] | None
) -> tuple[list[str] | None, Indices | None]:
    """Return the nodes' labels, and the row that belongs to each column if their orders differ."""
    if of_rows is None or of_columns is None or of_rows == of_columns:
        return of_rows or of_columns, None
    rows = {label: row for row, label in enumerate(of_rows)}
    if rows.keys() == set(of_columns):
        return of_rows, np.array([rows[label] for label in of_columns], np.int32)
    # pandas numbers the side that has no labels.
    for numbered, named in ((of_rows, of_columns), (of_columns, of_rows)):
        if _counts_up(numbered) and (_counts_up(named) or whole_numbers(named) is None):
            return named, None
    column = next(i for i, label in enumerate(of_columns) if label not in rows)
    raise InputError(
        f"the labels disagree: column {column + 1} of the numbers is {shown(of_columns[column])}, "
        f"but no row is, and row {column + 1} is {shown(of_rows[column])}. Use the same on both."
    )


def _counts_up(labels: list[str]) -> bool:
    positions = numbering(labels)
    return positions is not None and bool((np.diff(positions) == 1).all())


def _from_sheet(sheet: Sheet) -> _Dense:
    rows = [row for row in sheet.head if not row.is_comment]
    numeric = [row for row in rows if stands_for_number(row.cells[-1])]
    if not numeric:
        raise InputError(
            "there are no numbers at the ends of the rows. Give a row of numbers for each node, "
            "with its label, if it has one, in the first column."
        )
    widths = Counter(len(row.cells) for row in reversed(numeric))
    width = widths.most_common(1)[0][0]
    start = filled_columns([row for row in numeric if len(row.cells) == width])[0]
    data = [row for row in rows if row.line >= _first_data(rows, width, start).line]
    header = _header(sheet, data[0], width, start)
    has_corner = header is not None and len(header.cells) == width and not header.cells[start]
    if header is None and len(data) > 1 and _is_numbered_header(data, start):
        header, data, has_corner = data[0], data[1:], True
    if has_corner or _has_names(data, start):
        return _read(sheet, header, data[0].line, width, start, has_labels=True)
    dense = _read(sheet, header, data[0].line, width, start, has_labels=False)
    # Numbers may be labels too, which shows in a row or a column too many.
    if min(dense.values.shape) < 3 + all(map(_is_whole, data[1:])):  # it could be chance
        return dense
    extra_rows = len(dense.values) - (width - start)
    if extra_rows == 1 and header is None and _counts_up(data[0].cells[start:]):
        return _read(sheet, data[0], data[0].line + 1, width, start, has_labels=False)
    first_column = [f"{x:.15g}" for x in dense.values[:, 0]]
    if extra_rows == -1 and (
        _counts_up(first_column) or (header and set(first_column) <= set(header.cells))
    ):
        return _read(sheet, header, data[0].line, width, start, has_labels=True)
    return dense


def _first_data(rows: list[Row], width: int, start: int) -> Row:
    """Find the first row of data. Above it may stand titles and a header."""

    def is_data(row: Row) -> bool:
        cells = row.cells[start:]
        if len(row.cells) >= width:
            return 2 * sum(map(stands_for_number, cells[1:] or cells)) >= len(cells[1:] or cells)
        is_header = len(row.cells) == width - 1 and _are_distinct_numbers(cells)
        return len(cells) > 1 and all(map(stands_for_number, cells)) and not is_header

    return next(filter(is_data, rows), rows[-1])


def _is_whole(row: Row) -> bool:
    return all(cell.isdigit() for cell in row.cells)


def _are_distinct_numbers(cells: list[str]) -> bool:
    return whole_numbers(cells) is not None and len(set(cells)) == len(cells)


def _header(sheet: Sheet, first: Row, width: int, start: int) -> Row | None:
    """Return the row of labels above the numbers. R leaves out the cell in its corner."""
    above = [row for row in sheet.head if row.line < first.line]
    written = [row for row in above if not row.is_comment]
    if written and len(written[-1].cells) >= max(width - 1, start + 2):
        return written[-1]
    # np.savetxt writes a header as a comment. With spaces, it cannot be told from a sentence.
    if above and sheet.separator != " " and len(above[-1].cells) == width - start > 1:
        return above[-1]
    return None


def _is_numbered_header(data: list[Row], start: int) -> bool:
    """Return whether the first row numbers the columns, beside an empty or named corner."""
    corner, *cells = data[0].cells[start:]
    if not _are_distinct_numbers(cells) or stands_for_number(corner):
        return False
    return not corner or not _has_names(data[1:], start)


def _has_names(data: list[Row], start: int) -> bool:
    firsts = [row.cells[start] for row in data if len(row.cells) > start]
    return 2 * sum(map(stands_for_number, firsts)) <= len(firsts)


def _read(
    sheet: Sheet, header: Row | None, first_line: int, width: int, start: int, has_labels: bool
) -> _Dense:
    first = start + has_labels
    found = sheet.read(DataRange(first_line, width, range(first, width), [start] * has_labels))
    of_rows = of_columns = None
    corner = header.cells[start] if header and has_labels and len(header.cells) == width else ""
    if has_labels:
        of_rows = checked_labels(found.text_column(0), [f"line {n}" for n in found.lines])
    if header and len(found.numbers) == width - first:
        skipped = len(header.cells) - (width - first)
        if not start <= skipped + start * header.is_comment <= first:
            raise InputError(
                f"line {header.line}: {shown(header.cells)} does not have one label for each of "
                f"the {width - first:,} columns of numbers. Give each one, or remove this line."
            )
        places = [f"line {header.line}, column {i + 1}" for i in range(skipped, len(header.cells))]
        of_columns = checked_labels(header.cells[skipped:], places)

    def place(row: int, column: int) -> str:
        return f"line {found.lines[row]}, column {first + column + 1}"

    return _Dense(found.numbers, of_rows, of_columns, place, tuple(re.split(r"[\\/]", corner)))
