"""Runs a program for any range of trials on one core, a batch of blocks at a time."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.jit.native import lane_array
from sddecore.runtime.batch import Batch, PathUse, Position, Steer
from sddecore.runtime.outcome import Outcome, Seconds
from sddecore.runtime.passage import Passage
from sddecore.runtime.program import Program

_CARRIED_TOGETHER_BYTES = 2**26


class Simulator:
    """Compiles a program and owns its buffers. Use each simulator on one thread at a time."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._scratch = {
            name: lane_array(program.blocks, size, lanes=program.lanes)
            for name, size in program.scratch.items()
        }
        program.code  # noqa: B018 (compiled now, and not inside a timed pass)

    @cached_property
    def _batch(self) -> Batch:
        return Batch(self._program, self._scratch, self._program.blocks)

    def _pairs(self, first_trial: int, trials: int, points: Floats | None) -> tuple[Array, Floats]:
        points = self._program.equation.points if points is None else points
        numbers = np.arange(first_trial, first_trial + trials, dtype=np.int64)
        return np.repeat(numbers, len(points)), np.tile(points, (trials, 1))

    def begin(
        self,
        seed: int,
        first_trial: int,
        trials: int,
        *,
        points: Floats | None = None,
        carry: Mapping[str, Array] | None = None,
    ) -> Passage:
        """These trials at time 0, or where a carry left them, to be advanced window by window."""
        pairs = self._pairs(first_trial, trials, points)
        return Passage(self._program, self._scratch, seed, *pairs, carry)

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
        """Each trial at each of the sweep's `points`, or at all of them.

        `wiener`, as (pair, point of the path mesh, noise), takes the place of drawn paths.
        `steer` may change the drawn paths in place, where all of time is one window.
        """
        program = self._program
        assert not (steer and program.meshes.is_windowed)
        numbers, parameters = self._pairs(first_trial, trials, points)
        outcome = Outcome.empty(program, len(numbers), len(program.times), Seconds.none(program))
        if keep_wiener:
            shape = len(numbers), len(program.meshes.path), program.equation.noise_columns
            outcome.wiener = np.empty(shape)
        size = program.blocks * program.lanes
        # Where each window's tables are made afresh, many batches go through it together.
        together = (
            1 if program.keeps_tables else _CARRIED_TOGETHER_BYTES // program.carry_bytes // size
        )
        slices = [slice(start, start + size) for start in range(0, len(numbers), size)]
        batches = [self._batch]
        batches += [Batch(program, self._scratch, program.blocks) for _ in slices[1:together][:63]]
        for first in range(0, len(slices), len(batches)):
            group = list(zip(batches, slices[first : first + len(batches)], strict=False))
            for batch, pairs in group:
                batch.start(seed, numbers[pairs], parameters[pairs])
            self._advance_to_the_end(group, outcome, PathUse(wiener, outcome.wiener, steer))
        return outcome

    def _advance_to_the_end(
        self, group: list[tuple[Batch, slice]], outcome: Outcome, use: PathUse
    ) -> None:
        position, going = Position(), group
        while going:
            tables = self._program.tables(position.steps)
            times = slice(tables.observed.start, tables.observed.stop)
            goes_on = tables.window.following is not None
            for batch, pairs in going:
                given, kept = (x if x is None else x[pairs] for x in (use.given, use.kept))
                own = PathUse(given, kept, use.steer, goes_on)
                batch.advance(
                    tables, position, outcome.state[pairs, :, times], own, outcome.seconds
                )
            if not goes_on:
                break
            position = position.after(tables)
            stopped = [x for x in going if use.kept is None and x[0].has_stopped()]
            for batch, pairs in stopped:
                batch.repeat_states(outcome.state[pairs, :, times.stop :])
            going = [x for x in going if x not in stopped]
        for batch, pairs in group:
            batch.finish(outcome, pairs)
