"""Makes sense of the cells of a CSV file: their numbers, their separator and their header.

Numbers are read as spreadsheets write them, with a decimal point or comma and perhaps in groups.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from sddecore.errors import InputError, shown
from sddecore.expressions.parser import normal_name, spelt_out
from sddecore.reading.streams import UNDECODED

_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'"}
    | {chr(code + 0xFEE0): chr(code) for code in b"0123456789+-.,"}  # their full-width forms
)
_OTHER = {".": ",", ",": "."}
_WORDS = {".": "point", ",": "comma"}
# By decimal mark.
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:[0-9]++(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eE][-+]?[0-9]++)?")
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?"
    )
    for mark, other in _OTHER.items()
}
_NOT_FINITE = re.compile(r"[-+]?(?:nan|na|n/a|null|inf|infinity)|#.*", re.I)

Cell = tuple[int, int, str]  # line, column (0 if a message need not give it), text


class DecimalMark(NamedTuple):
    mark: str
    reason: str  # what shows it
    has_groups: bool  # whether the other mark is known to group thousands


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_TYPESET).strip()


def is_number(cell: str) -> bool:
    return any(form[mark].fullmatch(cell) for form in (_PLAIN, _GROUPED) for mark in _OTHER)


def stands_for_number(cell: str) -> bool:
    """Return whether a cell is a number, or what programs write where one is missing."""
    return is_number(cell) or bool(_NOT_FINITE.fullmatch(cell))


def read_numbers(cells: Sequence[Cell], decimal: DecimalMark) -> list[float]:
    """Return the values of cells that all have one decimal mark. 1,234 is never guessed."""
    mark, reason, has_groups = decimal
    other, is_plain, values = _OTHER[mark], _PLAIN[mark].fullmatch, []
    for cell in cells:
        text = cell[2]
        if is_plain(text):
            value = float(text.replace(mark, "."))
        elif _GROUPED[mark].fullmatch(text):
            if _PLAIN[other].fullmatch(text) and not has_groups:
                raise _ambiguous(cell, other)
            value = float(re.sub(f"[{other} ']", "", text).replace(mark, "."))
        elif is_number(text):
            raise InputError(
                f"{_place(cell)}: {shown(text)} has a decimal {_WORDS[other]}, but {reason} has a "
                f"{_WORDS[mark]}. Use one decimal mark throughout."
            )
        else:
            value = math.nan
        if not math.isfinite(value):
            raise not_a_number(cell)
        values.append(value)
    return values


def not_a_number(cell: Cell) -> InputError:
    """Return the refusal of a cell that should hold a finite number."""
    text = cell[2]
    if UNDECODED.search(text):
        return InputError(f"{_place(cell)}: {shown(text)} is not UTF-8. Save the file as UTF-8.")
    fault = f"{shown(text)} is not a finite number" if text else "a value is missing"
    other_mend = "" if cell[1] else ", or delete the line"
    return InputError(f"{_place(cell)}: {fault}. Give a plain number{other_mend}.")


def decimal_mark(blocks: Iterable[Sequence[Cell]], point_is_usual: bool) -> DecimalMark:
    """Return the mark of the first cell that can be read in only one way."""
    doubtful = None
    for cells in blocks:
        for cell in cells:
            line, _, text = cell
            if "." not in text and "," not in text:
                continue
            marks = [x for x in _OTHER if _PLAIN[x].fullmatch(text) or _GROUPED[x].fullmatch(text)]
            if len(marks) == 1:
                mark, other = marks[0], _OTHER[marks[0]]
                groups = any(other in x and not _PLAIN[other].fullmatch(x) for *_, x in cells)
                return DecimalMark(mark, f"{shown(text)} on line {line}", groups)
            if marks and doubtful is None and ("," in text or not point_is_usual):
                doubtful = _ambiguous(cell, "," if "," in text else ".")
    if doubtful:
        raise doubtful
    return DecimalMark(".", "the rest of the file", False)


def _place(cell: Cell) -> str:
    return f"line {cell[0]}, column {cell[1]}" if cell[1] else f"line {cell[0]}"


def _ambiguous(cell: Cell, mark: str) -> InputError:
    text = cell[2]
    return InputError(
        f"{_place(cell)}: {shown(text)} could be {text.replace(mark, '.')} or "
        f"{text.replace(mark, '')}. State the decimal mark beside the file's name: "
        '{ csv = "...", decimal = "," } or decimal = ".".'
    )


_SEPARATORS = (";", "\t", "|", ",", " ")  # the first wins a tie, as in -0,5;1,2
_SPREADSHEET_ERROR = re.compile(r"#(?:#+|[^\W\d][^\sa-z]*|[^\s]*[!?])")  # such as #N/A or #DIV/0!
_SURE_ERROR = re.compile(r"#(?:N/A|DIV/0!|NAME\?|(?:VALUE|REF|NUM|NULL)!)")  # even with no number
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9.]+,[0-9]+(?:[eE][-+]?[0-9]+)?")
_LONGEST_SAMPLE = 100_000


class Row(NamedTuple):
    line: int
    cells: list[str]  # without empty ones at the end
    is_comment: bool


def split_row(number: int, line: str, separator: str) -> Row:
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
        return Row(number, cells, is_comment=False)
    is_error = _SPREADSHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells))
    if is_error or _SURE_ERROR.fullmatch(cells[0]):
        return Row(number, cells, is_comment=False)
    return split_row(number, re.sub(r"^[#\s]+", "", line), separator)._replace(is_comment=True)


def separator_of_numbers(lines: Sequence[str]) -> str:
    """Return the one that gives the most lines with several numbers, and the fewest other cells."""

    def score(separator: str) -> tuple[int, int]:
        rows = [split_row(0, line[:_LONGEST_SAMPLE], separator).cells for line in lines]
        numeric = [cells for cells in rows if sum(map(is_number, cells)) >= 2]
        return len(numeric), sum(all(map(is_number, filter(None, cells))) for cells in numeric)

    # With a semicolon or tab between numbers, a comma can only be part of one.
    scores = {separator: score(separator) for separator in _SEPARATORS}
    return next((x for x in _SEPARATORS[:3] if scores[x][0]), max(scores, key=scores.__getitem__))


def separator_of_labels(lines: Sequence[str]) -> str:
    """Return the first that splits most lines, for lines that may hold one number or none."""
    lines = [line[:_LONGEST_SAMPLE] for line in lines if not line.lstrip().startswith("#")]
    lines = [line for line in lines if line.strip(",; \t")]
    rows = {x: [split_row(0, line, x).cells for line in lines] for x in _SEPARATORS}

    def splits(separator: str) -> bool:
        counted = [x for x in rows[separator] if len(x) > 1 and not x[0].endswith((",", ";"))]
        return 2 * len(counted) > len(lines)

    def has_decimal_commas(cells: list[str]) -> bool:
        return len(cells) > 1 and all(_DECIMAL_COMMA.fullmatch(x) for x in cells if "," in x)

    found = next(filter(splits, _SEPARATORS), None)
    words = [x[0] for x in rows[" "] if len(x) == 2 and not is_number(x[0])]
    is_one_label = len(set(words)) < len(words)  # as in Area 1,5 above Area 2,7
    is_spaced = 2 * sum(map(has_decimal_commas, rows[" "])) > len(lines)
    if found == "," and is_spaced and not is_one_label:
        return " "
    # A single column may still end each line with its separator.
    return found or next((x for x in ";," if lines and lines[-1].rstrip().endswith(x)), "\t")


SAMPLED_LINES = 50
TIME_NAMES = ("t", "time", "times")
_UNIT = re.compile(r"[(\[][^(\[]*[)\]]$")


class DataRange(NamedTuple):
    """A data range says where the data lies. Columns count from 0."""

    first_line: int
    width: int  # no row may be wider
    numeric: Sequence[int]
    textual: Sequence[int] = ()


def named_columns(header: Row | None, data: list[Row], states: Sequence[str]) -> DataRange:
    """Return the columns of the time, and then of each state."""
    columns, width = _by_name(header, data, states) if header else _by_position(data, states)
    return DataRange(data[0].line, width, columns)


def header_and_data(rows: list[Row], states: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """Return the header and the numbers, above which may stand titles, comments and units."""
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


def exact_name(cell: str) -> str:
    """Return the name in a header's cell, which may go on as in x(t) or x [mV]."""
    return spelt_out(normal_name(_UNIT.sub("", cell[:200]).strip()))


def loose_name(cell: str) -> str:
    return exact_name(cell).casefold().replace("_", "")


def _by_name(header: Row, data: list[Row], states: Sequence[str]) -> tuple[list[int], int]:
    """Return the columns of the time and of each state, and how many columns there may be."""
    found: dict[str, int] = {}
    # Exact names first, so that S and s, or T and t, keep their own columns.
    spellings: tuple[Callable[[str], str], ...] = (exact_name, loose_name)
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
