"""Reasons why a run's results may fall short of its schemes' orders."""

import numpy as np

from sddecore.expressions.graph import Expr, evaluate, leaves
from sddecore.expressions.leaves import Measured, Parameter, Random, State, StateAt, Time
from sddecore.expressions.smoothness import rough_operations
from sddecore.meshes.grids import Grid
from sddecore.meshes.observing import special_times
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.lags import holds_only
from sddecore.wording import step_text


def cautions(equation: Equation, settings: Settings) -> list[str]:
    found = []
    milstein = [x for x in settings.all_schemes if x.stepper.has_integrals]
    if milstein and (rough := rough_operations(equation.diffusion_entries)):
        found.append(
            f"The noise may not be differentiable ({', '.join(rough)}). Where it has no "
            f"derivative one is defined, and the order of {milstein[0]} is not assured."
        )
    bridge = [scheme for scheme in milstein if scheme.lookup.reads_noise]
    if bridge and (times := _jumps_inside_steps(equation, settings)):
        found.append(
            f"The initial state differs from the history, so the noise jumps inside a step, and "
            f"{bridge[0]} may fall to order 1/2. To keep order 1, add the delays to observe: "
            f"{', '.join(map(repr, times))}."
        )
    if milstein and any(
        not holds_only(x.time, Time, Parameter) for x in leaves(equation.diffusion_entries, StateAt)
    ):
        found.append(
            "A delay in the noise differs from trial to trial, so its Milstein terms are left out, "
            f"and no order is claimed for {milstein[0]}."
        )
    if settings.wanted_step:
        found.append(
            f"The default refined_step is capped at {step_text(settings.refined_step)}, to bound "
            f"the cost. Order 1 down to the step {step_text(min(settings.steps))} needs "
            f"refined_step = {step_text(settings.wanted_step, exact=True)}."
        )
    if max(settings.steps) > equation.end_time:
        found.append(
            f"The step {step_text(max(settings.steps))} is longer than end_time. "
            "Steps are lengths of time, not counts."
        )
    return found


def _jumps_inside_steps(equation: Equation, settings: Settings) -> list[float]:
    """The times off the fixed grids at which the noise first reads a jump at time 0."""
    history = equation.history

    def leaf(expr: Expr) -> float:
        if isinstance(expr, Measured):
            return history.tabulate([expr], np.zeros(1))[0, 0]
        # Any value of a random variable will do that is not special.
        if isinstance(expr, Parameter):
            return equation.points[-1, expr.index]
        return 1 / (2.3 + list(equation.random).index(expr.name)) if isinstance(expr, Random) else 0

    times = {
        delay
        for i, delay in (x.fields for x in leaves(equation.diffusion_entries, State))
        if 0 < delay < equation.end_time
        and not np.isclose(
            evaluate(equation.initial[i], leaf), evaluate(history.expressions[i], leaf), 1e-9, 0
        )
    }
    if not times:
        return []
    special = special_times(equation, settings.observe)
    grids = [Grid(equation.end_time, step, 1, special) for step in settings.steps]
    return sorted(x for x in times if any(not len(grid.span(x, x)[1]) for grid in grids))
