"""The driver of every run: check, prepare the store, simulate round by round, and summarise."""

from __future__ import annotations

import os
import warnings
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from pipeline.clusters.credentials import remove_abandoned_keys
from pipeline.clusters.local import local_pool, worker_count
from pipeline.clusters.remote import checked_client
from pipeline.clusters.supply import Connect, Pool
from pipeline.errors import RunError
from pipeline.execution.dispatch import Workers, vet_workers
from pipeline.execution.estimating import Estimate
from pipeline.execution.memory import explaining_own_shortage, explaining_workers_shortage
from pipeline.execution.plain import PlainRun
from pipeline.execution.rounds import Part, simulate
from pipeline.preview.study import StudyLike, as_source
from pipeline.progress import Progress
from pipeline.store.destination import check_destination, with_stored_arrays
from pipeline.store.estimates import AlreadyEstimated
from pipeline.store.inspection import version_changes
from pipeline.store.layout import Nodes
from pipeline.store.root import ShardsMerged, files_at
from pipeline.study.checking import CheckedStudy, load_study
from sddecore.engine import wall_cautions
from sddecore.errors import AccuracyWarning
from sddecore.frontend import naming_cautions

if TYPE_CHECKING:
    import xarray
    from distributed import Client

_ATTEMPTS = 3  # another run may undo a shard, or merge shards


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
    from pipeline.results.notes import failure_notes, require_tolerance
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
    files = files_at(out)
    existing = check_destination(files, study, overwrite)
    work = (Estimate if study.tolerance else PlainRun)(study, existing, shard_size, part)
    for note in work.notes():
        progress.note(note)
    for case in study.cases.values() if study.tolerance else ():  # a plain run's plan has these
        of_names = naming_cautions(case.table.get("payoffs"), case.model)
        for caution in (*of_names, *wall_cautions(case.model.equation)):
            warnings.warn(caution, AccuracyWarning, stacklevel=4)
    if work.is_finished:
        return None
    if existing and (changes := version_changes(existing)):
        progress.note(f"The store was begun with {changes}, so the last bits may differ.")
    files.check_writable()

    with (
        nullcontext() if may_stay and work.is_small else connect() as pool,
        explaining_workers_shortage(work.need),
        suppress(AlreadyEstimated),
    ):
        vet_workers(pool, progress)  # an unusable cluster leaves the store as it was
        work.need().warn_if_above(pool.memory_each if pool else None, progress)
        workers = Workers(pool, files.location, progress)
        for attempt in range(_ATTEMPTS):
            with suppress(ShardsMerged):
                root = work.begin(files, overwrite and not attempt)
                with root.explaining_replacement():
                    for title, quotas in work.rounds(workers):
                        simulate(workers, title, quotas)
                return work.finish(workers)
        raise RunError(f"{files.location} changed during this run. Run the same command again.")
    return None
