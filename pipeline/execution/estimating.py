"""A run to a tolerance: rounds that add trials to the levels, until the search is over."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import count, groupby
from operator import add
from typing import NamedTuple

import numpy as np

from pipeline.errors import DamagedData
from pipeline.estimate import checks
from pipeline.estimate.levels import Hierarchy
from pipeline.estimate.search import Search, Status
from pipeline.estimate.summary import add_summary
from pipeline.estimate.sums import LevelSums
from pipeline.execution.dispatch import Workers
from pipeline.execution.jobs import Job, jobs_of
from pipeline.execution.memory import Need
from pipeline.execution.reducing import read_trials
from pipeline.execution.rounds import Part, Quota, Round, StudyRun
from pipeline.planning.sizing import power_of_two_below
from pipeline.progress import Progress
from pipeline.store import estimates
from pipeline.store.destination import check_destination
from pipeline.store.estimates import Level, level_files, meets_tolerance
from pipeline.store.files import Files
from pipeline.store.inspection import layout_problems
from pipeline.store.layout import SECONDS, Nodes
from pipeline.store.root import files_at
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from pipeline.study.estimates import core_hours
from pipeline.wording import duration_text, size_text
from sddecore.arrays import Array
from sddecore.engine import (
    DERIVATIVE_VARIABLES,
    FAILURES,
    MOST_SOBOL_TRIALS,
    SCRAMBLES,
    Moments,
    Verdict,
    divergence_advice,
    doubts_by_point,
    failure_advice,
)
from sddecore.errors import InputError

_FIRST_FORMAT_THAT_REFINES = 3
_BLOCK_BYTES = 2**23
_SECONDS_WORTH_SHOWING = 5
_MOST_TRIALS_FORECAST = 1e18  # beyond it, the days and the bytes would be rows of digits


class _Block(NamedTuple):
    """Some trials of a level that one task sums up, for each box of the sweep."""

    level: Level
    job: Job
    trials: range
    names: Sequence[str]  # of the variables that are summed up


class Estimate(StudyRun):
    """Stores a summary that says whether the tolerance was met.

    The root keeps any earlier summary until some level has to change.
    """

    def __init__(
        self, study: CheckedStudy, existing: Snapshot | None, shard_size: object, part: Part | None
    ) -> None:
        if part:
            raise InputError(
                "--part cannot share out a run to a tolerance, since each round depends on the "
                "whole of the last. Use --cluster, --allocation or --scheduler, with one driver."
            )
        assert study.tolerance is not None
        self._tolerance, self._set_aside = study.tolerance, study.set_aside
        self._study = estimates.with_tolerance_of(existing, study) if existing else study
        self._existing, self._shard_size = existing, shard_size
        refines = not existing or existing.version >= _FIRST_FORMAT_THAT_REFINES
        self._hierarchies = {
            name: Hierarchy(case, refines) for name, case in self._study.cases.items()
        }
        self._first_need = max(_first_need(x, shard_size) for x in self._hierarchies.values())
        self.is_finished = bool(existing and meets_tolerance(existing, self._tolerance))
        self._stores: dict[Level, Snapshot] = {}
        self._jobs: dict[Level, Job] = {}
        self._searches: dict[str, Search]
        self._root: Snapshot

    def notes(self) -> Iterator[str]:
        yield from filter(None, [self._set_aside])
        if self._existing and self.is_finished:
            yield f"The store already meets a tolerance of {self._existing.study.tolerance:g}."

    def need(self) -> Need:
        return Need.of_stores(self._stores.values()) if self._stores else self._first_need

    def begin(self, files: Files, overwrite: bool) -> Snapshot:
        self._root = estimates.begin(files, self._study, overwrite)
        if meets_tolerance(self._root, self._tolerance):
            raise estimates.AlreadyEstimated
        self._stores, self._jobs = {}, {}
        self._searches = {name: Search(x, self._tolerance) for name, x in self._hierarchies.items()}
        return self._root

    def rounds(self, workers: Workers) -> Iterator[Round]:
        budget, has_computed = _Budget(self._study, self._searches, workers.progress), False
        for number in count(1):
            going = {case: search for case, search in self._searches.items() if not search.is_over}
            lacking = {(case, k): x for case in going for k, x in going[case].lacking.items()}
            quotas = {key: self._quota(key, x.stop) for key, x in reversed(lacking.items())}
            if seconds := self._missing_seconds(quotas):
                if number > 1 and not has_computed:
                    workers.progress.note(f"Resuming: the trials before round {number} are stored.")
                has_computed = True
            title = f"Round {number}" if seconds > _SECONDS_WORTH_SHOWING else None
            yield Round(title, [*quotas.values()])
            self._add_up(workers, lacking)
            self._probe(workers)
            for case, search in going.items():
                self._compare(workers, case, search)
                search.decide()
            if not budget.goes_on(is_first=number == 1):
                return

    def finish(self, workers: Workers) -> None:
        summaries = Nodes()
        for case, search in self._searches.items():
            measured = [self._measured_seconds((case, level)) for level in search.sums]
            add_summary(summaries, search, measured, self._failure(case, search))
        estimates.publish(self._root, self._study, summaries)

    def _quota(self, key: Level, trials: int) -> Quota:
        """Make room in a level's store for these trials, and return what it lacks of them."""
        hierarchy, level = self._hierarchies[key[0]], key[1]
        files, study = level_files(self._root.files, *key), hierarchy.study(level, trials)
        store = check_destination(files, study, overwrite=False)
        is_enough = store and store.trials >= trials and Tally(store).covers(trials)
        if not store or not is_enough or any(layout_problems(store)):
            sharding = hierarchy.sharding(level, trials, self._shard_size)
            self._root, store = estimates.prepare_level(
                self._root, self._study, key, study, sharding
            )
        self._stores[key], self._jobs[key] = store, jobs_of(store)[""]
        return Quota(store, trials)

    def _missing_seconds(self, quotas: Mapping[Level, Quota]) -> float:
        return sum(
            x.missing
            * self._hierarchies[case].seconds(level)
            / self._jobs[case, level].sharding.points
            for (case, level), x in quotas.items()
        )

    def _add_up(self, workers: Workers, lacking: Mapping[Level, range]) -> None:
        calls = (
            (block, box)
            for key, trials in lacking.items()
            for block in self._blocks(key, trials)
            for box in range(block.job.sharding.boxes)
        )
        summed = workers.map(_sum, calls)
        for block, boxes in groupby(summed, key=lambda result: result[0][0]):
            parts, points = [], []
            for (_, box), (sums, mended) in boxes:
                for damage in mended:
                    where = estimates.level_path(*block.level)
                    workers.progress.note(f"{where}/{damage}; its shard was computed again.")
                parts.append(sums)
                points.append(block.job.sharding.points_of(box).ravel())
            case, level = block.level
            self._searches[case].add(level, LevelSums.joined(parts, np.concatenate(points)))

    def _probe(self, workers: Workers) -> None:
        calls = [
            ((case, level), self._jobs[case, level], box)
            for case, search in self._searches.items()
            for level in reversed(search.unprobed)
            for box in range(self._jobs[case, level].sharding.boxes)
        ]
        found = workers.map(_probe, calls)
        for (case, level), boxes in groupby(found, key=lambda result: result[0][0]):
            points, parts = zip(*(result for _, result in boxes), strict=True)
            self._searches[case].verdicts[level] = checks.joined(parts, np.concatenate(points))

    def _compare(self, workers: Workers, case: str, search: Search) -> None:
        if search.comparison:
            blocks = search.comparison.blocks(search.hierarchy)
            calls = ((workers.store, case, search.hierarchy.refines, block) for block in blocks)
            changes = reduce(add, (moments for _, moments in workers.map(_compare, calls)))
            search.add_shared_bias(checks.shared_bias(changes))

    def _blocks(self, key: Level, trials: range) -> Iterator[_Block]:
        """Yield blocks that follow from the study alone, so that no bit depends on the shards."""
        job, stored = self._jobs[key], self._stores[key].trial_arrays("")
        names = [
            x for x in ("payoff", "state", "event_symptom", *DERIVATIVE_VARIABLES) if x in stored
        ]
        trial_bytes = self._hierarchies[key[0]].stored_bytes(key[1]) / job.sharding.boxes
        size = max(power_of_two_below(_BLOCK_BYTES / trial_bytes), SCRAMBLES)
        for start in range(trials.start - trials.start % size, trials.stop, size):
            own = range(max(start, trials.start), min(start + size, trials.stop))
            yield _Block(key, job, own, names)

    def _measured_seconds(self, key: Level) -> float:
        store = self._stores[key]
        chunks, shards = store.chunks("", SECONDS), np.flatnonzero(Tally(store).counts("")).tolist()
        contents = store.files.read_many(map(chunks.key, shards))
        try:
            totals = [chunks.decode(*x)[0, -1].sum() for x in zip(shards, contents, strict=True)]
        except DamagedData:  # no estimate rests on it, and `sdde verify` will find it
            return np.nan
        return float(sum(totals))

    def _failure(self, case: str, search: Search) -> str | None:
        """Return the end of a sentence on why trials of the finest level gave no payoff."""
        if Status.TRIALS_FAILED not in search.outcome:
            return None
        key = case, max(search.sums)
        job, stored = self._jobs[key], self._stores[key].trial_arrays("")
        names = sorted({"trial_diverged", "trial_failure"} & {*stored})
        trials = range(search.hierarchy.first_trials(key[1]))
        boxes = [read_trials(job, names, trials, box) for box in range(job.sharding.boxes)]
        if cause := max(int(np.max(x.get("trial_failure", 0))) for x in boxes):
            return f"trials were given up, as {FAILURES[cause]}. {failure_advice(cause)}"
        if any(x["trial_diverged"].any() for x in boxes):
            in_network = bool(search.hierarchy.case.model.equation.network)
            return f"trials diverged. {divergence_advice(search.hierarchy.scheme, in_network)}"
        return "some trials gave no finite payoff. Check it for a division by 0, a root or a log."


def _sum(block: _Block, box: int) -> tuple[LevelSums, list[str]]:
    mended: list[str] = []
    values = read_trials(block.job, [*block.names], block.trials, box, 0, mended.append)
    shape = len(block.trials), block.job.sharding.points_of(box).size

    def at_own_step(x: Array) -> Array:
        """Return the first step's values, as (trial, point, node, last axis)."""
        return x.reshape(*shape, 2, -1, x.shape[-1])[:, :, 0]

    symptoms = values.get("event_symptom")
    symptoms = np.empty((*shape, 1, 0)) if symptoms is None else at_own_step(symptoms)
    payoff = values["payoff"].reshape(*shape, -1, 2)
    tangents = {
        k: x.reshape(*shape, 2, -1)[:, :, 0] for k, x in values.items() if k in DERIVATIVE_VARIABLES
    }
    doubts = doubts_by_point(tangents) if tangents else None
    return LevelSums.of(payoff, at_own_step(values["state"]), symptoms, doubts), mended


def _probe(_: Level, job: Job, box: int) -> tuple[Array, Verdict]:
    points = job.sharding.points_of(box).ravel()
    return points, checks.probe(job.snapshot().plan(""), points)


def _compare(location: str, case: str, refines: bool, block: checks.ControlRun) -> Moments:
    return block.changes(Hierarchy(Snapshot.of(files_at(location)).study.cases[case], refines))


def _first_need(hierarchy: Hierarchy, shard_size: object) -> Need:
    """Return the need of the first round's finest level, whose plan shows any mistake early."""
    level = hierarchy.first_levels[-1]
    hierarchy.sharding(1, 1, shard_size)
    return Need.of(hierarchy.plan(level), hierarchy.sharding(level, 1, shard_size).size)


class _Budget:
    """Tells the user how much work to expect, and holds the run to `max_core_hours`."""

    def __init__(
        self, study: CheckedStudy, searches: Mapping[str, Search], progress: Progress
    ) -> None:
        self._study, self._searches, self._progress = study, searches, progress
        self._announced = 0.0  # seconds

    def goes_on(self, is_first: bool) -> bool:
        """Announce any new forecast after a round, and return whether there is to be another."""
        searches, hours = self._searches.values(), core_hours(self._study.table)
        is_over = all(search.is_over for search in searches)
        if is_over and not is_first:
            return False
        seconds = sum(search.expected_seconds for search in searches)
        trials = max(max(search.expected.values()) for search in searches)
        is_too_much = seconds > 3600 * hours or trials > MOST_SOBOL_TRIALS
        if is_too_much and is_first and any(search.lacking for search in searches):
            raise InputError(_refusal(self._study, _forecast(self._searches), hours, seconds))
        if is_too_much or seconds > max(2 * self._announced, self._announced + 10 * (not is_first)):
            forecast = _forecast(self._searches)
            self._progress.note(f"Expected work{'' if is_first else ', revised'}: {forecast}.")
            self._announced = seconds
        return not (is_over or is_too_much)


def _forecast(searches: Mapping[str, Search]) -> str:
    levels = [(x.hierarchy, *level) for x in searches.values() for level in x.expected.items()]
    seconds = sum(search.expected_seconds for search in searches.values())
    trials = sum(count for _, _, count in levels)
    if not trials < _MOST_TRIALS_FORECAST:
        return f"more than {_MOST_TRIALS_FORECAST:.0e} trials"
    size = sum(hierarchy.stored_bytes(level) * count for hierarchy, level, count in levels)
    bound = "at least" if any(search.expects_more for search in searches.values()) else "roughly"
    return (
        f"{bound} {duration_text(seconds)} on one core, for {trials:.2g} trials that take "
        f"{size_text(size)} before compression"
    )


def _refusal(study: CheckedStudy, forecast: str, hours: float, seconds: float) -> str:
    assert study.tolerance is not None
    if seconds <= 3600 * hours:
        limit, advice = f"a level holds up to {MOST_SOBOL_TRIALS:.2g} trials", ""
    else:
        within = study.tolerance * (seconds / (3600 * hours)) ** 0.5
        limit = f"the limit is {hours:g} hours on one core"
        advice = f", such as {2 * within:.0e}, or raise estimate.max_core_hours"
    return (
        f"tolerance = {study.tolerance:g}: that would take {forecast}, and {limit}. Use a larger "
        f"tolerance{advice}. The trials so far stay in the store."
    )
