"""Finds where a derivative or an exponent has an error that its standard error hides."""

from collections.abc import Iterator

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.delays import is_shared, swept_delay
from sddecore.expressions.derivative import rounding_size
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import TIME, State
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.meshes import mesh
from sddecore.meshes.grids import Grid
from sddecore.meshes.observing import special_times
from sddecore.meshes.settings import Settings
from sddecore.models.derivatives.linearising import PERTURBATION, TWO_SIDED_FROM
from sddecore.models.derivatives.variations import MovedDelay
from sddecore.models.equation import Equation
from sddecore.wording import step_text

# Between the delays at p - width and at p + width. With more, the error is below a percent.
_STEPS_ON_A_LINE, _STEPS_ON_A_STAIR = 25, 100
_FEW_EDGES = 20  # with more lengths than this, the errors of the edges cancel
_MOST_JUMPS, _TIMES = 64, 257
_NOTICED = 0.01  # a delay, as a share of the time over which an exponent is measured
_AT_REST = 1e-9  # of the size of the terms of the drift


def derivative_cautions(equation: Equation, settings: Settings) -> list[str]:
    model = equation.original.with_values(equation.swept)
    rows = model.variations.rows.items() if model.variations else ()
    found = list(_of_widths(model, settings))
    for by, moved in dict.fromkeys((x.by, moved) for x, row in rows for moved in row.moved):
        found += _of_a_delay(model, settings, by, moved)
    return list(dict.fromkeys([*found, *_of_an_exponent(model), *_of_an_early_start(model)]))


def _of_an_exponent(model: Equation) -> Iterator[str]:
    """The exponent of one finite path is uncertain, unless it rests or the model is linear."""
    rows = model.variations.rows.items() if model.variations else ()
    slopes = [x for tangent, row in rows if tangent.by == PERTURBATION for x in row.functions]
    if model.diffusion_entries or model.random or model.of_trials or not leaves(slopes, State):
        return
    value, drift = model.typical(), model.a.entries.values()
    moves = any((abs(value(x)) > _AT_REST * value(rounding_size(x))).any() for x in drift)
    if moves and not any(event.rate or event.random for event in model.events):
        yield (
            "Nothing in the model is random, so all trials have the same lyapunov, and a standard "
            "error of 0 says nothing of its error. Give the history a random variable."
        )


def _of_an_early_start(model: Equation) -> Iterator[str]:
    """A size covers the longest delay, and a state that reads the start holds it for another."""
    if not (model.variations and model.variations.exponents_from):
        return
    delays = [*model.delays, *(x.delays().max(initial=0.0) for x in model.couplings)]
    is_bounded = False
    for time in (x.time for x in model.look_backs):
        if delay := swept_delay(time):
            delays.append(model.largest(delay))
        elif is_shared(time):
            times = np.linspace(0, model.end_time, _TIMES)
            delays.append(np.max(times - evaluate_exactly([time], {TIME: times})[0]))
        else:
            is_bounded = True
    known = float(max([0.0, *delays]))
    longest = max(known, (model.max_delay or 0.0) * is_bounded)
    advice = ", or a max_delay that is no longer than it must be" * (longest > known)
    for start in model.variations.exponents_from:
        if start < 2 * longest and longest > _NOTICED * (model.end_time - start):
            yield (
                f"lyapunov({start:g}) may be far off, because the perturbation's size covers the "
                f"longest delay, {longest:g}, and still holds its start. Use a time of at least "
                f"{2 * longest:g} and a longer run{advice}."
            )


def _of_a_delay(model: Equation, settings: Settings, by: str, moved: MovedDelay) -> Iterator[str]:
    if moved.delay is None:
        return
    delays, longest = model.typical()(moved.delay), max(settings.steps)
    if moved.is_in_noise and delays.min() < TWO_SIDED_FROM * longest:
        yield (
            f"The derivative by {by} is biased at the step {step_text(longest)}, because the noise "
            f"has a delay of only {delays.min():g}. Use steps of at most half that delay."
        )
    elif delays.min() < longest * TWO_SIDED_FROM / 2 and any(
        x.drift.solves for x in settings.schemes
    ):
        yield (
            f"The derivative by {by} is biased at the step {step_text(longest)}, because -implicit "
            f"reads the delay {delays.min():g} as a whole step. Use steps no longer than it."
        )
    if not moved.jumping or any(x.is_augmented for x in settings.schemes):
        return
    events = (x for x in model.events if not x.changes.keys().isdisjoint(moved.jumping))
    jumps = np.concatenate([[0.0], *map(model.firing_times, events)])[:_MOST_JUMPS]
    special = special_times(model, settings.observe)
    for step in settings.steps:
        grid = Grid(model.end_time, step, 1, special)
        arrivals = np.add.outer(jumps, np.unique(delays)[:_MOST_JUMPS]).ravel()
        for time in arrivals[(arrivals > 2 * step) & (arrivals < model.end_time - 2 * step)]:
            if len(grid.extras) and abs(_counted(grid, time, step) - 1) > 1e-3:
                name = model.names[moved.jumping[0]]
                yield (
                    f"The derivative by {by} may be wrong by a share of the jump in {name}, which "
                    f"a delay reads near t = {time:g}, where a step of {step_text(step)} is cut "
                    "short. Put the observations and events there on multiples of the step."
                )
                return


def _counted(grid: Grid, time: float, step: float) -> float:
    """Return how often the steps count a jump that is read at this time. Even steps give 1."""
    times = grid.span(time - 2 * step, time + 2 * step)[1]
    gap = times[:-1] - time + mesh.slack(grid.end_time)
    return float(np.diff(times)[(gap >= -step) & (gap < step)].sum() / (2 * step))


def _of_widths(model: Equation, settings: Settings) -> Iterator[str]:
    """Warn of widths whose two sides fall differently in a step, and so in look-up error."""
    for (by, width), above in model.neighbours.items():
        yield from derivative_cautions(above, settings)
        if width < 0 or (by, -width) not in model.neighbours:
            continue
        ends = _delays(above), _delays(model.neighbours[by, -width])
        if len(ends[0]) != len(ends[1]):
            continue
        for scheme in settings.schemes:
            lookup = scheme.lookup
            if lookup.is_augmented or lookup.reads_noise or (lookup.interpolates and not model.g):
                continue
            enough = _STEPS_ON_A_LINE if lookup.interpolates else _STEPS_ON_A_STAIR
            for step in settings.steps:
                steps = abs(ends[0] - ends[1]) / step
                if ((abs(steps - np.rint(steps)) > steps / enough) & (steps < enough)).any():
                    yield (
                        f"The width {width:g} changes a delay by a fraction of the step "
                        f"{step_text(step)}, so under {scheme} the difference by {by} is biased. "
                        "Use a width that changes it by whole steps, or a -bridge scheme."
                    )


def _delays(equation: Equation) -> Floats:
    """Return the delays that are constant in time, at every point of a sweep."""
    swept: list[Expr | None] = [swept_delay(x.time) for x in equation.look_backs]
    parts = [np.array(equation.delays), *map(equation.typical(), filter(None, swept))]
    for coupling in equation.couplings:
        if len(np.unique(coupling.length)) <= _FEW_EDGES:
            parts.append(coupling.delays())
    return np.concatenate(parts)
