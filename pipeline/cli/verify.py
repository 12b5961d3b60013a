"""`sdde verify`."""

from typing import Annotated

from typer import Exit, Option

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
    from pipeline.store.corrections import check_uncorrected, fault_notes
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
        check_uncorrected(snapshot)
    elif sample and not snapshot.has_our_stream:
        progress.note("The store is from another random stream, so no trial can be recomputed.")
        sample = 0
    elif faults := fault_notes(snapshot):
        progress.note(f"{next(iter(faults.values()))} No trial of this one can be recomputed.")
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
