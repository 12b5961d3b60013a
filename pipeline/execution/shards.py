"""The dask task that simulates a shard of trials and stores it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np

from pipeline.clusters.supply import note_advance
from pipeline.errors import DamagedData, RunError
from pipeline.execution.engine import Engine, LongRun, Piece
from pipeline.execution.jobs import Job, engine_for
from pipeline.planning import timing
from pipeline.store.carries import encoded_carry, read_carry
from pipeline.store.inspection import shard_problems
from pipeline.store.layout import SECONDS
from pipeline.store.leases import with_lease
from pipeline.store.snapshot import Snapshot
from pipeline.store.waiting import retried
from sddecore.arrays import Floats

# The first carries come sooner, so that even a job with a short walltime gets somewhere.
FIRST_CARRY_SECONDS, CARRY_SECONDS = 5.0, 60.0
REPORT_SECONDS = 1.0


def run_shard(job: Job, shard: int, topic: str | None = None) -> None:
    """Store what a shard lacks. `topic` hears how far it has got.

    The task may run twice, at once, or hours late: it never changes a trial that is stored.
    """
    retried(
        lambda: _try_shard(job, shard, topic) or None,
        lambda: RunError(
            f"cannot store a shard in {job.location}: other runs keep changing the store. Finished "
            "trials are safe. Let those runs end, and run the same command again."
        ),
    )


def _try_shard(job: Job, shard: int, topic: str | None) -> bool:
    """Return False if another run changed the shard meanwhile, so that it must start again."""
    store = job.snapshot()
    engine, writer = engine_for(job, store), _Writer(job, store, shard)
    if writer.kept == len(writer.trials):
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

    return writer.write(batches)


def _try_long_shard(engine: Engine, writer: "_Writer", topic: str | None) -> bool:
    job, store, shard = writer.job, writer.store, writer.shard
    carry = read_carry(store, job.case, shard)
    run = LongRun(engine, job.sharding, shard, writer.trials, carry)
    spans = run.last_spans
    saved = reported = perf_counter()
    interval = FIRST_CARRY_SECONDS
    while not run.is_over:
        pieces, now = run.advance(), perf_counter()
        is_unwanted = False
        if now - reported >= REPORT_SECONDS:
            _report(topic, job, shard, run.fraction)
            reported, is_unwanted = now, _is_cancelled()
        if pieces:
            if not writer.write(partial(map, writer.encoded, pieces), spans):
                return False
            spans = run.last_spans
            run.seconds = timing.with_writing(engine.case, run.seconds, perf_counter() - now)
        if run.is_over or is_unwanted or now - saved >= interval:
            carry = run.carry()
            ending = writer.ending(carry.seconds) if run.is_over else ()
            batches = [encoded_carry(store, job.case, shard, carry), *ending]
            if not writer.write(batches.copy, spans):
                return False
            note_advance()
            saved, interval = perf_counter(), min(2 * interval, CARRY_SECONDS)
        if is_unwanted:
            break
    return True


def _report(topic: str | None, job: Job, shard: int, fraction: float) -> None:
    if topic:
        from distributed import get_worker

        get_worker().log_event(topic, [job.location, job.case, shard, fraction])


def _is_cancelled() -> bool:
    """Return whether nobody waits for the task on this thread. Dask cannot interrupt it."""
    from pipeline.clusters.hosting import task_is_cancelled

    return task_is_cancelled()


class _Writer:
    """Writes a shard's chunks, for as long as the store needs just those."""

    def __init__(self, job: Job, store: Snapshot, shard: int) -> None:
        self.job, self.store, self.shard = job, store, shard
        self.trials = store.trials_of(job.case, shard)
        self._marked = self._marked_in(store)
        is_sound = self._marked and not any(shard_problems(store, job.case, shard, self._marked))
        self.kept = self._marked if is_sound else 0  # the first trials, which are stored already

    def encoded(self, piece: Piece) -> dict[str, bytes]:
        """Return a piece's chunks. Stored trials keep their bits, whichever release gave them."""
        store, case, chunks = self.store, self.job.case, dict[str, bytes]()
        for name, values in piece.values.items():
            if self.kept:
                stored = store.read(case, name, store.index(case, name, self.shard, piece.span))
                values = np.concatenate([stored[: self.kept], values[self.kept :]])
            chunks |= store.encoded(case, name, self.shard, values, piece.span)
        return chunks

    def ending(self, seconds: Floats) -> Iterator[dict[str, bytes]]:
        """Yield the seconds and then the mark, which may follow only data that is durable."""
        mark = np.ones((len(self.trials), *self.job.sharding.shape_of(self.shard)), dtype=bool)
        yield self.store.encoded(self.job.case, SECONDS, self.shard, seconds[None])
        yield self.store.encoded(self.job.case, "done", self.shard, mark)

    def write(
        self, batches: Callable[[], Iterable[dict[str, bytes]]], spans: Mapping[str, int] = {}
    ) -> bool:
        """Write each batch in turn. `spans` has the last that is already stored of some series.

        Return False, with nothing more written, if the shard is no longer as it was found.
        """

        def step() -> bool:
            if not self._is_as_found(spans):
                return False
            for batch in batches():
                self.store.files.write(batch)
            return True

        return with_lease(self.store.files, "store a shard in", step, exclusive=False)

    def _is_as_found(self, spans: Mapping[str, int]) -> bool:
        now, case = self.job.snapshot(), self.job.case
        if now.trials_of(case, self.shard) != self.trials or self._marked_in(now) != self._marked:
            return False
        # Spans are written in order, so the last shows whether an --overwrite has taken them.
        return all(now.files.exists(now.key(case, x, self.shard, spans[x])) for x in spans)

    def _marked_in(self, store: Snapshot) -> int:
        with suppress(DamagedData):
            return store.marked(self.job.case, self.shard) if self.trials else 0
        return 0
