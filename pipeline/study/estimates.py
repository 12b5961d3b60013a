"""Reads `[estimate]`, and chooses the settings of a study that asks for a tolerance.

Each level of an estimate is a study of its own, in which `[estimate]` holds `level` and any
refinement of its mesh. These keys are for stores alone: a user's study is refused if it has them.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sddecore.engine import (
    MAX_SEED,
    SIMULATION_KEYS,
    Refinement,
    Scheme,
    Settings,
    default_scheme,
    read_scheme,
)
from sddecore.errors import InputError, shown
from sddecore.frontend import Equation, Scope, as_list, as_table, as_whole_number

ESTIMATE_KEYS = ("tolerance", "max_core_hours")
_CORE_HOURS = 100.0
MOST_LEVELS = 23
MOST_TARGETS, MOST_CASES = 20_000, 100
_LARGEST_TOLERANCE = 1e120
_SUMMARY_NAME = re.compile(
    r"estimate(_stderr|_bias)?|outcome|extrapolated|never_varied|plain_seconds|(coarsest_|finest_)?"
    r"level|level_(step|trials|cost|seconds|(payoff|difference)_(mean|stderr|variance))",
    re.IGNORECASE,
)


def read_estimate(source: object) -> dict[str, Any]:
    if isinstance(source, dict) and source.keys() - {"refinement"} == {"level"}:
        level = as_whole_number(source["level"], "estimate.level", 1, MOST_LEVELS)
        return source | {"level": level}
    table = as_table(source, "estimate", ESTIMATE_KEYS, required=("tolerance",))
    numbers = {key: Scope().positive(value, f"estimate.{key}") for key, value in table.items()}
    if not 1 / _LARGEST_TOLERANCE <= numbers["tolerance"] <= _LARGEST_TOLERANCE:
        raise InputError(
            f"estimate.tolerance = {shown(table['tolerance'])}: variances of that size would leave "
            f"the range of floating point. Use one from {1 / _LARGEST_TOLERANCE:g} to "
            f"{_LARGEST_TOLERANCE:g}, and change the payoffs' units to suit it."
        )
    return numbers


def core_hours(study: Mapping[str, Any]) -> float:
    return float(study["estimate"].get("max_core_hours", _CORE_HOURS))


def is_level(study: Mapping[str, Any]) -> bool:
    return isinstance(estimate := study.get("estimate"), Mapping) and "level" in estimate


def check_whole(study: Mapping[str, Any]) -> None:
    """Refuse what a user's study may not ask of an estimate, before it is read."""
    if is_level(study):
        raise InputError(
            "estimate.level: a study cannot set this, since an estimate chooses its own levels. "
            "Give only estimate.tolerance. If this came from a level of a store, take the study "
            "of the whole store instead."
        )
    if (
        "estimate" in study
        and (cases := len(as_table(study.get("cases", {}), "cases"))) > MOST_CASES
    ):
        raise InputError(
            f"cases: there are {cases:,}, and an estimate takes up to {MOST_CASES}, since each "
            "has its own levels. Use [sweep], or split the study."
        )


def level_settings(study: Mapping[str, Any], equation: Equation) -> dict[str, Any]:
    """Return the `[simulation]` of a level. For the estimate as a whole, it is that of level 1."""
    targets = len(as_table(study.get("payoffs", {}), "payoffs")) * len(equation.points)
    if not targets:
        raise InputError(
            "payoffs: a tolerance is for the value of a payoff, and this study has none. Add one, "
            f'as in [payoffs] mean = "{equation.names[0]}".'
        )
    if targets > MOST_TARGETS:
        raise InputError(
            f"sweep: that is {targets:,} values to estimate, and the limit is {MOST_TARGETS:,}. "
            "Use fewer points or payoffs."
        )
    for column in equation.of_trials:
        raise InputError(
            f"model.parameters.{list(equation.swept)[column]} has a value for each trial, but a "
            "run to a tolerance chooses its own trials. Give its distribution in [model.random], "
            "or give `trials` in place of the tolerance."
        )
    for name in equation.swept:
        if _SUMMARY_NAME.fullmatch(name):
            raise InputError(
                f"sweep.{name}: a swept parameter becomes a dimension of the summary, and an "
                "estimate has its own use for this name. Rename the parameter."
            )
    for by in equation.variations.moved_in_noise if equation.variations else ():
        raise InputError(
            f"payoffs: {by} moves a delay of the noise, so the variance of diff(f, {by}) grows as "
            f"the step shrinks, and no tolerance can be met. Write diff(f, {by}, width)."
        )
    step = equation.end_time / 2 ** study["estimate"].get("level", 1)
    scheme = _scheme(_named_schemes(study), equation)
    return {"schemes": [str(scheme)], "steps": [step, 2 * step], "refined_step": step}


def level_seed(seed: int, level: int) -> int:
    """Return the level's own seed, so that the levels' errors are independent."""
    digest = hashlib.sha256(f"seed {seed}, level {level}".encode()).digest()
    return int.from_bytes(digest, "little") & MAX_SEED


def level_table(
    case: Mapping[str, Any], scheme: Scheme, level: int, trials: int, refinement: Refinement
) -> dict[str, Any]:
    estimate: dict[str, Any] = {"level": level}
    if refinement.times:
        estimate["refinement"] = {"level": refinement.level, "times": list(refinement.times)}
    own = {"seed": level_seed(case["seed"], level), "trials": trials}
    return {**case, **own, "simulation": {"schemes": [str(scheme)]}, "estimate": estimate}


def with_refinement(settings: Settings, study: Mapping[str, Any], equation: Equation) -> Settings:
    """Return the settings with the further mesh points that a level's two steps have."""
    if not (table := study.get("estimate", {}).get("refinement")):
        return settings
    refinement, level = Refinement(table["level"], table["times"]), study["estimate"]["level"]
    times = {2**back: refinement.times_at(level - back, equation.end_time) for back in (0, 1)}
    return replace(settings, extra_times=times)


def set_aside(study: Mapping[str, Any], schemes: set[Scheme]) -> str | None:
    """Return a note on what the study gives that an estimate with these schemes does not use."""
    keys = ["trials"] * ("trials" in study)
    keys += [f"simulation.{key}" for key in _simulation(study) if key != "schemes"]
    keys += [f"the scheme {x}" for x in _named_schemes(study) if x not in schemes]
    if not keys:
        return None
    used = " and ".join(sorted(map(str, schemes)))
    return f"The estimate uses {used}, with its own steps and trials. Set aside: {', '.join(keys)}."


def _simulation(study: Mapping[str, Any]) -> dict[str, Any]:
    return as_table(study.get("simulation", {}), "simulation", SIMULATION_KEYS)


def _named_schemes(study: Mapping[str, Any]) -> list[Scheme]:
    names = as_list(_simulation(study).get("schemes", []), "simulation.schemes")
    return [read_scheme(name, "simulation.schemes") for name in names]


def _scheme(named: list[Scheme], equation: Equation) -> Scheme:
    if not named:
        return default_scheme(equation)
    fixed = [x for x in named if not (x.is_augmented and (equation.delays or equation.look_backs))]
    if not fixed:
        bridge, linear = (read_scheme(f"{named[0]}-{lookup}") for lookup in ("bridge", "li"))
        raise InputError(
            f"simulation.schemes = {shown(list(map(str, named)))}: an estimate needs a fixed "
            f"step, and not the augmented mesh. Name {bridge} or {linear}, or name none."
        )
    chosen = next((x for x in fixed if not x.tamed), None)
    if chosen is None:
        raise InputError(
            f"simulation.schemes = {shown(list(map(str, named)))}: an estimate cannot use taming, "
            "whose levels can agree and all be far off. It skips unstable steps by itself, so "
            f"name {str(fixed[0]).removesuffix('-tamed')}, or name none."
        )
    # A step must be the same on both levels that take it, so it cannot see a finer mesh.
    return replace(chosen, simple=chosen.stepper.has_integrals)
