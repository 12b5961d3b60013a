"""Brings a model's noises into the form that the schemes need: independent, and in Ito's sense."""

import functools
from dataclasses import replace

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, blame
from sddecore.expressions.delays import NEGLIGIBLE, delay_of
from sddecore.expressions.derivative import depends_on_state
from sddecore.expressions.graph import ONE, ZERO, Expr, apply, leaves, substituted, walk
from sddecore.expressions.leaves import TIME, StateAt
from sddecore.expressions.matrix import Matrix, total
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import Scope
from sddecore.models.equation import Equation
from sddecore.reading.checks import as_list

MAX_CORRELATED = 100
_KEY = "model.correlation"
_ROUNDING = 1e-12


def read_correlation(value: object, scope: Scope, equation: Equation) -> Matrix:
    """Return the entries below the diagonal."""
    size = len(equation.noises)
    rows = [as_list(row, _KEY) for row in as_list(value, _KEY)]
    with blame(_KEY, value):
        if not size or [len(row) for row in rows] != [size] * size:
            raise InputError(
                f"give a row and a column for each [[model.noise]], of which there are {size}."
            )
        if size > MAX_CORRELATED:
            raise InputError(f"the limit is {MAX_CORRELATED} Wiener processes. Use fewer.")
    entries = {
        (i, j): scope.expression(entry, f"{_KEY}[{i}][{j}]", ["swept"])
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
    }
    below = Matrix({(i, j): entry for (i, j), entry in entries.items() if j < i})
    with blame(_KEY, value):
        _check([*entries.values()], size, scope)
        shared = equation.network.shared if equation.network else ()
        if shared and any(shared[i] != shared[j] for i, j in below.entries):
            raise InputError(
                "a shared noise cannot be correlated with one that each node has for itself. "
                "Set that entry to 0."
            )
    return below


def _check(entries: list[Expr], size: int, scope: Scope) -> None:
    def matrices(columns: tuple[Floats, ...]) -> Floats:
        return np.hstack(columns).reshape(-1, size, size)

    def differ(a: Floats, b: Floats | float) -> Array:
        return abs(a - b).reshape(len(a), -1).max(axis=1) > _ROUNDING

    refuse = scope.horizon.grid.refuse
    refuse(
        lambda *x: differ(matrices(x).diagonal(0, 1, 2), 1),
        entries,
        "the diagonal is not all 1",
        "Give correlations here, and the sizes of the noises in g.",
    )
    refuse(
        lambda *x: differ(matrices(x), matrices(x).swapaxes(1, 2)),
        entries,
        "the matrix is not symmetric",
        "Give each correlation on both sides of the diagonal.",
    )
    refuse(
        lambda *x: ~(np.linalg.eigvalsh(matrices(x))[:, 0] >= -_ROUNDING),
        entries,
        "the matrix is not positive semidefinite",
        "No noises have these correlations: use entries from -1 to 1 that agree with one another.",
    )


def require_room(below: Matrix, scope: Scope, shift: Expr) -> None:
    """Refuse a derivative by a correlation at the end of its range, where paths have none."""
    if shift in walk(below.entries.values()):
        L = _cholesky(below, max(row for row, _ in below.entries) + 1)
        scope.horizon.grid.refuse(
            lambda *pivots: ~np.all(pivots, axis=0),
            [row[-1] for row in L],
            f"{_KEY} is singular",
            "A path has no derivative by a correlation there. Use one further from 1 or -1.",
        )


def with_independent_noises(equation: Equation, correlation: Matrix) -> Equation:
    """Return the equation in Z, where W = L Z and L L^T is the correlation.

    The coefficient of dZ_k is sum_j L_jk b_j.
    """
    L = _cholesky(correlation, len(equation.noises))

    def mixed(parts: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        noises = equation.noises
        return tuple(total(parts[j] * L[j][k] for j in noises[k:]) for k in noises)

    return replace(equation, A=mixed(equation.A), g=mixed(equation.g))


def _cholesky(below: Matrix, size: int) -> list[list[Expr]]:
    """Return the Cholesky factor as expressions, which may be swept and need no LAPACK."""
    L: list[list[Expr]] = []
    for i in range(size):
        row: list[Expr] = []
        for j, above in enumerate(L):
            rest = below[i, j] - _dot(row, above)
            row.append(rest * apply("inverse_or_zero", above[j]))
        # Nothing is left of a noise that the earlier ones determine, as at a correlation of 1.
        left = ONE - _dot(row, row)
        L.append([*row, apply("only_if", apply(">", left, _ROUNDING), apply("sqrt", left))])
    return L


def _dot(a: list[Expr], b: list[Expr]) -> Expr:
    return sum((x * y for x, y in zip(a, b, strict=False) if ZERO not in (x, y)), ZERO)


def in_ito_form(equation: Equation) -> Equation:
    """Return the Ito equation, whose drift gains half of sum_j (A_j + grad g_j) b_j.

    A delayed state has no covariation with the present noise, so it counts only where its delay
    is 0.
    """
    for leaf in leaves(equation.diffusion_entries, StateAt):
        if depends_on_state()(leaf.time):
            raise InputError(
                f"model.calculus = 'stratonovich': the noise holds "
                f"{to_text(leaf, equation.vocabulary)[:80]}, whose delay depends on the state, "
                "and Stratonovich's integral is not defined for it. Write the model in Ito's form."
            )
    A, g, b = equation.A, equation.g, equation.b
    linear = total(x @ x for x in A)
    rest = total(A[j] @ g[j] + _by_present_state(equation, j) @ b[j] for j in equation.noises)
    return replace(equation, A0=equation.A0 + linear * 0.5, f=equation.f + rest * 0.5)


def _by_present_state(equation: Equation, noise: int) -> Matrix:
    jacobians, negligible = equation.jacobians[noise], NEGLIGIBLE * equation.end_time
    # The delay of x(floor(t)) is 0 only for an instant, which adds nothing to an integral.
    just_after = substituted({TIME: TIME + 32 * negligible})
    parts = [jacobians[0]]
    for time, jacobian in jacobians.items():
        if isinstance(time, Expr):
            vanishes = apply("<=", just_after(delay_of(time)), negligible)
            parts.append(jacobian.rewritten(functools.partial(apply, "only_if", vanishes)))
    return total(parts)
