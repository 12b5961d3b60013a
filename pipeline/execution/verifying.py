"""Checks a store's chunks against their checksums, and a sample of its trials by recomputing."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from pipeline.clusters.supply import Pool
from pipeline.errors import DamagedData
from pipeline.execution.agreement import Agreement, Comparison
from pipeline.execution.dispatch import Workers
from pipeline.execution.driver import execute
from pipeline.execution.jobs import Job, engine_for, jobs_of
from pipeline.execution.memory import Need, explaining_workers_shortage
from pipeline.execution.shards import run_shard
from pipeline.progress import Progress
from pipeline.store import estimates, lifecycle
from pipeline.store.documents import join
from pipeline.store.estimates import Level
from pipeline.store.inspection import layout_problems, shard_problems
from pipeline.store.root import DamagedRoot
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from sddecore.arrays import Array
from sddecore.engine import LANES


@dataclass
class Findings:
    """What verifying found. A trial counts once for each point of a sweep."""

    problems: list[str] = field(default_factory=list)
    bad_shards: list[tuple[str, int]] = field(default_factory=list)
    bad_levels: dict[Level, Findings | None] = field(default_factory=dict)  # None: its root is lost
    checked: int = 0
    recomputed: Counter[Agreement] = field(default_factory=Counter)

    def include(self, part: Findings, folder: str = "") -> None:
        """Count in the problems and the trials of a part of the store."""
        self.problems += [join(folder, problem) for problem in part.problems]
        self.checked += part.checked
        self.recomputed += part.recomputed


def verify(pool: Pool, store: Snapshot, sample: int, progress: Progress) -> Findings:
    """Check every chunk, and recompute `sample` stored trials of each case or level.

    They are spread evenly from first to last. In a sweep, each is recomputed at all the points of
    its shard.
    """
    return (_verify_levels if store.is_estimate else _verify_trials)(pool, store, sample, progress)


def _verify_levels(pool: Pool, root: Snapshot, sample: int, progress: Progress) -> Findings:
    findings = Findings()
    for key in estimates.level_folders(root):
        path = estimates.level_path(*key)
        try:
            level = estimates.stored_level(root, key)
        except DamagedRoot:
            findings.problems.append(f"{path}/zarr.json is missing or damaged")
            findings.bad_levels[key] = None
            continue
        if level:
            progress.note(f"Verifying {path}: {level.trials:,} trials")
            found = _verify_trials(pool, level, sample, Progress(shown=False))
            findings.include(found, path)
            findings.bad_levels |= {key: found} if found.problems else {}
    if None not in findings.bad_levels.values():
        findings.problems += [x for x in estimates.lost_parts(root) if x not in findings.problems]
    return findings


def _verify_trials(pool: Pool, store: Snapshot, sample: int, progress: Progress) -> Findings:
    findings, tally = Findings(problems=list(layout_problems(store))), Tally(store)
    with (
        explaining_workers_shortage(lambda: Need.of_stores([store])),
        progress.stage("Verifying", store.trials_in_all(store.trials)) as advance,
    ):
        for case, job in jobs_of(store).items():
            calls = ((job, *call) for call in _samples(store, tally, case, sample))
            workers = Workers(pool, job.location, progress)
            for (_, shard, _), found in workers.map(verify_shard, calls):
                findings.include(found)
                findings.bad_shards += found.bad_shards
                advance(store.trials_in_shard(case, shard))
    return findings


def _samples(store: Snapshot, tally: Tally, case: str, sample: int) -> Iterator[tuple[int, Array]]:
    """Yield each shard that should hold trials, with the rows of it to recompute."""
    done, before = int(tally.counts(case).sum()), 0
    count = min(sample, done)
    # Among the stored trials, the kth of the sample is number k * span // gaps.
    span, gaps = max(done - 1, 1), max(count - 1, 1)
    every_shard = range(store.shardings[case].shards(store.trials))
    for shard in every_shard if store.has_summary else tally.marked(case):
        stored = tally.done_in(case, shard)
        first, stop = (min(count, -(-x * gaps // span)) for x in (before, before + stored))
        yield shard, np.array([k * span // gaps - before for k in range(first, stop)], np.int64)
        before += stored


def verify_shard(job: Job, shard: int, rows: Array) -> Findings:
    store, findings, done = job.snapshot(), Findings(), 0
    try:
        done = store.marked(job.case, shard)
    except DamagedData as damage:
        findings.problems.append(str(damage))
    findings.problems += shard_problems(store, job.case, shard, done)
    if len(rows) and not findings.problems:
        findings = _recompute(job, store, shard, rows)
    findings.checked = done * math.prod(job.sharding.shape_of(shard))
    findings.bad_shards = [(job.case, shard)] if findings.problems else []
    return findings


def _recompute(job: Job, store: Snapshot, shard: int, rows: Array) -> Findings:
    """Recompute some rows, and name the first trial of each variable that differs."""
    engine, findings = engine_for(job, store), Findings()
    first, wrong = store.trials_of(job.case, shard).start, dict[str, int]()

    @lru_cache(maxsize=len(store.trial_arrays(job.case)))
    def stored(name: str, index: tuple[int, ...]) -> Array:
        return store.read(job.case, name, index)

    # Trials that are near each other cost no more together than one does alone.
    for near in np.split(rows, np.flatnonzero(np.diff(rows) > LANES) + 1):
        trials = range(first + int(near[0]), first + int(near[-1]) + 1)
        compare, worst = Comparison(store, job.case, first + near), np.zeros(len(near), int)
        for span, fresh in engine.pieces(job.sharding, shard, trials):
            for name, values in fresh.items():
                chunk = stored(name, store.index(job.case, name, shard, span))
                verdicts = compare(name, chunk[near], values[near - near[0]])
                worst = np.maximum(worst, verdicts)
                for row in near[verdicts == Agreement.DIFFERENT]:
                    wrong.setdefault(name, first + int(row))
        for verdict in map(Agreement, worst):
            findings.recomputed[verdict] += math.prod(job.sharding.shape_of(shard))
    findings.problems = [
        f"{join(job.case, name)} of trial {trial} is not what recomputing gives"
        for name, trial in wrong.items()
    ]
    return findings


def repair(pool: Pool, store: Snapshot, findings: Findings, progress: Progress) -> None:
    """Compute the bad shards again, and no others. A run that was complete is then summarised."""
    if store.is_estimate:
        estimates.reopen(store, store.study)
        for key, found in findings.bad_levels.items():
            files = estimates.level_files(store.files, *key)
            level = Snapshot.of(files) if found else lifecycle.restore_root(files)
            _repair_trials(pool, level, found or verify(pool, level, 0, progress), progress)
        is_complete = store.has_summary
    else:
        _repair_trials(pool, store, findings, progress)
        is_complete = not store.is_level and Tally(store).covers(store.trials)
    if is_complete:
        execute(store.study, store.files.location, lambda: nullcontext(pool), progress)


def _repair_trials(pool: Pool, store: Snapshot, findings: Findings, progress: Progress) -> None:
    jobs = jobs_of(store)
    lifecycle.reopen(store, findings.bad_shards)  # if this is cut short, a plain run finishes it
    calls = ((jobs[case], shard) for case, shard in findings.bad_shards)
    with explaining_workers_shortage(lambda: Need.of_stores([store])):
        for _ in Workers(pool, store.files.location, progress).map(run_shard, calls, False):
            pass
