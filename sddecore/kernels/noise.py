"""Reads one step's length, Wiener increments and iterated integrals inside a kernel."""

from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import CLOCK, TIME, Increment, Random, StepLength, Trapezoid
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value
from sddecore.kernels.trapezoid import RunningSums
from sddecore.schemes.formula import Formula

PREFETCH_STEPS = 8
MOST_PREFETCHES = 32  # a wider model reads too little of each row to gain


class StepNoise:
    """The leaves of a formula that do not depend on the state, for the step from t_n."""

    def __init__(self, kernel: Kernel, formula: Formula, sums: RunningSums, n: Value) -> None:
        self._kernel, self._formula, self._sums, self._n = kernel, formula, sums, n
        self._columns = {delay: column for column, delay in enumerate((0.0, *formula.shifts))}

    def time(self, point: Index) -> Value:
        return self._kernel.table("times")[point]

    def W(self, j: int, point: Index, delay: float = 0.0) -> Value:
        """W_j(t - delay), where t is this point of the scheme's mesh."""
        rows = self._kernel.indices("path_rows", len(self._columns))
        paths = self._kernel.lanes("wiener", len(self._formula.equation.noises))
        return paths[rows[point, self._columns[delay]], j]

    def prefetch(self) -> None:
        """A coarse mesh takes long strides through the path, which the processor cannot foresee."""
        kernel, noises = self._kernel, len(self._formula.equation.noises)
        if len(self._columns) * noises <= MOST_PREFETCHES:
            ahead = self._n + PREFETCH_STEPS
            ahead = (ahead < kernel.integer("last")).select(ahead, self._n)
            rows = kernel.indices("path_rows", len(self._columns))
            for column in self._columns.values():
                kernel.lanes("wiener", noises).prefetch(rows[ahead, column])

    def leaf(self, expr: Expr) -> Value:
        n = self._n
        if expr is TIME:
            return self.time(n)
        if isinstance(expr, StepLength):
            return self.time(n + 1) - self.time(n)
        if isinstance(expr, Random):
            return self._kernel.lanes("random")[
                list(self._formula.equation.random).index(expr.name)
            ]
        if isinstance(expr, Increment):
            j, delay = expr.fields
            return self.W(j, n + 1, delay) - self.W(j, n, delay)
        assert isinstance(expr, Trapezoid)
        delay, i, j = expr.fields
        rows = self._kernel.indices("sum_rows")
        before, after = (self._sums.load(self._kernel, expr, rows[at]) for at in (n, n + 1))
        start = self.time(n) if i == CLOCK else self.W(i, n, delay)
        return (after - before) - start * (self.W(j, n + 1) - self.W(j, n))
