"""`sdde verify` and `sdde replay`."""

import csv
import re
import sys
from typing import Annotated

from typer import Argument, Exit, Option

from pipeline.cli import options


def verify(
    store: options.Store,
    repair: Annotated[bool, Option("--repair", help="Compute what is bad again.")] = False,
    sample: Annotated[
        int, Option(metavar="N", min=0, help="Trials of each case to recompute.")
    ] = 16,
    workers: options.Workers = None,
) -> None:
    """Check every chunk's checksum, and recompute a sample of trials. Exits 1 on damage."""
    from pipeline.clusters.local import local_pool, worker_count
    from pipeline.execution import agreement, verifying, verifying_levels
    from pipeline.progress import Progress
    from pipeline.store import lifecycle
    from pipeline.store.files import files_at
    from pipeline.store.root import DamagedRoot
    from pipeline.store.snapshot import Snapshot
    from sddecore.wording import counted

    files, count, progress = files_at(store), worker_count(workers), Progress()
    root_problems = []
    try:
        snapshot = Snapshot.of(files)
    except DamagedRoot:
        if not repair:
            raise
        snapshot, root_problems = lifecycle.restore_root(files), ["zarr.json is missing or damaged"]
    if repair:
        snapshot.check_whole_store()
        snapshot.check_stream()
    elif sample and not snapshot.has_our_stream:
        progress.note("The store is from another random stream, so no trial can be recomputed.")
        sample = 0
    checker = verifying_levels if snapshot.is_estimate else verifying
    with local_pool(count) as pool:
        findings = checker.verify(pool, snapshot, sample, progress)
        problems = root_problems + findings.problems
        for problem in problems:
            print(problem, flush=True)
        if problems and repair:
            checker.repair(pool, snapshot, findings, progress)
    now = Snapshot.of(files)
    unfinished = "" if now.has_summary or now.is_level else " The store is unfinished."
    if not problems:
        print(
            f"Sound: {findings.checked:,} stored trials have good checksums, and "
            f"{agreement.in_words(findings.recomputed)}{unfinished}"
        )
    elif repair:
        print(f"Repaired {counted(len(problems), 'problem')}.{unfinished}")
    else:
        print(f"Found {counted(len(problems), 'problem')}. Mend the store with --repair.")
        raise Exit(1)


def replay(
    store: options.Store,
    trial: Annotated[int, Argument(metavar="TRIAL", help="Counted from 0.")],
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="A scheme, or 'reference'. Default: the first.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="H", help="Default: the finest. It chooses an estimate's level.")
    ] = None,
    case: Annotated[str | None, Option(metavar="NAME", help="For a study with cases.")] = None,
    point: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="For a sweep. Repeat it, or write K=0.5,tau=1."),
    ] = None,
) -> None:
    """Print one trial's whole path as CSV, with its Wiener path."""
    from pipeline.execution import replaying

    chosen = _read_point(point or [])
    path = replaying.replay(store, trial, scheme=scheme, step=step, case=case, point=chosen)
    names = list(path["component"].values)
    if "node" in path.dims:
        names = [f"{name}[{node}]" for node in path["node"].values for name in names]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["t", *names, *(f"W[{j}]" for j in path["noise"].values)])
    rows = zip(*(path[name].values for name in ("time", "state", "wiener")), strict=True)
    writer.writerows([time.item(), *x.ravel().tolist(), *w.tolist()] for time, x, w in rows)


def _read_point(options: list[str]) -> dict[str, str]:
    from sddecore.errors import InputError, shown

    point: dict[str, str] = {}
    for entry in (x for option in options for x in re.split(r",(?![^()]*\))", option)):
        name, _, value = map(str.strip, entry.partition("="))
        if not name or not value or name in point:
            raise InputError(f"--point {shown(entry)}: write NAME=VALUE, once for each name.")
        point[name] = value
    return point
