"""Holds sparse matrices of expressions. A vector is a matrix with one column."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from sddecore.errors import InputError
from sddecore.expressions.graph import ZERO, Expr

MAX_PRODUCTS = 2_000_000


class Matrix:
    """A matrix holds only its nonzero entries, so work follows the terms that a model has."""

    def __init__(self, entries: Mapping[tuple[int, int], Expr] | None = None) -> None:
        self.entries = {at: x for at, x in sorted((entries or {}).items()) if x is not ZERO}

    @classmethod
    def vector(cls, values: Iterable[Expr]) -> Matrix:
        return cls({(row, 0): value for row, value in enumerate(values)})

    def __getitem__(self, at: tuple[int, int]) -> Expr:
        return self.entries.get(at, ZERO)

    def column(self, rows: int) -> list[Expr]:
        return [self[row, 0] for row in range(rows)]

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Matrix:
        return Matrix({at: rewrite(value) for at, value in self.entries.items()})

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __add__(self, other: Matrix) -> Matrix:
        return total([self, other])

    def __sub__(self, other: Matrix) -> Matrix:
        return Matrix({at: self[at] - other[at] for at in self.entries | other.entries})

    def __mul__(self, factor: Expr | float) -> Matrix:
        return Matrix({at: value * factor for at, value in self.entries.items()})

    def __matmul__(self, other: Matrix) -> Matrix:
        rows = defaultdict(list)
        for (inner, column), value in other.entries.items():
            rows[inner].append((column, value))
        if sum(len(rows[inner]) for _, inner in self.entries) > MAX_PRODUCTS:
            raise InputError(
                f"model: a product of its matrices has over {MAX_PRODUCTS:,} terms. Use fewer "
                "states or sparser matrices, or Ito's calculus with the scheme em."
            )
        product: dict[tuple[int, int], Expr] = {}
        for (row, inner), left in self.entries.items():
            for column, right in rows[inner]:
                product[row, column] = product.get((row, column), ZERO) + left * right
        return Matrix(product)


def total(matrices: Iterable[Matrix]) -> Matrix:
    entries: dict[tuple[int, int], Expr] = {}
    for matrix in matrices:
        for at, value in matrix.entries.items():
            entries[at] = entries.get(at, ZERO) + value
    return Matrix(entries)


def commutator(a: Matrix, b: Matrix) -> Matrix:
    return a @ b - b @ a
