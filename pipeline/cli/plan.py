"""`sdde plan` and `sdde mesh`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pipeline.cli import options

if TYPE_CHECKING:
    from pipeline.planning.plan import Plan
    from sddecore.frontend import Equation, Expr

_MOST_LINES = 12


def plan(
    study: options.Study,
    trials: options.Trials = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    shard_size: options.ShardSize = None,
) -> None:
    """Check a study, and print its model, meshes, shards, memory and disk. Writes nothing."""
    from pipeline.planning.plan import Plan
    from pipeline.study.checking import load_study

    checked = load_study(study, settings or (), trials, seed)
    for name, case in checked.cases.items():
        planned = Plan(case)
        size = planned.shard_size(checked.trials, shard_size)
        costs = list(_cost_lines(planned, checked.trials, size))
        if name:
            print(f"\n== Case {name} ==")
        print("Model, in Ito form")
        for line in _model_lines(case.model.equation):
            print(f"  {line}")
        _print_meshes(planned)
        print("", *costs, sep="\n")
        for caution in planned.cautions:
            print(f"\nWarning: {caution}")
        if planned.bridge_advice:
            print(f"\n{planned.bridge_advice}")


def _model_lines(equation: Equation) -> Iterator[str]:
    from sddecore.frontend import to_text
    from sddecore.wording import shortened

    def text(expr: Expr) -> str:
        return shortened(to_text(expr, equation.vocabulary), 400)

    for row, name in enumerate(equation.names[:_MOST_LINES]):
        yield f"d{name} = ({text(equation.a[row, 0])}) dt"
        for j, b in enumerate(equation.b):
            if (row, 0) in b.entries:
                yield f"    + ({text(b[row, 0])}) dW{j + 1}"
        history = (
            "measured"
            if equation.history.times is not None
            else text(equation.history.expressions[row])
        )
        yield f"    history: {history};  {name}(0) = {text(equation.initial[row])}"
    if equation.dimension > _MOST_LINES:
        yield f"... and {equation.dimension - _MOST_LINES} more states"
    for name, distribution in equation.random.items():
        yield f"{name} ~ {text(distribution.written)}"
    delays = ", ".join(f"{delay:.10g}" for delay in equation.delays) or "none"
    yield f"t from 0 to {equation.end_time:g};  delays: {delays}"


def _print_meshes(planned: Plan) -> None:
    from pipeline.cli.output import print_rows
    from sddecore.wording import step_text

    settings, meshes = planned.case.settings, planned.meshes
    points = [f"{len(run.mesh):,}" for run in meshes.runs]
    steps = len(settings.steps)
    print("\nMesh points", flush=True)
    print_rows(
        ["step", *map(str, settings.schemes)],
        [[step_text(step), *points[j::steps]] for j, step in enumerate(settings.steps)],
    )
    kind = "augmented (ARTM)" if meshes.is_augmented else "uniform"
    refined_step = step_text(settings.refined_step)
    print(f"Refined mesh: {len(meshes.refined):,} points, {kind}, from step {refined_step}")
    print(f"Wiener path:  {meshes.path_points:,} points")
    print(f"Reference:    {settings.reference or 'none, so no errors are computed'}")


def _cost_lines(planned: Plan, trials: int, size: int) -> Iterator[str]:
    from pipeline.wording import duration_text, size_text
    from sddecore.wording import counted

    yield f"Trials:  {trials:,}, in {counted(-(-trials // size), 'shard')} of up to {size:,}"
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
