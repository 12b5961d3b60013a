"""The dask task that simulates a shard of trials and stores it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pipeline.clusters.advances import note_advance
from pipeline.errors import RunError
from pipeline.execution.engine import Engine, LongRun, Piece
from pipeline.execution.headway import is_cancelled, report_headway
from pipeline.execution.jobs import Job, engine_for
from pipeline.planning import timing
from pipeline.store.carries import encoded_carry, read_carry
from pipeline.store.files import writing_to
from pipeline.store.layout import SECONDS
from pipeline.store.retrying import despite_rivals
from pipeline.store.root import ReplacedStore
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Floats

# The first carries come sooner, so that even a job with a short walltime gets somewhere.
FIRST_CARRY_SECONDS, CARRY_SECONDS = 5.0, 60.0
REPORT_SECONDS = 1.0


def run_shard(job: Job, shard: int, topic: str | None = None) -> None:
    """It may run twice, even at once: both write the same chunks. `topic` hears of its headway."""
    despite_rivals(lambda: _try_shard(job, shard, topic) or None, "store a shard in", job.location)


def _try_shard(job: Job, shard: int, topic: str | None) -> bool:
    """False if another run extended the store meanwhile, so that this shard is out of date."""
    store = job.snapshot()
    engine, writer = engine_for(job, store), _Writer(job, store, shard)
    if not writer.trials:  # another run has undone an extension, which the driver will notice
        return True
    if job.sharding.carries:
        return _try_long_shard(engine, writer, topic)
    values, seconds = engine.simulate(writer.trials, job.sharding.points_of(shard))

    def batches() -> Iterator[dict[str, bytes]]:
        started = perf_counter()
        yield from map(writer.encoded, engine.spans_of(values, job.sharding))
        yield from writer.ending(
            timing.with_writing(engine.case, seconds, perf_counter() - started)
        )

    return writer.write(batches())


def _try_long_shard(engine: Engine, writer: "_Writer", topic: str | None) -> bool:
    job, store, shard = writer.job, writer.store, writer.shard
    run = LongRun(engine, job.sharding, shard, writer.trials, read_carry(store, job.case, shard))
    saved = reported = perf_counter()
    interval = FIRST_CARRY_SECONDS
    while not run.is_over:
        pieces, now = run.advance(), perf_counter()
        is_unwanted = False
        if now - reported >= REPORT_SECONDS:
            report_headway(topic, job.case, shard, run.fraction)
            reported, is_unwanted = now, is_cancelled()
        if pieces:
            if not writer.write(map(writer.encoded, pieces)):
                return False
            run.seconds = timing.with_writing(engine.case, run.seconds, perf_counter() - now)
        if run.is_over or is_unwanted or now - saved >= interval:
            carry = run.carry()
            ending = writer.ending(carry.seconds) if run.is_over else ()
            if not writer.write([encoded_carry(store, job.case, shard, carry), *ending]):
                return False
            note_advance()
            saved, interval = perf_counter(), min(2 * interval, CARRY_SECONDS)
        if is_unwanted:
            break
    return True


@dataclass(frozen=True)
class _Writer:
    job: Job
    store: Snapshot
    shard: int

    @property
    def trials(self) -> range:
        return self.store.trials_of(self.job.case, self.shard)

    def encoded(self, piece: Piece) -> dict[str, bytes]:
        chunks: dict[str, bytes] = {}
        for name, values in piece.values.items():
            chunks |= self.store.encoded(self.job.case, name, self.shard, values, piece.span)
        return chunks

    def ending(self, seconds: Floats) -> Iterator[dict[str, bytes]]:
        """The mark is last: only once the data is durable may the shard count as done."""
        mark = np.ones((len(self.trials), *self.job.sharding.shape_of(self.shard)), dtype=bool)
        yield self.encoded(Piece(0, {SECONDS: seconds[None]}))
        yield self.encoded(Piece(0, {"done": mark}))

    def write(self, batches: Iterable[dict[str, bytes]]) -> bool:
        """Each batch is durable before the next begins. False if the shard is out of date."""
        files, written = self.store.files, []
        with writing_to(files), files.locked(exclusive=False):
            if not self._is_still_right():
                return False
            for batch in batches:
                files.write(batch)
                written.append(list(batch))
            # Without locks, the store may have changed, and these chunks replaced right ones.
            try:
                return self._is_still_right()
            except ReplacedStore:
                for keys in reversed(written):
                    files.delete(keys)
                raise

    def _is_still_right(self) -> bool:
        job, files = self.job, self.store.files
        now = job.own_document(files) or Snapshot.if_ours(files)
        if now is None:
            raise RunError(f"{job.location} was removed during this run.")
        now.check_intact()
        now.check_same_store(self.store, job.case)
        return now.trials_of(job.case, self.shard) == self.trials
