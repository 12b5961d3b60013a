"""Reads a list of edges, from a file or from columns given in place, and numbers their ends."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.reading.checks import as_table
from sddecore.reading.csv_cells import DataRange, Row, filled_columns, loose_name, stands_for_number
from sddecore.reading.data_files import (
    blaming,
    data_file,
    entry_at,
    finite_numbers,
    names_file,
    origin,
)
from sddecore.reading.formats import read_file
from sddecore.reading.matrices import check_edge_count, negative_length
from sddecore.reading.node_order import NodeOrder, label_fault, label_text, whole_numbers
from sddecore.reading.sheets import Sheet

COLUMNS = ("source", "target", "weight", "length")
_HEADINGS = {name: name for name in COLUMNS} | {f"{name}s": name for name in COLUMNS}
_HEADINGS |= {"from": "source", "src": "source", "to": "target", "dst": "target"}
_LIKE_LENGTH = ("len", "dist", "delay", "lag", "tau")
_USAGE = "Name the columns source, target, weight and length; the last two may be left out."
_MEND = "edges = {{ {}, numbered_from = 0 }} or numbered_from = 1"
_NOT_GROUPED = re.compile(r"-?[0-9]+(?:\.[0-9]{1,2})?")  # 1.000 may be a thousand


class WrittenEdges(NamedTuple):
    source: Any  # indices into `names` or, without them, the nodes' numbers
    target: Any
    names: list[str] | None
    numbers: dict[str, Floats]
    place: Callable[[int], str] = entry_at


class Edges(NamedTuple):
    source: Indices
    target: Indices
    weight: Floats
    length: Floats | None
    place: Callable[[int], str] = entry_at


def read_edges(value: Any, key: str, folder: Path, nodes: NodeOrder) -> Edges:
    """Return the edges as they are listed, between nodes that count from 0."""
    file = data_file(value, key, folder, ["numbered_from"]) if names_file(value) else None
    if hasattr(value, "columns"):  # a DataFrame
        value = {name: value[name].to_numpy() for name in value.columns}
    if file is None and isinstance(value, dict):
        as_table(value, key, (*COLUMNS, "numbered_from"), required=COLUMNS[:2])
    first = value.get("numbered_from") if isinstance(value, dict) else None
    if first is not None and not (type(first) is int and first in (0, 1)):
        raise InputError(f"{key}.numbered_from = {shown(first)}: write 0 or 1.")
    with blaming(origin(key, value)):
        given = read_file(file) if file else value
        if hasattr(given, "tocoo"):
            raise InputError("this is a sparse matrix, and no list of edges. Give it as weights.")
        if isinstance(given, Sheet):
            written = _from_sheet(given)
        else:
            written = _from_columns(given) if isinstance(given, dict) else _from_rows(given)
        check_edge_count(len(written.source))
        length = written.numbers.get("length")
        if length is not None and (length < 0).any():
            raise negative_length(written.place(at := int((length < 0).argmax())), length[at])
        mend = _MEND.format('file = "..."' if file else "source = [...], target = [...]")
        source, target = edge_ends(written, nodes, first, origin(key, value), mend)
    weight = written.numbers["weight"] if "weight" in written.numbers else np.ones(len(source))
    return Edges(source, target, weight, length, written.place)


def _from_rows(value: Any) -> WrittenEdges:
    rows = value if isinstance(value, np.ndarray) else np.array(value, object)
    if rows.ndim != 2 or not 2 <= rows.shape[1] <= len(COLUMNS):
        raise InputError(
            "expected a file, a table of columns, or a row for each edge: source, target and "
            "perhaps weight and length."
        )
    return _from_columns(dict(zip(COLUMNS, rows.T, strict=False)))


def _from_columns(table: dict[str, Any]) -> WrittenEdges:
    columns = {}
    for name in (x for x in COLUMNS if x in table):
        given = table[name]
        with blaming(name):
            is_text = name in COLUMNS[:2] and _holds_text(given)
            columns[name] = np.array(given, object) if is_text else _numbers(given)
            if columns[name].shape != (columns["source"].size,):
                raise InputError(
                    f"this has the shape {columns[name].shape}, and source has "
                    f"{columns['source'].size:,} entries. Give a list with one entry for each edge."
                )
    source, target = columns.pop("source"), columns.pop("target")
    numbers = {name: finite_numbers(column) for name, column in columns.items()}
    if object not in (source.dtype, target.dtype):
        return WrittenEdges(source, target, None, numbers)
    names: dict[str, int] = {}
    source, target = (
        np.array([names.setdefault(label_text(x), len(names)) for x in table[end]], np.int32)
        for end in COLUMNS[:2]
    )
    return WrittenEdges(source, target, list(names), numbers)


def _holds_text(column: Any) -> bool:
    array = column if isinstance(column, np.ndarray) else np.array(column, object)
    return array.dtype.kind in "OU" and any(isinstance(x, str) for x in array.flat)


def _numbers(column: Any) -> Any:
    is_whole = isinstance(column, np.ndarray) and column.dtype.kind in "iu"
    return column if is_whole and not np.ma.is_masked(column) else finite_numbers(column)


def _from_sheet(sheet: Sheet) -> WrittenEdges:
    header = next((row for row in sheet.head if set(COLUMNS[:2]) <= set(_headings(row))), None)
    data = [x for x in sheet.head if not x.is_comment and (not header or x.line > header.line)]
    if not data:
        raise InputError("there are no edges. Give a row for each: source, target, weight, length.")
    columns, width, data = _by_name(header, data) if header else _by_position(data)
    numeric = {name: columns[name] for name in COLUMNS[2:] if name in columns}
    ends = [columns["source"], columns["target"]]
    found = sheet.read(DataRange(data[0].line, width, list(numeric.values()), ends))
    numbers = dict(zip(numeric, found.numbers.T, strict=True))
    names = [label_text(text) for text in found.texts]
    source, target = found.codes.T
    return WrittenEdges(source, target, names, numbers, lambda edge: f"line {found.lines[edge]}")


def column_named(heading: str) -> str:
    """Return the column that a heading stands for, or nothing."""
    return _HEADINGS.get(loose_name(heading), "")


def _headings(row: Row) -> list[str]:
    return list(map(column_named, row.cells))


def _by_name(header: Row, data: list[Row]) -> tuple[dict[str, int], int, list[Row]]:
    # R writes no heading above its row names.
    shift = all(len(row.cells) == len(header.cells) + 1 for row in data)
    shift = shift and [row.cells[0] for row in data] == [str(i + 1) for i in range(len(data))]
    headings, cells = [""] * shift + _headings(header), [""] * shift + header.cells
    columns = {name: column for column, name in enumerate(headings) if name}
    context = f"line {header.line}: {shown(header.cells)}"
    if len(columns) != sum(map(bool, headings)):
        raise InputError(f"{context} names a column twice. {_USAGE}")
    for column, heading in enumerate(cells):
        below = [row.cells[column] for row in data if column < len(row.cells)]
        if column in columns.values() or loose_name(heading) in ("", "id", "index"):
            continue
        meant = "length" if loose_name(heading).startswith(_LIKE_LENGTH) else "weight"
        if meant not in columns and below and all(map(stands_for_number, below)):
            raise InputError(
                f"{context} has no {meant}, but numbers under {shown(heading)}. Call that column "
                f"{meant}, or remove it."
            )
        if any(cell.lower() == "undirected" for cell in below):
            raise InputError(
                f"{context} marks edges as undirected, but each edge runs one way. List both "
                f"directions, and remove the column {shown(heading)}."
            )
    has_units = len(data) > 1 and all(_is_unit(cell) for cell in data[0].cells)
    return columns, len(cells), data[has_units:]


def _is_unit(cell: str) -> bool:
    return cell in ("", "-") or (cell[0] in "([" and cell[-1] in ")]")


def _by_position(data: list[Row]) -> tuple[dict[str, int], int, list[Row]]:
    width, start = max(len(x.cells) for x in data[len(data) // 2 :]), filled_columns(data[-1:])[0]
    while len(data) > 1 and len(filled_columns(data[:1])) < 2:  # titles
        data = data[1:]
    top, bottom = (sum(map(stands_for_number, row.cells)) for row in (data[0], data[-1]))
    if not 2 <= width - start <= len(COLUMNS) or (bottom and not top):
        raise InputError(f"line {data[0].line}: {shown(data[0].cells)} is not an edge. {_USAGE}")
    return dict(zip(COLUMNS, range(start, width), strict=False)), width, data


def edge_ends(
    written: WrittenEdges, nodes: NodeOrder, first: int | None, origin: str, mend: str
) -> tuple[Indices, Indices]:
    source, target, names = written.source, written.target, written.names
    if names is None and first is None and nodes.labels is not None:  # numbers may be labels too
        numbers, codes = np.unique([source, target], return_inverse=True)
        (source, target), names = codes.reshape(2, -1), [f"{x:.15g}" for x in numbers]
    if names is None:
        return _by_number(source, target, written.place, nodes.count, first, mend)

    def place(code: int) -> str:
        return written.place(int(((source == code) | (target == code)).argmax()))

    for code, name in enumerate(names):
        if fault := label_fault(name):
            raise InputError(f"{place(code)}: {fault}")
    values = _as_numbers(names)
    if values is not None and (first is not None or not _are_labels(names, values, nodes)):
        return _by_number(values[source], values[target], written.place, nodes.count, first, mend)
    if nodes.labels is None and len(names) != nodes.count:
        raise InputError(
            f"the edges join {len(names):,} nodes by name ({shown(sorted(names))}), but "
            f"model.nodes gives {nodes.count:,}. Make them agree. If a node has no edges, list "
            'all the names: nodes = ["A", "B", ...].'
        )
    if nodes.labels is None:
        nodes.adopt_sorted(names, origin)
    for code, name in enumerate(names):
        if not nodes.knows([name]):
            raise InputError(f"{place(code)}: {nodes.unknown(name)}")
    positions = nodes.look_up(names)
    return positions[source], positions[target]


def _as_numbers(names: list[str]) -> Floats | None:
    if (whole := whole_numbers(names)) is None and not all(map(_NOT_GROUPED.fullmatch, names)):
        return None
    return np.array(whole or names, float)


def _are_labels(names: list[str], values: Floats, nodes: NodeOrder) -> bool:
    """Return whether numbers name the nodes, as 101, 205 and 310 do, and do not count them."""
    return nodes.knows(names) or (len(names) == nodes.count and values.max() > 2 * nodes.count)


def _by_number(
    source: Any, target: Any, place: Callable[[int], str], count: int, first: int | None, mend: str
) -> tuple[Indices, Indices]:
    low, high = np.minimum(source, target), np.maximum(source, target)
    start = first if first is not None else int(low.min(initial=1) > 0)
    is_wrong = (low < start) | (high >= count + start)
    if low.dtype.kind == "f":
        is_wrong |= (low % 1 != 0) | (high % 1 != 0)
    for i in np.flatnonzero(is_wrong)[:1]:
        raise InputError(
            f"{place(i)}: there can be no edge from {source[i]:.15g} to {target[i]:.15g}, because "
            f"the {count:,} nodes have the numbers {start} to {count - 1 + start}. Correct it, or "
            "model.nodes."
        )
    if first is None and start == 1 and len(high) and high.max() < count:
        raise InputError(
            f"no edge has the node 0 or the node {count}, so the nodes could be numbered from 0 or "
            f"from 1. State which: {mend}."
        )
    source, target = (x.astype(np.int32, copy=False) for x in (source, target))
    return (source - 1, target - 1) if start else (source, target)
