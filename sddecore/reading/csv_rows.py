"""Splits lines of text into cells, and finds what separates them."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from sddecore.reading.csv_numbers import is_number, tidy

_SEPARATORS = (";", "\t", "|", ",", " ")  # the first wins a tie, as in -0,5;1,2
_SPREADSHEET_ERROR = re.compile(r"#(?:#+|[^\W\d][^\sa-z]*|[^\s]*[!?])")  # such as #N/A or #DIV/0!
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
    if _SPREADSHEET_ERROR.fullmatch(cells[0]) and any(map(is_number, cells)):
        return Row(number, cells, is_comment=False)
    return split_row(number, re.sub(r"^[#\s]+", "", line), separator)._replace(is_comment=True)


def separator_of_numbers(lines: Sequence[str]) -> str:
    """The one that gives the most lines with several numbers, and the fewest other cells."""

    def score(separator: str) -> tuple[int, int]:
        rows = [split_row(0, line[:_LONGEST_SAMPLE], separator).cells for line in lines]
        numeric = [cells for cells in rows if sum(map(is_number, cells)) >= 2]
        return len(numeric), sum(all(map(is_number, filter(None, cells))) for cells in numeric)

    # With a semicolon or tab between numbers, a comma can only be part of one.
    scores = {separator: score(separator) for separator in _SEPARATORS}
    return next((x for x in _SEPARATORS[:3] if scores[x][0]), max(scores, key=scores.__getitem__))


def separator_of_labels(lines: Sequence[str]) -> str:
    """For lines that may hold no number, or only one: the first that splits most of them."""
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
