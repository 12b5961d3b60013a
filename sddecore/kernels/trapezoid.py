"""The trapezoid integrals of all steps of all schemes, from one pass over the refined mesh.

The pass keeps running sums J(t) of U dW_j from time 0, where U is the inner integrator. The
integral over any step [a, b] is then J(b) - J(a) - U(a) (W_j(b) - W_j(a)).
"""

from collections.abc import Sequence

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.delays import Lag, in_order
from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import CLOCK, Trapezoid
from sddecore.jit.kernel import Index, Kernel, Memory
from sddecore.jit.native import Arguments, Compiled
from sddecore.jit.values import Value
from sddecore.kernels.wiener import noise_column, paths
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Discretisation, Run
from sddecore.meshes.grids import Mesh
from sddecore.meshes.windows import Window

FAMILIES = ("time", "cross", "delayed")


class RunningSums:
    """Which sums the runs need, and at which nodes of the refined mesh they are kept."""

    def __init__(self, meshes: Discretisation, runs: Sequence[Run]) -> None:
        self._meshes, self._equation = meshes, meshes.equation
        needed = dict.fromkeys(integral for run in runs for integral in run.formula.integrals)
        by_family = {family: [x for x in needed if x.family == family] for family in FAMILIES}
        self.families = {family: members for family, members in by_family.items() if members}
        self._columns = {x: i for members in by_family.values() for i, x in enumerate(members)}
        self.lags = in_order([0.0, *(integral.lag for integral in needed)])
        self._users = list(dict.fromkeys(run.mesh for run in runs if run.formula.integrals))

    def width(self, family: str) -> int:
        return self._equation.nodes * len(self.families[family])

    def carried(self) -> dict[str, int]:
        return {f"running_{family}": self.width(family) for family in self.families}

    def buffers(self) -> dict[str, int]:
        duration = self._meshes.windows.longest
        rows = sum(user.most_within(duration) for user in self._users)
        rows = min(rows, self._meshes.refined.most_within(duration))
        return {f"sums_{family}": rows * self.width(family) for family in self.families}

    def tables(self, window: Window) -> tuple[Arguments, dict[Mesh, Indices]]:
        """Return the pass's own tables, and the rows of the sums at the points of each mesh."""
        if not self.families:
            return {}, {}

        def within(some: Mesh) -> Floats:
            return some.span(window.start, window.stop)[1]

        times = within(self._meshes.refined)
        nodes = {user: mesh.locate(times, within(user), window.tolerance) for user in self._users}
        is_kept = np.zeros(len(times), dtype=bool)
        for own in nodes.values():
            is_kept[own] = True
        kept = np.flatnonzero(is_kept).astype(np.int32)
        tables = {
            "kept_nodes": kept,
            "kept_points": len(kept),
            "node_rows": np.column_stack([window.rows(times, lag) for lag in self.lags]),
            "path_times": window.path,
        }
        return tables, {x: np.searchsorted(kept, own).astype(np.int32) for x, own in nodes.items()}

    def rows(self, kernel: Kernel, family: str) -> Memory:
        return kernel.lanes(f"sums_{family}", self.width(family))

    def load(self, kernel: Kernel, integral: Trapezoid, row: Value, node: Index) -> Value:
        sums = self.rows(kernel, integral.family)
        return sums[row, node * len(self.families[integral.family]) + self._columns[integral]]

    def kernel(self, family: str, width: int) -> Compiled:
        kernel = Kernel(width)
        with kernel.when(kernel.indices("is_active")[kernel.block] > 0):
            for node in kernel.loop(0, self._equation.nodes):
                self._add_up(kernel, family, node)
        return kernel.compile()

    def _add_up(self, kernel: Kernel, family: str, node: Value) -> None:
        integrals, W = self.families[family], paths(kernel, self._equation)
        times, kept = kernel.table("path_times"), kernel.indices("kept_nodes")
        rows = kernel.indices("node_rows", len(self.lags))
        sums = self.rows(kernel, family)
        carried = kernel.lanes(f"running_{family}", len(integrals))
        running = kernel.local(len(integrals))

        def integrator(index: int, lag: Lag, point: Value) -> Value:
            row = rows[point, self.lags.index(lag)]
            return (
                times[row] if index == CLOCK else W[row, noise_column(self._equation, index, node)]
            )

        def keep(row: Index) -> None:
            for column in range(len(integrals)):
                sums[row, node * len(integrals) + column] = running[column] * 0.5

        for column in range(len(integrals)):
            running[column] = carried[node, column]
        keep(0)
        for row in kernel.loop(1, kernel.integer("kept_points")):
            for point in kernel.loop(kept[row - 1], kept[row]):
                for column, integral in enumerate(integrals):
                    lag, i, j = integral.lag, integral.inner, integral.outer
                    height = integrator(i, lag, point) + integrator(i, lag, point + 1)
                    width = integrator(j, 0.0, point + 1) - integrator(j, 0.0, point)
                    twice = height.fma(width, running[column])
                    if i == j and (
                        isinstance(lag, Expr) or lag < self._meshes.settings.refined_step
                    ):
                        overlap = integrator(CLOCK, lag, point + 1) - integrator(CLOCK, 0.0, point)
                        twice -= overlap.at_least(0.0)
                    running[column] = twice
            keep(row)
        for column in range(len(integrals)):
            carried[node, column] = running[column]
