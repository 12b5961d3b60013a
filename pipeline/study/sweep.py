"""What a study asks of `[sweep]`, beyond what the model's reader does."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sddecore.errors import InputError, shown
from sddecore.frontend import Equation, spelt_out

MAX_POINTS_OF_ALL_CASES = 1_000_000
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
    """`cases` gives the parameters that each case overrides."""
    if equation.along:
        raise InputError("model.parameters: only `solve` takes a value for each trial so far.")
    folders: dict[str, str] = {}
    for name in equation.swept:
        if name.casefold() in STORE_NAMES or name.startswith("__") or len(name.encode()) > 200:
            raise InputError(
                f"sweep.{name}: a swept parameter becomes a dimension of the store, which has its "
                "own use for this name. Rename the parameter."
            )
        if (other := folders.setdefault(name.casefold(), name)) != name:
            raise clash("sweep", other, name)
        for case, overridden in cases.items():
            if spelt_out(name) in map(spelt_out, overridden):
                raise InputError(
                    f"cases.{case}.{name}: {name} is swept, so a case cannot set it. "
                    "Remove it from the case, or from [sweep]."
                )
    if len(equation.points) * len(cases) > MAX_POINTS_OF_ALL_CASES:
        raise InputError(
            f"sweep: {len(equation.points):,} points in each of {len(cases):,} cases pass the "
            f"limit of {MAX_POINTS_OF_ALL_CASES:,} in all. Split the study."
        )


def check_all_used(swept: Iterable[str], used: Collection[str]) -> None:
    for name in swept:
        if name not in used:
            raise InputError(
                f"sweep.{name}: neither the model nor a payoff depends on {name}, so all its "
                "values would give the same result. Use it, or remove it from [sweep]."
            )


def canonical_sweep(equation: Equation) -> dict[str, Any]:
    values = {spelt_out(name): values.tolist() for name, values in equation.swept.items()}
    return {"sweep": values, "order of the sweep": list(values)} if values else {}


def clash(key: str, first: str, second: str) -> InputError:
    return InputError(
        f"{key}: {shown(first)} and {shown(second)} differ only in letter case. Each names a "
        "folder of the store, and some file systems would take them for one. Rename one."
    )
