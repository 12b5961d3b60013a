"""Which faults of the engine that made stores of formats 1 and 2 can have touched a study.

That engine gives any other study the same trials as this one. The tests here look at the model
alone, so they may name a fault that no trial happened to meet, but must not miss one.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sddecore.expressions.delays import swept_delay
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ZERO, Expr, Fold, walk
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import Coupled, Input, State, StateAt, Time
from sddecore.kernels.crossings import PARALLEL
from sddecore.meshes import mesh
from sddecore.meshes.observing import special_times
from sddecore.meshes.settings import Settings
from sddecore.models import conditions
from sddecore.models.conditions import SIDES, Shape, comparisons_in, exposure, margin_of
from sddecore.models.equation import Equation

_FAR_APART = 8  # deviations of a step's noise, which no step of any study covers


def corrected_faults(equation: Equation, settings: Settings) -> list[str]:
    """Return a clause for each fault, which says what that engine did."""
    with np.errstate(all="ignore"):
        found = [*_of_single_events(equation, settings), *_of_pairs(equation, settings)]
        if any(x.drift.solves for x in settings.all_schemes):
            found += _of_implicit_steps(equation)
    return list(dict.fromkeys(found))


def _of_implicit_steps(equation: Equation) -> Iterator[str]:
    if _drift_ends_at_a_wall(equation):
        yield "an implicit step looked for its solution beyond a wall"
    # Only Stratonovich's correction puts such an inverse into the drift. Its wrong slope also
    # widened the allowance for rounding, until a large state passed for its own solution.
    inverses = (x for x in walk(equation.a.entries.values()) if x.op == "inverse_or_zero")
    if any(Fold(kinds_in)(x) & {"state", "coupling"} for x in inverses):
        yield "an implicit step took a wrong slope of Stratonovich's correction to the drift"


def _of_single_events(equation: Equation, settings: Settings) -> Iterator[str]:
    without_noise = replace(equation, A=(), g=())  # whose conditions are split as they were then
    for event in equation.events:
        if not (condition := event.condition):
            continue
        parts, name = comparisons_in(without_noise, condition), event.name
        if condition in conditions.seen_by_other_nodes(equation):
            yield f"the event {name} did not see the noise that its node shares with others"
        if any(_was_linearised(equation, x) for x in parts):
            yield f"the event {name} took its curved condition for a straight one inside a step"
        if _may_be_out_of_reach(equation, condition):
            yield f"the event {name} could fire where the path could not meet its condition"
        if (event.changes or event.stops) and any(map(conditions.has_jumps, parts)):
            yield f"the event {name} could fire short of the place where its condition jumps"
        reads = conditions.rough_reads(equation, condition)
        if conditions.spiking_sources(equation, condition) or not all(
            _is_whole_steps(equation, settings, x) for x in reads
        ):
            yield f"the event {name} missed what a delayed state did inside a step"


def _was_linearised(equation: Equation, comparison: Expr) -> bool:
    shape = exposure(equation, comparison).shape
    reads_own = any(
        conditions.has_noise(equation, x) for x in walk([comparison]) if isinstance(x, State)
    )
    return shape is Shape.CURVED or (shape is Shape.UNKNOWN and reads_own)


def _may_be_out_of_reach(equation: Equation, condition: Expr) -> bool:
    parts = comparisons_in(equation, condition)
    noisy = [x for x in parts if exposure(equation, x).shape is Shape.LINEAR]
    for part in noisy:
        read = conditions.present_components(equation, [part])
        for i in read & equation.bounds.keys():
            walls = zip(equation.bounds[i], (-math.inf, math.inf), strict=True)
            ends = [equation.typical()(wall) if wall else none for wall, none in walls]
            is_met = np.fmax(*(equation.typical({State(i): x})(part) for x in ends)) > 0
            if not is_met.all() or _moves(equation, part, beside=i):
                return True
    if not conditions.needs_both(equation, condition):
        return False
    return conditions.has_poles(equation, condition) or any(
        _moves(equation, other) and not _is_a_band(equation, part, other)
        for part, other in itertools.product(noisy, parts)
        if other is not part
    )


def _moves(equation: Equation, expr: Expr, beside: int | None = None) -> bool:
    """Return whether it changes between jumps, other than through one component."""
    moving = conditions.moving_components(equation) - {beside}
    return any(
        isinstance(x, Time | Input | Coupled | StateAt)
        or (isinstance(x, State) and bool(x.delay or x.component in moving))
        for x in walk([expr])
    )


def _is_steady(expr: Expr) -> bool:
    return Fold(kinds_in)(expr) <= {"swept"}


def _is_a_band(equation: Equation, a: Expr, b: Expr) -> bool:
    width = margin_of(a) + margin_of(b)
    is_even = not gradient(width) and Fold(kinds_in)(width) <= {"swept", "state"}
    return is_even and bool((equation.typical()(width) < 0).all())


def _is_whole_steps(equation: Equation, settings: Settings, read: State | StateAt) -> bool:
    """Return whether a delay leads from each mesh point to another."""
    delay = ZERO + read.delay if isinstance(read, State) else swept_delay(read.time)
    if delay is None:
        return False
    lengths = [equation.typical()(delay), special_times(equation, settings.observe)[:-1]]
    if any(x.is_augmented for x in settings.all_schemes):
        lengths.append(np.array(equation.delays))
    times, slack = np.concatenate(lengths), mesh.resolution(equation.end_time)
    return all((abs(times - h * np.rint(times / h)) <= slack).all() for h in settings.steps)


def _of_pairs(equation: Equation, settings: Settings) -> Iterator[str]:
    watched = [
        (event, part, conditions.present_components(equation, [part]))
        for event in equation.events
        if event.condition
        for part in comparisons_in(equation, event.condition)
    ]
    for (a, first, reads), (b, second, also_reads) in itertools.permutations(watched, 2):
        names = " and ".join(sorted({a.name, b.name}))
        if _share_an_excursion(equation, first, second, max(settings.steps)):
            yield f"the conditions of {names} each drew their own path inside a step"
        elif a is not b and first.op in SIDES and second.op in SIDES:
            for i in (i for i in reads & also_reads if _moves(equation, State(i))):
                if _may_overtake(equation, i, first, second, i in a.changes, a.stops):
                    yield f"the events {names} could fire in the wrong order inside a step"


def _share_an_excursion(equation: Equation, a: Expr, b: Expr, step: float) -> bool:
    shocks = [exposure(equation, x).shocks for x in (a, b)]
    if shocks[0].keys().isdisjoint(shocks[1]):
        return False
    value = equation.typical()
    u, v = (np.array([value(x.get(j, ZERO)) for j in {*shocks[0], *shocks[1]}]) for x in shocks)
    sizes = [np.linalg.norm(x, axis=0) for x in (u, v)]
    is_constant = all(_is_steady(x) for own in shocks for x in own.values())
    cosine = (u * v).sum(axis=0) / sizes[0] / sizes[1]
    if _same_slopes(a, b, -1):
        return False
    if not is_constant:  # the two directions may turn as the state moves
        return len(u) > 1 or not (cosine < 0).all()
    gap = abs(value(margin_of(a)) / sizes[0] - value(margin_of(b)) / sizes[1])
    is_far = (gap > _FAR_APART * math.sqrt(step)) & _same_slopes(a, b, 1)
    return bool(((cosine > PARALLEL) & ~is_far).any())


def _same_slopes(a: Expr, b: Expr, sign: int) -> bool:
    """Return whether the two boundaries stay parallel and equally far apart."""
    difference = margin_of(a) - sign * margin_of(b)
    return not gradient(difference) and Fold(kinds_in)(difference) <= {"swept", "state"}


def _may_overtake(equation: Equation, i: int, a: Expr, b: Expr, resets: bool, stops: bool) -> bool:
    """Return whether the second boundary is beyond that of a reset, or may be that of a stop."""
    slopes = [gradient(margin_of(x)).get(State(i), ZERO) for x in (a, b)]
    if not all(map(_is_steady, slopes)):
        return resets or stops
    value = equation.typical()
    u, v = map(value, slopes)
    is_beyond = value(margin_of(b)) / abs(v) > value(margin_of(a)) / abs(u)
    varies = _moves(equation, a, beside=i) or _moves(equation, b, beside=i)
    return resets and bool(((u * v > 0) & (is_beyond | varies)).any())


def _drift_ends_at_a_wall(equation: Equation) -> bool:
    for i, walls in equation.bounds.items():
        for outward, wall in ((x, y) for x, y in zip((-1, 1), walls, strict=True) if y):
            place, start = map(equation.typical(), (wall, State(i)))
            for beyond in (place, place + outward * (abs(start - place) + abs(place) + 1e-100)):
                value = equation.typical({State(i): beyond})
                if not all(np.isfinite(value(x)).all() for x in equation.a.entries.values()):
                    return True
    return False
