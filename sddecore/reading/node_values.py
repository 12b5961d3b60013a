"""Reads one number for each node, from a file, a list, an array or a pandas Series."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.reading.csv_cells import (
    SAMPLED_LINES,
    Cell,
    DataRange,
    Row,
    filled_columns,
    is_number,
    loose_name,
    not_a_number,
    stands_for_number,
)
from sddecore.reading.data_files import (
    blaming,
    data_file,
    finite_numbers,
    names_file,
    origin,
)
from sddecore.reading.formats import read_dense
from sddecore.reading.labels import region_labels
from sddecore.reading.node_order import NodeOrder, checked_labels, numbering, whole_numbers
from sddecore.reading.sheets import Sheet
from sddecore.reading.stored_arrays import frozen

_LABEL_HEADINGS = ("node", "label", "name", "region", "id")


def read_node_values(value: Any, key: str, name: str, folder: Path, nodes: NodeOrder) -> Floats:
    """Return the values in the nodes' order. Of several columns, `name` heads the one to take."""
    file = data_file(value, key, folder) if names_file(value) else None
    with blaming(origin(key, value)):
        labels = checked_labels(list(value.index)) if hasattr(value, "iloc") else None
        given = read_dense(file) if file else value
        if isinstance(given, Sheet):
            values, labels = _from_sheet(given, name, nodes.count)
        else:
            values = finite_numbers(given)
        if values.size != max(values.shape, default=0):
            raise InputError(
                f"this has the shape {values.shape}. Give a list with one number for each node."
            )
        labels = labels or region_labels(file, values.size)
        positions = nodes.positions(values.size, labels, origin(key, value))
    values = values if values.ndim == 1 else values.ravel()
    return frozen(values if positions is None else values[np.argsort(positions)])


def _from_sheet(sheet: Sheet, name: str, count: int) -> tuple[Floats, list[str] | None]:
    if sheet.separator in (",", " ") and _is_one_column(sheet, count):
        sheet = sheet.split_at("\t")
    try:
        values, labels = _from_cells(sheet, name, count)
    except InputError:
        _refuse_a_bad_cell(sheet, name, count)
        raise
    if values.size < count:
        _refuse_a_bad_cell(sheet, name, count)
    return values, labels


def _refuse_a_bad_cell(sheet: Sheet, name: str, count: int) -> None:
    """Name a cell that is no number, since it may have passed for a heading or a label."""
    cells = _expected_cells(sheet, name, count)
    bad = [cell for cell in cells if not is_number(cell[2])]
    if not bad or 2 * len(bad) > count or loose_name(bad[0][2]) == loose_name(name):
        return
    is_at_top = bad == cells[: len(bad)] and bad[0][2]
    fewer = f" If it is a heading, there are {count - len(bad):,} values for {count:,} nodes."
    raise InputError(f"{not_a_number(bad[0])}{fewer if is_at_top else ''}") from None


def _expected_cells(sheet: Sheet, name: str, count: int) -> list[Cell]:
    """Return the cells that hold the values if the file ends with one for each node."""
    rows = list(islice(sheet.rows(), count + SAMPLED_LINES))
    if not rows or len(rows) == count + SAMPLED_LINES:
        return []
    last, numeric = rows[-1], [row for row in rows if any(map(is_number, row.cells))]
    is_row = len(rows) < count or sum(map(is_number, last.cells)) > 1
    if is_row and len(numeric) == 1 and len(last.cells) >= count:
        return [(last.line, i, cell) for i, cell in enumerate(last.cells, 1)][-count:]
    by_line = {row.line: row for row in [*sheet.head, *rows]}
    lines = range(last.line - count + 1, last.line + 1)
    data = [by_line.get(line, Row(line, [], False)) for line in lines]
    # An empty cell in a single column leaves a blank line.
    if lines[0] < 1 or any(row.is_comment for row in data) or not any(_kinds(data[0])):
        data = rows[-count:]
    if len(data) < count:
        return []
    headings = [row.cells for row in rows if row.line < data[0].line][-1:] or [[]]
    width = max(len(row.cells) for row in data)
    named = [i for i, cell in enumerate(headings[0]) if loose_name(cell) == loose_name(name)]
    column = named[0] + max(width - len(headings[0]), 0) if named else width - 1
    return [(x.line, column + 1, x.cells[column] if column < len(x.cells) else "") for x in data]


def _from_cells(sheet: Sheet, name: str, count: int) -> tuple[Floats, list[str] | None]:
    rows = [row for row in sheet.head if not row.is_comment]
    numeric = [row for row in rows if any(map(stands_for_number, row.cells))]
    if not numeric:
        raise InputError("there are no numbers. Give one for each node, in a column or a row.")
    if len(numeric) < min(count, 3) and sum(map(stands_for_number, numeric[-1].cells)) > len(
        numeric
    ):
        return _from_row(sheet, rows, numeric[-1])
    # A title or a heading may hold a number, but is not like the rows below it.
    usual = _kinds(numeric[len(numeric) // 2])
    words = [x.line for x in rows[: min(SAMPLED_LINES, len(rows) // 2)] if not any(_kinds(x))]
    below = [x for x in numeric if x.line > max(words, default=0)] or numeric
    first = next((x for x in below if _kinds(x) == usual or all(_kinds(x))), below[0])
    data = [row for row in rows if row.line >= first.line]
    above = [row for row in sheet.head if row.line < first.line]
    header = above[-1] if above and len(above[-1].cells) > 1 else None
    columns = filled_columns(data)
    value, label = _choose(header, data, columns, name)
    width = max(len(usual), len(header.cells) if header else 0)
    found = sheet.read(DataRange(first.line, width, [value], [] if label is None else [label]))
    if label is None:
        if len(found.numbers) == count + 1 and first.cells == ["0"]:  # pandas's default heading
            raise InputError(
                f"there are {count + 1:,} numbers for {count:,} nodes. If the 0 on line "
                f"{first.line} is a heading, replace it with {name}."
            )
        return found.numbers[:, 0], None
    labels = checked_labels(found.text_column(0), [f"line {n}" for n in found.lines])
    if sheet.separator == "," and header is None and not sheet.file.decimal:
        _refuse_doubtful_commas(data, labels)
    return found.numbers[:, 0], labels


def _kinds(row: Row) -> list[bool | None]:
    """Return whether each cell is a number. An empty one has None."""
    return [stands_for_number(cell) if cell else None for cell in row.cells]


def _is_one_column(sheet: Sheet, count: int) -> bool:
    """Return whether what looks like a separator is the decimal comma of a single column."""
    rows = [row for row in sheet.head if not row.is_comment]
    numeric = [row for row in rows if stands_for_number(row.cells[0])]
    if sheet.separator != "," or not all(stands_for_number(",".join(x.cells)) for x in numeric):
        return False
    if all(len(row.cells) == 1 for row in rows):  # the comma only ends each line
        return False
    if len(numeric) < min(count, 2) or 2 * len(numeric) < len(rows):
        return False
    above = [row for row in rows if row.line < numeric[0].line]
    if sheet.file.decimal:
        return sheet.file.decimal == ","
    if above:
        return len(above[-1].cells) == 1
    firsts = [row.cells[0] for row in numeric]
    is_ragged = any(len(row.cells) == 1 for row in numeric)
    return is_ragged or whole_numbers(firsts) is None or len(set(firsts)) < len(firsts)


def _refuse_doubtful_commas(data: list[Row], labels: list[str]) -> None:
    if all(stands_for_number(",".join(row.cells)) for row in data):
        row = data[0]
        raise InputError(
            f"line {row.line}: {shown(','.join(row.cells))} could be one number with a decimal "
            f"comma, or the node {labels[0]} and its value. Add a header, or state the decimal "
            'mark beside the file\'s name: { csv = "...", decimal = "," } or decimal = ".".'
        )


def _from_row(sheet: Sheet, rows: list[Row], row: Row) -> tuple[Floats, list[str] | None]:
    start = _kinds(row).index(True)
    found = sheet.read(DataRange(row.line, len(row.cells), range(start, len(row.cells))))
    above = [x for x in rows if x.line < row.line]
    if not above or (len(above[-1].cells) != len(row.cells) and not any(_kinds(above[-1]))):
        return found.numbers, None
    header = above[-1]
    start += not header.cells[start]  # pandas puts an index below the empty corner
    if any(_kinds(header)) and whole_numbers(header.cells[start:]) is None:
        raise InputError(
            f"lines {header.line} and {row.line} both hold numbers. Give one for each node, in a "
            "column or a row."
        )
    places = [f"line {header.line}, column {i + 1}" for i in range(start, len(header.cells))]
    labels = checked_labels(header.cells[start:], places)
    return found.numbers[:, -len(labels) :], labels


def _choose(
    header: Row | None, data: list[Row], columns: list[int], name: str
) -> tuple[int, int | None]:
    """Return the columns of the values and of the labels."""

    def cells(column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in data]

    shift = max(columns[-1] + 1 - len(header.cells), 0) if header else 0  # as R writes it
    headings = dict(enumerate(header.cells, shift)) if header else {}
    texts = [x for x in columns if 2 * sum(map(stands_for_number, cells(x))) < len(data)]
    numbers = [x for x in columns if x not in texts]
    named = [x for x in numbers if headings.get(x) == name]
    named = named or [x for x in numbers if loose_name(headings.get(x, "")) == loose_name(name)]
    others = [x for x in columns if x not in named]
    labels = [x for x in others if loose_name(headings.get(x, "")) in _LABEL_HEADINGS]
    names = [x for x in texts if x == columns[0] or len(set(cells(x))) == len(data)]  # not remarks
    labels = [x for x in labels if x in texts] or names or labels
    if len(columns) > 1 and columns[0] in numbers and columns[0] not in named:
        is_index = not headings.get(columns[0]) and whole_numbers(cells(columns[0])) is not None
        if is_index or numbering(cells(columns[0])) is not None:
            labels, numbers = labels or columns[:1], numbers[1:]
    candidates = named or [x for x in numbers if x not in labels[:1]]
    if len(candidates) != 1:
        row = header or data[0]
        raise InputError(
            f"line {row.line}: {shown(row.cells)} does not say which column holds the values. "
            f"Head one column {name}, and the labels, if there are any, node."
        )
    return candidates[0], labels[0] if labels else None
