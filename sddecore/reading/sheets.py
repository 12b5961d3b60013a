"""Reads a text file of rows and columns in blocks, so that a large one takes little memory."""

import functools
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.reading.csv_cells import (
    SAMPLED_LINES,
    Cell,
    DataRange,
    DecimalMark,
    Row,
    decimal_mark,
    read_numbers,
    separator_of_labels,
    separator_of_numbers,
    split_row,
    tidy,
)
from sddecore.reading.data_files import DataFile
from sddecore.reading.streams import Stream, text_blocks

_HEAD_LINES, _HEAD_CHARACTERS, _FEWEST_HEAD_LINES = 2000, 2**17, 12
_MOST_CELLS = 2_400_000  # in a row: a million nodes, each with a decimal comma
_CELL = re.compile(r"[^;,|\s]*+[;,|\s] *+")
_DECLARED = re.compile(r'"?sep=(.)"?[;,\t ]*', re.I)
_SPACED_QUOTE = re.compile(r'[^\S\n]"')


class Columns(NamedTuple):
    lines: Indices  # of each row
    numbers: Floats  # (row, numeric column)
    codes: Indices  # (row, textual column), into `texts`
    texts: list[str]  # each only once

    def text_column(self, column: int) -> list[str]:
        return [self.texts[code] for code in self.codes[:, column].tolist()]


class _Lines(NamedTuple):
    numbers: Indices
    lines: list[str]  # none is blank


class Sheet:
    """A sheet is text in rows and columns. A reader finds its DataRange from the first rows."""

    def __init__(self, file: DataFile, stream: Stream, separator: str = "") -> None:
        self.file, self._stream, self._known_separator = file, stream, separator
        self._top = list(islice(self._first_lines(), _HEAD_LINES))
        if self._top and (declared := _DECLARED.fullmatch(self._top[0][1])):
            self._top, self._known_separator = self._top[1:], declared[1]

    @functools.cached_property
    def separator(self) -> str:
        """The separator is the one that the format or the file declares, or else the likeliest."""
        find = separator_of_numbers if self.file.is_series else separator_of_labels
        return self._known_separator or find([line for _, line in self._top[-SAMPLED_LINES:]])

    @functools.cached_property
    def head(self) -> list[Row]:
        """The head holds the first rows that are not blank."""
        return [row for n, line in self._top if (row := split_row(n, line, self.separator)).cells]

    def split_at(self, separator: str) -> "Sheet":
        """Return the same text with another separator, unless the file declares its own."""
        return self if self._known_separator else Sheet(self.file, self._stream, separator)

    def rows(self) -> Iterator[Row]:
        """Yield every row that is neither blank nor a comment."""
        for block in self._blocks(self._top[0][0]) if self._top else ():
            for number, line in zip(block.numbers.tolist(), block.lines, strict=True):
                if (row := split_row(number, line, self.separator)).cells and not row.is_comment:
                    yield row

    def read(self, layout: DataRange) -> Columns:
        """Return the numbers and the labels in a range."""
        mark, texts, parts, count = self._mark(layout), dict[str, int](), [], 0
        for block in self._blocks(layout.first_line):
            lines, numbers, labels = self._quickly(block, layout, mark.mark) or self._carefully(
                block, layout, mark
            )
            codes = [texts.setdefault(text, len(texts)) for text in labels.ravel().tolist()]
            parts.append((lines, numbers, np.array(codes, np.int32).reshape(labels.shape)))
            if (count := count + numbers.size) > self.file.most_numbers:
                raise self.file.too_many()
        if not parts:
            no_lines = np.empty(0, np.int32)
            codes_of_none = no_lines.reshape(0, len(layout.textual))
            return Columns(no_lines, np.empty((0, len(layout.numeric))), codes_of_none, [])
        tidied: dict[str, int] = {}
        merged = np.array([tidied.setdefault(tidy(x), len(tidied)) for x in texts], np.int32)
        all_lines, all_numbers, all_codes = map(np.concatenate, zip(*parts, strict=True))
        return Columns(all_lines, all_numbers, merged[all_codes], list(tidied))

    def _first_lines(self) -> Iterator[tuple[int, str]]:
        characters = count = 0
        for block in self._blocks(1):
            for number, line in zip(block.numbers.tolist(), block.lines, strict=True):
                yield number, line
                characters, count = characters + len(line), count + 1
                if characters > _HEAD_CHARACTERS and count >= _FEWEST_HEAD_LINES:
                    return

    def _blocks(self, first_line: int) -> Iterator[_Lines]:
        start, most = 1, self.file.most_numbers
        for text in text_blocks(self._stream):
            if len(text) > most and max(map(text.count, ";,|\t ")) > 2 * most:
                raise self.file.too_many()
            if len(text) > _MOST_CELLS and any(
                islice(_CELL.finditer(text + " "), _MOST_CELLS, None)
            ):
                raise InputError(
                    f"line {start} has millions of columns. Put each row on a line of its own."
                )
            lines = text.split("\n")
            numbers = np.arange(start, start + len(lines), dtype=np.int32)
            start += len(lines) - 1
            is_kept = (numbers >= first_line) & np.array([bool(x.strip()) for x in lines])
            if is_kept.any():
                yield _Lines(numbers[is_kept], np.array(lines, object)[is_kept].tolist())

    def _mark(self, layout: DataRange) -> DecimalMark:
        if self.file.decimal:
            return DecimalMark(self.file.decimal, "the key decimal", True)
        point_is_usual = self.separator != ";"
        signs = {",": '"\uff0c', ";": ".,\uff0c\uff0e"}.get(self.separator, ",\uff0c")
        telling = (
            self._cells(self._rows(block, layout), layout)
            for block in self._blocks(layout.first_line)
            if any(map("".join(block.lines).__contains__, signs))
        )
        return decimal_mark(telling, point_is_usual)

    def _quickly(
        self, block: _Lines, layout: DataRange, mark: str
    ) -> tuple[Indices, Floats, Array] | None:
        """Read a block with numpy's parser, if it has only full rows of plain, finite numbers."""
        separator, text = self.separator, "\n".join(block.lines)
        if "#" in text or ('"' in text and separator != " " and _SPACED_QUOTE.search(text)):
            return None
        if mark == "," and ("." in text or separator == ","):
            return None
        lines = text.replace(",", ".").split("\n") if mark == "," else block.lines
        if lines[0].endswith(separator):
            lines = [line.rstrip(separator) for line in lines]
        is_plain = len(layout.numeric) == layout.width
        numeric = set(layout.numeric)
        kinds: Any = [(str(i), float if i in numeric else object) for i in range(layout.width)]
        try:
            with warnings.catch_warnings(action="error"):  # such as for lines that hold nothing
                table = np.loadtxt(
                    lines,
                    dtype=float if is_plain else kinds,
                    delimiter=None if separator == " " else separator,
                    comments=None,
                    quotechar='"',
                    ndmin=2 if is_plain else 1,
                )
        except (ValueError, TypeError, UserWarning):
            return None
        if len(table) != len(lines) or (is_plain and table.shape[1] != layout.width):
            return None
        if is_plain:
            numbers, labels = table[:, layout.numeric], np.empty((len(table), 0), object)
        else:
            numbers = np.reshape([table[str(i)] for i in layout.numeric], (-1, len(table))).T
            labels = np.reshape([table[str(i)] for i in layout.textual], (-1, len(table))).T
        if mark == "," and labels.size:
            labels = np.frompyfunc(lambda label: label.replace(".", ","), 1, 1)(labels)
        return (block.numbers, numbers, labels) if np.isfinite(numbers).all() else None

    def _carefully(
        self, block: _Lines, layout: DataRange, mark: DecimalMark
    ) -> tuple[Indices, Floats, Array]:
        rows = self._rows(block, layout)
        numbers = np.array(read_numbers(self._cells(rows, layout), mark))
        labels = np.array([row.cells[i] for row in rows for i in layout.textual], object)
        return (
            np.array([row.line for row in rows], np.int32),
            numbers.reshape(len(rows), len(layout.numeric)),
            labels.reshape(len(rows), len(layout.textual)),
        )

    def _rows(self, block: _Lines, layout: DataRange) -> list[Row]:
        """Return the rows that hold data, each filled up to the width."""
        rows = []
        for number, line in zip(block.numbers.tolist(), block.lines, strict=True):
            row = split_row(number, line, self.separator)
            if row.is_comment or not row.cells:
                continue
            if len(row.cells) > layout.width:
                mend = (
                    "Name each column in a header" if self.file.is_series else "Make the rows equal"
                )
                raise InputError(
                    f"line {number}: {shown(self.separator.join(row.cells))} has {len(row.cells)} "
                    f"columns, not {layout.width}. {mend}; with decimal commas, separate the "
                    "columns by semicolons."
                )
            row.cells.extend([""] * (layout.width - len(row.cells)))
            rows.append(row)
        return rows

    def _cells(self, rows: list[Row], layout: DataRange) -> list[Cell]:
        gives_column = not self.file.is_series or len(layout.numeric) > 3
        return [(x.line, (i + 1) * gives_column, x.cells[i]) for x in rows for i in layout.numeric]
