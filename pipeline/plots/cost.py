"""The measured seconds that belong to each scheme."""

import json

import xarray as xr

from pipeline.planning.timing import EXPONENTIAL, INTEGRALS
from pipeline.store.layout import MODEL
from pipeline.study.checking import check_study
from sddecore.arrays import Floats
from sddecore.engine import formula
from sddecore.frontend import with_arrays


def seconds_per_trial(case: xr.DataTree, summary: xr.Dataset, integrals: bool) -> Floats:
    """As (scheme, step): its own steps and exponentials and, if asked, the integrals it reads."""
    table = with_arrays(json.loads(case.attrs["study"]), lambda name: case[MODEL][name].to_numpy())
    study = check_study(table).cases[""]
    points = study.model.equation.points
    equation = study.model.equation.with_fixed_delays(points[len(points) // 2])
    schemes = {str(scheme): scheme for scheme in study.settings.schemes}
    parts = dict(zip(summary["part"].values, summary["part_seconds"].values, strict=True))
    seconds = summary["scheme_seconds"].values.copy()
    for row, name in zip(seconds, summary["scheme"].values, strict=True):
        row += parts.get(f"{EXPONENTIAL}{name}", 0.0)
        if integrals:
            needed = formula(equation, schemes[name]).integrals
            # One pass over the refined mesh serves all steps, and any one step needs all of it.
            row += sum(parts[INTEGRALS[x]].sum() for x in sorted({x.family for x in needed}))
    # The seconds are summed over the points of a sweep.
    return seconds / (summary.attrs["trials"] * len(points))
