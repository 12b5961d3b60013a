"""`sdde plan` and `sdde mesh`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pipeline.cli import options

if TYPE_CHECKING:
    from pipeline.planning.plan import Plan
    from pipeline.planning.sharding import Sharding


def plan(
    study: options.Study,
    trials: options.Trials = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    shard_size: options.ShardSize = None,
) -> None:
    """Check a study, and print its model, meshes, shards, memory and files. Writes nothing."""
    from pipeline.cli.model_lines import model_lines
    from pipeline.planning.plan import Plan
    from pipeline.store.footprint import footprint
    from pipeline.study.checking import load_study
    from pipeline.wording import duration_text, size_text
    from sddecore.wording import counted

    checked = load_study(study, settings or (), trials, seed, tolerance)
    if checked.tolerance:
        from pipeline.cli.estimates import plan_lines

        return print(*plan_lines(checked, shard_size), sep="\n")
    shardings, carry_bytes, seconds = {}, {}, 0.0
    for name, case in checked.cases.items():
        planned = Plan(case)
        sharding = shardings[name] = planned.sharding(checked.trials, shard_size)
        carry_bytes[name] = planned.saved_carry_bytes(sharding, checked.trials)
        seconds += checked.trials * planned.trial_seconds
        if name:
            print(f"\n== Case {name} ==")
        print("Model, in Ito form")
        for line in model_lines(case.model.equation):
            print(f"  {line}")
        _print_meshes(planned)
        print("", *_cost_lines(planned, checked.trials, sharding), sep="\n")
        for caution in planned.cautions:
            print(f"\nWarning: {caution}")
        if planned.bridge_advice:
            print(f"\n{planned.bridge_advice}")
    total = footprint(checked, shardings, carry_bytes)
    shards = sum(sharding.shards(checked.trials) for sharding in shardings.values())
    print(
        "\n== The whole study ==",
        f"Work:    roughly {duration_text(seconds)} on one core, in {counted(shards, 'shard')}",
        f"Disk:    about {size_text(total.data_bytes + total.metadata_bytes)} before compression, "
        f"of which {size_text(total.metadata_bytes)} is metadata",
        f"Files:   about {total.files:,}",
        sep="\n",
    )


def _print_meshes(planned: Plan) -> None:
    from pipeline.cli.output import print_rows
    from sddecore.wording import step_text

    settings, meshes = planned.case.settings, planned.meshes
    points = [f"{len(run.mesh):,}" for run in meshes.runs]
    steps = len(settings.steps)
    print("\nMesh points" + ", at the first point" * (len(planned.groups) > 1), flush=True)
    print_rows(
        ["step", *map(str, settings.schemes)],
        [[step_text(step), *points[j::steps]] for j, step in enumerate(settings.steps)],
    )
    kind = "augmented (ARTM)" if meshes.is_augmented else "uniform"
    refined_step = step_text(settings.refined_step)
    print(f"Refined mesh: {len(meshes.refined):,} points, {kind}, from step {refined_step}")
    print(f"Wiener path:  {meshes.path_points:,} points")
    print(f"Reference:    {settings.reference or 'none, so no errors are computed'}")


def _cost_lines(planned: Plan, trials: int, sharding: Sharding) -> Iterator[str]:
    from pipeline.wording import duration_text, size_text
    from sddecore.wording import counted

    size, shards = sharding.size, counted(sharding.shards(trials), "shard")
    if sharding.sweep:
        points, box = counted(sharding.points, "point"), counted(math.prod(sharding.box), "point")
        yield f"Trials:  {trials:,} at each of {points}, in {shards} of up to {size:,} at {box}"
    else:
        yield f"Trials:  {trials:,}, in {shards} of up to {size:,}"
    if sharding.carries:
        yield "Carry:   saved about every minute, so a shard resumes, and end_time can be raised"
    yield f"Work:    roughly {duration_text(trials * planned.trial_seconds)} on one core"
    yield f"Memory:  about {size_text(planned.worker_bytes(size))} for each worker"
    yield f"Disk:    about {size_text(trials * planned.trial_bytes)}, before compression"


def mesh(
    delays: Annotated[
        list[str], Option(metavar="LIST", help="Such as '1/4, pi/4'. Repeat it for more rows.")
    ],
    steps: Annotated[str, Option(metavar="LIST", help="Such as '2^-2, 2^-4'.")],
    end_time: Annotated[str, Option(metavar="T", help="The end of the mesh.")] = "1",
) -> None:
    """Print the number of points of the augmented mesh, for these delays and steps."""
    from pipeline.cli.output import print_rows
    from sddecore import augmented_mesh

    def entries(text: str) -> list[str]:
        return [entry.strip() for entry in re.split(r",(?![^()]*\))", text)]

    rows = [
        [row, *(f"{len(augmented_mesh(entries(row), end_time, step))}" for step in entries(steps))]
        for row in delays
    ]
    print_rows(["delays", *entries(steps)], rows)
