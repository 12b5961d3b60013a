"""Checks expressions at every point of a sweep at once. A plain study is a grid of one point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, evaluator, walk
from sddecore.expressions.leaves import TIME

_NUMBERS_AT_ONCE = 4_000_000


class Axis(NamedTuple):
    """Leaves that vary together: one swept parameter, or the values of the nodes."""

    name: str
    labels: Array
    values: dict[Expr, Floats]


@dataclass(frozen=True)
class GridPoints:
    """Some points of a grid, as rows."""

    axes: Sequence[Axis]
    positions: Sequence[Array]  # along each axis
    rows: int

    def at(self, times: Floats | float = 0.0) -> Callable[[Expr], Floats]:
        """A function that gives an expression as (row, time). Rows may have their own times."""
        known: dict[Expr, Floats | float] = {TIME: times}
        for axis, position in zip(self.axes, self.positions, strict=True):
            known |= {leaf: values[position, None] for leaf, values in axis.values.items()}
        value = evaluator(known.__getitem__)
        shape = np.broadcast_shapes((self.rows, 1), np.shape(times))
        return lambda expr: np.broadcast_to(value(expr), shape)

    def place(self, row: int) -> str:
        """For a message. It begins with a space, unless there is nothing to say."""
        values = [
            f"{axis.name} = {axis.labels[position[row]]:.10g}"
            for axis, position in zip(self.axes, self.positions, strict=True)
            if axis.name
        ]
        return f" where {' and '.join(values)}" if values else ""


@dataclass(frozen=True)
class SweepGrid:
    axes: tuple[Axis, ...] = ()

    def extended(self, axis: Axis) -> SweepGrid:
        return SweepGrid((*self.axes, axis))

    def within(self, roots: Sequence[Expr]) -> SweepGrid:
        """The axes on which these expressions depend."""
        used = set(walk(roots)) if self.axes else set()
        return SweepGrid(tuple(axis for axis in self.axes if not used.isdisjoint(axis.values)))

    def __len__(self) -> int:
        return math.prod(len(axis.labels) for axis in self.axes)

    def __contains__(self, leaf: Expr) -> bool:
        return any(leaf in axis.values for axis in self.axes)

    def batches(self, roots: Sequence[Expr], times: int = 1) -> Iterator[GridPoints]:
        """Every point at which the roots differ, in batches that take little memory."""
        grid = self.within(roots)
        shape, points = [len(axis.labels) for axis in grid.axes], len(grid)
        rows = max(1, _NUMBERS_AT_ONCE // (times * (1 + sum(1 for _ in walk(roots)))))
        for start in range(0, points, rows):
            flat = np.arange(start, min(start + rows, points))
            yield GridPoints(grid.axes, np.unravel_index(flat, shape) if shape else (), len(flat))

    def refuse(
        self, is_bad: Callable[..., Any], roots: Sequence[Expr], fault: str, mend: str
    ) -> None:
        """Raise an error that names the first point at which `is_bad(*roots)` holds."""
        for batch in self.batches(roots):
            for row in np.flatnonzero(is_bad(*map(batch.at(), roots)))[:1]:
                raise InputError(f"{fault}{batch.place(row)}. {mend}")
