"""Reads a study, and checks its model, schemes, payoffs and cases."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.study.estimates import (
    check_whole,
    is_level,
    level_settings,
    level_table,
    read_estimate,
    set_aside,
    with_refinement,
)
from pipeline.study.file import apply_setting, find_study, read_toml
from pipeline.study.keys import (
    KEYS,
    canonical_sweep,
    case_overrides,
    check_all_used,
    check_parameters,
    check_places,
    check_sweep,
    check_title,
    read_count,
    usual_trials,
)
from pipeline.study.outputs import check_output_names, refuse_under_a_tolerance
from sddecore import Model
from sddecore.engine import (
    MAX_SEED,
    MAX_TRIALS,
    OUTPUTS,
    Output,
    Refinement,
    Settings,
    output_expressions,
    read_outputs,
    read_settings,
)
from sddecore.errors import InputError, blame, shown
from sddecore.frontend import (
    Expr,
    ReadModel,
    as_table,
    contents,
    is_for_each_node,
    is_for_each_trial,
    plain,
    read_data,
    read_model,
    read_payoffs,
    read_points,
    spelt_out,
    syntax_tree,
    to_text,
    with_results,
)

MAX_TERMS_OF_ALL_CASES = 2_000_000


@dataclass(frozen=True, eq=False)
class Case:
    """A case is one model with its settings. A study without `[cases]` has one, named ''."""

    name: str
    model: ReadModel
    settings: Settings
    payoffs: dict[str, Expr]
    table: dict[str, Any]  # a study of this case alone
    canonical: dict[str, Any]  # all that decides its numbers, however it was spelt
    outputs: Sequence[Output] = ()

    @property
    def results(self) -> list[Expr]:
        """Return the expressions of the payoffs and the outputs."""
        return [*self.payoffs.values(), *(x.expression for x in self.outputs if x.expression)]

    @property
    def is_level(self) -> bool:
        """Return whether it is one level of an estimate, and so runs on Sobol points."""
        return is_level(self.table)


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
    def tolerance(self) -> float | None:
        """Return the tolerance of an estimate, which has no `trials` of its own."""
        return self.table.get("estimate", {}).get("tolerance")

    @property
    def set_aside(self) -> str | None:
        """Return a note on the settings that an estimate does not use."""
        return set_aside(self.table, {case.settings.schemes[0] for case in self.cases.values()})

    @property
    def title(self) -> str:
        return str(self.table.get("title", ""))

    @property
    def varied(self) -> list[str]:
        """Return the parameters that any case overrides."""
        return list({name: 0 for case in self.table.get("cases", {}).values() for name in case})

    @property
    def heading(self) -> dict[str, Any]:
        """Return what a JSON document says about the study as a whole."""
        size = {"trials": None if self.tolerance else self.trials, "tolerance": self.tolerance}
        return {"title": self.title, **size, "seed": self.seed}

    @property
    def canonical(self) -> dict[str, Any]:
        if "" in self.cases:
            return self.cases[""].canonical
        return {"cases": {name: case.canonical for name, case in self.cases.items()}}


def load_study(
    study: Mapping[str, Any] | str | os.PathLike[str],
    settings: Sequence[str] = (),
    trials: object = None,
    seed: object = None,
    tolerance: object = None,
) -> CheckedStudy:
    """Read a file, a bundled name or a table, with what the caller overrides."""
    folder = Path()
    if isinstance(study, str | os.PathLike):
        path = find_study(study)
        table, folder = read_toml(path), path.parent
    elif isinstance(study, Mapping):
        table = plain(study)
    else:
        raise InputError(
            f"study = {shown(study)}: expected a file, a bundled study's name, a dict or a Study. "
            'A Model goes in a dict: {"model": model, "simulation": {...}}.'
        )
    changed = [apply_setting(table, setting) for setting in settings]
    if tolerance is not None:
        table["estimate"] = as_table(table.get("estimate", {}), "estimate") | {
            "tolerance": tolerance
        }
    checked = written_study(table | as_table({"trials": trials, "seed": seed}, ""), folder)
    cases = checked.table.get("cases")
    for setting, (*place, name) in zip(settings, changed, strict=True):
        if cases and place == ["model", "parameters"] and all(name in x for x in cases.values()):
            raise InputError(
                f"--set {shown(setting)}: every case overrides {name}. Set cases.NAME.{name}."
            )
        for key in ("sweep", "points") if place == ["model", "parameters"] else ():
            if spelt_out(name) in map(spelt_out, checked.table.get(key, ())):
                raise InputError(f"--set {shown(setting)}: {name} is swept. Set {key}.{name}.")
    return checked


def check_study(source: object, folder: Path = Path()) -> CheckedStudy:
    source = plain(as_table(source, "study"))
    check_places(source)
    table = as_table(
        source, "", KEYS, required=("model", "estimate" if "estimate" in source else "simulation")
    )
    if "estimate" in table:
        refuse_under_a_tolerance(table.get(OUTPUTS))
        table["estimate"] = read_estimate(table["estimate"])
    if "trials" in table:
        table["trials"] = read_count(table["trials"], "trials", 1, MAX_TRIALS)
    table["seed"] = read_count(table.get("seed", 0), "seed", 0, MAX_SEED)
    check_title(table.get("title", ""))
    given, written_cases = table["model"], as_table(table.pop("cases", {}), "cases")
    if isinstance(given, Model) and table.keys() & {"sweep", "points"}:
        given = given.to_dict()  # its parameters are numbers by now
    if "points" in table:
        known = as_table(as_table(given, "model").get("parameters", {}), "model.parameters")
        table["points"] = read_points(table["points"], folder, known)
    if written_cases:
        return _with_trials(_with_cases(table, written_cases, folder))
    model = contents(given) if isinstance(given, Model) else _model(given, folder, table)
    check_sweep(model.equation, {})
    case = _case("", table, model)
    return _with_trials(CheckedStudy(case.table, {"": case}))


def _model(given: object, folder: Path, study: dict[str, Any]) -> ReadModel:
    return read_model(given, folder, study.get("sweep"), study.get("points", {}))


def _with_trials(study: CheckedStudy) -> CheckedStudy:
    """Return the study with its number of trials, which its values for each trial may decide."""
    if not study.tolerance:
        equations = {name: case.model.equation for name, case in study.cases.items()}
        trials = study.table.get("trials") or usual_trials(equations)
        for name, case in study.cases.items():
            with naming_case(name):
                equations[name].check_trials(trials)
            study.table["trials"] = case.table["trials"] = trials
    return study


def written_study(source: object, folder: Path) -> CheckedStudy:
    """Check a whole study, which must use all that it sweeps. A stored case of it need not."""
    check_whole(as_table(source, "study"))
    study = check_study(source, folder)
    first = next(iter(study.cases.values()))
    for key in first.model.forgotten(first.results):
        raise InputError(
            f"{key}: neither the model nor a payoff uses it, so it would have no effect. Write "
            f"{key.rpartition('.')[2]} where it belongs, such as in the drift, or remove it."
        )
    swept = [case for case in study.cases.values() if case.model.equation.swept]
    used = set[str]().union(*(case.model.swept_in(case.results) for case in swept))
    for case in swept:
        check_all_used(case.model.equation, used)
    return study


def _with_cases(table: dict[str, Any], written_cases: dict[str, Any], folder: Path) -> CheckedStudy:
    given = table["model"]
    base = given.to_dict() if isinstance(given, Model) else as_table(given, "model")
    defaults = as_table(base.get("parameters", {}), "model.parameters")
    overrides = case_overrides(written_cases, defaults)
    cases = {}
    for name, changes in overrides.items():
        with naming_case(name):
            model = _model(base | {"parameters": defaults | changes}, folder, table)
            cases[name] = _case(name, table, model)
        if len(cases) == 1:
            check_sweep(model.equation, overrides)
        if (model.size + len(cases[name].settings.observe)) * len(overrides) > (
            MAX_TERMS_OF_ALL_CASES
        ):
            raise InputError(
                f"cases: together, these {len(overrides):,} have more than "
                f"{MAX_TERMS_OF_ALL_CASES:,} terms and observation times. Split the study."
            )
        base = model.table  # so that each file is read once
        for parameter, value in base["parameters"].items():
            (changes if parameter in changes else defaults)[parameter] = value
    # A default that every case overrides is stored all the same.
    base = read_data(base | {"parameters": defaults}, folder).table
    for name in set(defaults).intersection(*overrides.values()):
        if not (is_for_each_node(defaults[name]) or is_for_each_trial(defaults[name])):
            with blame(f"model.parameters.{name}", defaults[name]):
                syntax_tree(defaults[name])
    whole = table | {"model": base, "cases": overrides}
    return CheckedStudy(whole, cases)


@contextmanager
def naming_case(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (InputError(f"in cases.{name}, {error}") if name else error) from None


def _case(name: str, table: dict[str, Any], model: ReadModel) -> Case:
    check_parameters(model)
    payoffs = read_payoffs(table.get("payoffs", {}), model)
    sampled = output_expressions(table.get(OUTPUTS, {}), model)
    model = with_results(model, [*payoffs.values(), *sampled.values()])
    is_estimate = "estimate" in table
    simulation = level_settings(table, model.equation) if is_estimate else table["simulation"]
    settings = with_refinement(read_settings(simulation, model), table, model.equation)
    outputs, settings = read_outputs(table.get(OUTPUTS, {}), sampled, model, settings)
    check_output_names(outputs, model.equation)
    canonical = {
        "seed": table["seed"],
        **canonical_sweep(model.equation),
        "model": model.canonical,
        "simulation": settings.canonical(),
        "payoffs": {
            key: spelt_out(to_text(x, model.equation.vocabulary)) for key, x in payoffs.items()
        },
    }
    if outputs:
        canonical[OUTPUTS] = {output.label: output.canonical() for output in outputs}
    if is_estimate:
        canonical["estimate"] = table["estimate"] if is_level(table) else {"level": None}
    if is_estimate and "level" not in table["estimate"]:
        canonical["simulation"] = {"schemes": simulation["schemes"]}
    return Case(name, model, settings, payoffs, table | {"model": model.table}, canonical, outputs)


def level_study(case: Case, level: int, trials: int, refinement: Refinement) -> CheckedStudy:
    """Return one level of an estimate's case, as a study of its own."""
    table = level_table(case.table, case.settings.schemes[0], level, trials, refinement)
    own = _case("", table, case.model)
    return CheckedStudy(own.table, {"": own})


def fingerprint(canonical: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()
