"""`sdde status`, `sdde verify` and `sdde replay`."""

import csv
import sys
from typing import Annotated

from typer import Argument, Exit, Option

from pipeline.cli import options


def status(store: options.Store) -> None:
    """Print how much of a store is done."""
    from pipeline.store.snapshot import Snapshot

    snapshot = Snapshot.of(store)
    total = snapshot.trials
    for case in snapshot.shard_sizes:
        done = sum(snapshot.done_counts(case, snapshot.shards_of(case, range(total))))
        label = f"{case}: " if case else ""
        print(f"{label}{done:,} of {total:,} trials done ({100 * done // total}%)")
    print(
        "The summary is stored." if snapshot.has_summary else "No summary yet: run again to finish."
    )


def verify(
    store: options.Store,
    repair: Annotated[bool, Option("--repair", help="Compute what is bad again.")] = False,
    sample: Annotated[
        int, Option(metavar="N", min=0, help="Trials of each case to recompute.")
    ] = 16,
    workers: options.Workers = None,
) -> None:
    """Check every chunk's checksum, and recompute a sample of trials. Exits 1 on damage."""
    from contextlib import nullcontext

    from pipeline import verifying
    from pipeline.clusters.local import local_client, worker_count
    from pipeline.progress import Progress
    from pipeline.running import execute
    from pipeline.store.snapshot import Snapshot

    snapshot, progress = Snapshot.of(store), Progress()
    with local_client(worker_count(workers)) as client:
        findings = verifying.verify(client, snapshot, sample, progress)
        for problem in findings.problems:
            print(problem)
        if findings.problems and repair:
            verifying.discard(snapshot, findings)
            execute(snapshot.study, store, lambda: nullcontext(client), progress)
            print(f"Repaired {len(findings.problems):,} problem(s).")
            return
    if findings.problems:
        print(f"Found {len(findings.problems):,} problem(s). Run again with --repair to mend them.")
        raise Exit(1)
    print(
        f"Sound: {findings.checked:,} stored trials have good checksums, and the "
        f"{findings.recomputed:,} that were recomputed agree bit for bit."
        + ("" if snapshot.has_summary else " The store is unfinished.")
    )


def replay(
    store: options.Store,
    trial: Annotated[int, Argument(metavar="TRIAL", help="Counted from 0.")],
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="A scheme, or 'reference'. Default: the first.")
    ] = None,
    step: Annotated[str | None, Option(metavar="H", help="Default: the finest.")] = None,
    case: Annotated[str | None, Option(metavar="NAME", help="For a study with cases.")] = None,
) -> None:
    """Print one trial's whole path as CSV, with its Wiener path."""
    from pipeline import replaying

    path = replaying.replay(store, trial, scheme=scheme, step=step, case=case)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["t", *path["component"].values, *(f"W[{j}]" for j in path["noise"].values)])
    columns = (path[name].values.tolist() for name in ("time", "state", "wiener"))
    writer.writerows([time, *state, *wiener] for time, state, wiener in zip(*columns, strict=True))
