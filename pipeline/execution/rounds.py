"""One round of an estimate: store the trials that its levels lack, and add them to the sums."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pipeline.clusters.supply import Pool
from pipeline.errors import DamagedData
from pipeline.estimate import checks
from pipeline.estimate.levels import Ladder
from pipeline.estimate.search import Outcome, Search
from pipeline.estimate.sums import LevelSums
from pipeline.execution.dispatch import results
from pipeline.execution.jobs import Job, jobs_of
from pipeline.execution.memory import Need, explaining_workers_shortage
from pipeline.execution.reducing import read_trials
from pipeline.execution.shards import run_shard
from pipeline.planning.sizing import power_of_two_below
from pipeline.progress import Progress
from pipeline.store import estimates
from pipeline.store.destination import check_destination
from pipeline.store.estimates import Level, level_files
from pipeline.store.files import files_at
from pipeline.store.inspection import layout_problems
from pipeline.store.layout import SECONDS
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from sddecore.arrays import Array
from sddecore.engine import FAILURES, SCRAMBLES, Moments, Verdict, divergence_advice, failure_advice

T = TypeVar("T")

_BLOCK_BYTES = 2**23
_SECONDS_WORTH_SHOWING = 5


class _Block(NamedTuple):
    level: Level
    job: Job
    trials: range
    names: Sequence[str]  # of the variables that are summed up


class Rounds:
    """The levels of one run. `root` keeps its summary until some level has to change."""

    def __init__(
        self, pool: Pool, root: Snapshot, study: CheckedStudy, asked: object, progress: Progress
    ) -> None:
        self._pool, self.root, self._study = pool, root, study
        self._shard_size, self._progress = asked, progress
        self._stores: dict[Level, Snapshot] = {}
        self._jobs: dict[Level, Job] = {}
        self._count, self._has_computed = 0, False

    def play(self, searches: Mapping[str, Search]) -> None:
        searches = {case: search for case, search in searches.items() if not search.is_over}
        lacking = {
            (case, level): trials
            for case, search in searches.items()
            for level, trials in search.lacking.items()
        }
        self._count += 1
        shards = [
            (key, shard)
            for key, trials in reversed(lacking.items())
            for shard in self._missing(searches[key[0]], key, trials.stop)
        ]
        with explaining_workers_shortage(lambda: Need.of_stores(self._stores.values())):
            if shards:
                self._simulate(searches, shards)
            self._add_up(searches, lacking)
            self._probe(searches)
            for case, search in searches.items():
                self._compare(case, search)
        for search in searches.values():
            search.decide()

    def _missing(self, search: Search, key: Level, trials: int) -> list[int]:
        """The shards to compute, once the level's store has room for these trials."""
        files, study = level_files(self.root.files, *key), search.ladder.study(key[1], trials)
        store = check_destination(files, study, overwrite=False)
        is_enough = store and store.trials >= trials and Tally(store).covers(trials)
        if not store or not is_enough or any(layout_problems(store)):
            sharding = search.ladder.sharding(key[1], trials, self._shard_size)
            self.root, store = estimates.prepare_level(self.root, self._study, key, study, sharding)
        self._stores[key], self._jobs[key] = store, jobs_of(store)[""]
        return [shard for _, shard in Tally(store).pending(trials)]

    def _simulate(self, searches: Mapping[str, Search], shards: list[tuple[Level, int]]) -> None:
        if self._count > 1 and not self._has_computed:
            self._progress.note(f"Resuming: the trials before round {self._count} are stored.")
        self._has_computed = True
        sizes = [self._stores[key].trials_in_shard("", shard) for key, shard in shards]
        seconds = sum(
            size * searches[case].ladder.seconds(level) / self._jobs[case, level].sharding.points
            for size, ((case, level), _) in zip(sizes, shards, strict=True)
        )
        stores = {store.files.location: store for store in self._stores.values()}
        calls = ((self._jobs[key], shard) for key, shard in shards)
        bar = self._progress if seconds > _SECONDS_WORTH_SHOWING else Progress(shown=False)
        with bar.stage(f"Round {self._count}", sum(sizes)) as advance:
            for (job, shard), _ in results(
                self._pool, run_shard, calls, store=self._location, progress=self._progress
            ):
                advance(stores[job.location].trials_in_shard("", shard))

    @property
    def _location(self) -> str:
        return self.root.files.location

    def _add_up(self, searches: Mapping[str, Search], lacking: Mapping[Level, range]) -> None:
        calls = (
            (block, box)
            for key, trials in lacking.items()
            for block in self._blocks(searches[key[0]], key, trials)
            for box in range(block.job.sharding.boxes)
        )
        summed = self._in_order(_sum, calls)
        for block, boxes in groupby(summed, key=lambda result: result[0][0]):
            parts, points = [], []
            for (_, box), (sums, mended) in boxes:
                for damage in mended:
                    where = estimates.level_path(*block.level)
                    self._progress.note(f"{where}/{damage}; its shard was computed again.")
                parts.append(sums)
                points.append(block.job.sharding.points_of(box).ravel())
            case, level = block.level
            searches[case].add(level, LevelSums.joined(parts, np.concatenate(points)))

    def _probe(self, searches: Mapping[str, Search]) -> None:
        calls = [
            ((case, level), self._jobs[case, level], box)
            for case, search in searches.items()
            for level in reversed(search.unprobed)
            for box in range(self._jobs[case, level].sharding.boxes)
        ]
        found = self._in_order(_probe, calls)
        for (case, level), boxes in groupby(found, key=lambda result: result[0][0]):
            points, parts = zip(*(result for _, result in boxes), strict=True)
            searches[case].verdicts[level] = checks.joined(parts, np.concatenate(points))

    def _compare(self, case: str, search: Search) -> None:
        if search.comparison:
            blocks = search.comparison.blocks(search.ladder)
            calls = ((self._location, case, search.ladder.refines, block) for block in blocks)
            changes = reduce(add, (moments for _, moments in self._in_order(_compare, calls)))
            search.add_shared_bias(checks.shared_bias(changes))

    def _in_order(
        self, task: Callable[..., T], calls: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[tuple[Any, ...], T]]:
        return results(self._pool, task, calls, True, store=self._location, progress=self._progress)

    def _blocks(self, search: Search, key: Level, trials: range) -> Iterator[_Block]:
        """They follow from the study alone, so the estimate's bits do not depend on the shards."""
        job, stored = self._jobs[key], self._stores[key].trial_arrays("")
        names = [x for x in ("payoff", "state", "event_symptom") if x in stored]
        trial_bytes = search.ladder.stored_bytes(key[1]) / job.sharding.boxes
        size = max(power_of_two_below(_BLOCK_BYTES / trial_bytes), SCRAMBLES)
        for start in range(trials.start - trials.start % size, trials.stop, size):
            own = range(max(start, trials.start), min(start + size, trials.stop))
            yield _Block(key, job, own, names)

    def measured_seconds(self, key: Level) -> float:
        store = self._stores[key]
        chunks, shards = store.chunks("", SECONDS), np.flatnonzero(Tally(store).counts("")).tolist()
        contents = store.files.read_many(map(chunks.key, shards))
        try:
            totals = [chunks.decode(*x)[0, -1].sum() for x in zip(shards, contents, strict=True)]
        except DamagedData:  # no estimate rests on it, and `sdde verify` will find it
            return np.nan
        return float(sum(totals))

    def failure(self, case: str, search: Search) -> str | None:
        """The end of a sentence on why trials of the finest level gave no payoff."""
        if Outcome.TRIALS_FAILED not in search.outcome:
            return None
        key = case, max(search.sums)
        job, stored = self._jobs[key], self._stores[key].trial_arrays("")
        names = sorted({"trial_diverged", "trial_failure"} & {*stored})
        trials = range(search.ladder.first_trials(key[1]))
        boxes = [read_trials(job, names, trials, box) for box in range(job.sharding.boxes)]
        if cause := max(int(np.max(x.get("trial_failure", 0))) for x in boxes):
            return f"trials were given up, as {FAILURES[cause]}. {failure_advice(cause)}"
        if any(x["trial_diverged"].any() for x in boxes):
            in_network = bool(search.ladder.case.model.equation.network)
            return f"trials diverged. {divergence_advice(search.ladder.scheme, in_network)}"
        return "some trials gave no finite payoff. Check it for a division by 0, a root or a log."


def _sum(block: _Block, box: int) -> tuple[LevelSums, list[str]]:
    mended: list[str] = []
    values = read_trials(block.job, [*block.names], block.trials, box, 0, mended.append)
    shape = len(block.trials), block.job.sharding.points_of(box).size

    def at_own_step(x: Array) -> Array:
        """The first step is the level's own. Between the steps and the last axis are any nodes."""
        return x.reshape(*shape, 2, -1, x.shape[-1])[:, :, 0]

    symptoms = values.get("event_symptom")
    symptoms = np.empty((*shape, 1, 0)) if symptoms is None else at_own_step(symptoms)
    payoff = values["payoff"].reshape(*shape, -1, 2)
    return LevelSums.of(payoff, at_own_step(values["state"]), symptoms), mended


def _probe(_: Level, job: Job, box: int) -> tuple[Array, Verdict]:
    points = job.sharding.points_of(box).ravel()
    return points, checks.probe(job.snapshot().plan(""), points)


def _compare(location: str, case: str, refines: bool, block: checks.Comparison) -> Moments:
    return block.changes(Ladder(Snapshot.of(files_at(location)).study.cases[case], refines))
