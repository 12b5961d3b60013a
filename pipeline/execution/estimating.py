"""A run to a tolerance, from start to end."""

import os
from collections.abc import Mapping
from contextlib import suppress

from pipeline.clusters.supply import Connect
from pipeline.errors import RunError
from pipeline.estimate.levels import Ladder
from pipeline.estimate.search import Search
from pipeline.estimate.summary import add_summary
from pipeline.execution.dispatch import vet_workers
from pipeline.execution.memory import Need
from pipeline.execution.rounds import Rounds
from pipeline.progress import Progress
from pipeline.store import estimates
from pipeline.store.destination import check_destination
from pipeline.store.estimates import meets_tolerance
from pipeline.store.files import files_at
from pipeline.store.inspection import version_changes
from pipeline.store.layout import Nodes
from pipeline.store.root import Regrouped
from pipeline.study.checking import CheckedStudy
from pipeline.study.estimates import core_hours
from pipeline.wording import duration_text, size_text
from sddecore.engine import MOST_SOBOL_TRIALS
from sddecore.errors import InputError

_FIRST_FORMAT_THAT_REFINES = 3
_MOST_TRIALS_FORECAST = 1e18  # beyond it, the days and the bytes would be rows of digits


def estimate(
    study: CheckedStudy,
    out: str | os.PathLike[str],
    connect: Connect,
    progress: Progress,
    shard_size: object,
    overwrite: bool,
) -> None:
    """Store the summary, which says whether the tolerance was met."""
    files = files_at(out)
    existing = check_destination(files, study, overwrite)
    note = study.set_aside
    if existing:
        study = estimates.with_tolerance_of(existing, study)
    assert study.tolerance is not None
    refines = not existing or existing.version >= _FIRST_FORMAT_THAT_REFINES
    ladders = {name: Ladder(case, refines) for name, case in study.cases.items()}
    need = max(_first_need(ladder, shard_size) for ladder in ladders.values())
    if note:
        progress.note(note)
    if existing and meets_tolerance(existing, study.tolerance):
        progress.note(f"The store already meets a tolerance of {existing.study.tolerance:g}.")
        return
    if existing and (changes := version_changes(existing)):
        progress.note(f"The store was begun with {changes}, so the last bits may differ.")
    files.check_writable()

    with connect() as pool, suppress(estimates.AlreadyEstimated):
        vet_workers(pool)
        need.warn_if_above(pool.memory_each, progress)
        for attempt in range(3):  # another run may merge a level's shards
            with suppress(Regrouped):
                root = estimates.begin(files, study, overwrite and not attempt)
                if meets_tolerance(root, study.tolerance):  # another run has finished it meanwhile
                    return
                rounds = Rounds(pool, root, study, shard_size, progress)
                searches = {name: Search(x, study.tolerance) for name, x in ladders.items()}
                with root.explaining_replacement():
                    _play(rounds, searches, study, progress)
                summaries = Nodes()
                for name, search in searches.items():
                    measured = [rounds.measured_seconds((name, level)) for level in search.sums]
                    add_summary(summaries, search, measured, rounds.failure(name, search))
                return estimates.publish(rounds.root, study, summaries)
        raise RunError(f"{files.location} changed during this run. Run the same command again.")


def _first_need(ladder: Ladder, shard_size: object) -> Need:
    """Planning the first round's finest level shows any mistake before anything starts."""
    level = ladder.first_levels[-1]
    ladder.sharding(1, 1, shard_size)
    return Need.of(ladder.plan(level), ladder.sharding(level, 1, shard_size).size)


def _play(
    rounds: Rounds, searches: Mapping[str, Search], study: CheckedStudy, progress: Progress
) -> None:
    hours = core_hours(study.table)
    announced, is_first = 0.0, True
    while not all(search.is_over for search in searches.values()):
        rounds.play(searches)
        if not is_first and all(search.is_over for search in searches.values()):
            return
        seconds = sum(search.expected_seconds for search in searches.values())
        trials = max(max(search.expected.values()) for search in searches.values())
        is_too_much = seconds > 3600 * hours or trials > MOST_SOBOL_TRIALS
        if is_too_much and is_first and any(search.lacking for search in searches.values()):
            raise InputError(_refusal(study, _forecast(searches), hours, seconds))
        if is_too_much or seconds > max(2 * announced, announced + 10 * (not is_first)):
            progress.note(f"Expected work{'' if is_first else ', revised'}: {_forecast(searches)}.")
            announced = seconds
        if is_too_much:
            return
        is_first = False


def _forecast(searches: Mapping[str, Search]) -> str:
    levels = [(x.ladder, *level) for x in searches.values() for level in x.expected.items()]
    seconds = sum(search.expected_seconds for search in searches.values())
    trials = sum(count for _, _, count in levels)
    if not trials < _MOST_TRIALS_FORECAST:
        return f"more than {_MOST_TRIALS_FORECAST:.0e} trials"
    size = sum(ladder.stored_bytes(level) * count for ladder, level, count in levels)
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
