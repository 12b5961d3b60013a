"""Draws Wiener paths, a window at a time.

W is drawn on the uniform grid of refined_step first, and other times are then filled in by
Brownian bridges. So on that grid a trial's path is the same for any schemes, delays and
observation times. The draws are numbered in that order: all of the grid, and then the rest.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from sddecore.jit.kernel import Index, Kernel, Memory
from sddecore.jit.native import Arguments, Compiled, has_wide_vectors
from sddecore.jit.values import LANES, Value
from sddecore.kernels.normals import normal_pair
from sddecore.meshes.grids import Grid
from sddecore.meshes.windows import Window
from sddecore.models.equation import Equation


def noise_column(equation: Equation, noise: int, node: Index) -> Index:
    """Return a column of `wiener`. Each noise has one for every node, unless it is shared."""
    shared = equation.network.shared if equation.network else [True] * (noise + 1)
    first = sum(1 if is_shared else equation.nodes for is_shared in shared[:noise])
    return first if shared[noise] else node + first


def paths(kernel: Kernel, equation: Equation) -> Memory:
    return kernel.lanes("wiener", equation.noise_columns)


def draw_tables(window: Window, grid: Grid) -> tuple[Arguments, Arguments]:
    """Return the tables for the draws on the grid, and for those between its points."""
    path = window.path
    times, is_between = path[window.behind :], np.zeros(len(path), dtype=bool)
    rows = window.rows(times)
    if len(times) > window.last - window.first + 1:
        rows = window.rows(grid.span(window.start, window.stop)[1])
        times, is_between[window.behind :] = path[rows], True
        is_between[rows] = False
    on_grid = {"rows": rows, "scales": np.sqrt(np.diff(times)), "draws": len(rows) - 1}
    between = np.flatnonzero(is_between)
    ahead = rows[np.searchsorted(rows, between)]
    weights = (path[between] - path[between - 1]) / (path[ahead] - path[between - 1])
    return on_grid, {
        "rows": between.astype(np.int32),
        "rows_ahead": ahead,
        "weights": weights,
        "scales": np.sqrt(weights * (path[ahead] - path[between])),
        "draws": len(between),
    }


@functools.cache
def grid_kernel(columns: int, width: int) -> Compiled:
    """W(t_k+1) = W(t_k) + scale z"""
    kernel = Kernel(width)
    W, rows, scales = (
        kernel.lanes("wiener", columns),
        kernel.indices("rows"),
        kernel.table("scales"),
    )
    for draw, column, z in _normals(kernel, columns):
        left = W.side_by_side((rows[draw], column), z.lanes)
        W[rows[draw + 1], column] = scales[draw].tiled(z.lanes).fma(z, left)
    return kernel.compile()


@functools.cache
def bridge_kernel(columns: int, width: int) -> Compiled:
    """W = left + weight (right - left) + scale z, from the point before and the grid's next."""
    kernel = Kernel(width)
    W, rows, scales = (
        kernel.lanes("wiener", columns),
        kernel.indices("rows"),
        kernel.table("scales"),
    )
    for draw, column, z in _normals(kernel, columns):
        ends = rows[draw] - 1, kernel.indices("rows_ahead")[draw]
        left, right = (W.side_by_side((row, column), z.lanes) for row in ends)
        weight, scale = (x[draw].tiled(z.lanes) for x in (kernel.table("weights"), scales))
        W[rows[draw], column] = weight.fma(right - left, scale.fma(z, left))
    return kernel.compile()


def _in_flight() -> int:
    """One counter's rounds wait on each other, so as many go side by side as the registers hold."""
    return 32 if has_wide_vectors() else 16


def _chunk(columns: int, width: int) -> tuple[int, int]:
    """The pairs of draws that are made at once, and the entries that each half of them takes."""
    together = _in_flight() // width
    pairs = together // math.gcd(together, columns) if columns < 8 * together else 1
    return pairs, -(-pairs * columns // together) * together


def scratch_size(columns: int, width: int) -> int:
    return 2 * _chunk(columns, width)[1]


def _normals(kernel: Kernel, columns: int) -> Iterator[tuple[Value, Index, Value]]:
    """Loop over `draws` draws from number `first_draw`, and over the columns."""
    (pairs, entries), in_flight = _chunk(columns, kernel.width), _in_flight()
    together = in_flight // kernel.width
    scratch, first = kernel.lanes("normals", entries), kernel.integer("first_draw")
    stop = first + kernel.integer("draws")
    shift = pairs.bit_length()  # a chunk has 2^shift draws
    spread = kernel.counting([lane // kernel.width for lane in range(in_flight)])
    with kernel.when(kernel.indices("is_active")[kernel.block] > 0):
        for chunk in kernel.loop(first >> shift, (stop + (2 * pairs - 1)) >> shift):
            for group in kernel.each(entries // together):
                entry = spread + group * together
                pair = ((entry.to_float() + 0.5) * (1 / columns)).to_index() * (pairs > 1)
                halves = normal_pair(kernel, entry - pair * columns, pair + chunk * pairs)
                for half, normals in enumerate(halves):
                    scratch[half, group * together] = normals
            begin = chunk << shift
            for draw in kernel.loop(begin.at_least(first), (begin + 2 * pairs).at_most(stop)):
                for column, lanes in _column_vectors(kernel, columns):
                    at = draw & 1, ((draw - begin) >> 1) * columns + column
                    yield draw - first, column, scratch.side_by_side(at, lanes)


def _column_vectors(kernel: Kernel, columns: int) -> Iterator[tuple[Index, int]]:
    """Loop over the columns, with their vectors' lanes. A single trial fills one with columns."""
    together = LANES if kernel.width == 1 else 1
    vectors, rest = divmod(columns, together)
    for vector in kernel.each(vectors):
        yield vector * together, together * kernel.width
    for column in kernel.each(rest):
        yield column + vectors * together, kernel.width
