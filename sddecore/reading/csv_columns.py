"""Finds the columns of the times and of named values in a CSV file."""

import re
from collections.abc import Callable, Sequence

from sddecore.errors import InputError, shown
from sddecore.expressions.names import normal_name, spelt_out
from sddecore.reading.csv_numbers import is_number
from sddecore.reading.csv_rows import Row
from sddecore.reading.sheets import SAMPLED_LINES, Layout
from sddecore.reading.text_files import UNDECODED

TIME_NAMES = ("t", "time", "times")
_UNIT = re.compile(r"[(\[][^(\[]*[)\]]$")


def named_columns(header: Row | None, data: list[Row], states: Sequence[str]) -> Layout:
    """The time, and then each state."""
    columns, width = _by_name(header, data, states) if header else _by_position(data, states)
    return Layout(data[0].line, width, columns)


def header_and_data(rows: list[Row], states: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """Above the numbers may stand titles, comments, a header and a row of units."""
    is_data = [not row.is_comment and any(map(is_number, row.cells)) for row in rows]
    if not any(is_data):
        raise InputError("there are no numbers. Give a row for each time: t, then its values.")
    full = (i for i, row in enumerate(rows) if is_data[i] and sum(map(is_number, row.cells)) > 1)
    above = rows[: next(full, is_data.index(True))][-SAMPLED_LINES:]
    wanted = {loose_name(name) for name in states}

    def fit(row: Row) -> tuple[int, bool]:
        names = set(map(loose_name, row.cells))
        return len(names & wanted), not names.isdisjoint(TIME_NAMES)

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


def loose_name(cell: str) -> str:
    return _exact(cell).casefold().replace("_", "")


def _by_name(header: Row, data: list[Row], states: Sequence[str]) -> tuple[list[int], int]:
    """The columns of the time and of each state, and how many columns there may be."""
    found: dict[str, int] = {}
    # Exact names first, so that S and s, or T and t, keep their own columns.
    spellings: tuple[Callable[[str], str], ...] = (_exact, loose_name)
    for spelling in spellings:
        free: dict[str, list[int]] = {}
        taken = set(found.values())
        for column, cell in enumerate(header.cells):
            if column not in taken:
                name = "t" if spelling(cell) in TIME_NAMES and cell not in states else None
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
    spare = [i for i in filled_columns(data) if i not in taken]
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


def _by_position(data: list[Row], states: Sequence[str]) -> tuple[list[int], int]:
    start, width = filled_columns(data)[0], len(states) + 1
    return list(range(start, start + width)), start + width


def filled_columns(data: list[Row]) -> list[int]:
    return sorted({column for row in data for column, cell in enumerate(row.cells) if cell})
