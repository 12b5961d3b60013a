"""One run's part of a program: its ring, and its tables for each window."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.delays import is_shared, lag_of, swept_delay
from sddecore.jit.native import Arguments
from sddecore.kernels.edge_blocks import block_sums_size
from sddecore.kernels.edges import edge_tables, evenly_spaced, network_tables
from sddecore.kernels.events import due_table
from sddecore.kernels.lags import lags_of
from sddecore.kernels.magnus import Exponential
from sddecore.kernels.network_noise import network_noise_size
from sddecore.kernels.ring import ring_columns, rows_of_a_node
from sddecore.kernels.searching import axis_tables
from sddecore.kernels.stepping import passing_size
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Discretisation, Run
from sddecore.meshes.windows import Window
from sddecore.models.conditions import conditions_of, has_corners


class Stage:
    def __init__(self, meshes: Discretisation, run: Run) -> None:
        self.run, self._meshes = run, meshes
        formula, reach = run.formula, meshes.reach
        self._lags = lags_of(formula)
        own = [lag_of(x) for x in formula.look_ups if not is_shared(lag_of(x))]
        equation = formula.equation
        corners = [x for x in conditions_of(equation) if has_corners(equation, x)]
        at_firings = equation.events and equation.followed_reads  # an output may read them there
        self.searches = bool(own or equation.couplings or corners or at_firings)
        shared = (reach.of(look.lag) + look.further for look, _ in self._lags.reads)
        self.reach = max(reach.of_edges, *map(reach.of, own), *shared, 0.0)
        self.ring_length = run.mesh.most_within(self.reach) + 3
        rows = rows_of_a_node(formula, self.ring_length)
        self.ring_shape = formula.equation.nodes, rows, len(ring_columns(formula))
        self.ring_size = math.prod(self.ring_shape)
        if formula.equation.couplings and self.ring_size >= 2**31:
            raise InputError(
                "the network's past has more than 2^31 numbers for each trial. Use a longer step."
            )
        self.constants = edge_tables(run, self.ring_length, meshes.settings.edge_blocks)
        self.constants["ring_length"] = self.ring_length
        if equation.tangents:  # whose edges may depend on the step
            self.constants |= network_tables(equation)
            lags = [x.time for x in equation.look_backs if not swept_delay(x.time)]
            edges = [x.delays().max(initial=0.0) for x in equation.couplings]
            longest = max([0.0, *equation.delays, *edges, *map(reach.of, lags)])
            self.constants["step_and_reach"] = np.array([run.mesh.longest_step, longest])
        self.exponential = Exponential(run, meshes.windows) if formula.exponent else None

    def scratch(self) -> dict[str, int]:
        sizes = {"passing": passing_size(self.run.formula)}
        sizes["block_sums"] = block_sums_size(self.run.formula)
        sizes["network_noise"] = network_noise_size(self.run.formula.equation)
        return sizes | (self.exponential.buffers() if self.exponential else {})

    def entries_for_each_point(self) -> int:
        """Return about how many entries its tables have for each mesh point."""
        return 3 + sum(2 + len(components) for _, components in self._lags.reads)

    def tables(
        self, window: Window, sampled: Mapping[int, Floats], made: dict[object, Arguments]
    ) -> Arguments:
        """`sampled` has each record's times. `made` has the tables that other stages may share."""
        points, formula = self.run.mesh, self.run.formula
        first, times = points.span(window.start, window.stop)
        if points not in made:
            made[points] = self._mesh_tables(window, times, sampled)
        if (points, self._lags) not in made:
            made[points, self._lags] = self._lags.tables(points, first, times)
        if (points, formula.shifts) not in made:
            rows = [window.rows(times, lag) for lag in (0.0, *formula.shifts)]
            made[points, formula.shifts] = {"path_rows": np.column_stack(rows)}
        return {
            **made[points],
            **made[points, self._lags],
            **made[points, formula.shifts],
            **self._recent_tables(window, times),
            **(self.exponential.tables(times) if self.exponential else {}),
            "first_point": first,
            "first_slot": first % self.ring_length,
        }

    def _mesh_tables(
        self, window: Window, times: Floats, sampled: Mapping[int, Floats]
    ) -> Arguments:
        equation = self._meshes.equation
        tables: Arguments = {"times": times, "path_times": window.path, "steps": len(times) - 1}
        if equation.events:
            tables["due"] = due_table(equation, times)
        no_rows = np.full(len(times), -1, dtype=np.int32)
        for number, own in sampled.items():
            rows = no_rows.copy() if len(own) else no_rows
            if len(own):
                rows[mesh.locate(times, own, window.tolerance)] = np.arange(len(own))
            tables |= {f"rows{number}": rows, f"sample_count{number}": len(own)}
            if equation.events:
                tables[f"rows_up_to{number}"] = np.cumsum(rows >= 0, dtype=np.int32)
        return tables

    def _recent_tables(self, window: Window, times: Floats) -> Arguments:
        """Return the tables for look-ups that need the mesh points of the past themselves."""
        formula, step = self.run.formula, self.run.mesh.longest_step
        reads_noise = formula.scheme.lookup.reads_noise and formula.shifts
        if not (self.searches or reads_noise):
            return {}
        recent = self.run.mesh.span(window.start - self.reach - 2 * step, window.stop)[1]
        tables: Arguments = {"behind": len(recent) - len(times)}
        if reads_noise:
            tables["recent_rows"] = np.pad(window.rows(recent), (0, 1), "edge")
        if self.searches:  # a further point gives the last one a step of its own
            tables |= axis_tables("recent", np.append(recent, recent[-1] + step))
        if formula.equation.couplings:
            reach = self._meshes.reach.of_edges
            tables["evenly_spaced"] = evenly_spaced(self.run, recent, times, reach)
        return tables
