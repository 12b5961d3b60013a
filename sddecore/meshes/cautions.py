"""Reasons why a run's results may fall short of its schemes' orders."""

from collections.abc import Iterator

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.delays import holds_only
from sddecore.expressions.derivative import rough_operations
from sddecore.expressions.graph import ZERO, Expr, apply, evaluate, leaves, substituted
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    Measured,
    Parameter,
    Random,
    State,
    StateAt,
    Time,
)
from sddecore.expressions.printer import to_text
from sddecore.meshes.derivative_cautions import derivative_cautions
from sddecore.meshes.grids import Grid
from sddecore.meshes.observing import special_times
from sddecore.meshes.settings import Settings
from sddecore.meshes.switches import interpolated_dates
from sddecore.models import conditions
from sddecore.models.equation import Equation
from sddecore.wording import step_text


def cautions(equation: Equation, settings: Settings) -> list[str]:
    found = derivative_cautions(equation, settings)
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
    for key, sampled in settings.sampled.items():
        span = float(np.sum(sampled[-1:] - sampled[:1]))
        if len(sampled) > 2 and span / (len(sampled) - 1) < 0.99 * max(settings.steps):
            found.append(
                f"{key} has more samples than there are steps of {step_text(max(settings.steps))}. "
                "Each sample ends a step, so the steps that are taken there are shorter than that."
            )
    if max(settings.steps) > equation.end_time:
        found.append(
            f"The step {step_text(max(settings.steps))} is longer than end_time. "
            "Steps are lengths of time, not counts."
        )
    found += _watched_at_mesh_points(equation)
    found += dict.fromkeys(interpolated_dates(equation))
    return found + wall_cautions(equation)


def wall_cautions(equation: Equation) -> list[str]:
    """Return the cautions that hold at any step, and so also under a tolerance."""
    return [*_walls_where_noise_vanishes(equation), *_just_beyond_a_wall(equation)]


def _watched_at_mesh_points(equation: Equation) -> Iterator[str]:
    noisy = conditions.noises_of_components(equation)
    # A crossing that resets its state leaves it on the boundary, where a later look finds it.
    recorded = {
        x
        for event in equation.events
        if event.condition
        for x in conditions.comparisons_in(equation, event.condition)
        if conditions.present_components(equation, [x]) <= event.changes.keys()
    }
    for event in equation.events:
        parts = [x for y in event.conditions for x in conditions.comparisons_in(equation, y)]
        sums = [x for x in leaves(parts, Coupled) if equation.couplings[x.index].delays().any()]
        delayed = {i for x in sums for i in conditions.sent_components(equation, x)}
        for part in parts:
            reads = conditions.delayed_reads(part)
            if substituted({x: State(x.component) for x in reads})(part) not in recorded:
                delayed |= {x.component for x in reads}
        why = mend = ""
        if any(conditions.exposure(equation, x).shape is conditions.Shape.UNKNOWN for x in parts):
            why = "cannot be followed inside a step"
            mend = (
                "A comparison that is linear in its states and couplings can be, away from walls."
            )
        elif not delayed.isdisjoint(noisy):
            why = "is that of a delayed state, which is known only at mesh points"
            mend = "An event on the present state, and a second with `after`, miss nothing."
        if why:
            yield (
                f"The noise in the condition of the event {event.name} {why}. Brief crossings are "
                f"missed, and that error falls only as the square root of the step. {mend}"
            )


def _just_beyond_a_wall(equation: Equation) -> Iterator[str]:
    never = {
        comparison: apply(op + "=", State(i), wall)
        for i, walls in equation.bounds.items()
        for op, other, wall in zip("<>", "><", walls, strict=True)
        if wall
        for comparison in (apply(op, State(i), wall), apply(other, wall, State(i)))
    }
    for event in equation.events:
        parts = [x for y in event.conditions for x in conditions.comparisons_in(equation, y)]
        for part in (x for x in parts if x in never):
            written, meant = (to_text(x, equation.vocabulary) for x in (part, never[part]))
            yield (
                f"In the event {event.name}, {written} can never hold, since a wall is there. To "
                f"notice when the path touches the wall, write {meant}."
            )


def _walls_where_noise_vanishes(equation: Equation) -> Iterator[str]:
    for i, walls in equation.bounds.items():
        name, variance = equation.names[i], sum((b[i, 0] * b[i, 0] for b in equation.b), ZERO)
        start = equation.typical()(State(i))
        for inward, wall in ((x, y) for x, y in zip((1, -1), walls, strict=True) if y):
            place = equation.typical()(wall)
            scale = np.maximum(abs(place), abs(start - place))
            offsets = (inward * x * np.where(scale > 0, scale, 1e-100) for x in (1e-6, 1e-10))
            far, near = (_near_wall(equation, i, place + x, variance) for x in offsets)
            with np.errstate(all="ignore"):
                power = np.log10(far / near) / 8  # of the distance, that the noise goes as
            if ((power > 0.05) & (power < 0.95)).any():
                text = to_text(wall, equation.vocabulary)
                gap = to_text(
                    State(i) - wall if inward > 0 else wall - State(i), equation.vocabulary
                )
                yield (
                    f"The noise of {name} vanishes on its wall at {text}, as a root does. Each "
                    "reflection there adds a bias that hardly falls with the step. Leave the bound "
                    f"out and guard the root instead, as in sqrt(max({gap}, 0))."
                )


def _near_wall(equation: Equation, i: int, place: Floats, variance: Expr) -> Floats:
    """Return a variance with one component at a place, and any others that start at 0 off it."""
    known: dict[Expr, Floats | float] = {TIME: 0.382 * equation.end_time, State(i): place}
    for other in (x for x in leaves([variance], State) if x not in known):
        start = equation.typical()(other)
        known[other] = np.where(start == 0, 0.382, start)
    return equation.typical(known)(variance)


def _jumps_inside_steps(equation: Equation, settings: Settings) -> list[float]:
    """Return the times off the fixed grids at which the noise first reads a jump at time 0."""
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
