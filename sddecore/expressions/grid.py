"""Checks expressions at every point of a sweep at once. A plain study is a grid of one point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, evaluator, walk
from sddecore.expressions.leaves import TIME, Parameter

_NUMBERS_AT_ONCE = 4_000_000


class Axis(NamedTuple):
    """An axis holds leaves that vary together: a swept parameter, the nodes' values, or columns."""

    name: str
    labels: Array
    values: dict[Expr, Floats]
    columns: Mapping[Expr, str] = {}  # the names of a table's

    def place(self, position: int) -> str:
        if not self.columns:
            return self.name and f"{self.name} = {self.labels[position]:.10g}"
        values = (f"{self.columns[x]} = {y[position]:.10g}" for x, y in self.values.items())
        return ", ".join(values) + f" (row {position}, counted from 0)" * (len(self.labels) > 1)

    @property
    def parameters(self) -> list[str]:
        found = (x for x in self.values if isinstance(x, Parameter))
        return [self.columns.get(leaf, self.name) for leaf in found]

    def narrowed(self, leaves: set[Expr]) -> Axis:
        return self._replace(values={x: y for x, y in self.values.items() if x in leaves})


@dataclass
class Checks:
    """These record what was asked of the parameters' values, so that it can be asked of others."""

    refusals: list[tuple[Callable[..., Any], Sequence[Expr], SweepGrid]] = field(
        default_factory=list
    )
    examined: set[Expr] = field(default_factory=set)  # in any other way

    def include(self, other: Checks) -> None:
        """Ask also what was asked of another reading of the model, with the same parameters."""
        self.refusals += other.refusals
        self.examined |= other.examined

    def assure(self, values: Mapping[Expr, Floats]) -> bool:
        """Return whether these values, in rows, are sure to pass every check, as the old did."""
        if not self.examined.isdisjoint(values):
            return False
        rows = np.broadcast_arrays(*values.values())
        axis = Axis("", rows[0], dict(zip(values, rows, strict=True)))
        value = evaluator({leaf: x[:, None] for leaf, x in axis.values.items()}.__getitem__)
        for is_bad, roots, grid in self.refusals:
            if grid.axes:
                batches = grid.extended(axis).batches(roots)
                if any(is_bad(*map(batch.at(), roots)).any() for batch in batches):
                    return False
            elif is_bad(*np.broadcast_arrays(*map(value, roots))).any():
                return False
        return True


@dataclass(frozen=True)
class GridPoints:
    """These are some points of a grid, as rows."""

    axes: Sequence[Axis]
    positions: Sequence[Array]  # along each axis
    rows: int

    def at(self, times: Floats | float = 0.0) -> Callable[[Expr], Floats]:
        """Return a function that gives an expression as (row, time).

        Rows may have their own times.
        """
        known: dict[Expr, Floats | float] = {TIME: times}
        for axis, position in zip(self.axes, self.positions, strict=True):
            known |= {leaf: values[position, None] for leaf, values in axis.values.items()}
        value = evaluator(known.__getitem__)
        shape = np.broadcast_shapes((self.rows, 1), np.shape(times))
        return lambda expr: np.broadcast_to(value(expr), shape)

    def place(self, row: int) -> str:
        """Return the point for a message.

        It begins with a space, unless there is nothing to say.
        """
        places = zip(self.axes, self.positions, strict=True)
        values = [text for axis, position in places if (text := axis.place(position[row]))]
        return f" where {' and '.join(values)}" if values else ""


@dataclass(frozen=True)
class SweepGrid:
    axes: tuple[Axis, ...] = ()
    checks: Checks = field(default_factory=Checks)

    def extended(self, axis: Axis) -> SweepGrid:
        return replace(self, axes=(*self.axes, axis))

    def within(self, roots: Sequence[Expr]) -> SweepGrid:
        """Return the axes on which these expressions depend."""
        used = set(walk(roots)) if self.axes else set()
        axes = (axis.narrowed(used) for axis in self.axes)
        return replace(self, axes=tuple(axis for axis in axes if axis.values))

    def __len__(self) -> int:
        return math.prod(len(axis.labels) for axis in self.axes)

    def __contains__(self, leaf: Expr) -> bool:
        return any(leaf in axis.values for axis in self.axes)

    def batches(self, roots: Sequence[Expr], times: int = 1) -> Iterator[GridPoints]:
        """Return every point at which the roots differ, in batches that take little memory."""
        self.checks.examined.update(x for axis in self.within(roots).axes for x in axis.values)
        return self._batches(roots, times)

    def _batches(self, roots: Sequence[Expr], times: int = 1) -> Iterator[GridPoints]:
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
        axes = self.within(roots).axes
        others = tuple(x for x in axes if not x.parameters)
        if len(others) < len(axes):
            self.checks.refusals.append((is_bad, roots, SweepGrid(others)))
        for batch in self._batches(roots):
            for row in np.flatnonzero(is_bad(*map(batch.at(), roots)))[:1]:
                raise InputError(f"{fault}{batch.place(row)}. {mend}")
