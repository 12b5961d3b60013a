"""A rough cost of a trial. It depends on the study alone, never on the machine."""

import functools

from sddecore.expressions.effort import is_short
from sddecore.expressions.graph import walk
from sddecore.kernels.lags import lags_of, recomputes_diffusion
from sddecore.runtime.program import Program
from sddecore.schemes.formula import Formula

# Nanoseconds for each trial, as seen on one AVX-512 core.
_NORMAL, _TRAPEZOID, _OPERATION = 3.0, 0.4, 0.04
_OPERATIONS_IN_FUNCTION, _OPERATIONS_IN_LOOK_UP, _OPERATIONS_IN_LOOP = 25, 8, 25


@functools.lru_cache(maxsize=64)
def _operations(formula: Formula) -> int:
    count = sum(
        1 if is_short(x) else _OPERATIONS_IN_FUNCTION
        for x in walk([*formula.vector, *formula.reused])
    )
    if recomputes_diffusion(formula) and formula.past_diffusions:
        count *= 2
    look_ups = sum(len(components) for _, components in lags_of(formula).reads)
    return count + _OPERATIONS_IN_LOOK_UP * look_ups + _OPERATIONS_IN_LOOP


def trial_seconds(program: Program) -> float:
    meshes = program.meshes
    nanoseconds = _NORMAL * len(meshes.path) * len(meshes.equation.noises)
    nanoseconds += _TRAPEZOID * len(meshes.refined) * sum(map(len, program.sums.families.values()))
    for stage in program.stages:
        operations = _operations(stage.run.formula)
        operations += stage.exponential.operations if stage.exponential else 0
        nanoseconds += _OPERATION * operations * len(stage.run.mesh.times)
    return nanoseconds * 1e-9
