"""`sdde run`."""

import re
from typing import Annotated

from typer import Option

from pipeline.cli import options


def run(
    study: options.Study,
    out: Annotated[str, Option(metavar="STORE", help="A folder, or an s3:// address.")],
    trials: options.Trials = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    workers: options.Workers = None,
    shard_size: options.ShardSize = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the store's study.")] = False,
    part: Annotated[
        str | None, Option(metavar="I/N", help="Simulate one share of N, as a job of an array.")
    ] = None,
) -> None:
    """Run a study and print its results. Run again, it resumes or extends the store."""
    from pipeline.study import load_study

    checked = load_study(study, settings or (), trials, seed)
    share = None if part is None else _read_part(part, overwrite)

    from pipeline.cli.output import print_results
    from pipeline.clusters.local import local_client, worker_count
    from pipeline.progress import Progress
    from pipeline.running import Part, execute

    count, progress = worker_count(workers), Progress()
    unstored = execute(
        checked,
        out,
        lambda: local_client(count),
        progress,
        shard_size=shard_size,
        overwrite=overwrite,
        part=Part(*share) if share else None,
    )
    if share:
        progress.note(f"Part {part} is stored. When all are, run again without --part to reduce.")
        return

    from pipeline.opening import open_with

    print_results(open_with(out, unstored))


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
