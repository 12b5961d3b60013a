"""Reads one step's length, Wiener increments and iterated integrals inside a kernel."""

from collections.abc import Sequence
from typing import assert_never

from sddecore.expressions.delays import Lag
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import CLOCK, Increment, Overlap, StepLength, Trapezoid
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.wiener import noise_column, paths
from sddecore.schemes.formula import Formula

PREFETCH_STEPS = 8
MOST_PREFETCHES = 32  # a wider model reads too little of each row to gain

NoiseLeaf = StepLength | Overlap | Increment | Trapezoid


class Noise:
    """What does not depend on the state. A point is an index into the window's part of the mesh."""

    def __init__(self, kernel: Kernel, formula: Formula, sums: RunningSums) -> None:
        self._kernel, self._equation, self._sums = kernel, formula.equation, sums
        self._columns = {lag: column for column, lag in enumerate((0.0, *formula.shifts))}

    def time(self, point: Index) -> Value:
        return self._kernel.table("times")[point]

    def row(self, point: Index, lag: Lag = 0.0) -> Value:
        """Return the row of the Wiener path one lag before this point."""
        return self._kernel.indices("path_rows", len(self._columns))[point, self._columns[lag]]

    def earlier_time(self, point: Index, lag: Lag) -> Value:
        """Return the time one lag before this point, or 0 if that is in the history."""
        return self._kernel.table("path_times")[self.row(point, lag)]

    def W(self, j: int, node: Index, row: Value) -> Value:
        return paths(self._kernel, self._equation)[row, noise_column(self._equation, j, node)]

    def ahead(self, n: Value) -> Value:
        """Return the point whose data are fetched during this step."""
        return (n + PREFETCH_STEPS).at_most(self._kernel.integer("steps") - 1)

    def prefetch(self, point: Value, roots: Sequence[Expr]) -> None:
        """Fetch the noise that these expressions read at a later point.

        A coarse mesh takes long strides through the path and the sums, which the processor cannot
        foresee.
        """
        kernel = self._kernel
        if len(self._columns) * self._equation.noise_columns <= MOST_PREFETCHES:
            for lag in self._columns:
                paths(kernel, self._equation).prefetch(self.row(point, lag))
            for overlap in leaves(roots, Overlap):
                kernel.table("path_times").prefetch(self.row(point, overlap.lag))
        for family in dict.fromkeys(x.family for x in leaves(roots, Trapezoid)):
            if self._sums.width(family) <= MOST_PREFETCHES:
                self._sums.rows(kernel, family).prefetch(kernel.indices("sum_rows")[point])

    def of_step(self, leaf: NoiseLeaf, n: Value, node: Index) -> Value:
        def increment(j: int, lag: Lag = 0.0) -> Value:
            return self.W(j, node, self.row(n + 1, lag)) - self.W(j, node, self.row(n, lag))

        match leaf:
            case StepLength():
                return self.time(n + 1) - self.time(n)
            case Overlap():
                return (self.earlier_time(n + 1, leaf.lag) - self.time(n)).at_least(0.0)
            case Increment():
                return increment(leaf.noise, leaf.lag)
            case Trapezoid():
                kernel, rows = self._kernel, self._kernel.indices("sum_rows")
                before, after = (self._sums.load(kernel, leaf, rows[at], node) for at in (n, n + 1))
                if leaf.inner == CLOCK:
                    return (after - before) - self.time(n) * increment(leaf.outer)
                start = self.W(leaf.inner, node, self.row(n, leaf.lag))
                return (after - before) - start * increment(leaf.outer)
        assert_never(leaf)
