"""The commands that take a store: `sdde status`, `verify`, `replay` and `report`."""

from __future__ import annotations

import csv
import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from pipeline.cli import documents, options

if TYPE_CHECKING:
    from pipeline.store.snapshot import Snapshot

_LOST_FILES = "The store was finished, but has lost files since: run again to mend it."
_Progress = list[dict[str, Any]]


def status(store: options.Store, as_json: options.Json = False) -> None:
    """Print how much of a store is done."""
    from pipeline.store.estimates import level_path
    from pipeline.store.snapshot import Snapshot
    from sddecore.wording import printable

    snapshot = Snapshot.of(store)
    snapshot.check_not_a_level()
    progress, state, verdict = (_of_estimate if snapshot.is_estimate else _of_trials)(snapshot)
    if as_json:
        return documents.add({"store": store, "state": state, "progress": progress})
    for row in progress:
        case, done, total, points = (row[x] for x in ("case", "done", "total", "points"))
        name = printable(level_path(case, row["level"]) if row["level"] else case)
        line = f"{name}: " * bool(name) + f"{done:,} of {total:,} trials done"
        sweep = f", of {total // points:,} at each of {points:,} points" * (points > 1)
        print(f"{line} ({100 * done // total}%){sweep}")
    print(verdict)


def _row(case: str, level: int | None, done: int, trials: int, points: int) -> dict[str, Any]:
    return {"case": case, "level": level, "done": done, "total": trials * points, "points": points}


def _of_trials(store: Snapshot) -> tuple[_Progress, str, str]:
    from pipeline.store.tally import Tally

    tally = Tally(store)
    rows = [
        _row(case, None, tally.done(case), store.trials, sharding.points)
        for case, sharding in store.shardings.items()
    ]
    if not store.has_summary:
        return rows, "unfinished", "No summary yet: run again to finish."
    if not tally.covers(store.trials):
        return rows, "damaged", _LOST_FILES
    return rows, "finished", "The summary is stored."


def _of_estimate(root: Snapshot) -> tuple[_Progress, str, str]:
    from pipeline.store.estimates import lost_parts, missed_values, stored_levels
    from pipeline.store.tally import Tally
    from sddecore.wording import counted

    rows = [
        _row(*key, Tally(level).done(""), level.trials, level.shardings[""].points)
        for key, level in stored_levels(root).items()
    ]
    tolerance = f"the tolerance of {root.study.tolerance:g}"
    if not root.has_summary:
        verdict = f"No estimate yet for {tolerance}: run again to finish. Levels may still grow."
        return rows, "unfinished", verdict
    if any(lost_parts(root)):
        return rows, "damaged", _LOST_FILES
    if missed := missed_values(root):
        verdict = f"The summary is stored, but {counted(missed, 'value')} did not meet {tolerance}."
        return rows, "missed", verdict
    return rows, "finished", f"The summary is stored, and meets {tolerance}."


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
    from pipeline.execution import agreement, verifying
    from pipeline.progress import Progress
    from pipeline.store import lifecycle
    from pipeline.store.inspection import check_computable, fault_notes
    from pipeline.store.root import DamagedRoot, files_at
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
        check_computable(snapshot)
    elif sample and not snapshot.has_our_stream:
        progress.note("The store is from another random stream, so no trial can be recomputed.")
        sample = 0
    elif faults := fault_notes(snapshot):
        progress.note(f"{next(iter(faults.values()))} No trial of this one can be recomputed.")
        sample = 0
    with local_pool(count) as pool:
        findings = verifying.verify(pool, snapshot, sample, progress)
        problems = root_problems + findings.problems
        for problem in problems:
            print(problem, flush=True)
        if problems and repair:
            verifying.repair(pool, snapshot, findings, progress)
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


def _read_point(given: list[str]) -> dict[str, str]:
    from sddecore.errors import InputError, shown

    point: dict[str, str] = {}
    for entry in (x for text in given for x in options.entries(text)):
        name, _, value = map(str.strip, entry.partition("="))
        if not name or not value or name in point:
            raise InputError(f"--point {shown(entry)}: write NAME=VALUE, once for each name.")
        point[name] = value
    return point


def report(
    store: options.Store,
    out: Annotated[str, Option(metavar="DIR", help="A folder for the page, figures and tables.")],
) -> None:
    """Write a finished store's results as one web page, with figures and tables to publish."""
    from pipeline.report.building import write_report

    print(write_report(store, out))
