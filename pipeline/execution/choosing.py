"""The level, the run and the point of a sweep that a user means."""

from collections.abc import Mapping

import numpy as np

from pipeline.planning.coordinates import columns_of
from pipeline.store.estimates import stored_levels
from pipeline.store.snapshot import Snapshot
from pipeline.study.checking import Case
from sddecore.arrays import Floats
from sddecore.engine import read_scheme
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import spelt_out

_MOST_LISTED = 8


def chosen_level(root: Snapshot, case: str, step: float | str | None) -> Snapshot:
    """Of an estimate: the level whose own step this is, or the finest."""
    levels = {number: x for (name, number), x in stored_levels(root).items() if name == case}
    if not levels:
        raise InputError(f"{root.files.location} has no trials yet. Run its study again.")
    model = root.case(case).model
    steps = model.equation.end_time / 2.0 ** np.array([*levels])
    size = steps[-1] if step is None else model.scope.positive(step, "step")
    return [*levels.values()][_place(steps, size, "step", step)]


def chosen_run(case: Case, scheme: str | None, step: float | str | None) -> tuple[int, ...]:
    """Its place in `state`, which is () for the reference."""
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


def chosen_point(case: Case, point: object) -> tuple[int, ...]:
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
