"""Finds the times and each state's values in the text of a CSV file."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.names import normal_name, spelt_out
from sddecore.reading.csv_numbers import is_number, read_numbers, tidy
from sddecore.reading.text_files import UNDECODED

_SEPARATORS = (";", "\t", "|", ",", " ")  # the first wins a tie, as in -0,5;1,2
_DECLARED = re.compile(r'"?sep=(.)"?[;,\t ]*', re.I)
_TIME_NAMES = ("t", "time", "times")
_UNIT = re.compile(r"[(\[][^(\[]*[)\]]$")
_SPREADSHEET_ERROR = re.compile(r"#(?:#+|[^\W\d][^\sa-z]*|[^\s]*[!?])")  # such as #N/A or #DIV/0!
_SAMPLED_LINES = 50


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def read_columns(
    text: str, states: Sequence[str], decimal: str | None, most_numbers: int
) -> tuple[Floats, list[int]]:
    """Rows of the time and then each state, and the line of each."""
    too_many = InputError(f"the file has more than {most_numbers:,} numbers. Thin them out.")
    if max(map(text.count, "\n;,|\t")) > 2 * most_numbers or text.count(" ") > 10 * most_numbers:
        raise too_many
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if (len(lines) - _SAMPLED_LINES) * (len(states) + 1) > most_numbers:
        raise too_many
    declared = _DECLARED.fullmatch(lines[0][1]) if lines else None
    lines = lines[1:] if declared else lines
    separator = declared[1] if declared else _separator(lines)
    rows = [row for n, line in lines if (row := _row(n, line, separator)).cells]
    header, data = _header_and_data(rows, states)
    if len(data) * (len(states) + 1) > most_numbers:
        raise too_many
    columns, width = _by_name(header, data, states) if header else _by_position(data, states)
    for row in data:
        if len(row.cells) > width:
            raise InputError(
                f"line {row.line}: {shown(separator.join(row.cells))} has {len(row.cells)} "
                f"columns, not {width}. Name each column in a header; with decimal commas, "
                "separate the columns by semicolons."
            )
    cells = [(x.line, x.cells[i] if i < len(x.cells) else "") for x in data for i in columns]
    values = read_numbers(cells, decimal, point_is_usual=separator != ";")
    return np.reshape(values, (len(data), -1)), [row.line for row in data]


def _row(number: int, line: str, separator: str) -> _Row:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError, TypeError):  # a huge cell, or a separator that cannot be one
        cells = [line]
    cells = [tidy(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if not (cells and line.lstrip().startswith("#")):
        return _Row(number, cells, is_comment=False)
    if _SPREADSHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells)):
        return _Row(number, cells, is_comment=False)
    return _row(number, re.sub(r"^[#\s]+", "", line), separator)._replace(is_comment=True)


def _separator(lines: list[tuple[int, str]]) -> str:
    """The one that gives the most lines with several numbers, and the fewest other cells."""

    def score(separator: str) -> tuple[int, int]:
        rows = [_row(n, line[:100_000], separator).cells for n, line in lines[-_SAMPLED_LINES:]]
        numeric = [cells for cells in rows if sum(map(is_number, cells)) >= 2]
        return len(numeric), sum(all(map(is_number, filter(None, cells))) for cells in numeric)

    # With a semicolon or tab between numbers, a comma can only be part of one.
    scores = {separator: score(separator) for separator in _SEPARATORS}
    return next((x for x in _SEPARATORS[:3] if scores[x][0]), max(scores, key=scores.__getitem__))


def _header_and_data(rows: list[_Row], states: Sequence[str]) -> tuple[_Row | None, list[_Row]]:
    """Above the numbers may stand titles, comments, a header and a row of units."""
    is_data = [not row.is_comment and any(map(is_number, row.cells)) for row in rows]
    if not any(is_data):
        raise InputError("there are no numbers. Give a row for each time: t, then each state.")
    full = (i for i, row in enumerate(rows) if is_data[i] and sum(map(is_number, row.cells)) > 1)
    above = rows[: next(full, is_data.index(True))][-_SAMPLED_LINES:]
    wanted = {_loose(name) for name in states}

    def fit(row: _Row) -> tuple[int, bool]:
        names = set(map(_loose, row.cells))
        return len(names & wanted), not names.isdisjoint(_TIME_NAMES)

    words = [row for row in above if len(row.cells) > 1 and not all(map(is_number, row.cells))]
    header = max(reversed(words), key=fit, default=None)
    first = is_data.index(True)
    if header and not any(fit(header)):
        unnamed = [x for x in words if not x.is_comment and x.line < rows[first].line]
        header = next((x for x in unnamed[::-1] if len(x.cells) == len(rows[first].cells)), None)
    if header:
        first = next((i for i, x in enumerate(rows) if is_data[i] and x.line > header.line), first)
    return header, [row for row in rows[first:] if not row.is_comment]


def _exact(cell: str) -> str:
    """The name in a header's cell, which may go on as in x(t) or x [mV]."""
    return spelt_out(normal_name(_UNIT.sub("", cell[:200]).strip()))


def _loose(cell: str) -> str:
    return _exact(cell).casefold().replace("_", "")


def _by_name(header: _Row, data: list[_Row], states: Sequence[str]) -> tuple[list[int], int]:
    """The columns of the time and of each state, and how many columns there may be."""
    found: dict[str, int] = {}
    # Exact names first, so that S and s, or T and t, keep their own columns.
    spellings: tuple[Callable[[str], str], ...] = (_exact, _loose)
    for spelling in spellings:
        free: dict[str, list[int]] = {}
        taken = set(found.values())
        for column, cell in enumerate(header.cells):
            if column not in taken:
                name = "t" if spelling(cell) in _TIME_NAMES and cell not in states else None
                free.setdefault(name or spelling(cell), []).append(column)
        missing = {name: spelling(name) for name in ("t", *states) if name not in found}
        for name, spelt in missing.items():
            if spelt in free and (len(free[spelt]) > 1 or [*missing.values()].count(spelt) > 1):
                raise InputError(
                    f"line {header.line}: {shown(header.cells)} does not say which column is "
                    f"{name}. Name one column t, and one exactly as each state."
                )
            if spelt in free:
                found[name] = free[spelt][0]
    taken = set(found.values())
    spare = [i for i in _filled(data) if i not in taken]
    missing_names = [name for name in ("t", *states) if name not in found]
    # A first column left for the time, or any left for the only state, can mean nothing else.
    has_time = "t" in found or min(spare, default=0) < min(taken, default=len(header.cells))
    is_plain = has_time and (len(states) == 1 or missing_names == ["t"])
    if is_plain and len(spare) == len(missing_names):
        found |= dict(zip(missing_names, spare, strict=True))
    elif missing_names:
        undecoded = any(map(UNDECODED.search, header.cells))
        raise InputError(
            f"line {header.line}: {shown(header.cells)} has no column {missing_names[0]}. Name "
            f"one column t and one as each state{', and save the file as UTF-8' * undecoded}."
        )
    return [found[name] for name in ("t", *states)], len(header.cells)


def _by_position(data: list[_Row], states: Sequence[str]) -> tuple[list[int], int]:
    start, width = _filled(data)[0], len(states) + 1
    return list(range(start, start + width)), start + width


def _filled(data: list[_Row]) -> list[int]:
    return sorted({column for row in data for column, cell in enumerate(row.cells) if cell})
