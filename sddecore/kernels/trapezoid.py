"""The trapezoid integrals of all steps of all schemes, from one pass over the refined mesh.

The pass keeps running sums J(t) of U dW_j from time 0, where U is the inner integrator. The
integral over any step [a, b] is then J(b) - J(a) - U(a) (W_j(b) - W_j(a)).
"""

from collections.abc import Sequence

import numpy as np

from sddecore.arrays import Array, Indices
from sddecore.expressions.graph import leaves
from sddecore.expressions.leaves import CLOCK, Trapezoid
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Compiled
from sddecore.jit.values import Value
from sddecore.meshes.discretisation import Discretisation, Run

FAMILIES = ("time", "cross", "delayed")


class RunningSums:
    """Which sums the runs need, and at which nodes of the refined mesh they are kept."""

    def __init__(self, meshes: Discretisation, runs: Sequence[Run]) -> None:
        self._meshes = meshes
        needed = leaves((x for run in runs for x in run.formula.integrals), Trapezoid)
        by_family = {family: [x for x in needed if x.family == family] for family in FAMILIES}
        self.families = {family: members for family, members in by_family.items() if members}
        self._columns = {x: i for members in by_family.values() for i, x in enumerate(members)}
        self.delays = sorted({0.0} | {integral.fields[0] for integral in needed})
        is_kept = np.zeros(len(meshes.refined), dtype=bool)
        for run in runs:
            is_kept[run.mesh.nodes] |= bool(run.formula.integrals)
        self.kept = np.flatnonzero(is_kept).astype(np.int32)

    def buffers(self) -> dict[str, int]:
        return {f"sums_{name}": len(self.kept) * len(x) for name, x in self.families.items()}

    def tables(self) -> dict[str, Array]:
        if not self.families:
            return {}
        times = self._meshes.refined
        rows = np.column_stack([self._meshes.path_rows(times, delay) for delay in self.delays])
        return {"kept_nodes": self.kept, "node_times": times, "node_rows": rows}

    def rows(self, run: Run) -> Indices:
        return np.searchsorted(self.kept, run.mesh.nodes).astype(np.int32)

    def load(self, kernel: Kernel, integral: Trapezoid, row: Value) -> Value:
        sums = kernel.lanes(f"sums_{integral.family}", len(self.families[integral.family]))
        return sums[row, self._columns[integral]]

    def kernel(self, family: str) -> Compiled:
        integrals = self.families[family]
        kernel = Kernel()
        W = kernel.lanes("wiener", len(self._meshes.equation.noises))
        times, kept = kernel.table("node_times"), kernel.indices("kept_nodes")
        rows = kernel.indices("node_rows", len(self.delays))
        sums, running = kernel.lanes(f"sums_{family}", len(integrals)), kernel.local(len(integrals))

        def integrator(index: int, tau: float, node: Value) -> Value:
            return times[node] if index == CLOCK else W[rows[node, self.delays.index(tau)], index]

        for column in range(len(integrals)):
            running[column] = 0.0
        for row in kernel.loop(1, kernel.integer("kept_points")):
            for node in kernel.loop(kept[row - 1], kept[row]):
                for column, (tau, i, j) in enumerate(x.fields for x in integrals):
                    height = integrator(i, tau, node) + integrator(i, tau, node + 1)
                    width = integrator(j, 0.0, node + 1) - integrator(j, 0.0, node)
                    twice = height.fma(width, running[column])
                    if i == j and tau < self._meshes.settings.refined_step:
                        overlap = times[node + 1] - times[node] - tau
                        twice -= (overlap > 0.0).select(overlap, 0.0)
                    running[column] = twice
            for column in range(len(integrals)):
                sums[row, column] = running[column] * 0.5
        return kernel.compile()
