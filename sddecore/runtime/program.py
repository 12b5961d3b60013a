"""What a batch of trials runs: the tables of each window, the buffers and the code."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, walk
from sddecore.jit.native import Arguments, Compiled, has_wide_vectors
from sddecore.jit.values import LANES
from sddecore.kernels import wiener
from sddecore.kernels.edges import network_tables
from sddecore.kernels.ends import random_kernel, results_kernel
from sddecore.kernels.network_noise import channels_of_an_event
from sddecore.kernels.normals import EVENT_CHANNELS
from sddecore.kernels.record import Record
from sddecore.kernels.recording import sample_size
from sddecore.kernels.searching import series_tables
from sddecore.kernels.stepping import Stepping
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.trial import Layout
from sddecore.meshes.discretisation import Discretisation, Run
from sddecore.meshes.grids import most_within
from sddecore.meshes.windows import Window
from sddecore.models.derivatives.extending import in_components
from sddecore.models.equation import Equation
from sddecore.models.writing_out import written_payoffs
from sddecore.records.standard import standard_records
from sddecore.runtime.stages import Stage
from sddecore.schemes.newton import iteration

MAX_TABLE_ENTRIES = 500_000_000
MAX_BLOCK_BYTES = 64 * 2**30
_CACHED_BYTES = 2**22  # a batch of short trials should stay in the cache
_SMALL_RING, _SMALL_PATH, _SMALL_FORMULA = 2**13, 2**16, 300
_STOPPING_BYTES = 2**24  # trials that stop early touch little of their buffers
_KEPT_WINDOWS_IF_STOPPING, _SKETCHED_WINDOWS = 24, 16
_KEPT_TABLE_ENTRIES = 2**23  # a longer run makes each window's tables as it comes to it


def lanes_for(equation: Equation, pairs: int) -> int:
    """Return the most lanes that pay.

    Idle ones cost noise and, in a network, the reading of memory.
    """
    if pairs <= (2 if equation.network else 1):
        return 1
    may_double = pairs >= 8 * LANES and not equation.network and has_wide_vectors()
    return 2 * LANES if may_double else LANES


@dataclass(frozen=True, eq=False)
class Tables:
    """All that the passes over one window read."""

    window: Window
    sampled: dict[str, slice]  # indices into the times of each record that has any
    on_grid: Arguments
    between: Arguments
    sums: Arguments
    stages: list[Arguments]
    neighbours: list[Tables]


@dataclass(frozen=True)
class Code:
    random: Compiled | None
    draws: list[Compiled]  # on the grid, and between its points
    sums: dict[str, Compiled]
    steppers: list[Compiled]
    exponentials: list[Compiled | None]
    results: Compiled


class Program:
    """Runs that share a Wiener path.

    Beside the standard records, with the components `record` at `times`, each has the `further`.
    """

    def __init__(
        self,
        meshes: Discretisation,
        runs: Sequence[Run],
        times: Floats,
        payoffs: Sequence[Expr] = (),
        record: Sequence[int] | None = None,
        lanes: int = LANES,
        further: Sequence[Record] = (),
    ) -> None:
        self.meshes, self.equation = meshes, meshes.equation
        self.times, network = times, self.equation.written_from
        model = network or self.equation
        numbered = in_components(meshes.given)
        payoffs = [model.as_followed(numbered(x)) for x in payoffs]
        model = model.original
        self.payoffs = written_payoffs(payoffs, network) if network else payoffs
        components = range(model.dimension) if record is None else record
        self.records = standard_records(model, meshes.settings, times, components, len(payoffs))
        self.records += further
        self.series = [x for x in self.records if x.is_series]
        self._sampling = {i: x for i, x in enumerate(self.records) if len(x.times)}
        self.layout = Layout(self.equation, self.payoffs)
        self.statistics = [*self.layout.statistics, *self.layout.exponents]
        self.sums = RunningSums(meshes, runs)
        self.stages = [Stage(meshes, run) for run in runs]
        self.lanes = lanes if lanes <= LANES or self._is_small() else LANES
        self.neighbours = dict(self._neighbours(runs))
        self.statistics += [x for other in self.neighbours.values() for x in other.statistics]
        self.keeps_tables = not meshes.is_windowed or self._entries(np.inf) <= _KEPT_TABLE_ENTRIES
        self.carried, self.scratch = self._carried(), self._scratch()
        of_a_stage = self.layout.size + self.layout.watched_size + sum(x.kept for x in self.records)
        rings = sum(stage.ring_size for stage in self.stages)
        self.carry_bytes = 8 * (sum(self.carried.values()) + len(self.stages) * of_a_stage + rings)
        self.carry_bytes += sum(x.carry_bytes for x in self.neighbours.values())
        # In a single window no ring outlasts its run, so all of them are one in the scratch.
        shared = sum(x.ring_size for p in self.family for x in p.stages) * (not meshes.is_windowed)
        others = sum(self.scratch.values()) - shared
        self.block_bytes = self.lanes * (self.carry_bytes + 8 * others)
        stops_early = self.layout.freezes and meshes.is_windowed
        self.blocks = max(
            1, (_STOPPING_BYTES if stops_early else _CACHED_BYTES) // self.block_bytes
        )
        self._check()
        self._kept: dict[int, Tables] = {}
        # Making the tables checks the history at the very times that are read.
        reach = np.inf if self.keeps_tables else max(stage.reach for stage in self.stages)
        tables = self.tables(0)
        if meshes.is_sketch:
            reach = min(
                max(stage.reach for stage in self.stages),
                _SKETCHED_WINDOWS * meshes.windows.longest,
            )
        while tables.window.following is not None and tables.window.stop <= reach:
            tables = self.tables(tables.window.following)

    def _neighbours(self, runs: Sequence[Run]) -> Iterator[tuple[tuple[str, float], Program]]:
        """Give the programs of the shifted equations. They read this one's Wiener path."""
        every = [*self.meshes.runs, *self.meshes.references]
        for shift, meshes in self.meshes.neighbours.items():
            payoffs = [x.payoff[0] for x in self.layout.shifted if (x.by, x.amount) == shift]
            own = [(meshes.runs + meshes.references)[every.index(run)] for run in runs]
            if payoffs:
                yield shift, Program(meshes, own, np.empty(0), payoffs, (), self.lanes)

    @property
    def family(self) -> list[Program]:
        """Return this program, and then its neighbours with theirs."""
        return [self, *(x for other in self.neighbours.values() for x in other.family)]

    def _entries(self, duration: float) -> int:
        """Return about how many entries the tables have for a stretch of time."""
        rows = len(self._sampling) - 1  # a stage counts those of the state
        shapes = {(x.run.mesh, x.entries_for_each_point() + rows) for x in self.stages}
        entries = sum(points.most_within(duration) * each for points, each in shapes)
        per_node = len(self.sums.lags) + 3 * self.meshes.windows.most_points // len(
            self.meshes.refined
        )
        entries += sum(x._entries(duration) for x in self.neighbours.values())
        return entries + self.meshes.refined.most_within(duration) * per_node

    def _is_small(self) -> bool:
        """Return whether two vectors fit side by side, and so hide the wait for each result."""
        windows, formulas = self.meshes.windows, {stage.run.formula for stage in self.stages}
        return (
            not self.layout.shifted
            and max(stage.ring_size for stage in self.stages) <= _SMALL_RING
            and windows.most_rows * self.equation.noise_columns <= _SMALL_PATH
            and all(
                len(list(walk(x.vector))) <= _SMALL_FORMULA and not x.exponent for x in formulas
            )
        )

    def _check(self) -> None:
        equation = self.equation
        if self._entries(self.meshes.windows.longest) > MAX_TABLE_ENTRIES:
            raise InputError(
                f"the tables of delayed values would pass {MAX_TABLE_ENTRIES:,} entries. "
                "Use longer steps, a longer refined_step, or -bridge schemes."
            )
        if self.block_bytes > MAX_BLOCK_BYTES:
            raise InputError(
                f"{self.lanes} trials would need {self.block_bytes / 2**30:,.0f} GiB, and the "
                f"limit is {MAX_BLOCK_BYTES // 2**30}. Use a longer step or refined_step."
            )
        streams = len(equation.events) * channels_of_an_event(equation) + len(equation.noises)
        if max(streams, len(equation.random)) * equation.nodes > EVENT_CHANNELS:
            raise InputError("the network has more than 2^30 sources of randomness. Use fewer.")
        if any(stage.run.formula.scheme.drift.solves for stage in self.stages):
            iteration(equation)  # refuses a drift that is too large to solve for

    def _carried(self) -> dict[str, int]:
        """Return the floats of a trial that last from window to window, beside each stage's own."""
        equation = self.equation
        return self.sums.carried() | {
            "trials": 1,
            "parameters": len(equation.swept),
            "random": equation.nodes * len(equation.random),
            "recent_wiener": self.meshes.windows.most_carried * equation.noise_columns,
        }

    def _scratch(self) -> dict[str, int]:
        """Return the floats of a trial that last one window. The stages take turns to use them."""
        equation, windows = self.equation, self.meshes.windows
        sizes = self.sums.buffers() | {
            "wiener": windows.most_rows * equation.noise_columns,
            "normals": wiener.scratch_size(equation.noise_columns, self.lanes),
            "ring": 0 if self.meshes.is_windowed else max(x.ring_size for x in self.stages),
            "results": 1 + len(self.payoffs),
            "shifted": len(self.layout.shifted),
            "work": max(record.work for record in self.records),
        }
        for number, record in self._sampling.items():
            rows = most_within(record.times[:], windows.longest) if record.is_series else 1
            sizes[f"samples{number}"] = rows * sample_size(record, equation)
        others = (x.scratch for x in self.neighbours.values())
        for own in (*(stage.scratch() for stage in self.stages), *others):
            sizes |= {name: max(size, sizes.get(name, 0)) for name, size in own.items()}
        return sizes

    @cached_property
    def constants(self) -> Arguments:
        """Return the tables that all windows and stages share."""
        equation, history = self.equation, self.equation.history
        tables = network_tables(equation) | {"end_time": np.array([equation.end_time])}
        for index, series in enumerate(equation.inputs):
            tables |= series_tables(f"input{index}", series.starts, series.values)
        if history.times is not None and history.values is not None:
            tables |= series_tables("measured", history.times, history.values)
        for number, record in enumerate(self.records):
            tables |= {f"{name}{number}": table for name, table in record.tables().items()}
        return tables

    def sampled_by(self, record: Record, first: int) -> int:
        """Return how many of a record's times have been sampled after this many refined steps."""
        time = self.meshes.windows.time(first) + self.meshes.windows.tolerance
        return int(record.times.searchsorted(time, "right")) if first else 0

    def tables(self, first: int) -> Tables:
        """Return the tables of the window that begins after this many refined steps."""
        if first in self._kept:
            return self._kept[first]
        window = self.meshes.windows.at(first)
        sampled = {
            x.name: slice(self.sampled_by(x, first), self.sampled_by(x, window.last))
            for x in self._sampling.values()
        }
        times = {i: x.times[sampled[x.name]] for i, x in self._sampling.items()}
        firsts = {f"first_sample{i}": sampled[x.name].start for i, x in self._sampling.items()}
        made: dict[object, Arguments] = {}
        sums, sum_rows = self.sums.tables(window)
        stages = [stage.tables(window, times, made) | firsts for stage in self.stages]
        for stage, own in zip(self.stages, stages, strict=True):
            if stage.run.mesh in sum_rows:
                own["sum_rows"] = sum_rows[stage.run.mesh]
        draws = wiener.draw_tables(window, self.meshes.windows.grid)
        others = [x.tables(first) for x in self.neighbours.values()]
        tables = Tables(window, sampled, *draws, sums, stages, others)
        if self.keeps_tables or (
            self.layout.freezes and len(self._kept) < _KEPT_WINDOWS_IF_STOPPING
        ):
            self._kept[first] = tables
        return tables

    @property
    def memory_bytes(self) -> int:
        """Return the tables, and the buffers of one batch."""
        windows = self._kept.values() or [self.tables(0)]
        tables = [x for one in windows for x in (one.on_grid, one.between, one.sums, *one.stages)]
        made = max(one.window.stop for one in windows) / self.equation.end_time
        kept = round(_bytes_of(tables) / (made if self.keeps_tables else 1))  # a sketch has a part
        kept += _bytes_of([self.constants, *(stage.constants for stage in self.stages)])
        times = sum(record.times.nbytes for record in self.records)
        kept += sum(x.memory_bytes - x.blocks * x.block_bytes for x in self.neighbours.values())
        return kept + times + self.blocks * self.block_bytes

    @cached_property
    def code(self) -> Code:
        compiled: dict[object, tuple[Compiled, Compiled | None]] = {}
        assert not self.meshes.is_sketch
        pairs, lanes, columns = [], self.lanes, self.equation.noise_columns
        for stage in self.stages:
            formula, exponential = stage.run.formula, stage.exponential
            key = formula, exponential and exponential.form
            if key not in compiled:
                layout = Layout(formula.equation, self.payoffs)  # its columns are the same
                stepping = Stepping(formula, layout, self.sums, exponential, self.records, lanes)
                compiled[key] = (
                    stepping.compile(),
                    exponential.kernel(self.layout, self.sums, lanes) if exponential else None,
                )
            pairs.append(compiled[key])
        draws = [wiener.grid_kernel] if columns else []
        if columns and self.meshes.windows.most_points > len(self.meshes.windows.grid):
            draws.append(wiener.bridge_kernel)
        return Code(
            random=random_kernel(self.layout, lanes) if self.equation.random else None,
            draws=[kernel(columns, lanes) for kernel in draws],
            sums={family: self.sums.kernel(family, lanes) for family in self.sums.families},
            steppers=[stepper for stepper, _ in pairs],
            exponentials=[exponential for _, exponential in pairs],
            results=results_kernel(self.layout, self.payoffs, lanes),
        )


def _bytes_of(tables: Iterable[Arguments]) -> int:
    arrays = {
        id(x): x.nbytes for table in tables for x in table.values() if isinstance(x, np.ndarray)
    }
    return sum(arrays.values())
