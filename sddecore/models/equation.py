"""The equation in the one form that the rest of the package works with.

    dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j        (Ito)

We write a = A_0 X + f and b_j = A_j X + g_j. Wiener processes count from 0.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import Expr, leaves, state
from sddecore.expressions.matrix import Matrix, total
from sddecore.models.distributions import Distribution
from sddecore.models.history import History


@dataclass(frozen=True, eq=False)
class Equation:
    names: tuple[str, ...]
    end_time: float
    A0: Matrix
    f: Matrix
    A: tuple[Matrix, ...]
    g: tuple[Matrix, ...]
    history: History
    initial: tuple[Expr, ...]
    random: dict[str, Distribution]  # in order of name

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def noises(self) -> range:
        return range(len(self.g))

    @cached_property
    def X(self) -> Matrix:
        return Matrix.vector(state(component) for component in range(self.dimension))

    @cached_property
    def a(self) -> Matrix:
        return self.A0 @ self.X + self.f

    @cached_property
    def b(self) -> tuple[Matrix, ...]:
        return tuple(self.A[j] @ self.X + self.g[j] for j in self.noises)

    @cached_property
    def jacobians(self) -> tuple[dict[float, Matrix], ...]:
        """For each g_j, its Jacobian by the state at each delay that it has, and at delay 0."""
        return tuple(_jacobians(g) for g in self.g)

    @cached_property
    def diffusion_entries(self) -> list[Expr]:
        return [entry for b in self.b for entry in b.entries.values()]

    @cached_property
    def noise_delays(self) -> tuple[float, ...]:
        return _delays(self.diffusion_entries)

    @cached_property
    def delays(self) -> tuple[float, ...]:
        return _delays([*self.a.entries.values(), *self.diffusion_entries])

    def read_as_stratonovich(self) -> Equation:
        """The Ito equation with the solution that this one has in Stratonovich's calculus.

        The drift gains half of sum_j (A_j + grad g_j) b_j. Delayed states add nothing, because
        they have no covariation with the present noise.
        """
        linear = total(A @ A for A in self.A)
        rest = total(self.A[j] @ self.g[j] + self.jacobians[j][0] @ self.b[j] for j in self.noises)
        return replace(self, A0=self.A0 + linear * 0.5, f=self.f + rest * 0.5)


def _delays(expressions: list[Expr]) -> tuple[float, ...]:
    return tuple(sorted({delay for _, delay in leaves(expressions, "state") if delay}))


def _jacobians(vector: Matrix) -> dict[float, Matrix]:
    entries: dict[float, dict[tuple[int, int], Expr]] = defaultdict(dict, {0.0: {}})
    for (row, _), value in vector.entries.items():
        for (component, delay), derivative in gradient(value).items():
            entries[delay][row, component] = derivative
    return {delay: Matrix(entries[delay]) for delay in sorted(entries)}
