"""Checks a study's own keys: their places and plain values, `[cases]` and `[sweep]`.

In TOML, a key belongs to the last heading above it, so keys often stand under the wrong one.
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from pipeline.study.estimates import ESTIMATE_KEYS
from sddecore.engine import SIMULATION_KEYS
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import (
    MODEL_KEYS,
    Equation,
    ReadModel,
    Scope,
    as_table,
    as_whole_number,
    digest,
    spelt_out,
)

KEYS = (
    "trials",
    "seed",
    "title",
    "model",
    "simulation",
    "payoffs",
    "outputs",
    "cases",
    "estimate",
    "sweep",
    "points",
)
_TABLES = {"": KEYS, "model": MODEL_KEYS, "simulation": SIMULATION_KEYS, "estimate": ESTIMATE_KEYS}
_HOMES = {key: table for table, keys in _TABLES.items() for key in keys}
_HOMES |= {"f": "model.drift", "g": "[model.noise]"}
# These have defaults, so the study would run without them, and not as its author meant.
_OPTIONAL = ("trials", "seed", "initial", "refined_step", "observe")


def check_places(study: Mapping[str, Any]) -> None:
    model = _table(study, "model")
    noises = model["noise"] if isinstance(model.get("noise"), list) else [model.get("noise")]
    for heading, keys in _TABLES.items():
        table = _table(study, heading) if heading else study
        _refuse(table, heading, _HOMES.keys() - set(keys))
    _refuse(_table(model, "drift"), "model.drift", _HOMES.keys() - {"f", "g"})
    for j, noise in enumerate(noises):
        if isinstance(noise, dict):
            _refuse(noise, f"model.noise[{j}]", _HOMES.keys() - {"f", "g"})
    _refuse(_table(study, "payoffs"), "payoffs", ("trials", "seed", "refined_step", "observe"))
    entries = {k: x for k, x in _table(study, "outputs").items() if not isinstance(x, dict)}
    _refuse(entries, "outputs", _HOMES)
    for name in _table(study, "sweep").keys() & {"end_time", "steps"}:
        if name not in _table(model, "parameters"):
            raise InputError(
                f"sweep.{name}: only entries of model.parameters can be swept. For several steps, "
                "list them in simulation.steps. For several times, list them in simulation.observe."
            )
    for heading in ("sweep", "points"):
        _refuse(_table(study, heading), heading, _HOMES.keys() - _table(model, "parameters").keys())
    for name in study.keys() & _table(model, "parameters").keys() - set(KEYS):
        raise InputError(
            f"{name} = {shown(study[name])}: unknown key. Did you mean model.parameters.{name}?"
        )


def check_parameters(model: ReadModel) -> None:
    """Refuse an unused parameter or definition with the name of a key, since it is that key."""
    unused = [name for name in _OPTIONAL if name not in model.names.scope.used]
    for heading in ("parameters", "define"):
        _refuse(model.table.get(heading, {}), f"model.{heading}", unused)


def _table(parent: Mapping[str, Any], key: str) -> dict[str, Any]:
    return value if isinstance(value := parent.get(key), dict) else {}


def _refuse(table: Mapping[str, Any], heading: str, strangers: Collection[str]) -> None:
    for name, value in table.items():
        if name in strangers:
            home = _HOMES[name]
            mend = f"Move it under [{home}]." if home else "Move it above the first [heading]."
            if isinstance(value, dict) or name == "noise":
                mend = f"Name it {f'{home}.{name}'.lstrip('.')}."
            key = f"{heading}.{name}".lstrip(".")
            raise InputError(f"{key} = {shown(value)}: this key is in the wrong place. {mend}")


MAX_TITLE = 200
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def read_count(value: object, key: str, least: int, most: int) -> int:
    if isinstance(value, str):
        is_digits = re.fullmatch(r"\s*[0-9]{1,19}(_[0-9]{3})*\s*", value)  # exact, unlike a float
        value = int(value) if is_digits else Scope().constant(value, key)
    return as_whole_number(value, key, least, most)


def check_title(title: object) -> None:
    if not isinstance(title, str) or len(title) > MAX_TITLE or _CONTROL.search(title):
        raise InputError(f"title = {shown(title)}: give one line of up to {MAX_TITLE} characters.")


MAX_CASES = 1000
_UNFIT_FOR_A_GROUP = re.compile(r"^$|^[.\s]|^__|\s$|[/\\]|^(summary|timing|zarr\.json)$", re.I)


def is_fit_for_a_group(name: str) -> bool:
    return name.isprintable() and len(name.encode()) <= 200 and not _UNFIT_FOR_A_GROUP.search(name)


def case_overrides(tables: dict[str, Any], defaults: dict[str, Any]) -> dict[str, dict[str, Any]]:
    if len(tables) > MAX_CASES:
        raise InputError(f"cases: there are more than {MAX_CASES:,}. Split the study.")
    overrides: dict[str, dict[str, Any]] = {}
    folders: dict[str, str] = {}
    parameters = {spelt_out(name): name for name in defaults}
    for name, table in tables.items():
        if (other := folders.setdefault(name.casefold(), name)) != name:
            raise clash("cases", other, name)
        if not is_fit_for_a_group(name):
            raise InputError(
                f"cases: {shown(name)} cannot name a folder of the store. Use a short name "
                "with no slash or leading dot, other than summary and timing."
            )
        changes = as_table(table, f"cases.{name}")
        nested = changes.pop("parameters") if isinstance(changes.get("parameters"), dict) else {}
        overrides[name] = {}
        for written, value in [*as_table(nested, f"cases.{name}").items(), *changes.items()]:
            parameter = parameters.get(spelt_out(written))
            context = f"cases.{name}.{written} = {shown(value)}"
            if parameter is None:
                raise InputError(
                    f"{context}: a case overrides entries of model.parameters, and this is not "
                    f"one. {suggestion(written, defaults)}"
                )
            if parameter in overrides[name]:
                raise InputError(f"{context}: the case sets {parameter} twice. Keep one.")
            overrides[name][parameter] = value
    return overrides


MAX_POINTS_OF_ALL_CASES = 1_000_000
_USUAL_TRIALS = 1000
COLUMNS = {"point": "points", "trial": "values for each trial"}  # their canonical keys
# A swept parameter is a dimension and an array, beside these dimensions, arrays and groups.
STORE_NAMES = frozenset(
    """
    trial scheme step time component option random_variable mesh_time noise shard part task
    sample_size node event cause summary timing model
    state done trial_diverged trial_failure reference coarse_reference reference_diverged
    tamed_steps reference_tamed_steps coarse_reference_tamed_steps
    payoff random wiener event_count event_time event_symptom seconds
    failures diverged_references tamed_trials tamed_references tamed_coarse_references
    event_count_mean event_count_stderr event_probability event_time_mean event_time_stderr
    state_mean state_variance diverged mesh_points scheme_seconds part_seconds part_shared
    option_value option_stderr option_running_value option_running_stderr
    rmse rmse_stderr fitted below_floor resolving_refined_step order order_stderr reference_error
    """.split()  # noqa: SIM905
)


def check_sweep(equation: Equation, cases: Mapping[str, Collection[str]]) -> None:
    """Refuse a sweep that a store cannot hold. `cases` has the parameters that each overrides."""
    folders: dict[str, str] = {}
    for name in equation.swept:
        key, along = key_of(equation, name), equation.along.get(name)
        is_taken = name.casefold() in STORE_NAMES or (name.casefold() == "point" and equation.along)
        if is_taken or name.startswith("__") or len(name.encode()) > 200:
            raise InputError(
                f"{key}: a swept parameter becomes a {'coordinate' if along else 'dimension'} of "
                "the store, which has its own use for this name. Rename the parameter."
            )
        if (other := folders.setdefault(name.casefold(), name)) != name:
            raise clash(key.rpartition(".")[0], other, name)
        for case, overridden in cases.items() if along != "trial" else ():
            if spelt_out(name) in map(spelt_out, overridden):
                raise InputError(
                    f"cases.{case}.{name}: {name} is swept, so a case cannot set it. "
                    f"Remove it from the case, or from {'points' if along else '[sweep]'}."
                )
    points = math.prod(equation.sweep.values())
    if points * max(len(cases), 1) > MAX_POINTS_OF_ALL_CASES:
        raise InputError(
            f"sweep: {points:,} points{f' in each of {len(cases):,} cases' * bool(cases)} pass the "
            f"limit of {MAX_POINTS_OF_ALL_CASES:,} in all. Split the study."
        )


def key_of(equation: Equation, name: str) -> str:
    """Return the key under which a study gives a swept parameter its values."""
    tables = {None: "sweep", "point": "points", "trial": "model.parameters"}
    return f"{tables[equation.along.get(name)]}.{name}"


def check_all_used(equation: Equation, used: Collection[str]) -> None:
    for name in equation.swept:
        if name not in used:
            key = key_of(equation, name)
            raise InputError(
                f"{key}: neither the model nor a payoff depends on {name}, so all its values "
                f"would give the same result. Use it, or remove it from [{key.rpartition('.')[0]}]."
            )


def canonical_sweep(equation: Equation) -> dict[str, Any]:
    swept, along = equation.swept, equation.along
    values = {spelt_out(name): x.tolist() for name, x in swept.items() if name not in along}
    found: dict[str, Any] = {"sweep": values, "order of the sweep": list(values)} if values else {}
    for name, dimension in along.items():
        column = {"rows": len(swept[name]), "values": digest(swept[name])}
        found.setdefault(COLUMNS[dimension], {})[spelt_out(name)] = column
    return found


def usual_trials(equations: Mapping[str, Equation]) -> int:
    """Return the trials of a study that does not state them, from its cases' equations."""
    rows = {case: len(x) for case, one in equations.items() for x in one.of_trials.values()}
    if len(set(rows.values())) > 1:
        least, most = min(rows, key=rows.__getitem__), max(rows, key=rows.__getitem__)
        raise InputError(
            f"cases.{least} has values for {rows[least]:,} trials, and cases.{most} for "
            f"{rows[most]:,}. Make them equal, or say with `trials` how many to run."
        )
    return max(rows.values(), default=_USUAL_TRIALS)


def clash(key: str, first: str, second: str) -> InputError:
    return InputError(
        f"{key}: {shown(first)} and {shown(second)} differ only in letter case. Each names a "
        "folder of the store, and some file systems would take them for one. Rename one."
    )
