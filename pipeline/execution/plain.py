"""A run with a set number of trials: one round, and then the reduction."""

import importlib
import warnings
from collections.abc import Iterator

from pipeline.execution.dispatch import Workers
from pipeline.execution.memory import Need
from pipeline.execution.reducing import reduce
from pipeline.execution.rounds import Part, Quota, Round, StudyRun
from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.store import lifecycle
from pipeline.store.files import Files
from pipeline.store.inspection import layout_problems
from pipeline.store.layout import Nodes
from pipeline.store.lengthening import longer_cases
from pipeline.store.more_rows import has_more_rows
from pipeline.store.root import ShardsMerged
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from sddecore.errors import AccuracyWarning

_SMALL_RUN_SECONDS = 1.0  # of planned work, which is about what starting the workers takes
_SECONDS_TO_COMPILE, _SECONDS_OF_A_TASK = 0.05, 0.005
_GOES_ON = "The store goes on to the later end_time, from the carries that its shards saved."
_STARTS_AGAIN = "The stored trials keep no carry, and are computed again to the later end_time."


class PlainRun(StudyRun):
    """Stores the study's trials and their summary. A `part` only stores its share of the trials."""

    def __init__(
        self, study: CheckedStudy, existing: Snapshot | None, shard_size: object, part: Part | None
    ) -> None:
        self._study, self._existing = study, existing
        self._shard_size, self._part = shard_size, part
        self._shardings, self._need, seconds = _check_plans(study, shard_size)
        self.is_small = seconds <= _SMALL_RUN_SECONDS
        self.is_finished = self._is_damaged = False
        if existing and _claims_all_trials(existing, study):
            self.is_finished = _is_sound(existing)
            self._is_damaged = not self.is_finished
        may_merge = existing and shard_size is None and study.trials > existing.trials
        if existing and self._keeps_other_shards and not may_merge:
            self._need = Need.greatest(study, existing.shard_sizes)
        self._store: Snapshot

    @property
    def _keeps_other_shards(self) -> bool:
        sizes = {name: sharding.size for name, sharding in self._shardings.items()}
        return bool(self._existing and not self.is_finished and self._existing.shard_sizes != sizes)

    def notes(self) -> Iterator[str]:
        store, study = self._existing, self._study
        if not store:
            return
        if store.trials > study.trials:
            yield f"The store is laid out for {store.trials:,} trials, and keeps them all."
        if longer := longer_cases(store.study, study):
            has_carries = any(store.shardings[case].carries for case in longer)
            yield _GOES_ON if has_carries else _STARTS_AGAIN
        elif has_more_rows(store.study, study):
            yield "The store grows by the rows that were added."
        elif self.is_finished:
            yield f"All {store.trials:,} trials are already stored and reduced."
        elif self._is_damaged:
            yield "Some of the store's files are missing or damaged, and are made again."
        if self._keeps_other_shards and self._shard_size is not None:
            yield "The store keeps the shard size that it was created with."

    def need(self) -> Need:
        return self._need

    def begin(self, files: Files, overwrite: bool) -> Snapshot:
        if self._existing and self._is_damaged:
            self._is_damaged = False
            lifecycle.reopen(self._existing)
        self._store = lifecycle.prepare(files, self._study, self._shardings, overwrite)
        return self._store

    def rounds(self, workers: Workers) -> Iterator[Round]:
        if workers.pool and not self._part:
            _import_while_workers_start()
        quota = Quota(self._store, self._study.trials, self._part)
        if stored := quota.total - quota.missing:
            note = f"Resuming: {stored:,} of {quota.total:,} trials are already stored."
            workers.progress.note(note)
        yield Round("Simulating", [quota])

    def finish(self, workers: Workers) -> Nodes | None:
        """A larger store that is unfinished cannot keep the summary of its first trials."""
        if self._part:
            return None
        store, trials, tally = self._store, self._study.trials, Tally(self._store)
        if tally.covers(trials):
            is_complete = tally.covers(store.trials)
            summaries = reduce(workers, store, store.trials if is_complete else trials)
            if is_complete and lifecycle.publish(store, summaries):
                return None
            if not summaries.ahead:
                return summaries
        raise ShardsMerged.at(store.files.location)


def _claims_all_trials(store: Snapshot, study: CheckedStudy) -> bool:
    """Return whether the store has a summary of all that the study asks for."""
    grows = longer_cases(store.study, study) or has_more_rows(store.study, study)
    return store.has_summary and store.trials >= study.trials and not grows


def _is_sound(store: Snapshot) -> bool:
    return Tally(store).covers(store.trials) and not any(layout_problems(store))


def _import_while_workers_start() -> None:
    """Import what opening the results needs, which takes as long as a small study's run."""
    for module in ("pipeline.results.opening", "pipeline.store.view", "dask.array"):
        importlib.import_module(module)


def _check_plans(study: CheckedStudy, asked: object) -> tuple[dict[str, Sharding], Need, float]:
    """Plan each case in full, so that every mistake shows before anything starts.

    The number is the planned seconds of the whole study on one core.
    """
    shardings, needs, seconds = {}, [], 0.0
    for name, case in study.cases.items():
        plan = Plan(case)
        shardings[name] = plan.sharding(study.trials, asked)
        needs.append(Need.of(plan, shardings[name].size))
        seconds += study.trials * plan.trial_seconds + _SECONDS_TO_COMPILE
        seconds += _SECONDS_OF_A_TASK * (shardings[name].shards(study.trials) + len(plan.groups))
        for caution in plan.cautions:
            warnings.warn(caution, AccuracyWarning, stacklevel=6)
    return shardings, max(needs), seconds
