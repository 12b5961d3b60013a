"""Trials that go through a long run together, and can be put down and taken up between windows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.kernels.record import Record
from sddecore.runtime.batch import Batch, PathUse, Position, put, take
from sddecore.runtime.outcome import Outcome, Seconds, empty_values
from sddecore.runtime.program import Program
from sddecore.runtime.stages import Stage


class Passage:
    def __init__(
        self,
        program: Program,
        scratch: Mapping[str, Floats],
        seed: int,
        trials: Array,
        parameters: Floats,
        carry: Mapping[str, Array] | None,
    ) -> None:
        self._program, self._pairs = program, len(trials)
        self._steps = len(program.meshes.windows.grid) - 1
        self.seconds, self._batches = Seconds.none(program), []
        for start in range(0, len(trials), program.blocks * program.lanes):
            pairs = slice(start, min(start + program.blocks * program.lanes, len(trials)))
            blocks = -(-(pairs.stop - start) // program.lanes)
            batch = Batch(program, scratch, blocks, gives_a_carry=True)
            batch.start(seed, trials[pairs], parameters[pairs])
            self._batches.append((batch, pairs))
        self._position = Position(*map(int, carry["position"])) if carry else Position()
        if carry:
            self._restore(carry)

    @property
    def finished(self) -> bool:
        return self._position.steps >= self._steps

    @property
    def fraction(self) -> float:
        return self._position.steps / self._steps

    def samples(self, record: Record) -> int:
        """Return how many of a record's times it has passed."""
        return self._program.sampled_by(record, self._position.steps)

    def advance(self) -> dict[str, Array]:
        """Take one more window, and return its samples of each series."""
        program, position = self._program, self._position
        before = {record: self.samples(record) for record in program.series}
        has_stopped = [position.steps and batch.has_stopped() for batch, _ in self._batches]
        if all(has_stopped):
            self._position = self._skipped()
            tables = None
        else:
            tables = program.tables(position.steps)
            self._position = position.after(tables)
        series = {
            x.name: empty_values(x, self._pairs, len(program.stages), self.samples(x) - first)
            for x, first in before.items()
        }
        for (batch, pairs), is_done in zip(self._batches, has_stopped, strict=True):
            own = {name: values[pairs] for name, values in series.items()}
            if tables is None or is_done:
                batch.fill_after_the_stop(own)
            else:
                batch.advance(tables, position, own, PathUse(), self.seconds)
        return series

    def _skipped(self) -> Position:
        """Return the end of the next window.

        No noise is drawn again, so its rows need no counting.
        """
        steps = self._program.meshes.windows.following(self._position.steps) or self._steps
        return Position(steps, steps)

    def outcome(self) -> Outcome:
        """Return the records of a finished passage, but for the series that `advance` gave."""
        program, runs = self._program, len(self._program.stages)
        others = (x for x in program.records if not x.is_series)
        outcome = Outcome(
            {x.name: empty_values(x, self._pairs, runs, 0) for x in others}, self.seconds
        )
        for batch, pairs in self._batches:
            batch.finish(outcome, pairs)
        return outcome

    def _members(self) -> Iterator[tuple[str, Program, list[tuple[Batch, slice]]]]:
        """Give the program and each neighbour, with the prefix of its names in a carry."""
        for k, program in enumerate(self._program.family):
            batches = [(batch.family[k], pairs) for batch, pairs in self._batches]
            yield f"neighbour{k}_" * bool(k), program, batches

    def _oldest_slot(self, stage: Stage) -> int:
        time = self._program.meshes.windows.time(self._position.steps)
        return (stage.run.mesh.span(time, time)[0] + 1) % stage.ring_length

    def carry(self) -> dict[str, Array]:
        """All that is needed to go on from here, whatever the lanes and the rings' lengths.

        A ring is saved as (time, node, column), with its latest time last.
        """
        carry: dict[str, Array] = {}
        for prefix, program, batches in self._members():
            for batch, pairs in batches:
                for name, buffer in _parts(program, batch, prefix):
                    shape = self._pairs, buffer.shape[1]
                    take(buffer, carry.setdefault(prefix + name, np.empty(shape))[pairs])
            for run, stage in enumerate(program.stages):
                (nodes, _, columns), length = stage.ring_shape, stage.ring_length
                slots = (np.arange(length) + self._oldest_slot(stage)) % length
                saved = np.empty((self._pairs, length, nodes, columns))
                for batch, pairs in batches:
                    for row, ring in zip(saved[pairs], _rings(batch, run, stage), strict=False):
                        row[...] = ring[:, slots].swapaxes(0, 1)
                carry[f"{prefix}ring_{run}"] = saved.reshape(self._pairs, length * nodes * columns)
        return carry | {"position": np.array([self._position.steps, self._position.rows])}

    def _restore(self, carry: Mapping[str, Array]) -> None:
        for prefix, program, batches in self._members():
            for batch, pairs in batches:
                for name, buffer in _parts(program, batch, prefix):
                    values = np.zeros((pairs.stop - pairs.start, buffer.shape[1]))
                    saved = carry.get(prefix + name)
                    if saved is not None and (kept := min(saved.shape[1], buffer.shape[1])):
                        values[:, -kept:] = saved[pairs, -kept:]
                    put(buffer, values)
            for run, stage in enumerate(program.stages):
                if stage.ring_size:
                    self._restore_ring(carry[f"{prefix}ring_{run}"], run, stage, batches)

    def _restore_ring(
        self, saved: Array, run: int, stage: Stage, batches: list[tuple[Batch, slice]]
    ) -> None:
        (nodes, rows, columns), length = stage.ring_shape, stage.ring_length
        saved = saved.reshape(self._pairs, -1, nodes, columns)
        # A longer ring reaches further before time 0, where all rows are alike.
        times = (np.arange(rows) - self._oldest_slot(stage)) % length + saved.shape[1] - length
        for batch, pairs in batches:
            put(batch.rings[run], saved[pairs][:, times.clip(0)].swapaxes(1, 2))


def _parts(program: Program, batch: Batch, prefix: str) -> Iterator[tuple[str, Floats]]:
    """Give what steps change, but for the rings. The Wiener path ends with its latest values."""
    for name in (*program.sums.carried(), *["recent_wiener"] * (not prefix)):
        yield name, batch.carried[name]
    for run, held in enumerate(batch.held):
        yield f"held_{run}", held
    for run, watched in enumerate(batch.watched if program.layout.watched else ()):
        yield f"watched_{run}", watched
    for run, kept in enumerate(batch.kept):
        for number, buffer in kept.items():
            yield f"kept_{run}_{program.records[number].name}", buffer


def _rings(batch: Batch, run: int, stage: Stage) -> Iterator[Floats]:
    """Yield each pair's ring, as (node, row, column)."""
    for block in batch.rings[run]:
        yield from block.T.reshape(block.shape[1], *stage.ring_shape)
