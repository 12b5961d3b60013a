"""Runs a program for any range of trials, a batch of blocks at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.native import lane_array
from sddecore.runtime.batch import Batch, PathUse, Position, Steer
from sddecore.runtime.outcome import Outcome, Seconds, empty_values
from sddecore.runtime.passage import Passage
from sddecore.runtime.program import Program

_CARRIED_TOGETHER_BYTES, _MOST_TOGETHER = 2**26, 64


def joined(parts: Sequence[Outcome], rows: Sequence[Array]) -> Outcome:
    """Return one outcome, in which each part's pairs have these rows."""
    order = np.argsort(np.concatenate(rows))
    values = {name: np.concatenate([x[name] for x in parts])[order] for name in parts[0]}
    return Outcome(values, parts[0].seconds)


def on_threads(work: Callable[[int], None], threads: int, halt: Callable[[], None]) -> None:
    """Do the work on this thread and on others. If one fails, or at Ctrl-C, `halt` stops all."""
    if threads == 1:
        return work(0)

    def halting(thread: int) -> None:
        try:
            with suppress(CancelledError):
                work(thread)
        except BaseException:
            halt()
            raise

    with ThreadPoolExecutor(threads - 1, "sdde") as pool:
        try:
            others = [pool.submit(halting, thread) for thread in range(1, threads)]
            halting(0)
            for other in others:
                other.result()
        except BaseException:
            halt()
            raise


class _Workspace:
    """The buffers of one thread."""

    def __init__(self, program: Program, blocks: int, halt: threading.Event) -> None:
        self.blocks, self._program, self._halt = blocks, program, halt
        self.scratch = {
            name: lane_array(blocks, size, lanes=program.lanes)
            for name, size in program.scratch.items()
        }

    def new_batch(self) -> Batch:
        return Batch(self._program, self.scratch, self.blocks, self._halt)

    @cached_property
    def batch(self) -> Batch:
        return self.new_batch()


class Simulator:
    """Compiles a program and owns its buffers. Use each simulator on one thread at a time."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.halt = threading.Event()  # once it is set, the simulator is of no more use
        self._workspaces: dict[int, _Workspace] = {}
        program.code  # noqa: B018 (compiled now, and not inside a timed pass)

    @cached_property
    def _table_bytes(self) -> int:
        return self.program.memory_bytes - self.program.blocks * self.program.block_bytes

    @property
    def memory_bytes(self) -> int:
        """Return the bytes of the tables, and of the buffers that have been used."""
        blocks = sum(workspace.blocks for workspace in self._workspaces.values())
        return self._table_bytes + blocks * self.program.block_bytes

    def _workspace(self, thread: int, blocks: int) -> _Workspace:
        if thread not in self._workspaces or self._workspaces[thread].blocks < blocks:
            self._workspaces[thread] = _Workspace(self.program, blocks, self.halt)
        return self._workspaces[thread]

    def _pairs(self, first_trial: int, trials: int, points: Floats | None) -> tuple[Array, Floats]:
        numbers = np.arange(first_trial, first_trial + trials, dtype=np.int64)
        return self.program.equation.pairs(numbers, points)

    def begin(
        self,
        seed: int,
        first_trial: int,
        trials: int,
        *,
        points: Floats | None = None,
        carry: Mapping[str, Array] | None = None,
    ) -> Passage:
        """Put these trials at time 0, or where a carry left them, to go on window by window."""
        pairs = self._pairs(first_trial, trials, points)
        return Passage(
            self.program, self._workspace(0, self.program.blocks).scratch, seed, *pairs, carry
        )

    def run(
        self,
        seed: int,
        first_trial: int,
        trials: int,
        *,
        points: Floats | None = None,
        wiener: Floats | None = None,
        keep_wiener: bool = False,
        steer: Steer | None = None,
    ) -> Outcome:
        """Run each trial at each of the sweep's `points`, or at all of them.

        `wiener`, as (pair, point of the path mesh, noise), takes the place of drawn paths.
        `steer` may change the drawn paths in place, where all of time is one window.
        """
        pairs = self._pairs(first_trial, trials, points)
        return self.run_pairs(seed, *pairs, wiener=wiener, keep_wiener=keep_wiener, steer=steer)

    def run_pairs(
        self,
        seed: int,
        numbers: Array,
        parameters: Floats,
        *,
        wiener: Floats | None = None,
        keep_wiener: bool = False,
        steer: Steer | None = None,
        threads: int = 1,
    ) -> Outcome:
        """Return the outcome of the trials with these numbers, each with its row of parameters."""
        program = self.program
        assert not (steer and program.meshes.is_windowed)
        sizes = len(numbers), len(program.stages)
        values = {x.name: empty_values(x, *sizes, len(x.times)) for x in program.records}
        outcome, kept = Outcome(values, Seconds.none(program)), None
        if keep_wiener:
            shape = len(numbers), len(program.meshes.path), program.equation.noise_columns
            outcome["wiener"] = kept = np.empty(shape)
        use = PathUse(wiener, kept, steer)
        in_all = -(-len(numbers) // program.lanes)
        threads = max(min(threads, in_all), 1)
        rounds = max(-(-in_all // (threads * program.blocks)), 1)
        blocks = max(-(-in_all // (threads * rounds)), 1)  # so that the threads end together
        size = blocks * program.lanes
        # Where each window's tables are made afresh, many batches go through it together.
        most = _CARRIED_TOGETHER_BYTES // program.carry_bytes // size
        together = 1 if program.keeps_tables else max(min(most, rounds, _MOST_TOGETHER), 1)
        slices = [slice(start, start + size) for start in range(0, len(numbers), size)]
        shares = iter([slices[i : i + together] for i in range(0, len(slices), together)])

        def work(thread: int) -> None:
            workspace = self._workspace(thread, blocks)
            batches = [workspace.batch, *(workspace.new_batch() for _ in range(together - 1))]
            for share in shares:
                group = list(zip(batches, share, strict=False))
                for batch, pairs in group:
                    batch.start(seed, numbers[pairs], parameters[pairs])
                self._advance_to_the_end(group, outcome, use)

        on_threads(work, threads, self.halt.set)
        if self.halt.is_set():
            raise CancelledError
        return outcome

    def _advance_to_the_end(
        self, group: list[tuple[Batch, slice]], outcome: Outcome, use: PathUse
    ) -> None:
        position, going = Position(), group
        while going:
            tables = self.program.tables(position.steps)
            times = {x.name: tables.sampled[x.name] for x in self.program.series}
            goes_on = tables.window.following is not None
            for batch, pairs in going:
                given, kept = (x if x is None else x[pairs] for x in (use.given, use.kept))
                own = PathUse(given, kept, use.steer, goes_on)
                series = {name: outcome[name][pairs, :, x] for name, x in times.items()}
                batch.advance(tables, position, series, own, outcome.seconds)
            if not goes_on:
                break
            position = position.after(tables)
            stopped = [x for x in going if use.kept is None and x[0].has_stopped()]
            for batch, pairs in stopped:
                later = {name: outcome[name][pairs, :, x.stop :] for name, x in times.items()}
                batch.fill_after_the_stop(later)
            going = [x for x in going if x not in stopped]
        for batch, pairs in group:
            batch.finish(outcome, pairs)
