"""Writes one iteration of Newton's method for Y = Z + a(Y) h, as expressions.

The elimination takes its pivots from the diagonal. That keeps a sparse matrix sparse, and unlike
a search for the largest pivot it does not depend on the units of the states.
"""

import functools
from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

from sddecore.errors import InputError
from sddecore.expressions.derivative import gradient, rounding_size
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, rebuilt
from sddecore.expressions.leaves import State
from sddecore.models.equation import Equation
from sddecore.schemes.rules import h

MAX_ELIMINATIONS = 50_000
_RELATIVE, _ROUNDINGS = 2.0**-30, 2.0**-48
LEAST = 2.0**-1022  # a state that decays below this loses its digits, and its inverse overflows


class Iteration(NamedTuple):
    residual: list[Expr]  # Y - Z - a(Y) h
    size: list[Expr]  # of each component
    tolerance: list[Expr]  # for the residual
    correction: list[Expr]  # to take from Y
    orientation: Expr  # the sign of det(1 - h grad a); -1 where a mode outgrows the step


@functools.lru_cache(maxsize=16)
def iteration(equation: Equation, within_walls: bool = False) -> Iteration:
    """Return the iteration. Y is the present state, and Z the components after the model's own.

    `within_walls` gives the drift beyond a wall the value that it has on the wall. Tangents take
    no part, so that they cannot change a trial.
    """
    d = equation.dimension
    own = [ZERO if i in equation.tangents else ONE for i in range(d)]
    drift = [equation.a[i, 0] * own[i] for i in range(d)]
    if within_walls:
        drift = list(map(_held_to_walls(equation), drift))
    residual = [(State(i) - State(d + i) - drift[i] * h) * own[i] for i in range(d)]
    size = [(apply("abs", State(i)) + apply("abs", State(d + i))) * own[i] for i in range(d)]
    tolerance = [
        _RELATIVE * (size[i] + LEAST) + _ROUNDINGS * h * rounding_size(drift[i]) for i in range(d)
    ]
    rows = _one_less_slopes(drift, range(d))
    correction = _solved(rows, list(residual))
    signs = (apply("sign", row[i]) for i, row in enumerate(rows))
    return Iteration(residual, size, tolerance, correction, functools.reduce(Expr.__mul__, signs))


@functools.lru_cache(maxsize=16)
def tangents_at_root(equation: Equation) -> list[Expr]:
    """Return the state with its tangents solved for, which is exact since they enter linearly."""
    d, tangents = equation.dimension, equation.tangents
    drift = [equation.a[i, 0] if i in tangents else ZERO for i in range(d)]
    cleared: dict[Expr, Expr] = {State(i): ZERO for i in tangents}
    source = Fold(rebuilt, cleared)
    right = [State(d + i) + source(drift[i]) * h if i in tangents else State(i) for i in range(d)]
    return _solved(_one_less_slopes(drift, tangents), right)


def _one_less_slopes(drift: list[Expr], columns: Container[int]) -> list[dict[int, Expr]]:
    """Return the rows of 1 - h grad a, by some components of the present state."""
    rows = []
    for i, entry in enumerate(drift):
        row = defaultdict(lambda: ZERO, {i: ONE})
        for read, slope in gradient(entry).items():
            if isinstance(read, State) and not read.delay and read.component in columns:
                row[read.component] -= slope * h
        rows.append(dict(row))
    return rows


def _held_to_walls(equation: Equation) -> Fold[Expr]:
    held: dict[Expr, Expr] = {}
    for i, (low, high) in equation.bounds.items():
        inside = apply("max", State(i), low) if low else State(i)
        held[State(i)] = apply("min", inside, high) if high else inside
    return Fold(rebuilt, held)


def _solved(rows: list[dict[int, Expr]], right: list[Expr]) -> list[Expr]:
    """Solve by Gaussian elimination, which leaves the upper triangle in `rows`."""
    inverses: list[Expr] = []
    work = 0
    for i, row in enumerate(rows):
        while (k := min(row)) < i:
            factor = row.pop(k) * inverses[k]
            right[i] -= factor * right[k]
            for column in sorted(rows[k].keys() - {k}):
                row[column] = row.get(column, ZERO) - factor * rows[k][column]
            if (work := work + len(rows[k])) > MAX_ELIMINATIONS:
                raise InputError(
                    f"-implicit would need over {MAX_ELIMINATIONS:,} operations to solve for this "
                    "drift. Give its stiff part as drift.A, and use mem-li."
                )
        inverses.append(1 / row[i])
    for i in reversed(range(len(rows))):
        known = sum((rows[i][k] * right[k] for k in sorted(rows[i].keys() - {i})), ZERO)
        right[i] = (right[i] - known) * inverses[i]
    return right
