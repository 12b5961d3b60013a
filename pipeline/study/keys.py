"""Checks a study's own keys: that each is in its place, its plain values, and its `[cases]`.

In TOML, a key belongs to the last heading above it, so keys often stand under the wrong one.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from pipeline.study.estimates import ESTIMATE_KEYS
from pipeline.study.sweep import clash
from sddecore.engine import SIMULATION_KEYS
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import MODEL_KEYS, ReadModel, Scope, as_table, as_whole_number, spelt_out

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
