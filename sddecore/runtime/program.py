"""What a batch of trials runs: each pass's tables and buffers and, once compiled, its code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr
from sddecore.jit.native import Compiled
from sddecore.jit.values import LANES
from sddecore.kernels.lags import lags_of
from sddecore.kernels.magnus import Exponential
from sddecore.kernels.past import kept_diffusions
from sddecore.kernels.stepping import stepping_kernel
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.wiener import draw_tables, wiener_kernel
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Discretisation, Run
from sddecore.models.payoffs import path_statistics

MAX_TABLE_ENTRIES = 500_000_000
MAX_BLOCK_BYTES = 64 * 2**30
_CACHED_BYTES = 2**19  # a batch of short trials should stay in a core's own cache


@dataclass(frozen=True, eq=False)
class Stage:
    """One run with its tables."""

    run: Run
    tables: dict[str, Array]
    exponential: Exponential | None


@dataclass(frozen=True)
class Code:
    wiener: Compiled
    sums: dict[str, Compiled]
    steppers: list[Compiled]
    exponentials: list[Compiled | None]


class Program:
    """Runs that share a Wiener path. Each records the state at `times`, and at end_time."""

    def __init__(
        self,
        meshes: Discretisation,
        runs: Sequence[Run],
        times: Floats,
        payoffs: Sequence[Expr] = (),
    ) -> None:
        self.meshes, self.equation = meshes, meshes.equation
        self.times, self.payoffs = times, payoffs
        self.recorded = np.union1d(times, [self.equation.end_time])
        self.statistics = path_statistics(payoffs)
        self.sums = RunningSums(meshes, runs)
        self._check_table_sizes(runs)
        self.tables = draw_tables(meshes.path, meshes.settings.refined_step) | self.sums.tables()
        self._shared: dict[object, dict[str, Array]] = {}
        self.stages = [self._stage(run) for run in runs]
        self.buffers = self._buffers()
        self.block_bytes = 8 * LANES * sum(self.buffers.values())
        if self.block_bytes > MAX_BLOCK_BYTES:
            raise InputError(
                f"{LANES} trials would need {self.block_bytes / 2**30:,.0f} GiB, and the limit is "
                f"{MAX_BLOCK_BYTES // 2**30}. Use a longer refined_step, or -bridge schemes."
            )
        self.blocks = max(1, _CACHED_BYTES // self.block_bytes)

    def _check_table_sizes(self, runs: Sequence[Run]) -> None:
        shapes = {(run.mesh, lags_of(run.formula)) for run in runs}
        entries = sum(
            len(scheme_mesh.times) * sum(2 + len(components) for _, components in lags.reads)
            for scheme_mesh, lags in shapes
        )
        if entries + len(self.meshes.refined) * len(self.sums.delays) > MAX_TABLE_ENTRIES:
            raise InputError(
                f"the tables of delayed values would pass {MAX_TABLE_ENTRIES:,} entries. "
                "Use longer steps, a longer refined_step, or -bridge schemes."
            )

    def _stage(self, run: Run) -> Stage:
        times, lags, shifts = run.mesh.times, lags_of(run.formula), run.formula.shifts
        if (run.mesh, lags) not in self._shared:
            self._shared[run.mesh, lags] = lags.tables(times)
        if (run.mesh, shifts) not in self._shared:
            observed_rows = np.full(len(times), -1, dtype=np.int32)
            observed_rows[mesh.locate(times, self.recorded)] = np.arange(len(self.recorded))
            rows = [self.meshes.path_rows(times, delay) for delay in (0.0, *shifts)]
            self._shared[run.mesh, shifts] = {
                "times": times,
                "observed_rows": observed_rows,
                "path_rows": np.column_stack(rows),
                "sum_rows": self.sums.rows(run),
            }
        tables = self._shared[run.mesh, lags] | self._shared[run.mesh, shifts]
        return Stage(run, tables, Exponential(run) if run.formula.exponent else None)

    def _buffers(self) -> dict[str, int]:
        """The floats that each trial needs in each buffer. The stages take turns to use them."""
        d = self.equation.dimension
        sizes = self.sums.buffers() | {
            "wiener": (len(self.meshes.path) + 1) * len(self.equation.noises),
            "random": len(self.equation.random),
            "observed": len(self.recorded) * d,
            "statistics": len(self.statistics),
            "followed": len(self.statistics),
            "tamed_steps": 1,
        }
        for stage in self.stages:
            ring = int(stage.tables["slots"].max()) + 1
            needs = {
                "states": ring * (d + len(stage.run.formula.reused)),
                "diffusions": ring * len(kept_diffusions(stage.run.formula)),
            }
            needs |= stage.exponential.buffers() if stage.exponential else {}
            sizes |= {name: max(size, sizes.get(name, 0)) for name, size in needs.items()}
        return sizes

    @property
    def memory_bytes(self) -> int:
        """The tables, and the buffers of one batch."""
        tables = [self.tables, *self._shared.values()]
        return (
            sum(array.nbytes for table in tables for array in table.values())
            + sum(stage.exponential.table_bytes for stage in self.stages if stage.exponential)
            + self.meshes.path.nbytes
            + self.blocks * self.block_bytes
        )

    @cached_property
    def code(self) -> Code:
        compiled: dict[object, tuple[Compiled, Compiled | None]] = {}
        pairs = []
        for stage in self.stages:
            formula, exponential = stage.run.formula, stage.exponential
            key = formula, exponential and exponential.form
            if key not in compiled:
                compiled[key] = (
                    stepping_kernel(formula, self.sums, exponential, self.statistics),
                    exponential.kernel(self.sums) if exponential else None,
                )
            if exponential:
                stage.tables.update(exponential.tables())
            pairs.append(compiled[key])
        return Code(
            wiener=wiener_kernel(len(self.equation.noises)),
            sums={family: self.sums.kernel(family) for family in self.sums.families},
            steppers=[stepper for stepper, _ in pairs],
            exponentials=[exponential for _, exponential in pairs],
        )
