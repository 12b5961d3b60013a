"""The exponential of a Magnus step. It does not depend on the state, so it has its own pass.

Where the exponent is h C + D, with C constant and D diagonal and the two commuting, exp(h C) is
tabulated once for all trials and only exp(D) is computed. That covers scalar and diagonal
models, matrices in the drift alone, and noise in proportion to the state.
"""

import functools
from collections.abc import Sequence

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, Number, apply
from sddecore.expressions.matrix import Matrix, commutator, total
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Kernel, Memory
from sddecore.jit.native import Arguments, Compiled
from sddecore.jit.values import Value
from sddecore.kernels.expm import SCRATCH_MATRICES, exponentials, exponentiate, multiply
from sddecore.kernels.noise import Noise, NoiseLeaf
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.trial import Layout, Trial
from sddecore.meshes.discretisation import Run
from sddecore.meshes.windows import Windows
from sddecore.schemes.rules import dW
from sddecore.schemes.steppers import magnus_drift

_BUFFERED_ENTRIES = 4096  # the steps of one pass, times each one's entries: it stays in cache
_MAX_TABULATED_ENTRIES = 2**24


def _is_diagonal(matrix: Matrix) -> bool:
    return all(row == column for row, column in matrix.entries)


def _leaf(trial: Trial, noise: Noise, n: Value, leaf: Expr) -> Value:
    return noise.of_step(leaf, n, 0) if isinstance(leaf, NoiseLeaf) else trial.steady_only(leaf)


class Exponential:
    def __init__(self, run: Run, windows: Windows) -> None:
        self._formula, equation = run.formula, run.formula.equation
        self._d = d = equation.dimension
        times = run.mesh.span(0.0, windows.longest)[1]
        lengths = len(np.unique(np.diff(times)))
        self._constant, self._varying = Matrix(), run.formula.exponent
        if not _is_diagonal(self._varying) and lengths * d * d <= _MAX_TABULATED_ENTRIES:
            drift = magnus_drift(equation)
            if all(isinstance(entry, Number) for entry in drift.entries.values()) and all(
                _is_diagonal(A) and not commutator(drift, A) for A in equation.A
            ):
                self._constant = drift
                self._varying = total(equation.A[j] * dW(j) for j in equation.noises)
        self._is_full = not _is_diagonal(self._varying)
        self._width = d * d if self._is_full else d
        self.steps_per_pass = min(max(1, _BUFFERED_ENTRIES // self._width), len(times))

    @property
    def form(self) -> tuple[bool, bool]:
        """Return what decides the code, beside the formula."""
        return self._is_full, bool(self._constant)

    @property
    def operations(self) -> int:
        """Roughly, for one step."""
        d = self._d
        return 8 * d**3 + 20 * d * d if self._is_full else 20 * d + 2 * d * d * bool(self._constant)

    def buffers(self) -> dict[str, int]:
        scratch = SCRATCH_MATRICES * self._width if self._is_full else 0
        return {"exponentials": self.steps_per_pass * self._width, "expm_scratch": scratch}

    def tables(self, times: Floats) -> Arguments:
        if not self._constant:
            return {}
        matrix = np.zeros((self._d, self._d))
        for at, entry in self._constant.entries.items():
            assert isinstance(entry, Number)
            matrix[at] = entry.value
        lengths, kinds = np.unique(np.diff(times), return_inverse=True)
        table = exponentials(lengths[:, None, None] * matrix)
        return {"step_kinds": kinds.astype(np.int32), "constant_exponentials": table}

    def _buffered(self, kernel: Kernel, n: Value) -> Memory:
        buffer = kernel.lanes("exponentials", self._width)
        return buffer.part(n - kernel.integer("first"), self._d if self._is_full else 1)

    def kernel(self, layout: Layout, sums: RunningSums, width: int) -> Compiled:
        """Fill `exponentials` for the steps from `first` up to `last`."""
        kernel = Kernel(width)
        trial, noise = Trial(kernel, layout), Noise(kernel, self._formula, sums)
        for n in kernel.loop(kernel.integer("first"), kernel.integer("last")):
            noise.prefetch(noise.ahead(n), [*self._varying.entries.values()])
            value = emitter(kernel, functools.partial(_leaf, trial, noise, n))
            out = self._buffered(kernel, n)
            if self._is_full:
                for entry in kernel.each(self._width):
                    out[0, entry] = 0.0
            for (i, j), expr in self._varying.entries.items():
                if self._is_full:
                    out[i, j] = value(expr)
                else:
                    out[i] = value(apply("exp", expr))
            if self._is_full:
                exponentiate(kernel, out, self._d)
        return kernel.compile()

    def times(self, kernel: Kernel, n: Value, vector: Sequence[Value]) -> list[Value]:
        """exp(exponent) @ vector, for step n."""
        buffered = self._buffered(kernel, n)
        if self._is_full:
            return self._product(kernel, buffered, vector)
        if self._constant:
            table = kernel.table("constant_exponentials", self._d**2)
            matrix = table.part(kernel.indices("step_kinds")[n], self._d)
            vector = self._product(kernel, matrix, vector)
        return [
            x * buffered[i] if (i, i) in self._varying.entries else x for i, x in enumerate(vector)
        ]

    def _product(self, kernel: Kernel, matrix: Memory, vector: Sequence[Value]) -> list[Value]:
        given, result = kernel.local(self._d), kernel.local(self._d)
        for i, value in enumerate(vector):
            given[i] = value
        multiply(kernel, result, matrix, given, self._d, 1)
        return [result[i] for i in range(self._d)]
