"""Pins drawn Wiener paths to a skeleton of Sobol points, built in Brownian-bridge order.

The skeleton gives W at a few knots: first at the end, then halfway, then at the quarters, so that
the best Sobol dimensions decide the most. Between two knots a path keeps its own Brownian bridge,
which is independent of its values at the knots. So every path is still a true Wiener path.

A path of up to 256 values comes wholly from the skeleton. A longer one takes 32 values from it,
and one whose payoffs can all jump takes 16, since more gain nothing.
"""

import bisect
import functools
import math

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.evaluate import interpolate_exactly
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Bound, Compiled
from sddecore.kernels.sobol import DIMENSIONS, directions, draw_sobol

_FEW_DIMENSIONS = 32
_DIMENSION_SECONDS, _VALUE_SECONDS = 4e-9, 0.3e-9  # as in runtime/cost.py


class Skeleton:
    """A simulator's `steer`, for paths that are drawn at these times."""

    def __init__(self, times: Floats, columns: int, seed: int, is_smooth: bool = True) -> None:
        # Sobol points help the difference between two steps only if they decide the whole path,
        # and the payoff is smooth. Otherwise a few serve nearly as well as many.
        most = DIMENSIONS if (len(times) - 1) * columns <= DIMENSIONS else _FEW_DIMENSIONS
        most = most if is_smooth else _FEW_DIMENSIONS // 2
        self._columns, self._seed = min(columns, most), seed
        self._times, self._knots = times, _knots(times, most // self._columns)
        self._all_columns, self._bound = columns, dict[int, Bound]()
        self.dimensions = len(self._knots) * self._columns
        self.seconds = _DIMENSION_SECONDS * self.dimensions + _VALUE_SECONDS * len(times) * columns

    def _tables(self) -> dict[str, Array]:
        times, placed, rows, factors = self._times, [0], [], []
        place = {row: index for index, row in enumerate(sorted([0, *self._knots]))}
        for row in self._knots:
            at = bisect.bisect(placed, row)
            left, right = placed[at - 1], placed[min(at, len(placed) - 1)]
            since = times[row] - times[left]
            weight = since / (times[right] - times[left]) if right > left else 0.0
            rows.append([place[row], place[left], place[right]])
            factors.append([weight, math.sqrt(since * (1 - weight))])
            placed.insert(at, row)
        return {
            "directions": directions(),
            "knot_order": np.array(rows, np.int32),
            "knot_factors": np.array(factors),
            "knot_rows": np.array(placed, np.int32),
            "knot_weights": _positions(times[placed], times) % 1,
        }

    def bound(self, lanes: int) -> Bound:
        """Call it beforehand, to keep compiling out of a timed pass."""
        if lanes not in self._bound:
            sizes = {"knots": len(self._knots), "pairs": -(-self.dimensions // 2)}
            kernel = _kernel(self._all_columns, self._columns, lanes)
            self._bound[lanes] = kernel.bind(self._tables() | sizes | {"seed": self._seed})
        return self._bound[lanes]

    def __call__(self, wiener: Floats, trials: Array) -> None:
        """Change `wiener`, as (block, row, column, lane), for `trials`, as (block, lane)."""
        pin, numbers = self.bound(wiener.shape[-1]), np.ascontiguousarray(trials, np.int64)
        pin.update({"wiener": wiener, "trials": numbers.view(np.float64)})
        pin(blocks=len(wiener))


def _knots(times: Floats, most: int) -> list[int]:
    """Return the rows nearest to T, T/2, T/4, 3T/4 and so on, and then any others that fit."""
    fractions = [k / 2**n for n in range(most.bit_length()) for k in range(1, 2**n + 1, 2)]
    nearest = np.rint(_positions(times, times[-1] * np.array(fractions))).astype(int)
    rows = [*nearest.tolist(), *range(1, most + 1)]
    return [row for row in dict.fromkeys(rows) if 0 < row < len(times)][:most]


@functools.cache
def _kernel(columns: int, pinned: int, lanes: int) -> Compiled:
    kernel = Kernel(lanes)
    W, knots = kernel.lanes("wiener", columns), kernel.integer("knots")
    order, factors = kernel.indices("knot_order", 3), kernel.table("knot_factors", 2)
    rows, weights = kernel.indices("knot_rows"), kernel.table("knot_weights")
    normals, skeleton = kernel.local(DIMENSIONS), kernel.local(DIMENSIONS + 1)

    draw_sobol(kernel, kernel.lanes("trials")[0].as_bits(), kernel.integer("pairs"), normals)
    for j in kernel.loop(0, pinned):
        skeleton[0] = 0.0
        for k in kernel.loop(0, knots):
            left, right = skeleton[order[k, 1]], skeleton[order[k, 2]]
            middle = factors[k, 0].fma(right - left, left)
            skeleton[order[k, 0]] = factors[k, 1].fma(normals[k * pinned + j], middle)
        for k in kernel.loop(1, knots + 1):
            skeleton[k] = skeleton[k] - W[rows[k], j]
        for k in kernel.loop(0, knots):
            left, rise = skeleton[k], skeleton[k + 1] - skeleton[k]
            for row in kernel.loop(rows[k], rows[k + 1]):
                W[row, j] = W[row, j] + weights[row].fma(rise, left)
        W[rows[knots], j] = W[rows[knots], j] + skeleton[knots]
    return kernel.compile()


def _positions(points: Floats, times: Floats) -> Floats:
    """Where each time lies among the points, as an index with a fraction."""
    return interpolate_exactly(times, points, np.arange(len(points), dtype=float))
