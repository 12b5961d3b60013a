"""One trial's whole path, computed again for the level, run and point that a user means."""

import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pipeline.errors import DamagedData
from pipeline.execution.agreement import OTHER_ARITHMETIC, Agreement, Comparison
from pipeline.planning.coordinates import columns_of, long_name_of
from pipeline.planning.plan import Plan
from pipeline.store.estimates import stored_levels
from pipeline.store.inspection import REPAIR_ADVICE, check_computable
from pipeline.store.snapshot import Snapshot
from pipeline.study.checking import Case
from sddecore.arrays import Array, Floats
from sddecore.engine import (
    BY_RUN,
    Discretisation,
    Outcome,
    Output,
    Program,
    Run,
    Simulator,
    States,
    lanes_for,
    mesh,
    read_scheme,
    taming_advice,
)
from sddecore.errors import AccuracyWarning, InputError, shown, suggestion
from sddecore.frontend import as_whole_number, spelt_out
from sddecore.wording import counted

MAX_REPLAYED_POINTS, MAX_REPLAYED_VALUES = 10_000_000, 2**28
_MOST_LISTED = 8


class _Replayed(NamedTuple):
    """One run's part of a stored variable."""

    at: tuple[int | slice, ...]  # where a trial of the store has it
    values: Array


def replay(
    store: str | os.PathLike[str],
    trial: int,
    *,
    scheme: str | None = None,
    step: float | str | None = None,
    case: str | None = None,
    point: Mapping[str, float | str] | None = None,
) -> xr.Dataset:
    """Compute one trial of a store again, at every point of a scheme's mesh.

    A store keeps only the observed times, so this is the way to see a whole path. If the trial
    is stored, the path is checked against it, and a difference is reported.

    Args:
        store: The folder or address that was the `out` of a run.
        trial: The trial's number, counted from 0.
        scheme: One of the study's schemes, or "reference". The default is the first scheme.
        step: One of the study's steps. The default is the finest. In a run to a tolerance, the
            step chooses the level.
        case: The name of a case, if the study has cases.
        point: The value of each swept parameter, such as `{"tau": 0.5}`, if the study has a sweep.
            One of a study's `points` may also be named by its number, as in `{"point": 3}`.

    Returns:
        A dataset with the trial's `state` and its Wiener path, `wiener`, along `time`. Each
        array of an output is there too, under a name such as `power.value` or `power.frequency`.

    Raises:
        InputError: The store has no such trial, scheme, step, case or point.

    Example:
        ```python
        path = pipeline.replay("out.zarr", trial=3)
        path["state"].plot.line(x="time")
        ```
    """
    snapshot = Snapshot.of(store)
    check_computable(snapshot)
    case = snapshot.case_named(case)
    if snapshot.is_estimate:
        snapshot, case = _chosen_level(snapshot, case, step), ""
    trial = as_whole_number(trial, "trial", 0, snapshot.trials - 1)
    plan = snapshot.plan(case)
    equation, settings = plan.equation, plan.case.settings
    position, place = _chosen_run(plan.case, scheme, step), _chosen_point(plan.case, point)
    number = int(np.ravel_multi_index(place, snapshot.shardings[case].sweep))
    meshes = _whole_meshes(plan, int(plan.group_of[number]), trial, position)
    run = _run_at(meshes, position)
    times = run.mesh.times.copy()
    whole = States(equation, settings, times, range(equation.dimension))
    whole.name = "path"
    payoffs, lanes = list(plan.case.payoffs.values()), lanes_for(equation, 1)
    further = [whole, *plan.case.outputs]
    program = Program(meshes, [run], settings.observe, payoffs, settings.record, lanes, further)
    simulator = Simulator(program)
    seed, points = snapshot.study.seed, equation.points[[number]]
    steer = plan.skeleton(int(plan.group_of[number]), seed)
    outcome = simulator.run(seed, trial, 1, points=points, keep_wiener=True, steer=steer)
    state, replayed = outcome[whole.name][0, 0], dict(_variables_of(plan, outcome, position))
    _check_against_store(snapshot, case, trial, place, replayed)

    nodes = ("node",) if equation.network else ()
    labels: dict[str, Any] = {"time": times, "trial": trial, "scheme": "reference"}
    labels["step"] = settings.steps[position[1]] if position else settings.refined_step
    labels |= {"scheme": str(settings.schemes[position[0]])} if position else {}
    labels |= dict(
        zip(equation.swept, equation.pairs(np.array([trial]), points)[1][0], strict=True)
    )
    labels |= {"component": np.array(equation.names, object)}
    labels |= {name: plan.coordinates[name] for name in (*nodes, "noise")}
    wiener = outcome.wiener[0, mesh.locate(meshes.path, times)]
    path = xr.Dataset(
        {
            "state": (("time", *nodes, "component"), state, {"long_name": "state"}),
            "wiener": (("time", "noise"), wiener, {"long_name": "Wiener path"}),
        },
        labels,
    )
    for name, coordinate in path.coords.items():
        coordinate.attrs["long_name"] = "time" if name == "time" else long_name_of(str(name))
    for output in plan.case.outputs:
        path = path.assign(_of_output(output, outcome))
    if run.formula.scheme.tamed:
        path.attrs["tamed_steps"] = count = int(outcome.tamed_steps[0, 0])
        if count:
            message = f"Taming changed {counted(count, 'step')} of this path."
            advice = taming_advice(run.formula.scheme)
            warnings.warn(f"{message} {advice}", AccuracyWarning, stacklevel=2)
    return path


def _of_output(output: Output, outcome: Outcome) -> xr.Dataset:
    """Return an output's variables and own dimensions, with its name before each of theirs."""
    data = output.labelled(outcome[output.name]).isel(trial=0, drop=True)
    data = data if isinstance(data, xr.Dataset) else data.rename("value").reset_coords()
    return data.rename({x: f"{output.label}.{x}" for x in data.variables if x != "node"})


def _run_at(meshes: Discretisation, position: tuple[int, ...]) -> Run:
    if not position:
        return meshes.references[0]
    return meshes.runs[position[0] * len(meshes.settings.steps) + position[1]]


def _whole_meshes(plan: Plan, group: int, trial: int, position: tuple[int, ...]) -> Discretisation:
    meshes, equation = plan.meshes_of(group, trial), plan.equation
    values = len(_run_at(meshes, position).mesh) * equation.nodes * equation.dimension
    values += meshes.path_points * equation.noise_columns
    may_be_vast = meshes.is_windowed or equation.network
    if may_be_vast and (meshes.path_points > MAX_REPLAYED_POINTS or values > MAX_REPLAYED_VALUES):
        raise InputError(
            f"a replay holds a trial's whole path, and this one has {meshes.path_points:,} points "
            f"and {values:,} numbers; the limits are {MAX_REPLAYED_POINTS:,} and "
            f"{MAX_REPLAYED_VALUES:,}. To see a stretch of it closely, run the study into another "
            "store, with that stretch in simulation.observe."
        )
    if meshes.is_windowed:
        return Discretisation(meshes.equation, meshes.settings, whole=True)
    return meshes


def _variables_of(
    plan: Plan, outcome: Outcome, position: tuple[int, ...]
) -> Iterator[tuple[str, _Replayed]]:
    """Yield what the store holds of the run at this scheme and step, or of the reference."""
    chosen = dict(zip(BY_RUN, position, strict=False))
    for name, variable in plan.variables.items():
        record = plan.record_of[name]
        if record.run_axis and variable.runs == (None if position else record.runs):
            at = tuple(chosen.get(x, slice(None)) for x in variable.dimensions)
            shape = np.broadcast_to(0, plan.shape(name))[at].shape
            values = record.cut(variable, outcome[record.name], runs=slice(1))
            yield name, _Replayed(at, values.reshape(shape).astype(variable.dtype))


def _check_against_store(
    snapshot: Snapshot,
    case: str,
    trial: int,
    place: tuple[int, ...],
    replayed: Mapping[str, _Replayed],
) -> None:
    """Warn of the first variable that differs, if the trial is stored."""
    sharding, compare = snapshot.shardings[case], Comparison(snapshot, case, np.array([trial]))
    index, within = np.divmod((trial, *place), (sharding.size, *sharding.box))
    shard = sharding.shard_at(tuple(index.tolist()))
    for name, (at, values) in replayed.items():
        try:
            if within[0] >= snapshot.marked(case, shard):
                return
            spans = range(snapshot.spans_in(case, name))
            chunks = (
                snapshot.read(case, name, snapshot.index(case, name, shard, x)) for x in spans
            )
            stored = np.concatenate([np.array(x[*within, *at], ndmin=1) for x in chunks])
        except DamagedData as damage:
            raise DamagedData(f"{snapshot.files.location}: {damage}. {REPAIR_ADVICE}") from None
        stored = stored.reshape(values.shape)
        if verdict := compare(name, stored[None], values[None], at)[0]:
            cause = "Run `sdde verify`." if verdict == Agreement.DIFFERENT else OTHER_ARITHMETIC
            if verdict == Agreement.MAGNIFIED:
                cause += " This model magnifies them, so the replay may leave the stored path."
            warnings.warn(
                f"In {name}, the replay of trial {trial} differs from the store by up to "
                f"{np.abs(stored.astype(float) - values).max():.3g}. {cause}",
                AccuracyWarning,
                stacklevel=3,
            )
            return


def _chosen_level(root: Snapshot, case: str, step: float | str | None) -> Snapshot:
    """Return the level of an estimate whose own step this is, or the finest."""
    levels = {number: x for (name, number), x in stored_levels(root).items() if name == case}
    if not levels:
        raise InputError(f"{root.files.location} has no trials yet. Run its study again.")
    model = root.case(case).model
    steps = model.equation.end_time / 2.0 ** np.array([*levels])
    size = steps[-1] if step is None else model.scope.positive(step, "step")
    return [*levels.values()][_place(steps, size, "step", step)]


def _chosen_run(case: Case, scheme: str | None, step: float | str | None) -> tuple[int, ...]:
    """Return the run's place in `state`, which is () for the reference."""
    settings = case.settings
    if str(scheme).lower() == "reference" and settings.reference:
        if step is not None:
            raise InputError(f"step = {shown(step)}: the reference has one step. Leave it out.")
        return ()
    chosen = settings.schemes[0] if scheme is None else None
    if scheme is not None and str(scheme).lower() != "reference":
        chosen = read_scheme(scheme, "scheme")
    if chosen is None or chosen not in settings.schemes:
        names = ", ".join(map(str, settings.schemes))
        raise InputError(f"scheme = {shown(scheme)}: the study did not run it. Use: {names}.")
    size = min(settings.steps) if step is None else case.model.scope.positive(step, "step")
    return settings.schemes.index(chosen), _place(np.array(settings.steps), size, "step", step)


def _chosen_point(case: Case, point: object) -> tuple[int, ...]:
    """Return its place along each swept dimension. One with a single value needs no naming."""
    equation = case.model.equation
    columns = {name: x.values for name, x in columns_of(equation, "point").items()}
    swept = columns | {x: equation.swept[x] for x in equation.sweep if x not in columns}
    if columns and isinstance(point, int | np.integer):
        point = {"point": point}
    if not isinstance(point, Mapping | None):
        raise InputError(f'point = {shown(point)}: give a dict of swept values, as {{"K": 0.5}}.')
    names = {spelt_out(name): name for name in swept}
    places = {name: np.arange(length) for name, length in equation.sweep.items()}
    for written, value in (point or {}).items():
        if (name := names.get(spelt_out(str(written)))) is None:
            advice = suggestion(str(written), swept) if swept else "Leave it out."
            raise InputError(f"point: the study does not sweep {shown(written)}. {advice}")
        key, dimension = f"point.{name}", "point" if name in columns else name
        values = swept[name][places[dimension]]
        found = _place(values, case.model.scope.constant(value, key), key, value)
        places[dimension] = places[dimension][values == values[found]]
    if lacking := [name for name, left in places.items() if len(left) > 1]:
        example = ",".join(f"{name}={swept[name][left[0]]:.6g}" for name, left in places.items())
        raise InputError(
            f"point: the study sweeps {', '.join(lacking)}, so say at which value. On the command "
            f"line, that is --point {example}."
        )
    return tuple(int(left[0]) for left in places.values())


def _place(values: Floats, wanted: float, key: str, written: object) -> int:
    nearest = np.argsort(abs(values - wanted), kind="stable")
    # As it is printed, where a value that is zero but for rounding is 0.
    rounding = 1e-14 * abs(values).max() * (wanted == 0)
    if not np.isclose(values[nearest[0]], wanted, 1e-5 * (values.dtype == float), rounding):
        listed = ", ".join(map(repr, values[np.sort(nearest[:_MOST_LISTED])].tolist()))
        advice = "Use" if len(values) <= _MOST_LISTED else "The nearest are"
        raise InputError(f"{key} = {shown(written)}: the study did not run it. {advice}: {listed}.")
    return int(nearest[0])
