"""Finds keys under the wrong heading. In TOML, a key belongs to the last heading above it."""

from collections.abc import Collection, Mapping
from typing import Any

from pipeline.study.estimates import ESTIMATE_KEYS
from sddecore.engine import SIMULATION_KEYS
from sddecore.errors import InputError, shown
from sddecore.frontend import MODEL_KEYS, ReadModel

KEYS = ("trials", "seed", "title", "model", "simulation", "payoffs", "cases", "estimate", "sweep")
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
    for name in _table(study, "sweep").keys() & {"end_time", "steps"}:
        if name not in _table(model, "parameters"):
            raise InputError(
                f"sweep.{name}: only entries of model.parameters can be swept. For several steps, "
                "list them in simulation.steps. For several times, list them in simulation.observe."
            )
    _refuse(_table(study, "sweep"), "sweep", _HOMES.keys() - _table(model, "parameters").keys())
    for name in study.keys() & _table(model, "parameters").keys() - set(KEYS):
        raise InputError(
            f"{name} = {shown(study[name])}: unknown key. Did you mean model.parameters.{name}?"
        )


def check_parameters(model: ReadModel) -> None:
    """A parameter that nothing in the model uses, with the name of a key, is that key."""
    unused = [name for name in _OPTIONAL if name not in model.names.scope.used]
    _refuse(model.table.get("parameters", {}), "model.parameters", unused)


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
