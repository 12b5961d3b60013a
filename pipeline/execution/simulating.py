"""Hands the shards that a store lacks to the workers."""

from contextlib import nullcontext
from dataclasses import dataclass

from pipeline.clusters.supply import Pool
from pipeline.execution.dispatch import results
from pipeline.execution.headway import Headway
from pipeline.execution.jobs import jobs_of
from pipeline.execution.shards import run_shard
from pipeline.progress import Progress
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally


@dataclass(frozen=True)
class Part:
    """One of `count` jobs that share a study: it takes every `count`th shard."""

    index: int = 0
    count: int = 1


def simulate(
    pool: Pool | None, store: Snapshot, trials: int, part: Part, progress: Progress
) -> None:
    """Store the part's share of the first `trials`."""
    tally, jobs = Tally(store), jobs_of(store)
    total, missing = tally.share(trials, part.index, part.count)
    if missing < total:
        progress.note(f"Resuming: {total - missing:,} of {total:,} trials are already stored.")
    if not missing:
        return

    is_long = any(sharding.carries for sharding in store.shardings.values())
    with progress.stage("Simulating", total, total - missing) as advance:
        headway = Headway(advance, store.trials_in_shard)
        with headway.listening(pool) if is_long and pool else nullcontext() as topic:
            pending = tally.pending(trials, part.index, part.count)
            calls = ((jobs[case], shard, topic) for case, shard in pending)
            for (job, shard, _), _ in results(
                pool, run_shard, calls, store=store.files.location, progress=progress
            ):
                headway.reach(job.case, shard, 1.0)
