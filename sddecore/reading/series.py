"""Reads values at increasing times: a measured history, or an input."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.reading.checks import as_table
from sddecore.reading.csv_cells import (
    TIME_NAMES,
    DataRange,
    Row,
    filled_columns,
    header_and_data,
    loose_name,
    named_columns,
    stands_for_number,
)
from sddecore.reading.data_files import blaming, data_file, finite_numbers, names_file, origin
from sddecore.reading.formats import read_dense
from sddecore.reading.node_order import NodeOrder, checked_labels, numbering
from sddecore.reading.sheets import Sheet
from sddecore.reading.stored_arrays import frozen

MAX_INPUT_VALUES = 10_000_000


def in_time_order(
    times: Floats, values: Floats, place: str, numbers: Sequence[int] | Indices
) -> tuple[Floats, Floats]:
    """Return a series with rising times. `numbers` are those of the rows, for messages."""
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
    if descending:
        times, values = times[::-1], values[::-1]
    return frozen(times), frozen(values)


def read_input(
    value: Any, key: str, name: str, folder: Path, nodes: NodeOrder | None
) -> tuple[Floats, Floats]:
    """Return the times, and the values as (time, 1) or (time, node)."""
    file = data_file(value, key, folder, ["hold"]) if names_file(value) else None
    file = file and replace(file, most_numbers=2 * MAX_INPUT_VALUES, is_series=True)
    if hasattr(value, "iloc"):  # a pandas Series or DataFrame, indexed by time
        value = {"time": value.index, "values": value}
    if file is None:
        if not isinstance(value, dict):
            raise InputError(
                f"{key} = {shown(value)}: expected the name of a file, or "
                "{ time = [...], values = [...] }. A constant belongs in model.parameters, and "
                "a formula in t goes straight into the drift or the noise."
            )
        as_table(value, key, ("time", "values", "hold"), required=("time", "values"))
    with blaming(origin(key, value)):
        lines, labels = None, None
        if file is None:
            times, values = _from_table(value)
            if hasattr(value["values"], "columns"):
                labels = checked_labels(list(value["values"].columns))
        elif isinstance(given := read_dense(file), Sheet):
            layout, labels = _layout(given, name, nodes)
            found = given.read(layout)
            (times, values), lines = _split(found.numbers), found.lines
        else:
            times, values = _split(finite_numbers(given))
        if len(times) < 2 or values.size > MAX_INPUT_VALUES:
            raise InputError(
                f"there are {values.size:,} values at {len(times):,} times. Give at least two "
                f"times, and at most {MAX_INPUT_VALUES:,} values."
            )
        if values.shape[1] != 1:
            values = _by_node(values, labels, nodes, origin(key, value))
        if lines is None:
            return in_time_order(times, values, "entry", range(len(times)))
        return in_time_order(times, values, "line", lines)


def _from_table(table: dict[str, Any]) -> tuple[Floats, Floats]:
    with blaming("time"):
        times = finite_numbers(table["time"])
    with blaming("values"):
        values = finite_numbers(table["values"])
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        raise InputError(
            f"time has the shape {times.shape}, and values has {values.shape}. Give a list of "
            "times, and for each a value, or a row with a value for each node."
        )
    return times, values[:, None] if values.ndim == 1 else values


def _split(rows: Floats) -> tuple[Floats, Floats]:
    if rows.ndim != 2 or rows.shape[1] < 2:
        raise InputError(
            f"the array has the shape {rows.shape}. Give a row for each time: t, then the values."
        )
    return rows[:, 0], rows[:, 1:]


def _layout(sheet: Sheet, name: str, nodes: NodeOrder | None) -> tuple[DataRange, list[str] | None]:
    """Return the time and one column, or the time and a column for each node, with their labels."""
    header, data = header_and_data(sheet.head, [name])
    if len(data) > 1 and _numbers_the_nodes(data[0], data[1]):
        header, data = data[0], data[1:]
    columns = filled_columns(data)
    headings = header.cells if header else []
    is_named = loose_name(name) in map(loose_name, headings)
    if nodes is None or len(columns) <= 2 or (is_named and not nodes.knows([name])):
        return named_columns(header, data, [name]), None
    if header is None:
        return DataRange(data[0].line, columns[-1] + 1, columns), None
    times = [i for i in columns if i < len(headings) and loose_name(headings[i]) in TIME_NAMES]
    time = next((i for i in times if not nodes.knows([headings[i]])), columns[0])
    numeric = {i for row in data for i, cell in enumerate(row.cells) if stands_for_number(cell)}
    rest = [i for i in range(len(headings)) if i != time and headings[i] and i in numeric]
    places = [f"line {header.line}, column {i + 1}" for i in rest]
    labels = checked_labels([headings[i] for i in rest], places)
    return DataRange(data[0].line, len(headings), [time, *rest]), labels


def _numbers_the_nodes(row: Row, below: Row) -> bool:
    """Return whether the row is a header such as t,0,1,2. pandas leaves out the t."""
    words = [i for i, cell in enumerate(row.cells) if not cell.isdigit()]
    is_time = (loose_name(row.cells[i]) in TIME_NAMES or not (i or row.cells[i]) for i in words)
    return bool(words and below.cells[0]) and all(is_time)


def _by_node(
    values: Floats, labels: list[str] | None, nodes: NodeOrder | None, origin: str
) -> Floats:
    if nodes is None or values.shape[1] != nodes.count:
        each = f", or one for each of the {nodes.count:,} nodes" if nodes else ""
        raise InputError(f"there are {values.shape[1]:,} columns of values. Give one{each}.")
    if labels and not any(nodes.knows([label]) for label in labels):
        # Headings such as u1, u2, ... only count. No heading names the nodes of a network.
        stem = re.sub(r"[0-9]+$", "", labels[0])
        counts = [label.removeprefix(stem) for label in labels]
        labels = counts if numbering(counts) is not None else labels if nodes.labels else None
    positions = nodes.positions(nodes.count, labels, origin)
    return values if positions is None else values[:, np.argsort(positions)]
