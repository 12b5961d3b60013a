"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps in groups."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sddecore.errors import InputError, shown
from sddecore.reading.text_files import UNDECODED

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
    """A number, or what programs write where one is missing. Neither is a word of a header."""
    return is_number(cell) or bool(_NOT_FINITE.fullmatch(cell))


def read_numbers(cells: Sequence[Cell], decimal: DecimalMark) -> list[float]:
    """The values of cells that all have one decimal mark. 1,234 is never guessed."""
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
        elif UNDECODED.search(text):
            raise InputError(f"{_place(cell)}: {shown(text)} is not UTF-8. Save the file as UTF-8.")
        else:
            value = math.nan
        if not math.isfinite(value):
            fault = f"{shown(text)} is not a finite number" if text else "a value is missing"
            other_mend = "" if cell[1] else ", or delete the line"
            raise InputError(f"{_place(cell)}: {fault}. Give a plain number{other_mend}.")
        values.append(value)
    return values


def decimal_mark(blocks: Iterable[Sequence[Cell]], point_is_usual: bool) -> DecimalMark:
    """The mark of the first cell that can be read in only one way."""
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
