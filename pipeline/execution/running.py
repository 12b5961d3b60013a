"""A run from start to end: check, prepare the store, simulate what is missing, reduce."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pipeline.clusters.key_files import remove_abandoned_keys
from pipeline.clusters.local import local_pool, worker_count
from pipeline.clusters.remote import checked_client
from pipeline.clusters.supply import Pool
from pipeline.errors import RunError
from pipeline.execution.dispatch import results, vet_workers
from pipeline.execution.memory import Need, explaining_own_shortage, explaining_workers_shortage
from pipeline.execution.reducing import reduce_block
from pipeline.execution.shards import Job, run_shard
from pipeline.planning.plan import Plan
from pipeline.progress import Progress
from pipeline.reduce.blocks import Reduction, blocks_of, reduced_variables
from pipeline.reduce.summary import add_summary
from pipeline.store import lifecycle
from pipeline.store.destination import check_destination
from pipeline.store.files import files_at
from pipeline.store.inspection import layout_problems, version_changes
from pipeline.store.layout import Nodes
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy, StudyLike, fingerprint, load_study
from sddecore.errors import AccuracyWarning

if TYPE_CHECKING:
    import xarray
    from distributed import Client

# Starts or joins a cluster. It is called only once the input is checked and there is work to do.
Connect = Callable[[], AbstractContextManager[Pool]]


@dataclass(frozen=True)
class Part:
    """One of `count` jobs that share a study: it takes every `count`th shard."""

    index: int = 0
    count: int = 1


def run(
    study: StudyLike,
    out: str | os.PathLike[str],
    client: Client | None = None,
    *,
    trials: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    shard_size: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xarray.DataTree:
    """Run a study into the store `out`, and return the store, opened.

    `study` is a file, a bundled study's name, a dict or a Study. Without a `client`, a cluster of
    `workers` processes is started on this machine. Run again, it resumes or extends the store.
    """
    from pipeline.results.failures import failure_notes
    from pipeline.results.opening import open_with

    checked, count = load_study(study, trials=trials, seed=seed), worker_count(workers)
    if client is not None:
        client = checked_client(client, workers)
    unstored = execute(
        checked,
        out,
        lambda: local_pool(count) if client is None else nullcontext(Pool(client)),
        Progress(progress),
        shard_size=shard_size,
        overwrite=overwrite,
    )
    tree = open_with(out, unstored)
    for note in failure_notes(tree):
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return tree


@explaining_own_shortage()
def execute(
    study: CheckedStudy,
    out: str | os.PathLike[str],
    connect: Connect,
    progress: Progress,
    *,
    shard_size: object = None,
    overwrite: bool = False,
    part: Part | None = None,
) -> Nodes | None:
    """Do what is missing. A `part` only simulates.

    It returns a summary only where the store could not keep it: that of the first trials of a
    larger, unfinished store.
    """
    remove_abandoned_keys()
    shard_sizes, need = _check_plans(study, shard_size)
    files = files_at(out)
    existing = check_destination(files, study, overwrite)
    if existing and shard_size is not None and existing.shard_sizes != shard_sizes:
        progress.note("The store keeps the shard size that it was created with.")
    if existing and existing.trials > study.trials:
        progress.note(f"The store is laid out for {existing.trials:,} trials, and keeps them all.")
    if existing and existing.has_summary and existing.trials >= study.trials:
        if Tally(existing).covers(existing.trials) and not any(layout_problems(existing)):
            progress.note(f"All {existing.trials:,} trials are already stored and reduced.")
            return None
        progress.note("Some of the store's files are missing or damaged, and are made again.")
        lifecycle.reopen(files)
    if existing and (changes := version_changes(existing)):
        progress.note(f"The store was begun with {changes}, so the last bits may differ.")
    files.check_writable()

    if existing and existing.shard_sizes != shard_sizes:
        need = Need.greatest(study, existing.shard_sizes)
    with connect() as pool, explaining_workers_shortage(lambda: need):
        vet_workers(pool)  # an unusable cluster leaves the store as it was
        need.warn_if_above(pool.memory_each, progress)
        for attempt in range(3):  # where there are no locks, another run can undo a shard
            store = lifecycle.prepare(files, study, shard_sizes, overwrite and not attempt)
            jobs = jobs_of(store)
            if not part:
                _import_while_workers_start()
            _simulate(pool, store, jobs, study.trials, part or Part(), progress)
            if part:
                return None
            if (tally := Tally(store)).covers(study.trials):
                break
        else:
            raise RunError(f"{files.location} changed during this run. Run the same command again.")
        finished = tally.covers(store.trials)
        summaries = _reduce(pool, store, jobs, store.trials if finished else study.trials, progress)
    return None if finished and lifecycle.publish(store, summaries) else summaries


def _import_while_workers_start() -> None:
    """Opening the results needs these, and they take as long to import as a small study to run."""
    for module in ("pipeline.results.opening", "dask.array"):
        importlib.import_module(module)


def jobs_of(store: Snapshot) -> dict[str, Job]:
    cases = store.study.cases.items()
    return {
        name: Job(store.files.location, name, fingerprint(case.canonical)) for name, case in cases
    }


def _check_plans(study: CheckedStudy, asked: object) -> tuple[dict[str, int], Need]:
    """Plan each case in full, so that every mistake shows before anything starts."""
    sizes, needs = {}, []
    for name, case in study.cases.items():
        plan = Plan(case)
        plan.program  # noqa: B018 (building it is the check)
        sizes[name] = plan.shard_size(study.trials, asked)
        needs.append(Need.of(plan, sizes[name]))
        for caution in plan.cautions:
            warnings.warn(caution, AccuracyWarning, stacklevel=5)
    return sizes, max(needs)


def _simulate(
    pool: Pool,
    store: Snapshot,
    jobs: Mapping[str, Job],
    trials: int,
    part: Part,
    progress: Progress,
) -> None:
    tally = Tally(store)
    total, missing = tally.share(trials, part.index, part.count)
    if missing < total:
        progress.note(f"Resuming: {total - missing:,} of {total:,} trials are already stored.")
    if not missing:
        return
    calls = ((jobs[case], shard) for case, shard in tally.pending(trials, part.index, part.count))
    with progress.stage("Simulating", total, total - missing) as advance:
        stored = results(pool, run_shard, calls, store=store.files.location, progress=progress)
        for (job, shard), _ in stored:
            advance(len(store.trials_of(job.case, shard)))


def _reduce(
    pool: Pool, store: Snapshot, jobs: Mapping[str, Job], trials: int, progress: Progress
) -> Nodes:
    summaries = Nodes()
    with progress.stage("Reducing", trials * len(jobs)) as advance:
        for name, job in jobs.items():
            plan, reduction = Plan(store.study.cases[name]), Reduction(trials)
            names = reduced_variables(plan)
            calls = ((job, names, block, trials) for block in blocks_of(plan, trials))
            reduced = results(
                pool, reduce_block, calls, in_order=True, store=job.location, progress=progress
            )
            for (_, _, block, _), totals in reduced:
                for damage in totals.mended:
                    progress.note(f"{damage}; its shard was computed again.")
                reduction.add(totals)
                advance(len(block))
            add_summary(summaries, plan, reduction)
    return summaries
