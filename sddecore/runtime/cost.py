"""A rough cost of a trial. It depends on the study alone, never on the machine."""

import functools

import numpy as np

from sddecore.expressions.delays import is_shared
from sddecore.expressions.graph import Expr, is_short, leaves, walk
from sddecore.expressions.leaves import TIME, Input
from sddecore.kernels.events import MAX_FIRINGS
from sddecore.kernels.lags import lags_of, recomputes_diffusion
from sddecore.models.equation import Equation
from sddecore.models.parts import Event
from sddecore.runtime.program import Program
from sddecore.schemes.formula import Formula

# Nanoseconds for each trial, as seen on one AVX-512 core.
_NORMAL, _TRAPEZOID, _OPERATION = 3.0, 0.4, 0.04
_FIRING, _FIRING_OF_EACH_EVENT, _RATE_SAMPLES = 5.0, 5.0, 16
_OPERATIONS_IN_FUNCTION, _OPERATIONS_IN_LOOK_UP, _OPERATIONS_IN_LOOP = 25, 8, 25
_OPERATIONS_IN_SEARCH, _OPERATIONS_IN_EVENT, _NEWTON_EVALUATIONS = 100, 60, 6


def _size(roots: list[Expr]) -> int:
    return sum(1 if is_short(x) else _OPERATIONS_IN_FUNCTION for x in walk(roots))


@functools.lru_cache(maxsize=64)
def _operations(formula: Formula) -> int:
    equation, count = formula.equation, _size([*formula.vector, *formula.reused])
    searches = len(leaves(formula.vector, Input)) + sum(
        not is_shared(x.time) for x in equation.look_backs
    )
    if recomputes_diffusion(formula) and formula.past_diffusions:
        count *= 2
    look_ups = sum(len(components) for _, components in lags_of(formula).reads)
    count += _OPERATIONS_IN_LOOK_UP * look_ups + _OPERATIONS_IN_SEARCH * searches
    edges = sum(
        len(x.source) * (_OPERATIONS_IN_LOOK_UP + _size([x.term])) for x in equation.couplings
    )
    drift = formula.scheme.drift
    events = [x for event in equation.events for x in event.expressions]
    evaluations = _NEWTON_EVALUATIONS if drift.solves else 1 + drift.corrects
    count += _size(equation.a.column(equation.dimension)) * drift.solves
    of_events = _size(events) + _OPERATIONS_IN_EVENT * len(equation.events)
    return (
        evaluations * (count * equation.nodes + edges)
        + of_events * equation.nodes
        + _OPERATIONS_IN_LOOP
    )


def expected_firings(equation: Equation) -> float:
    """Return about how often a trial's events fire at a rate, or after one that does."""

    def of(event: Event) -> float:
        if event.sequel:
            return of(equation.events[event.sequel.leader])
        if not event.rate:
            return 0.0
        times = equation.end_time * (np.arange(_RATE_SAMPLES) + 0.382) / _RATE_SAMPLES
        times = times if TIME in walk([event.rate]) else times[:1]
        rates = np.mean([equation.typical({TIME: t})(event.rate) for t in times], axis=0)
        return float(rates[np.isfinite(rates)].max(initial=0.0)) * equation.end_time

    return equation.nodes * sum(map(of, equation.events))


def trial_seconds(program: Program) -> float:
    meshes = program.meshes
    equation, integrals = meshes.equation, sum(map(len, program.sums.families.values()))
    nanoseconds = _NORMAL * meshes.path_points * equation.noise_columns
    nanoseconds += _TRAPEZOID * len(meshes.refined) * integrals * equation.nodes
    firings = expected_firings(equation)
    for stage in (x for member in program.family for x in member.stages):
        most = MAX_FIRINGS * len(stage.run.mesh) * equation.nodes  # or the trial is given up
        nanoseconds += min(firings, most) * (_FIRING + _FIRING_OF_EACH_EVENT * len(equation.events))
        operations = _operations(stage.run.formula)
        operations += stage.exponential.operations if stage.exponential else 0
        nanoseconds += _OPERATION * operations * len(stage.run.mesh)
        nanoseconds += _OPERATION * sum(x.operations * len(x.times) for x in program.records)
    return nanoseconds * 1e-9
