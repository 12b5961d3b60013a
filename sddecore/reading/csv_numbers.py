"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps in groups."""

import math
import re
from collections.abc import Sequence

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


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_TYPESET).strip()


def is_number(cell: str) -> bool:
    return any(form[mark].fullmatch(cell) for form in (_PLAIN, _GROUPED) for mark in _OTHER)


def read_numbers(
    cells: Sequence[tuple[int, str]], stated_mark: str | None, point_is_usual: bool
) -> list[float]:
    """The values of (line, text) cells, all with one decimal mark. 1,234 is never guessed."""
    mark, reason, has_groups = _decimal_mark(cells, stated_mark, point_is_usual)
    other, is_plain, values = _OTHER[mark], _PLAIN[mark].fullmatch, []
    for line, cell in cells:
        if is_plain(cell):
            value = float(cell.replace(mark, "."))
        elif _GROUPED[mark].fullmatch(cell):
            if _PLAIN[other].fullmatch(cell) and not has_groups:
                raise _ambiguous(line, cell, other)
            value = float(re.sub(f"[{other} ']", "", cell).replace(mark, "."))
        elif is_number(cell):
            raise InputError(
                f"line {line}: {shown(cell)} has a decimal {_WORDS[other]}, but {reason} has a "
                f"{_WORDS[mark]}. Use one decimal mark throughout."
            )
        elif UNDECODED.search(cell):
            raise InputError(f"line {line}: {shown(cell)} is not UTF-8. Save the file as UTF-8.")
        else:
            value = math.nan
        if not math.isfinite(value):
            fault = f"{shown(cell)} is not a finite number" if cell else "a value is missing"
            raise InputError(f"line {line}: {fault}. Give a plain number, or delete the line.")
        values.append(value)
    return values


def _decimal_mark(
    cells: Sequence[tuple[int, str]], stated: str | None, point_is_usual: bool
) -> tuple[str, str, bool]:
    """The mark, what shows it, and whether the other mark is known to group thousands."""
    if stated:
        return stated, "model.history.decimal", True
    doubtful = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        marks = [x for x in _OTHER if _PLAIN[x].fullmatch(cell) or _GROUPED[x].fullmatch(cell)]
        if len(marks) == 1:
            mark, other = marks[0], _OTHER[marks[0]]
            groups = any(other in x and not _PLAIN[other].fullmatch(x) for _, x in cells)
            return mark, f"{shown(cell)} on line {line}", groups
        if marks and doubtful is None and ("," in cell or not point_is_usual):
            doubtful = _ambiguous(line, cell, "," if "," in cell else ".")
    if doubtful:
        raise doubtful
    return ".", "the rest of the file", False


def _ambiguous(line: int, cell: str, mark: str) -> InputError:
    return InputError(
        f"line {line}: {shown(cell)} could be {cell.replace(mark, '.')} or "
        f"{cell.replace(mark, '')}. State the decimal mark: "
        'history = { csv = "...", decimal = "," } or decimal = ".".'
    )
