"""From a caller's arguments to one case, time, step or name of a store."""

import numpy as np
import xarray as xr

from pipeline.results.opening import case_summaries, case_trees
from pipeline.results.sweeps import swept
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import Scope

_SAME_NUMBER = 1e-5  # relative: the six digits that tables print are enough


def one_case(tree: xr.DataTree) -> xr.DataTree:
    if not isinstance(tree, xr.DataTree) or "study" not in tree.attrs:
        raise InputError(
            f"tree = a {type(tree).__name__} that is neither a store nor a case. "
            "Pass pipeline.open(STORE), or one of its cases, as in tree['NAME']."
        )
    if "levels" in tree.attrs and tree.attrs["format_version"] > 1:
        raise InputError(
            "tree: this store is an estimate to a tolerance. `sdde report` draws its figures."
        )
    cases = case_trees(tree)
    if len(cases) != 1:
        raise InputError(
            f"tree: this store has the cases {shown(list(cases))}. Pass one, as in tree['NAME']."
        )
    return next(iter(cases.values()))


def at_one_point(data: xr.Dataset) -> xr.Dataset:
    if names := swept(data):
        first = ", ".join(f"{name}=0" for name in names)
        raise InputError(
            f"tree: this store sweeps {shown(names)}, and this plot shows one point. "
            f"Choose it by value with tree.sel, or by position, as in tree.isel({first})."
        )
    return data


def summary_with(tree: xr.DataTree, variable: str, over_sweep: bool = False) -> xr.Dataset:
    summary = dict(case_summaries(one_case(tree))).get("")
    if summary is None:
        raise InputError("tree: this store has no summary yet. Run its study again to finish it.")
    if variable not in summary:
        key = "simulation.reference" if variable == "rmse" else "[payoffs]"
        raise InputError(f"tree: this store has no {variable}. Run a study that has {key}.")
    return summary if over_sweep else at_one_point(summary)


def index_of_name(names: xr.DataArray, name: str | None) -> int:
    """Return the index of a name, or by default the first."""
    known = [str(x) for x in names.values]
    if name is not None and name not in known:
        raise InputError(
            f"{names.name} = {shown(name)}: not in this store. {suggestion(name, known)}"
        )
    return 0 if name is None else known.index(name)


def index_of_number(numbers: xr.DataArray, number: float | str | None) -> int:
    """Return the index of a number, or by default the last time or the finest step."""
    known, key = numbers.values, str(numbers.name)
    if number is None:
        return int(known.argmin() if key == "step" else known.argmax())
    wanted = Scope().constant(number, key)
    nearest = int(np.abs(known - wanted).argmin())
    if abs(known[nearest] - wanted) > _SAME_NUMBER * abs(wanted):
        raise InputError(
            f"{key} = {shown(number)}: not in this store. The nearest is {known[nearest]:.10g}."
        )
    return nearest
