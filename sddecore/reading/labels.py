"""Reads the labels of a network's nodes from a file."""

import os
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import InputError, shown
from sddecore.reading.csv_cells import SAMPLED_LINES, Row, filled_columns, is_number
from sddecore.reading.data_files import DataFile, blaming, data_file, origin
from sddecore.reading.formats import has_centres, read_file
from sddecore.reading.node_order import MAX_NODES, NODES_KEY, NodeOrder, checked_labels, numbering
from sddecore.reading.sheets import Sheet

# The first kind of heading that a header has marks the column of labels.
_HEADINGS = [
    re.compile(r"((node|region|roi|area|parcel)[ _.]?)?(label|name)s?", re.I),
    re.compile(r"(node|region|roi|area|parcel)s?", re.I),
    re.compile(r"((node|region|roi|area|parcel)[ _.]?)?ids?", re.I),
]
_CLOSING = re.compile(r"(grand )?total:?|```|-{3,}", re.I)


def read_nodes(value: Any, folder: Path) -> NodeOrder:
    """Return the nodes for `model.nodes`, which is a count, a list of labels or a file of them."""
    is_file = isinstance(value, str) and (
        re.search(r"\.[A-Za-z]|/", value) or os.path.isfile(folder / value)  # noqa: PTH113
    )
    if not (is_file or isinstance(value, dict)):
        return NodeOrder(value)
    file = data_file(value, NODES_KEY, folder)
    with blaming(origin(NODES_KEY, value)):
        labels = read_labels(file)
    return NodeOrder(labels)


def read_labels(file: DataFile) -> list[str]:
    """Return the labels in a file's own order."""
    found = read_file(file, "nodes")
    labels = _from_sheet(found) if isinstance(found, Sheet) else _from_array(found)
    if not labels:
        raise InputError("there are no labels. Give one on each line.")
    return labels


def region_labels(file: DataFile | None, count: int) -> list[str] | None:
    """Return the labels in The Virtual Brain's zip, if it has one for each of `count` regions."""
    try:
        labels = read_labels(replace(file, array=None)) if file and has_centres(file) else []
    except InputError:  # some atlases repeat a name, and their numbers are still of use
        return None
    return labels if labels and len(labels) == count else None


def _check_count(count: int) -> None:
    if count > MAX_NODES:
        raise InputError(f"there are more than {MAX_NODES:,} labels. Use fewer nodes.")


def _from_array(array: Array) -> list[str]:
    if not isinstance(array, np.ndarray) or array.size != max(array.shape, default=1):
        raise InputError(
            f"this has the shape {array.shape}. Give a list with a label for each node."
        )
    _check_count(array.size)

    def label(entry: object) -> object:
        if isinstance(entry, bytes):
            return entry.decode(errors="surrogateescape")
        return int(entry) if isinstance(entry, float) and entry.is_integer() else entry

    return checked_labels([label(entry) for entry in array.ravel().tolist()])


def _from_sheet(sheet: Sheet) -> list[str]:
    if sheet.separator == " " and not _is_table([x for x in sheet.head if not x.is_comment]):
        sheet = sheet.split_at("\t")  # the spaces belong to the labels
    rows = list(islice(sheet.rows(), MAX_NODES + SAMPLED_LINES))
    if len(rows) <= 1:
        cells = [(x.line, i, cell) for x in rows for i, cell in enumerate(x.cells, 1)]
        _check_count(len(cells))
        return checked_labels([x[2] for x in cells], [f"line {n}, column {i}" for n, i, _ in cells])
    header, data = _header_and_data(rows)
    _check_count(len(data))
    columns = {
        i: [x.cells[i] if i < len(x.cells) else "" for x in data] for i in filled_columns(data)
    }
    if not columns:
        return []
    labels = columns[_label_column(header, columns)]
    first = next(iter(columns.values()))
    if first is not labels and (order := numbering(first)) is not None:
        for i in np.flatnonzero(order != np.arange(len(order)))[:1]:
            raise InputError(
                f"line {data[i].line}: the number {first[i]} is out of order, so the order of the "
                "nodes is open. Sort the rows, or remove the numbers."
            )
    if _CLOSING.fullmatch(labels[-1]):
        raise InputError(
            f"line {data[-1].line}: {shown(labels[-1])} closes the table, and would count as a "
            "node. Remove the line, or give the node another label."
        )
    return checked_labels(labels, [f"line {row.line}" for row in data])


def _is_table(rows: list[Row]) -> bool:
    """Return whether spaces separate columns, as in `1 V1` or `V1 -9.8 4.5 3`, and not words."""
    lower = rows[len(rows) // 2 :]
    return len(rows) == 1 or all(
        is_number(x.cells[0]) or sum(map(is_number, x.cells)) > 1 for x in lower
    )


def _header_and_data(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows below it and any titles."""
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    for i, row in enumerate(rows[: min(SAMPLED_LINES, len(rows) - 1)]):
        is_heading = any(x.fullmatch(cell) for x in _HEADINGS for cell in row.cells)
        if is_heading and (i < 3 or width > 1) and not any(map(is_number, row.cells)):
            return row, rows[i + 1 :]
    while len(filled_columns(rows[:1])) == 1 < len(filled_columns(rows[-1:])) and (
        not is_number(rows[0].cells[-1]) and any(map(is_number, rows[-1].cells))
    ):
        rows = rows[1:]
    top, bottom = rows[0].cells, rows[-1].cells
    heads_numbers = any(
        is_number(b) and not is_number(a) for a, b in zip(top, bottom, strict=False)
    )
    is_from_pandas = top == ["0"] and not any(is_number(x.cells[0]) for x in rows[1:])
    return (rows[0], rows[1:]) if heads_numbers or is_from_pandas else (None, rows)


def _label_column(header: Row | None, columns: dict[int, list[str]]) -> int:
    """Return the column that is headed as labels are, or else the first that holds names."""
    names = [i for i, cells in columns.items() if not all(map(is_number, cells))]
    shift = max(max(columns) + 1 - len(header.cells), 0) if header else 0  # as R writes it
    headings = dict(enumerate(header.cells, shift)) if header else {}
    headed = [i for x in _HEADINGS for i in columns if x.fullmatch(headings.get(i, ""))]
    distinct = [i for i in names if len(set(columns[i])) == len(columns[i])]
    found = [i for i in headed if i in names] or distinct or headed or names
    if not found and len(columns) > 1:
        first = [cells[0] for cells in columns.values()]
        raise InputError(
            f"the rows hold only numbers, as in {shown(first)}. Give one label on each line, or "
            "head their column label."
        )
    return (found or list(columns))[0]
