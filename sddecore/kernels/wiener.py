"""Draws Wiener paths, and the normals behind a model's random variables.

W is drawn on the uniform grid of refined_step first, and other times are then filled in by
Brownian bridges. So on that grid a trial's path is the same for any schemes, delays and
observation times.
"""

import functools

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Compiled, lane_array
from sddecore.jit.values import LANES
from sddecore.kernels.normals import normal_pair
from sddecore.meshes import mesh

# Wiener process j draws on channel j.
_FIRST_RANDOM_VARIABLE_CHANNEL = 2**31


def draw_tables(path: Floats, refined_step: float) -> dict[str, Array]:
    """The draws in order: W[row] = W[left] + weight (W[right] - W[left]) + scale z."""
    grid = mesh.locate(path, mesh.fixed(path[-1], refined_step, np.empty(0)))
    off_grid = np.ones(len(path), dtype=bool)
    off_grid[grid] = False
    between = np.flatnonzero(off_grid)
    next_grid = grid[np.searchsorted(grid, between)]
    weight = (path[between] - path[between - 1]) / (path[next_grid] - path[between - 1])

    # Draws come in pairs, so a last one that goes to a spare row may be needed.
    rows = np.zeros((len(path), 3), dtype=np.int32)
    rows[:, 0] = np.concatenate([grid[1:], between, [len(path)]])
    rows[:-1, 1] = np.concatenate([grid[:-1], between - 1])
    rows[:-1, 2] = np.concatenate([grid[:-1], next_grid])
    factors = np.zeros((len(path), 2))
    factors[len(grid) - 1 : -1, 0] = weight
    variances = [np.diff(path[grid]), weight * (path[next_grid] - path[between])]
    factors[:-1, 1] = np.sqrt(np.concatenate(variances))
    return {"draw_rows": rows, "draw_factors": factors}


@functools.cache
def wiener_kernel(noises: int) -> Compiled:
    """Fills `wiener`, which has a row for each point of the path mesh and a spare one."""
    kernel = Kernel()
    W = kernel.lanes("wiener", noises)
    rows, factors = kernel.indices("draw_rows", 3), kernel.table("draw_factors", 2)
    for pair in kernel.loop(0, kernel.integer("path_points") >> 1):
        for j in kernel.each(noises):
            for draw, z in zip((2 * pair, 2 * pair + 1), normal_pair(kernel, j, pair), strict=True):
                left, right = W[rows[draw, 1], j], W[rows[draw, 2], j]
                W[rows[draw, 0], j] = factors[draw, 0].fma(
                    right - left, factors[draw, 1].fma(z, left)
                )
    return kernel.compile()


@functools.cache
def _variables_kernel() -> Compiled:
    kernel = Kernel()
    for variable in kernel.loop(0, kernel.integer("variables")):
        channel = variable + _FIRST_RANDOM_VARIABLE_CHANNEL
        kernel.lanes("normals")[variable] = normal_pair(kernel, channel, 0)[0]
    return kernel.compile()


def variable_normals(seed: int, first_trial: int, trials: int, variables: int) -> Floats:
    """One standard normal for each (trial, random variable)."""
    if not variables:
        return np.empty((trials, 0))
    normals = lane_array(-(-trials // LANES), variables)
    _variables_kernel().bind({"normals": normals})(
        blocks=len(normals), seed=seed, first_trial=first_trial, variables=variables
    )
    return normals.transpose(0, 2, 1).reshape(-1, variables)[:trials]
