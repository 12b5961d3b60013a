"""`solve`: one scheme at one step, in this process."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import AccuracyWarning, InputError, shown
from sddecore.kernels.normals import MAX_SEED, MAX_TRIALS
from sddecore.meshes.cautions import cautions
from sddecore.meshes.discretisation import Discretisation
from sddecore.meshes.settings import read_settings
from sddecore.models.model import Model, contents
from sddecore.reading.checks import as_whole_number
from sddecore.runtime.program import Program
from sddecore.runtime.simulator import Simulator
from sddecore.schemes.advice import divergence_advice, taming_advice
from sddecore.schemes.names import read_scheme
from sddecore.wording import counted

_DEFAULT_TRIALS = 100


@dataclass(frozen=True, eq=False)
class Paths:
    """What `solve` returns."""

    time: Floats  # (time,)
    state: Floats  # (trial, time, component)
    diverged: Array  # (trial,): true where the state did not stay finite
    random: dict[str, Floats]  # (trial,) for each variable of [model.random]
    tamed_steps: Array | None = None  # (trial,): how many steps taming changed


def solve(
    model: Model,
    scheme: str = "milstein",
    step: float | str = 2**-6,
    refined_step: float | str | None = None,
    trials: int | None = None,
    seed: int = 0,
    observe: Iterable[float | str] | float | str | None = None,
    wiener: Callable[[Floats], Any] | None = None,
) -> Paths:
    """Simulate trials 0, 1, ... of a model: 100 of them, unless `trials` or `wiener` says.

    The result has the scheme's whole mesh, or only the times in `observe`, in increasing order.
    Calls with one `seed` and one `refined_step` see the same Wiener paths on that step's grid.
    `wiener` gives your own paths: a function from times (n,) to W of shape (trial, n, noise).
    """
    if not isinstance(model, Model):
        raise InputError(f"model = {shown(model)}: expected a Model. Use Model.from_dict(table).")
    inside = contents(model)
    table = {
        "schemes": [str(read_scheme(scheme, "scheme"))],
        "steps": [inside.scope.positive(step, "step")],
        "refined_step": refined_step,
        "observe": observe,
    }
    settings = read_settings(table, inside, prefix="")
    seed = as_whole_number(seed, "seed", 0, MAX_SEED)
    if trials is not None:
        trials = as_whole_number(trials, "trials", 1, MAX_TRIALS)
    meshes = Discretisation(inside.equation, settings)
    for caution in cautions(inside.equation, settings):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    paths = None if wiener is None else _callers_paths(wiener, meshes.path, trials, model.noises)
    trials = (trials or _DEFAULT_TRIALS) if paths is None else len(paths)

    times = meshes.runs[0].mesh.times if observe is None else settings.observe
    outcome = Simulator(Program(meshes, meshes.runs, times)).run(seed, 0, trials, wiener=paths)
    diverged = outcome.diverged[:, 0]
    if diverged.any():
        message = f"{diverged.sum()} of {trials} trials did not stay finite; see Paths.diverged."
        advice = divergence_advice(settings.schemes[0])
        warnings.warn(f"{message} {advice}", AccuracyWarning, stacklevel=2)
    tamed = outcome.tamed_steps[:, 0]
    if tamed.any():
        message = (
            f"Taming changed {counted(int(tamed.sum()), 'step')} in {np.count_nonzero(tamed)} of "
            f"{trials} trials; see Paths.tamed_steps. {taming_advice(settings.schemes[0])}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    random = dict(zip(inside.equation.random, outcome.random.T, strict=True))
    return Paths(times, outcome.state[:, 0], diverged, random, tamed)


def _callers_paths(
    wiener: Callable[[Floats], Any], times: Floats, trials: int | None, noises: int
) -> Floats:
    expected = f"({trials or 'trials'}, {len(times)}, {noises}) for (trial, time, noise)"
    if not callable(wiener):
        raise InputError(f"wiener = {shown(wiener)}: give a function from times to W, {expected}.")
    paths = np.asarray(wiener(times.copy()), dtype=float)
    if paths.shape[1:] != (len(times), noises) or len(paths) != (trials or max(len(paths), 1)):
        raise InputError(f"wiener returned the shape {paths.shape}. Return {expected}.")
    if not np.isfinite(paths).all():
        raise InputError("wiener returned values that are not finite. Return finite ones.")
    return np.asarray(paths - paths[:, :1])
