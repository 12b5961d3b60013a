"""A few blocks of pairs, with their carry, on their way through the windows."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.native import lane_array
from sddecore.kernels.record import Ending, Record
from sddecore.meshes.windows import BLOCK
from sddecore.runtime.outcome import Outcome, Seconds
from sddecore.runtime.program import Program, Tables

Steer = Callable[[Floats, Array], None]
Series = Mapping[str, Array]  # by the record's name, as (pair, run, time, ...)

# Python sees Ctrl-C only between the calls of a kernel, so these are kept short.
_FIRST_STRIDE, _CALL_SECONDS = 128, 0.1


@dataclass(frozen=True)
class Position:
    """How far a run has come."""

    steps: int = 0  # refined ones
    rows: int = 0  # of the whole Wiener path, before this time's

    def after(self, tables: Tables) -> Position:
        window = tables.window
        return Position(window.last, self.rows + len(window.path) - 1 - window.behind)


@dataclass(frozen=True)
class PathUse:
    """What the caller does with the Wiener path. The arrays are (pair, point, noise)."""

    given: Floats | None = None
    kept: Floats | None = None
    steer: Steer | None = None
    goes_on: bool = True  # a later window, or a longer run, may read it


def put(buffer: Floats, by_pair: Array) -> None:
    """Lanes beyond the last pair repeat it, so that they stop when it does."""
    if by_pair.size:
        lanes, rows = buffer.shape[-1], by_pair.reshape(len(by_pair), -1)
        if spare := -len(rows) % lanes:
            rows = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
        blocks = rows.reshape(-1, lanes, rows.shape[1]).transpose(0, 2, 1)
        buffer[: len(blocks), : rows.shape[1]] = blocks


def take(buffer: Floats, by_pair: Array) -> None:
    if by_pair.size:
        lanes, shape = buffer.shape[-1], by_pair.shape[1:]
        whole, rest = divmod(len(by_pair), lanes)
        values = buffer[: whole + bool(rest), : by_pair[0].size].transpose(0, 2, 1)
        by_pair[: whole * lanes].reshape(whole, lanes, *shape)[...] = values[:whole].reshape(
            whole, lanes, *shape
        )
        if rest:
            by_pair[-rest:] = values[whole, :rest].reshape(rest, *shape)


class Batch:
    def __init__(
        self,
        program: Program,
        scratch: Mapping[str, Floats],
        blocks: int,
        halt: threading.Event | None = None,
        gives_a_carry: bool = False,
    ) -> None:
        """Once `halt` is set, the batch raises CancelledError before its next steps."""

        def buffer(size: int) -> Floats:
            return lane_array(blocks, size, lanes=program.lanes)

        self._program, self._scratch, code = program, scratch, program.code
        self.carried = {name: buffer(size) for name, size in program.carried.items()}
        self.held = [buffer(program.layout.size) for _ in program.stages]
        self.watched = [buffer(program.layout.watched_size) for _ in program.stages]
        has_own = gives_a_carry or program.meshes.is_windowed
        self.rings = [buffer(x.ring_size) if has_own else scratch["ring"] for x in program.stages]
        sizes = {number: x.kept for number, x in enumerate(program.records) if x.kept}
        self.kept = [{i: buffer(size) for i, size in sizes.items()} for _ in program.stages]
        self._is_active = np.ones(blocks, dtype=np.int32)
        shared = {**program.constants, **scratch, **self.carried, "is_active": self._is_active}
        self._arguments = own = [
            shared
            | stage.constants
            | {"held": self.held[run], "watched": self.watched[run], "ring": self.rings[run]}
            | {f"kept{number}": kept for number, kept in self.kept[run].items()}
            for run, stage in enumerate(program.stages)
        ]
        self._random = code.random and code.random.bind(own[0])
        self._draws = [kernel.bind(shared) for kernel in code.draws]
        self._sums = {family: kernel.bind(shared) for family, kernel in code.sums.items()}
        self._steppers = [kernel.bind(x) for kernel, x in zip(code.steppers, own, strict=True)]
        self._exponentials = [
            k.bind(x) if k else None for k, x in zip(code.exponentials, own, strict=True)
        ]
        self._results = [code.results.bind(x) for x in own]
        self._bound: Tables | None = None
        self._seed = self._blocks = 0
        at_the_end = [x for x in program.records if not x.is_series and all(x.shape)]
        self._to_read = [
            [x for x in at_the_end if x.run_axis or not run] for run in range(len(own))
        ]
        self._halt, self._strides = halt, [_FIRST_STRIDE] * len(program.stages)
        self._neighbours = {
            shift: Batch(x, scratch, blocks, halt, gives_a_carry)
            for shift, x in program.neighbours.items()
        }

    @property
    def family(self) -> list[Batch]:
        """Return the batches of `Program.family`."""
        return [self, *(x for other in self._neighbours.values() for x in other.family)]

    def start(self, seed: int, trials: Array, parameters: Floats) -> None:
        self._seed, self._blocks = seed, -(-len(trials) // self._program.lanes)
        put(self.carried["trials"].view(np.int64), trials)
        put(self.carried["parameters"], parameters)
        for name in self._program.sums.carried():
            self.carried[name][...] = 0.0
        for kept in (buffer for of_run in self.kept for buffer in of_run.values()):
            kept[...] = 0.0
        self.carried["recent_wiener"][:, -self._program.equation.noise_columns :] = 0.0
        self._is_active[...] = 1
        if self._random:
            self._random(blocks=self._blocks, seed=seed)
        for other in self._neighbours.values():
            other.start(seed, trials, parameters)

    def has_stopped(self) -> bool:
        """Return whether no step can change anything.

        It also marks the blocks that need no more noise.
        """
        if not all(x.layout.freezes for x in self._program.family):
            return False
        column = self._program.layout.of_trial["stopped_at"]
        goes_on = np.isnan([held[: self._blocks, column] for x in self.family for held in x.held])
        self._is_active[: self._blocks] = goes_on.any(axis=(0, 2))
        return not goes_on.any()

    def fill_after_the_stop(self, series: Series) -> None:
        """Fill in the later samples of trials that have all stopped."""
        for record in self._program.series:
            values = series[record.name]
            for run in range(len(self.held) if values.size else 0):
                last = self._read(record, run, len(values)) if record.outlasts_a_stop else None
                values[:, run] = np.nan if last is None else last[:, None]

    def _read(self, record: Record, run: int, pairs: int) -> Array | None:
        program = self._program
        buffers: Any = self._arguments[run]
        end = Ending(program.stages[run].run.formula, program.layout, buffers, pairs)
        kept = end.columns(f"kept{program.records.index(record)}") if record.kept else np.empty(0)
        values = record.read(end, kept)
        return None if values is None else values.reshape(pairs, *record.shape)

    def advance(
        self, tables: Tables, position: Position, series: Series, use: PathUse, seconds: Seconds
    ) -> None:
        """Go through one window, whose samples go into `series`."""
        started = perf_counter()
        self._bind(tables)
        self._draw(tables, position, use)
        seconds.paths += perf_counter() - started
        self._follow_path(tables, position, series, seconds)

    def _follow_path(
        self, tables: Tables, position: Position, series: Series, seconds: Seconds
    ) -> None:
        for family, add_up in self._sums.items():
            started = perf_counter()
            add_up(blocks=self._blocks)
            seconds.sums[family] = seconds.sums.get(family, 0.0) + perf_counter() - started
        for run, own in enumerate(tables.stages):
            self._take_steps(run, int(own["steps"]), not position.steps, seconds)
            started = perf_counter()
            for number, record in enumerate(self._program.records):
                if record.name in series:
                    take(self._scratch[f"samples{number}"], series[record.name][:, run])
            seconds.output += perf_counter() - started
        for other, its_tables in zip(self._neighbours.values(), tables.neighbours, strict=True):
            other._bind(its_tables)
            other._follow_path(its_tables, position, {}, seconds)

    def _bind(self, tables: Tables) -> None:
        if tables is not self._bound:
            self._bound = tables
            kernels = [*self._draws, *self._sums.values(), *self._steppers, *self._exponentials]
            arguments = [tables.on_grid, tables.between][: len(self._draws)]
            arguments += [tables.sums] * len(self._sums) + tables.stages * 2
            for kernel, own in zip(kernels, arguments, strict=True):
                if kernel:
                    kernel.update(own)

    def _draw(self, tables: Tables, position: Position, use: PathUse) -> None:
        program, window, blocks = self._program, tables.window, self._blocks
        columns, recent = program.equation.noise_columns, self.carried["recent_wiener"]
        path = self._scratch["wiener"][:blocks, : len(window.path) * columns]
        known = (window.behind + 1) * columns
        path[:, :known] = recent[:blocks, recent.shape[1] - known :]
        own = slice(position.rows, position.after(tables).rows + 1)
        if use.given is not None:
            put(path[:, window.behind * columns :], use.given[:, own])
        else:
            if use.kept is not None:
                self._is_active[...] = 1
            grid_draws = len(program.meshes.windows.grid) - 1
            firsts = position.steps, grid_draws + position.rows - position.steps
            for draw, first in zip(self._draws, firsts, strict=False):
                draw(blocks=blocks, seed=self._seed, first_draw=first)
        if use.steer:
            rows = path.reshape(blocks, len(window.path), columns, program.lanes)
            use.steer(rows, self.carried["trials"][:blocks, 0].view(np.int64))
        if use.kept is not None:
            take(path[:, window.behind * columns :], use.kept[:, own])
        if use.goes_on:
            kept = min(recent.shape[1], path.shape[1])
            recent[:blocks, recent.shape[1] - kept :] = path[:, path.shape[1] - kept :]

    def _take_steps(self, run: int, steps: int, begins: bool, seconds: Seconds) -> None:
        exponential, exponentiate = self._program.stages[run].exponential, self._exponentials[run]
        last = 0
        while (first := last) < steps:
            if self._halt and self._halt.is_set():
                raise CancelledError
            stride = exponential.steps_per_pass if exponential else self._strides[run]
            last = min(first + stride, steps)
            span = {"blocks": self._blocks, "first": first, "last": last}
            if exponentiate:
                started = perf_counter()
                exponentiate(**span)
                seconds.exponential[run] += perf_counter() - started
            started = perf_counter()
            self._steppers[run](**span, seed=self._seed, begins=begins and not first)
            seconds.stepping[run] += (spent := perf_counter() - started)
            fitting = int((last - first) * _CALL_SECONDS / (spent + 1e-6))
            self._strides[run] = min(fitting // BLOCK + 1, 2 * stride) * BLOCK

    def _compute_results(self, run: int) -> None:
        """Fill in `results`, for which the neighbours' own must be in `shifted`."""
        if leaves := self._program.layout.shifted:
            shifted = np.empty((self._blocks, len(leaves), self._program.lanes))
            for shift, other in self._neighbours.items():
                other._compute_results(run)
                columns = [i for i, x in enumerate(leaves) if (x.by, x.amount) == shift]
                shifted[:, columns] = self._scratch["results"][: self._blocks, 1 : 1 + len(columns)]
            self._scratch["shifted"][: self._blocks, : len(leaves)] = shifted
        self._results[run](blocks=self._blocks)

    def finish(self, outcome: Outcome, pairs: slice) -> None:
        """Read each record that is not a series into the outcome."""
        started = perf_counter()
        for run, records in enumerate(self._to_read):
            self._compute_results(run)
            for record in records.copy():
                own = outcome[record.name][pairs]
                if (values := self._read(record, run, len(own))) is None:
                    records.remove(record)  # this run never has anything for it
                else:
                    by_run = own.swapaxes(1, record.run_axis) if record.run_axis else own[:, None]
                    by_run[:, run] = values
        outcome.seconds.output += perf_counter() - started
