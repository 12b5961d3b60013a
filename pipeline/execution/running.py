"""A run from start to end: check, prepare the store, simulate what is missing, reduce."""

from __future__ import annotations

import importlib
import os
import warnings
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from pipeline.clusters.credentials import remove_abandoned_keys
from pipeline.clusters.local import local_pool, worker_count
from pipeline.clusters.remote import checked_client
from pipeline.clusters.supply import Connect, Pool
from pipeline.errors import RunError
from pipeline.execution.dispatch import vet_workers
from pipeline.execution.estimating import estimate
from pipeline.execution.memory import Need, explaining_own_shortage, explaining_workers_shortage
from pipeline.execution.reducing import reduce
from pipeline.execution.simulating import Part, simulate
from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.preview.study import StudyLike, as_source
from pipeline.progress import Progress
from pipeline.store import lifecycle
from pipeline.store.destination import check_destination, with_stored_arrays
from pipeline.store.files import files_at
from pipeline.store.inspection import layout_problems, version_changes
from pipeline.store.layout import Nodes
from pipeline.store.lengthening import longer_cases
from pipeline.store.more_rows import has_more_rows
from pipeline.store.root import Regrouped
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy, load_study
from sddecore.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    import xarray
    from distributed import Client

_SMALL_RUN_SECONDS = 1.0  # of planned work, which is about what starting the workers takes
_SECONDS_TO_COMPILE, _SECONDS_OF_A_TASK = 0.05, 0.005


def run(
    study: StudyLike,
    out: str | os.PathLike[str],
    client: Client | None = None,
    *,
    trials: int | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    shard_size: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xarray.DataTree:
    """Run a study, keep its trials in a store, and return that store.

    If a run is interrupted, make the same call again. It continues where it stopped and gives
    identical results. With more trials or a smaller tolerance, it adds only what is missing.

    Args:
        study: A `Study`, a dict with a study file's keys, the path of such a file, or the name of
            a bundled study.
        out: The store, which is a folder or an address such as "s3://bucket/out.zarr".
        client: A dask client whose workers do the work. Without one, worker processes are
            started on this machine, unless the run is so small that this process is quicker.
        trials: How many trials to simulate, in place of the study's number.
        tolerance: The root-mean-square error that each payoff's value may have. With a tolerance,
            the run chooses its own steps and numbers of trials.
        seed: Chooses the random numbers, in place of the study's seed.
        workers: How many worker processes to start. By default there is one for each CPU.
        shard_size: How many trials make one task. By default it is chosen from their cost. It
            does not change the trials, and a store keeps the size that it began with.
        overwrite: Whether to erase a store that is already at `out`, and begin again.
        progress: Whether to print progress on standard error.

    Returns:
        The store, as `open` gives it. The results are in its group "summary".

    Raises:
        InputError: The study or an argument is wrong, or `out` holds a different study.
        RunError: The run could not finish, or could not meet the tolerance.

    Example:
        ```python
        tree = pipeline.run("first-passage", "passage.zarr", trials=1000)
        print(tree["summary"]["option_value"].sel(option="exit_time").to_pandas())
        ```
    """
    from pipeline.results.failures import failure_notes, require_tolerance
    from pipeline.results.opening import open_with

    source = with_stored_arrays(as_source(study), out)
    checked = load_study(source, trials=trials, seed=seed, tolerance=tolerance)
    count = worker_count(workers)
    if client is not None:
        client = checked_client(client, workers)
    unstored = execute(
        checked,
        out,
        lambda: local_pool(count) if client is None else nullcontext(Pool(client)),
        Progress(progress),
        shard_size=shard_size,
        overwrite=overwrite,
        may_stay=client is None and workers is None,
    )
    tree = open_with(out, unstored)
    require_tolerance(tree, os.fspath(out))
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
    may_stay: bool = False,
) -> Nodes | None:
    """Do what is missing. A `part` only simulates. With `may_stay`, a small run needs no workers.

    It returns a summary only where the store could not keep it: that of the first trials of a
    larger, unfinished store.
    """
    remove_abandoned_keys()
    if study.tolerance:
        if part:
            raise InputError(
                "--part cannot share out a run to a tolerance, since each round depends on the "
                "whole of the last. Use --cluster, --allocation or --scheduler, with one driver."
            )
        estimate(study, out, connect, progress, shard_size, overwrite)
        return None
    shardings, need, seconds = _check_plans(study, shard_size)
    files = files_at(out)
    existing = check_destination(files, study, overwrite)
    if existing and _is_finished(existing, study, progress):
        return None
    if existing and (sizes := existing.shard_sizes) != {k: x.size for k, x in shardings.items()}:
        if shard_size is not None:
            progress.note("The store keeps the shard size that it was created with.")
        if shard_size is not None or study.trials <= existing.trials:  # else they may be merged
            need = Need.greatest(study, sizes)
    if existing and (changes := version_changes(existing)):
        progress.note(f"The store was begun with {changes}, so the last bits may differ.")
    files.check_writable()

    is_small = may_stay and seconds <= _SMALL_RUN_SECONDS
    with (
        nullcontext() if is_small else connect() as pool,
        explaining_workers_shortage(lambda: need),
    ):
        vet_workers(pool, progress)  # an unusable cluster leaves the store as it was
        need.warn_if_above(pool.memory_each if pool else None, progress)
        for attempt in range(3):  # where there are no locks, another run can undo a shard
            with suppress(Regrouped):
                store = lifecycle.prepare(files, study, shardings, overwrite and not attempt)
                if pool and not part:
                    _import_while_workers_start()
                simulate(pool, store, study.trials, part or Part(), progress)
                if part:
                    return None
                if not (tally := Tally(store)).covers(study.trials):
                    continue
                finished = tally.covers(store.trials)
                summaries = reduce(
                    pool, store, store.trials if finished else study.trials, progress
                )
                if finished and lifecycle.publish(store, summaries):
                    return None
                if not summaries.ahead:
                    return summaries
    raise RunError(f"{files.location} changed during this run. Run the same command again.")


def _is_finished(store: Snapshot, study: CheckedStudy, progress: Progress) -> bool:
    """It also says what the run will make of the store."""
    if store.trials > study.trials:
        progress.note(f"The store is laid out for {store.trials:,} trials, and keeps them all.")
    if longer := longer_cases(store.study, study):
        progress.note(
            "The store goes on to the later end_time, from the carries that its shards saved."
            if any(store.shardings[case].carries for case in longer)
            else "The stored trials keep no carry, and are computed again to the later end_time."
        )
    elif has_more_rows(store.study, study):
        progress.note("The store grows by the rows that were added.")
    elif store.has_summary and store.trials >= study.trials:
        if Tally(store).covers(store.trials) and not any(layout_problems(store)):
            progress.note(f"All {store.trials:,} trials are already stored and reduced.")
            return True
        progress.note("Some of the store's files are missing or damaged, and are made again.")
        lifecycle.reopen(store)
    return False


def _import_while_workers_start() -> None:
    """Opening the results needs these, and they take as long to import as a small study to run."""
    for module in ("pipeline.results.opening", "dask.array"):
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
            warnings.warn(caution, AccuracyWarning, stacklevel=5)
    return shardings, max(needs), seconds
