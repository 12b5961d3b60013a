"""Checks what a study asks of `[sweep]`, beyond what the model's reader does."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from sddecore.errors import InputError, shown
from sddecore.frontend import Equation, digest, spelt_out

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
