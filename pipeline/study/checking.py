"""A checked study: its model, schemes, payoffs and cases."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.study.file import find_study, read_toml
from pipeline.study.keys import KEYS, check_parameters, check_places
from pipeline.study.overrides import apply_setting
from sddecore import Model
from sddecore.engine import MAX_SEED, MAX_TRIALS, Settings, read_settings
from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.frontend import (
    Expr,
    ReadModel,
    Scope,
    as_table,
    as_whole_number,
    contents,
    folder_path,
    plain,
    read_model,
    read_payoffs,
    spelt_out,
    syntax_tree,
    to_text,
)

MAX_CASES = 1000
MAX_TERMS_OF_ALL_CASES = 2_000_000
_UNFIT_FOR_A_GROUP = re.compile(r"^$|^[.\s]|^__|\s$|[/\\]|^(summary|timing|zarr\.json)$", re.I)


@dataclass(frozen=True, eq=False)
class Case:
    """One model with its settings. A study without `[cases]` has a single case, named ''."""

    name: str
    model: ReadModel
    settings: Settings
    payoffs: dict[str, Expr]
    table: dict[str, Any]  # a study of this case alone
    canonical: dict[str, Any]  # all that decides its numbers, however it was spelt


@dataclass(frozen=True, eq=False)
class CheckedStudy:
    table: dict[str, Any]
    cases: dict[str, Case]

    @property
    def trials(self) -> int:
        return int(self.table["trials"])

    @property
    def seed(self) -> int:
        return int(self.table["seed"])

    @property
    def canonical(self) -> dict[str, Any]:
        if "" in self.cases:
            return self.cases[""].canonical
        return {"cases": {name: case.canonical for name, case in self.cases.items()}}


class Study:
    """A study that has been checked. Build one with `load` or `from_dict`."""

    def __init__(self, checked: CheckedStudy) -> None:
        if not isinstance(checked, CheckedStudy):
            raise InputError("Build a Study with Study.load(file) or Study.from_dict(table).")
        self._checked = checked

    @classmethod
    def load(cls, name: str | os.PathLike[str]) -> Study:
        """From a TOML file, or the name of a bundled study."""
        return cls(load_study(name))

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], *, folder: str | os.PathLike[str] = ".") -> Study:
        """From a study file's keys. `model` may be a Model. Files are looked for in `folder`."""
        return cls(check_study(table, folder_path(folder)))

    def to_dict(self) -> dict[str, Any]:
        """A table for `from_dict` that needs no other file."""
        return dict(plain(self._checked.table))

    def __reduce__(self) -> tuple[Any, ...]:
        return Study.from_dict, (self._checked.table,)


StudyLike = Study | Mapping[str, Any] | str | os.PathLike[str]


def load_study(
    study: StudyLike, settings: Sequence[str] = (), trials: object = None, seed: object = None
) -> CheckedStudy:
    """Any form of a study, with what the caller overrides."""
    folder = Path()
    if isinstance(study, str | os.PathLike):
        path = find_study(study)
        table, folder = read_toml(path), path.parent
    elif isinstance(study, Study | Mapping):
        table = study.to_dict() if isinstance(study, Study) else plain(study)
    else:
        raise InputError(
            f"study = {shown(study)}: expected a file, a bundled study's name, a dict or a Study. "
            'A Model goes in a dict: {"model": model, "simulation": {...}}.'
        )
    changed = [apply_setting(table, setting) for setting in settings]
    checked = check_study(table | as_table({"trials": trials, "seed": seed}, ""), folder)
    cases = checked.table.get("cases")
    for setting, (*place, name) in zip(settings, changed, strict=True):
        if cases and place == ["model", "parameters"] and all(name in x for x in cases.values()):
            raise InputError(
                f"--set {shown(setting)}: every case overrides {name}. Set cases.NAME.{name}."
            )
    return checked


def check_study(source: object, folder: Path = Path()) -> CheckedStudy:
    source = plain(as_table(source, "study"))
    check_places(source)
    table = as_table(source, "", KEYS, required=("model", "simulation"))
    table["trials"] = _count(table.get("trials", 1000), "trials", 1, MAX_TRIALS)
    table["seed"] = _count(table.get("seed", 0), "seed", 0, MAX_SEED)
    given, written_cases = table["model"], as_table(table.pop("cases", {}), "cases")
    if not written_cases:
        model = contents(given) if isinstance(given, Model) else read_model(given, folder)
        case = _case("", table, model)
        return CheckedStudy(case.table, {"": case})

    base = given.to_dict() if isinstance(given, Model) else as_table(given, "model")
    defaults = as_table(base.get("parameters", {}), "model.parameters")
    overrides = _case_overrides(written_cases, defaults)
    cases = {}
    for name, changes in overrides.items():
        with naming_case(name):
            model = read_model(base | {"parameters": defaults | changes}, folder)
            cases[name] = _case(name, table, model)
        if (model.size + len(cases[name].settings.observe)) * len(overrides) > (
            MAX_TERMS_OF_ALL_CASES
        ):
            raise InputError(
                f"cases: together, these {len(overrides):,} have more than "
                f"{MAX_TERMS_OF_ALL_CASES:,} terms and observation times. Split the study."
            )
        base = model.table  # so that a history's file is read once
    for name in set(defaults).intersection(*overrides.values()):  # stored, but read by no case
        with blame(f"model.parameters.{name}", defaults[name]):
            syntax_tree(defaults[name])
    whole = table | {"model": base | {"parameters": defaults}, "cases": overrides}
    return CheckedStudy(whole, cases)


@contextmanager
def naming_case(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (InputError(f"in cases.{name}, {error}") if name else error) from None


def _count(value: object, key: str, least: int, most: int) -> int:
    if isinstance(value, str):
        is_digits = re.fullmatch(r"\s*[0-9]{1,19}(_[0-9]{3})*\s*", value)  # exact, unlike a float
        value = int(value) if is_digits else Scope().constant(value, key)
    return as_whole_number(value, key, least, most)


def _case_overrides(tables: dict[str, Any], defaults: dict[str, Any]) -> dict[str, dict[str, Any]]:
    if len(tables) > MAX_CASES:
        raise InputError(f"cases: there are more than {MAX_CASES:,}. Split the study.")
    overrides: dict[str, dict[str, Any]] = {}
    folders = [name.casefold() for name in tables]
    parameters = {spelt_out(name): name for name in defaults}
    for name, table in tables.items():
        if (
            folders.count(name.casefold()) > 1
            or _UNFIT_FOR_A_GROUP.search(name)
            or not name.isprintable()
            or len(name.encode()) > 200
        ):
            raise InputError(
                f"cases: {shown(name)} cannot name a folder of the store. Use a short name of its "
                "own, with no slash or leading dot, other than summary and timing."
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


def _case(name: str, table: dict[str, Any], model: ReadModel) -> Case:
    check_parameters(model)
    settings = read_settings(table["simulation"], model)
    payoffs = read_payoffs(table.get("payoffs", {}), model)
    canonical = {
        "seed": table["seed"],
        "model": model.canonical,
        "simulation": settings.canonical(),
        "payoffs": {
            key: spelt_out(to_text(x, model.equation.vocabulary)) for key, x in payoffs.items()
        },
    }
    return Case(name, model, settings, payoffs, table | {"model": model.table}, canonical)


def fingerprint(canonical: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def differences(stored: Any, given: Any, key: str = "") -> Iterator[str]:
    """Where two canonical forms differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for name in stored | given:
            yield from differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
    elif stored != given:
        if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
            for index, pair in enumerate(zip(stored, given, strict=True)):
                yield from differences(*pair, f"{key}[{index}]")
        else:
            before, now = ("absent" if x is None else shown(x) for x in (stored, given))
            yield f"{key} is {before} in the store, but {now} here"
