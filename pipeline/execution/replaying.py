"""One trial's whole path, computed again from the study in a store."""

import os
import warnings

import numpy as np
import xarray as xr

from pipeline.errors import DamagedData
from pipeline.execution.agreement import OTHER_ARITHMETIC, Agreement, Comparison
from pipeline.planning.plan import Plan
from pipeline.planning.variables import COORDINATE_NAMES
from pipeline.store.inspection import REPAIR_ADVICE
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Floats
from sddecore.engine import Program, Run, Simulator, mesh, read_scheme, taming_advice
from sddecore.errors import AccuracyWarning, InputError, shown
from sddecore.frontend import as_whole_number
from sddecore.wording import counted


def replay(
    store: str | os.PathLike[str],
    trial: int,
    *,
    scheme: str | None = None,
    step: float | str | None = None,
    case: str | None = None,
) -> xr.Dataset:
    """A trial's `state` and `wiener` at every point of a scheme's mesh.

    By default, that is the study's first scheme at its finest step. `scheme="reference"` gives the
    reference. If the trial is stored, the path is checked against it, bit for bit.
    """
    snapshot = Snapshot.of(store)
    snapshot.check_stream()
    case = snapshot.case_named(case)
    trial = as_whole_number(trial, "trial", 0, snapshot.trials - 1)
    plan = snapshot.plan(case)
    run, labels, position = _chosen_run(plan, scheme, step)
    times = run.mesh.times.copy()
    simulator = Simulator(Program(plan.meshes, [run], times))
    outcome = simulator.run(snapshot.study.seed, trial, 1, keep_wiener=True)
    assert outcome.wiener is not None
    observed = mesh.locate(times, plan.case.settings.observe)
    _check_against_store(snapshot, case, trial, position, outcome.state[0, 0, observed])

    wiener = outcome.wiener[0, plan.meshes.path_rows(times)]
    coordinates = {name: (name, plan.coordinates[name]) for name in ("component", "noise")}
    path = xr.Dataset(
        {
            "state": (("time", "component"), outcome.state[0, 0], {"long_name": "state"}),
            "wiener": (("time", "noise"), wiener, {"long_name": "Wiener path"}),
        },
        {"time": times, "trial": trial, **labels, **coordinates},
    )
    for name, coordinate in path.coords.items():
        coordinate.attrs["long_name"] = "time" if name == "time" else COORDINATE_NAMES[str(name)]
    if run.formula.scheme.tamed:
        path.attrs["tamed_steps"] = count = int(outcome.tamed_steps[0, 0])
        if count:
            message = f"Taming changed {counted(count, 'step')} of this path."
            advice = taming_advice(run.formula.scheme)
            warnings.warn(f"{message} {advice}", AccuracyWarning, stacklevel=2)
    return path


def _chosen_run(
    plan: Plan, scheme: str | None, step: float | str | None
) -> tuple[Run, dict[str, str | float], tuple[int, ...]]:
    """The run, its labels, and its place in `state`, which is () for the reference."""
    settings = plan.case.settings
    if str(scheme).lower() == "reference" and settings.reference:
        if step is not None:
            raise InputError(f"step = {shown(step)}: the reference has one step. Leave it out.")
        return plan.meshes.references[0], {"scheme": "reference", "step": settings.refined_step}, ()
    chosen = settings.schemes[0] if scheme is None else None
    if scheme is not None and str(scheme).lower() != "reference":
        chosen = read_scheme(scheme, "scheme")
    if chosen is None or chosen not in settings.schemes:
        names = ", ".join(map(str, settings.schemes))
        raise InputError(f"scheme = {shown(scheme)}: the study did not run it. Use: {names}.")
    size = min(settings.steps) if step is None else plan.case.model.scope.positive(step, "step")
    matches = np.argsort(abs(np.array(settings.steps) - size))
    if not np.isclose(settings.steps[matches[0]], size, rtol=1e-5, atol=0):  # as it is printed
        sizes = ", ".join(map(repr, settings.steps))
        raise InputError(f"step = {shown(step)}: the study did not run it. Use: {sizes}.")
    i, j = settings.schemes.index(chosen), int(matches[0])
    labels: dict[str, str | float] = {"scheme": str(chosen), "step": settings.steps[j]}
    return plan.meshes.runs[i * len(settings.steps) + j], labels, (i, j)


def _check_against_store(
    snapshot: Snapshot, case: str, trial: int, position: tuple[int, ...], replayed: Floats
) -> None:
    shard, row = divmod(trial, snapshot.shard_sizes[case])
    name = "state" if position else "reference"
    try:
        if row >= snapshot.marked(case, shard):
            return
        stored = snapshot.read(case, name, shard)[row][position]
    except DamagedData as damage:
        raise DamagedData(f"{snapshot.files.location}: {damage}. {REPAIR_ADVICE}") from None
    compare = Comparison(snapshot, case, np.array([trial]))
    if verdict := compare(name, stored[None], replayed[None], position)[0]:
        cause = "Run `sdde verify`." if verdict == Agreement.DIFFERENT else OTHER_ARITHMETIC
        if verdict == Agreement.MAGNIFIED:
            cause += " This model magnifies them, so the replay may leave the stored path."
        warnings.warn(
            f"The replay of trial {trial} differs from the store by up to "
            f"{np.abs(stored - replayed).max():.3g}. {cause}",
            AccuracyWarning,
            stacklevel=3,
        )
