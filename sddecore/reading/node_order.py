"""Keeps the nodes of a network, and finds the node to which each row of each file belongs."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from sddecore.arrays import Indices
from sddecore.errors import InputError, shown, suggestion
from sddecore.reading.checks import as_whole_number
from sddecore.reading.data_files import blaming
from sddecore.reading.streams import UNDECODED

MAX_NODES = 1_000_000
NODES_KEY = "model.nodes"
_WHOLE = re.compile(r"[0-9]{1,15}")
_WHOLE_AS_FLOAT = re.compile(r"[0-9]{1,15}[.,][0-9]*(?:[eE]\+?[0-9]{1,2})?")  # as np.savetxt does


class NodeOrder:
    """The labels come from `nodes`, or else from the first data that has any.

    Later data with labels is put in that order, and data without them is taken to be in it.
    """

    def __init__(self, written: object) -> None:
        self.labels: tuple[str, ...] | None = None
        self._labelled_by = self._reordered = self._unlabelled = ""
        self._positions: dict[str, int] = {}
        if isinstance(written, list):
            self.count = as_whole_number(len(written), f"the length of {NODES_KEY}", 1, MAX_NODES)
            with blaming(NODES_KEY):
                self._adopt(checked_labels(written), NODES_KEY)
        else:
            self.count = as_whole_number(written, NODES_KEY, 1, MAX_NODES)

    def positions(self, size: int, labels: Sequence[str] | None, origin: str) -> Indices | None:
        """Return the node of each row of some data. None means that the rows are in order."""
        if size != self.count:
            raise InputError(
                f"this is for {size:,} nodes, but {NODES_KEY} gives {self.count:,}. "
                "Make them agree."
            )
        found = None if labels is None or self.knows(labels) else numbering(labels)
        if labels is None or found is not None:
            self._unlabelled = self._unlabelled or origin
        else:
            if self.labels is None:
                self._adopt(labels, origin)
            found = self.look_up(labels)
            if not _is_in_order(found):
                self._reordered = self._reordered or origin
        return None if found is None or _is_in_order(found) else found

    def knows(self, labels: Sequence[str]) -> bool:
        return self.labels is not None and all(label in self._positions for label in labels)

    def look_up(self, labels: Sequence[str]) -> Indices:
        for label in labels:
            if label not in self._positions:
                raise InputError(self.unknown(label))
        return np.array([self._positions[label] for label in labels], np.int32)

    def unknown(self, label: str) -> str:
        unused = list(self.labels or ())[:10_000]
        return (
            f"the label {shown(label)} is not among those of {self._labelled_by}. "
            f"Use the same labels in both. {suggestion(label, unused)}"
        )

    def adopt_sorted(self, labels: Sequence[str], origin: str) -> None:
        """Take labels from data that gives them no order, such as a list of edges."""
        self._adopt(sorted(labels, key=_natural), origin)
        self._reordered = origin

    def check_order(self) -> None:
        if self._reordered and self._unlabelled and self._labelled_by != NODES_KEY:
            raise InputError(
                f"{self._unlabelled}: this has no labels, and {self._reordered} leaves the order "
                f'of the nodes open. Add labels, or state the order: nodes = ["A", "B", ...].'
            )

    def _adopt(self, labels: Sequence[str], origin: str) -> None:
        self.labels, self._labelled_by = tuple(labels), origin
        self._positions = {label: position for position, label in enumerate(labels)}


def checked_labels(written: Sequence[object], places: Sequence[str] | None = None) -> list[str]:
    """Return distinct labels as text. `places` says where each stands."""
    seen: dict[str, int] = {}
    for i, entry in enumerate(written):
        label = label_text(entry)
        fault = label_fault(label)
        if label in seen:
            first = places[seen[label]] if places else f"entry [{seen[label]}]"
            fault = f"the label {shown(label)} is also at {first}. Give each node its own."
        if fault:
            raise InputError(f"{places[i] if places else f'entry [{i}]'}: {fault}")
        seen[label] = i
    return list(seen)


def label_text(entry: object) -> str:
    is_fit = isinstance(entry, str | int | float | np.number) and entry == entry  # NaN is not
    return unicodedata.normalize("NFC", " ".join(str(entry).split())) if is_fit else ""


def label_fault(label: str) -> str:
    if UNDECODED.search(label):
        return f"{shown(label)} is not UTF-8. Save the file as UTF-8."
    if not (label and label.isprintable()):
        return "a node's label is missing, or is not plain text. Give a name or a number."
    return ""


def whole_numbers(labels: Sequence[str]) -> list[int] | None:
    if all(map(_WHOLE.fullmatch, labels)):
        return list(map(int, labels))
    if all(map(_WHOLE_AS_FLOAT.fullmatch, labels)):
        values = [float(label.replace(",", ".")) for label in labels]
        return list(map(int, values)) if all(x.is_integer() and x < 1e15 for x in values) else None
    return None


def numbering(labels: Sequence[str]) -> Indices | None:
    """Return the positions, if the labels only count the nodes, from 0 or from 1."""
    numbers = whole_numbers(labels)
    if not numbers or (first := min(numbers)) > 1:
        return None
    is_count = sorted(numbers) == list(range(first, first + len(numbers)))
    return np.array(numbers, np.int32) - first if is_count else None


def _is_in_order(positions: Indices) -> bool:
    return np.array_equal(positions, np.arange(len(positions)))


def _natural(label: str) -> tuple[list[str | int], str]:
    """Return a key by which n2 comes before n10."""
    parts = re.split(r"([0-9]{1,18})", label)
    return [int(x) if i % 2 else x for i, x in enumerate(parts)], label
