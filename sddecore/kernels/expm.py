"""The matrix exponential, by a Taylor series with scaling and squaring, in all lanes at once.

Each lane takes its own number of squarings. The diagonal is carried both as x and as x - 1, so a
slow mode keeps its digits however far a stiff or non-normal matrix has to be scaled down.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from sddecore.arrays import Floats
from sddecore.jit.elementary import power_of_two
from sddecore.jit.kernel import UNROLLED_UP_TO, Index, Kernel, Memory
from sddecore.jit.native import Compiled, lane_array
from sddecore.jit.values import LANES, Value

SCRATCH_MATRICES = 6
_TAYLOR = [1 / math.factorial(n) for n in range(13)]  # exact to rounding for norms below 1/4


def _entries(kernel: Kernel, rows: int, columns: int) -> Iterator[tuple[Index, Index]]:
    for i in kernel.each(rows):
        for j in kernel.each(columns):
            yield i, j


def multiply(
    kernel: Kernel, out: Memory, left: Memory, right: Memory, d: int, columns: int
) -> None:
    """out = left @ right, where left is d by d."""
    for i, j in _entries(kernel, d, columns):
        out[i, j] = 0.0
    for k, i in _entries(kernel, d, d):
        factor = left[i, k]
        for j in kernel.each(columns):
            out[i, j] = factor.fma(right[k, j], out[i, j])


def exponentiate(kernel: Kernel, matrix: Memory, d: int) -> None:
    """Replace a d by d matrix with its exponential."""
    if d <= UNROLLED_UP_TO:
        scratch = kernel.local(SCRATCH_MATRICES * d, d)
    else:
        scratch = kernel.lanes("expm_scratch", d)
    *powers, result, spare = (scratch.part(n * d, d) for n in range(SCRATCH_MATRICES))

    squarings = _squarings(kernel, matrix, d)
    scale = power_of_two(0 - squarings)
    for at in _entries(kernel, d, d):
        powers[0][at] = matrix[at] * scale
    _series_less_identity(kernel, result, powers, spare, d)

    diagonal, less_one = kernel.local(d), kernel.local(d)
    for i in kernel.each(d):
        less_one[i], diagonal[i], result[i, i] = result[i, i], result[i, i] + 1.0, 0.0
    for done in kernel.loop(0, squarings.largest()):
        _square(kernel, squarings > done.broadcast(), result, diagonal, less_one, spare, d)
    for at in _entries(kernel, d, d):
        matrix[at] = result[at]
    for i in kernel.each(d):
        matrix[i, i] = diagonal[i]


def _squarings(kernel: Kernel, matrix: Memory, d: int) -> Value:
    """Return how many halvings bring the largest row sum below 1/4."""
    norm, row_sum = kernel.local(1), kernel.local(1)
    norm[0] = 0.0
    for i in kernel.each(d):
        row_sum[0] = 0.0
        for j in kernel.each(d):
            row_sum[0] += abs(matrix[i, j])
        norm[0] = (row_sum[0] > norm[0]).select(row_sum[0], norm[0])
    count = (norm[0].as_bits() >> 52) - 1020
    return ((count > 0) & (count < 1023)).select(count, 0)


def _series_less_identity(
    kernel: Kernel, result: Memory, powers: list[Memory], spare: Memory, d: int
) -> None:
    """exp(A) - I from A = powers[0], as a polynomial in A^4 (Paterson and Stockmeyer)."""
    for n in (1, 2, 3):
        multiply(kernel, powers[n], powers[n - 1], powers[0], d, d)
    for at in _entries(kernel, d, d):
        spare[at] = powers[3][at] * _TAYLOR[12]
    for degree in (8, 4, 0):
        for at in _entries(kernel, d, d):
            value = spare[at]
            for n in (3, 2, 1):
                value = powers[n - 1][at].fma(_TAYLOR[degree + n], value)
            result[at] = value
        if degree:
            for i in kernel.each(d):
                result[i, i] += _TAYLOR[degree]
            multiply(kernel, spare, powers[3], result, d, d)


def _square(
    kernel: Kernel,
    active: Value,
    off: Memory,
    diagonal: Memory,
    less_one: Memory,
    spare: Memory,
    d: int,
) -> None:
    """Square the matrix diag(diagonal) + off in the active lanes."""
    multiply(kernel, spare, off, off, d, d)
    for i, j in _entries(kernel, d, d):
        off[i, j] = active.select(off[i, j].fma(diagonal[i] + diagonal[j], spare[i, j]), off[i, j])
    for i in kernel.each(d):
        off[i, i] = 0.0
        x = diagonal[i].fma(diagonal[i], spare[i, i])
        e = less_one[i].fma(less_one[i] + 2.0, spare[i, i])
        near_one = abs(e) < 0.5
        diagonal[i] = active.select(near_one.select(e + 1.0, x), diagonal[i])
        less_one[i] = active.select(near_one.select(e, x - 1.0), less_one[i])


@functools.cache
def _kernel(d: int) -> Compiled:
    kernel = Kernel()
    exponentiate(kernel, kernel.lanes("matrices", d), d)
    return kernel.compile()


def exponentials(matrices: Floats) -> Floats:
    """exp of each matrix in a stack. Unlike with BLAS, no bit depends on a thread count."""
    d = matrices.shape[-1]
    block = lane_array(1, d, d)
    run = _kernel(d).bind(
        {"matrices": block, "expm_scratch": lane_array(1, SCRATCH_MATRICES, d, d)}
    )
    result = np.empty(matrices.shape)
    for start in range(0, len(matrices), LANES):
        group = matrices[start : start + LANES]
        lanes = block[0].transpose(2, 0, 1)
        lanes[:] = 0.0
        lanes[: len(group)] = group
        run(blocks=1)
        result[start : start + LANES] = lanes[: len(group)]
    return result
