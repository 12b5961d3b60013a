"""Whether a longer run begins with the trials of a shorter one."""

import math

import numpy as np

from sddecore.expressions.graph import Expr
from sddecore.meshes.discretisation import Discretisation
from sddecore.meshes.grids import Grid
from sddecore.schemes.lags import is_shared
from sddecore.wording import step_text

_OFF_GRID = (
    "the Wiener path is needed between the multiples of refined_step ({why}), and those random "
    "numbers depend on end_time"
)


def why_not_continued(shorter: Discretisation, longer: Discretisation) -> str | None:
    """Return why the longer run of a study does not begin with the shorter's trials, or None."""
    end_time, step = shorter.equation.end_time, shorter.settings.refined_step
    tolerance = longer.windows.tolerance
    if shorter.is_augmented:
        return "an augmented mesh depends on end_time"
    if step != longer.settings.refined_step:
        return f"the default refined_step depends on end_time; give it as {step_text(step, True)}"
    for run, other in zip(
        shorter.runs + shorter.references, longer.runs + longer.references, strict=True
    ):
        if (run.substeps, run.formula.scheme) != (other.substeps, other.formula.scheme):
            return f"the longer run would take the steps of {run.formula.scheme} in another way"
        assert isinstance(run.mesh, Grid) and isinstance(other.mesh, Grid)
        if not run.mesh.ends_on_a_multiple:
            length = step_text(run.mesh.longest_step)
            return f"its end_time is not a whole number of steps of {length}"
        extras = other.mesh.extras[other.mesh.extras <= end_time]
        if len(extras) != len(run.mesh.extras) or (abs(extras - run.mesh.extras) > tolerance).any():
            return "the two runs observe other times between their steps"
    for time in (x.time for x in shorter.equation.look_backs if is_shared(x.time)):
        kept_from = max(end_time - shorter.reach.of(time) - step, 0.0)
        if kept_from and (earliest := longer.reach.earliest(time, end_time)) < kept_from:
            return f"the longer run looks back to t = {earliest:g}, and the carry is not that long"
    if not shorter.equation.noises:
        return None
    lags = [lag for run in longer.runs + longer.references for lag in run.formula.shifts]
    delays = [lag for lag in lags if not isinstance(lag, Expr)]
    if len(delays) < len(lags) or any(abs(math.remainder(x, step)) > tolerance for x in delays):
        return _OFF_GRID.format(why="for a delay that is not such a multiple")
    assert isinstance(longer.refined, Grid)
    extras = longer.refined.extras
    if np.any(extras <= end_time + max(delays, default=0.0)):
        return _OFF_GRID.format(why=f"for the time {extras[0]:g}")
    return None
