"""`solve`: one scheme at one step, in this process."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import AccuracyWarning, InputError, shown
from sddecore.kernels.normals import MAX_SEED, MAX_TRIALS
from sddecore.kernels.trial import FAILURES
from sddecore.meshes.cautions import cautions
from sddecore.meshes.discretisation import Discretisation
from sddecore.meshes.settings import read_settings
from sddecore.models.equation import Equation
from sddecore.models.model import Model, contents
from sddecore.models.payoffs import read_payoffs
from sddecore.paths import Paths
from sddecore.reading.checks import as_whole_number, plain
from sddecore.runtime.advice import (
    divergence_advice,
    failure_advice,
    symptom_counts,
    symptom_warnings,
    taming_advice,
)
from sddecore.runtime.outcome import Outcome
from sddecore.runtime.program import Program, lanes_for
from sddecore.runtime.simulator import Simulator
from sddecore.schemes.names import Scheme, read_scheme
from sddecore.schemes.support import check_support
from sddecore.wording import counted

_DEFAULT_TRIALS = 100


def solve(
    model: Model,
    scheme: str = "milstein",
    step: float | str = 2**-6,
    refined_step: float | str | None = None,
    trials: int | None = None,
    seed: int = 0,
    observe: Iterable[float | str] | Mapping[str, float | str] | float | str | None = None,
    wiener: Callable[[Floats], Any] | None = None,
    *,
    payoffs: Mapping[str, str] | None = None,
) -> Paths:
    """Simulate a model with one scheme at one step, in this process.

    Calls with the same `seed` and `refined_step` see the same Wiener paths on that step's grid.

    Args:
        model: The equation.
        scheme: The name of a scheme, such as "em-li" or "milstein-bridge".
        step: The length of a step, as a number or as text such as "2^-6".
        refined_step: The step at which the Wiener path is drawn. By default it is as short as
            the scheme needs for its order.
        trials: How many trials to simulate. The default is 100, or as many as `wiener` gives.
        seed: Chooses the random numbers.
        observe: The times to return: a list, or a range such as `{"from": 10, "every": 0.5}`.
            By default they are all the points of the scheme's mesh, or `end_time` with `payoffs`.
        wiener: Your own Wiener paths, as a function from n times to an array of the shape
            (trial, n, noise).
        payoffs: Expressions by name, as in a study's `[payoffs]` table.

    Returns:
        The times and the states, and which trials diverged.

    Example:
        ```python
        model = Model.from_dict({"state": "x", "end_time": 4, "history": 1,
                                 "drift": {"f": "-x(t - 1)"}, "noise": {"g": 0.1}})
        paths = solve(model, "em-li", step=0.01, trials=1000, observe=[2, 4])
        paths.state.mean(axis=0)
        ```
    """
    if not isinstance(model, Model):
        raise InputError(f"model = {shown(model)}: expected a Model. Use Model.from_dict(table).")
    inside = contents(model)
    equation, chosen = inside.equation, read_scheme(scheme)
    check_support(equation, chosen, "scheme")
    table = {
        "schemes": [str(chosen)],
        "steps": [inside.scope.positive(step, "step")],
        "refined_step": refined_step,
        "observe": dict(observe) if isinstance(observe, Mapping) else observe,
    }
    settings = read_settings(table, inside, prefix="")
    seed = as_whole_number(seed, "seed", 0, MAX_SEED)
    if trials is not None:
        trials = as_whole_number(trials, "trials", 1, MAX_TRIALS)
    paid = read_payoffs({} if payoffs is None else plain(payoffs, "payoffs"), inside)
    meshes = Discretisation(equation, settings)
    forgotten = inside.forgotten(paid.values())
    unused = [f"{key} has no effect, since no expression uses it." for key in forgotten]
    for caution in (*unused, *cautions(meshes.equation, settings)):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    columns = equation.noise_columns
    given = None if wiener is None else _callers_paths(wiener, meshes.path, trials, columns)
    trials = (trials or _DEFAULT_TRIALS) if given is None else len(given)

    times = meshes.runs[0].mesh.times if observe is None and not paid else settings.observe
    program = Program(
        meshes, meshes.runs, times, list(paid.values()), lanes=lanes_for(equation, trials)
    )
    try:
        outcome = Simulator(program).run(seed, 0, trials, wiener=given)
    except MemoryError:
        needed = (
            8 * trials * len(times) * equation.nodes * equation.dimension + program.memory_bytes
        )
        raise MemoryError(
            f"{counted(trials, 'trial')} at {counted(len(times), 'time')} need about "
            f"{needed / 2**30:,.1f} GiB. Use fewer trials, name fewer times in `observe`, or let "
            "pipeline.run write them to a store."
        ) from None
    for doubt in _doubts(outcome, chosen, equation):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return _paths(equation, times, paid, outcome)


def _doubts(outcome: Outcome, scheme: Scheme, equation: Equation) -> Iterator[str]:
    trials, tamed = len(outcome.diverged), outcome.tamed_steps
    if overflowed := np.count_nonzero(outcome.diverged & (outcome.failure == 0)):
        yield (
            f"{overflowed} of {trials} trials did not stay finite; see Paths.diverged. "
            + divergence_advice(scheme, in_network=bool(equation.network))
        )
    for cause in np.unique(outcome.failure[outcome.failure > 0]):
        count = np.count_nonzero(outcome.failure == cause)
        yield (
            f"{count} of {trials} trials were given up, as {FAILURES[cause]}; see Paths.failure. "
            + failure_advice(cause)
        )
    if equation.events:
        yield from symptom_warnings(equation, symptom_counts(outcome.event_symptom), trials)
    if tamed.any():
        yield (
            f"Taming changed {counted(int(tamed.sum()), 'step')} in {np.count_nonzero(tamed)} of "
            f"{trials} trials; see Paths.tamed_steps. {taming_advice(scheme)}"
        )


def _paths(equation: Equation, times: Floats, payoffs: Iterable[str], outcome: Outcome) -> Paths:
    def by_name(names: Iterable[str], values: Array) -> dict[str, Array]:
        return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))

    events, network = [event.name for event in equation.events], equation.network
    return Paths(
        time=times,
        state=outcome.state[:, 0],
        diverged=outcome.diverged[:, 0],
        random=by_name(equation.random, outcome.random),
        tamed_steps=outcome.tamed_steps[:, 0],
        failure=np.array(["", *FAILURES[1:]], dtype=object)[outcome.failure[:, 0]],
        event_count=by_name(events, outcome.event_count[:, 0].astype(np.int64)),
        event_time=by_name(events, outcome.event_time[:, 0]),
        components=equation.names,
        nodes=(network.labels or range(network.nodes)) if network else None,
        payoffs=by_name(payoffs, outcome.payoff[..., 0]),
    )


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
