"""`sdde run`."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from pipeline.cli import documents, options

if TYPE_CHECKING:
    from pipeline.clusters.supply import Connect
    from pipeline.progress import Progress
    from pipeline.store.layout import Nodes


def run(
    study: options.Study,
    out: Annotated[str, Option(metavar="STORE", help="A folder, or an s3:// address.")],
    trials: options.Trials = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    workers: options.Workers = None,
    shard_size: options.ShardSize = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the store's study.")] = False,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use a dask scheduler that is running.")
    ] = None,
    scheduler_file: Annotated[
        str | None, Option(metavar="FILE", help="Likewise, by its scheduler file.")
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="FILE", help="Submit worker jobs to a batch system.")
    ] = None,
    allocation: Annotated[
        bool, Option("--allocation", help="Use all the ranks that srun or mpirun started.")
    ] = False,
    part: Annotated[
        str | None, Option(metavar="I/N", help="Simulate one share of N, as a job of an array.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run a study and print its results. Run again, it resumes or extends the store."""
    from pipeline.clusters.node import launched_index
    from pipeline.progress import Progress

    progress = Progress()
    if not allocation and part is None and launched_index() == 1:
        progress.note("Warning: each rank runs the whole study. Add --allocation to share it.")
    with ExitStack() as stack:
        connect = _place(stack, progress, workers, scheduler, scheduler_file, cluster, allocation)

        from pipeline.study.checking import load_study

        checked = load_study(study, settings or (), trials, seed, tolerance)
        share = None if part is None else _read_part(part, overwrite)
        if as_json:
            documents.add({"store": out, **checked.heading, "part": part})

        from pipeline.execution.driver import execute
        from pipeline.execution.rounds import Part

        try:
            unstored = execute(
                checked,
                out,
                connect,
                progress,
                shard_size=shard_size,
                overwrite=overwrite,
                part=Part(*share) if share else None,
                may_stay=not allocation and {workers, scheduler, scheduler_file, cluster} == {None},
            )
        except KeyboardInterrupt:
            again = "again without --overwrite" if overwrite else "the same command again"
            with suppress(OSError):  # the terminal may be gone
                progress.note(f"Stopped. Finished trials are safe: run {again} to resume.")
            raise
    if share:
        progress.note(f"Part {part} is stored. When all are, run again without --part to reduce.")
        return

    with _without_dask_arrays():
        _show_results(out, unstored, as_json, progress)


def _show_results(out: str, unstored: "Nodes | None", as_json: bool, progress: "Progress") -> None:
    from pipeline.cli.output import print_results
    from pipeline.results.json_rows import result_rows
    from pipeline.results.notes import failure_notes, require_tolerance
    from pipeline.results.opening import open_with
    from sddecore.wording import printable

    tree = open_with(out, unstored, needs_trials=False)
    if as_json:
        documents.add(result_rows(tree))
        for note in failure_notes(tree):
            progress.note(f"Warning: {printable(note)}")
    else:
        print_results(tree)
    require_tolerance(tree, out)


@contextmanager
def _without_dask_arrays() -> Iterator[None]:
    """Keep xarray from importing dask.array, with scipy, only to see that no array is dask's."""
    modules: dict[str, Any] = sys.modules
    is_hidden = "xarray" not in modules and modules.setdefault("dask.array", None) is None
    try:
        yield
    finally:
        if is_hidden:
            del modules["dask.array"]


def _place(
    stack: ExitStack,
    progress: "Progress",
    workers: int | None,
    scheduler: str | None,
    scheduler_file: str | None,
    cluster: str | None,
    allocation: bool,
) -> "Connect":
    """Return where the flags say to run. Only an allocation starts anything yet."""
    from pipeline.clusters import local, remote
    from sddecore.errors import InputError

    flags = {"--scheduler": scheduler, "--scheduler-file": scheduler_file, "--cluster": cluster}
    given = [flag for flag, value in flags.items() if value is not None]
    if allocation or workers is not None:  # these two go together
        given.append("--allocation" if allocation else "--workers")
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
    count = local.worker_count(workers)

    if allocation:
        from pipeline.clusters.allocation import leading_pool, this_rank, work

        rank = this_rank()
        if rank.index:
            raise Exit(work(rank, workers, progress))
        os.environ["TTY_COMPATIBLE"] = "0"  # to rich, mpirun makes a log look like a terminal
        pool = stack.enter_context(leading_pool(rank, workers, progress))
        return lambda: nullcontext(pool)
    if cluster is not None:
        from pipeline.clusters.jobqueue import check_this_node, jobqueue_pool
        from pipeline.clusters.settings import read_settings

        settings = read_settings(cluster)
        check_this_node(settings)
        return lambda: jobqueue_pool(settings, progress)
    if scheduler is not None:
        running = remote.scheduler_address(scheduler)
    elif scheduler_file is not None:
        running = remote.address_in_file(scheduler_file)
    else:
        return lambda: local.local_pool(count)
    return lambda: remote.remote_pool(running)


def _read_part(text: str, overwrite: bool) -> tuple[int, int]:
    """Part N is part 0, so that arrays may count from 0 or from 1."""
    from sddecore.errors import InputError, shown

    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    if not match or not int(match[1]) <= int(match[2]) > 0:
        raise InputError(f"--part {shown(text)}: write I/N with I from 1 to N, as in 3/10.")
    if overwrite:
        raise InputError(
            "--overwrite with --part would let each part erase the rest. Use a new --out."
        )
    return (int(match[1]) - 1) % int(match[2]), int(match[2])
