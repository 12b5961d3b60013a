"""`solve`: one scheme at one step, in this process."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.calls import Function, Request, Values, function_of
from sddecore.errors import AccuracyWarning, InputError, shown
from sddecore.kernels.normals import MAX_SEED, MAX_TRIALS
from sddecore.kernels.trial import FAILURES
from sddecore.meshes.cautions import cautions
from sddecore.meshes.grouping import equal_rows
from sddecore.models.equation import Equation
from sddecore.models.model import Model, contents
from sddecore.paths import Paths
from sddecore.reading.checks import as_whole_number, plain
from sddecore.records.advice import (
    divergence_advice,
    failure_advice,
    symptom_counts,
    symptom_warnings,
    taming_advice,
)
from sddecore.records.derivatives import explosion_warnings
from sddecore.records.outputs import check_room
from sddecore.runtime.outcome import Outcome
from sddecore.runtime.simulator import joined
from sddecore.schemes.names import Scheme
from sddecore.wording import counted

_DEFAULT_TRIALS, _MOST_THREADS, _MOST_CAUTIONS = 100, 4096, 20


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
    parameters: Mapping[str, Any] | None = None,
    payoffs: Mapping[str, str] | None = None,
    outputs: Mapping[str, Mapping[str, Any]] | None = None,
    threads: int = 1,
) -> Paths:
    """Simulate a model with one scheme at one step, in this process.

    Calls with the same `seed` and `refined_step` see the same Wiener paths on that step's grid.
    Calls that differ only in the values of `parameters`, in `trials` or in `seed` share their code.

    Args:
        model: The equation.
        scheme: The name of a scheme, such as "em-li" or "milstein-bridge".
        step: The length of a step, as a number or as text such as "2^-6".
        refined_step: The step at which the Wiener path is drawn. By default it is as short as
            the scheme needs for its order.
        trials: How many trials to simulate. The default is 100, or as many as `wiener` or the
            arrays in `parameters` give.
        seed: Chooses the random numbers.
        observe: The times to return: a list, or a range such as `{"from": 10, "every": 0.5}`.
            By default they are all the points of the scheme's mesh or, with `payoffs` or
            `outputs`, `end_time` alone.
        wiener: Your own Wiener paths, as a function from n times to an array of the shape
            (trial, n, noise).
        parameters: Values by name, in place of the model's own. An array gives each trial its own.
        payoffs: Expressions by name, as in a study's `[payoffs]` table.
        outputs: Tables by name, as in a study's `[outputs]` table.
        threads: How many threads share the trials. No bit of the result depends on it.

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
    values = Values.read(parameters, inside)
    request = Request(
        scheme,
        plain(step, "step"),
        plain(refined_step, "refined_step"),
        plain(observe, "observe"),
        {} if payoffs is None else plain(payoffs, "payoffs"),
        {} if outputs is None else plain(outputs, "outputs"),
    )
    seed = as_whole_number(seed, "seed", 0, MAX_SEED)
    threads = as_whole_number(threads, "threads", 1, _MOST_THREADS)
    if trials is not None:
        trials = as_whole_number(trials, "trials", 1, MAX_TRIALS)
    function, equation = function_of(inside, values, request)
    trials = trials or values.rows
    equation.check_trials(trials or 0)
    check_room(function.outputs, trials or _DEFAULT_TRIALS)
    call = _Call(function, equation, seed, threads)
    times, outcome = call.run(trials, wiener)
    of_outputs = (x for one in function.outputs for x in one.doubts(outcome[one.name]))
    for doubt in (*_doubts(outcome, function.scheme, equation), *of_outputs):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return _paths(equation, times, function, outcome)


class _Call:
    def __init__(self, function: Function, equation: Equation, seed: int, threads: int) -> None:
        self._function, self._equation = function, equation
        self._seed, self._threads, self._warned = seed, threads, set[str]()

    def run(self, trials: int | None, wiener: Any) -> tuple[Floats, Outcome]:
        """Return the times and the outcome. Trials whose meshes differ take turns."""
        function, equation, given = self._function, self._equation, None
        self._warn(
            (f"{x} has no effect, since no expression uses it." for x in function.forgotten), 4
        )
        own = [x for x in function.mesh_columns if x in equation.of_trials]
        rows = np.column_stack([equation.of_trials[x][:trials] for x in own]) if own else None
        groups = [] if rows is None else equal_rows(rows)
        if len(groups) > 1:
            self._refuse_one_mesh(list(equation.swept)[own[0]], wiener)
            parts = [*map(self._simulate, groups, map(len, groups))]
            return parts[0][0], joined([outcome for _, outcome in parts], groups)
        if wiener is not None:
            with function.simulator(equation, equation.points[0], trials or 1) as simulator:
                path = simulator.program.meshes.path
            given = _callers_paths(wiener, path, trials, equation.noise_columns)
        return self._simulate(
            None, (trials or _DEFAULT_TRIALS) if given is None else len(given), given
        )

    def _refuse_one_mesh(self, name: str, wiener: Any) -> None:
        why = f"under {self._function.scheme}, each value of {name} has a mesh of its own"
        if wiener is not None:
            raise InputError(f"wiener: {why}. Call solve once for each value.")
        if self._function.observes_mesh and self._function.meshes_differ:
            raise InputError(f'observe is missing: {why}. Give the times, or write "grid".')

    def _simulate(
        self, numbers: Array | None, trials: int, wiener: Floats | None = None
    ) -> tuple[Floats, Outcome]:
        equation = self._equation
        point = equation.points[0] if numbers is None else equation.pairs(numbers[:1])[1][0]
        with self._function.simulator(equation, point, trials) as simulator:
            program = simulator.program
            current = program.equation.with_values(equation.swept)
            self._warn(
                cautions(current if equation.swept else program.equation, program.meshes.settings),
                5,
            )
            try:
                pairs = equation.pairs(np.arange(trials) if numbers is None else numbers)
                outcome = simulator.run_pairs(
                    self._seed, *pairs, wiener=wiener, threads=self._threads
                )
            except MemoryError:
                times = len(program.times)
                size = 8 * trials * times * equation.nodes * equation.dimension
                raise MemoryError(
                    f"{counted(trials, 'trial')} at {counted(times, 'time')} need about "
                    f"{(size + program.memory_bytes) / 2**30:,.1f} GiB. Use fewer trials, name "
                    "fewer times in `observe`, or let pipeline.run write them to a store."
                ) from None
        return program.times.copy(), outcome

    def _warn(self, found: Iterable[str], depth: int) -> None:
        """Give the cautions of a call's meshes, but only a few of those that name their delays."""
        for caution in found:
            if caution not in self._warned and len(self._warned) < _MOST_CAUTIONS:
                self._warned.add(caution)
                warnings.warn(caution, AccuracyWarning, stacklevel=depth)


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
    yield from explosion_warnings(int(outcome.derivative_exploded.sum()), trials)
    if tamed.any():
        yield (
            f"Taming changed {counted(int(tamed.sum()), 'step')} in {np.count_nonzero(tamed)} of "
            f"{trials} trials; see Paths.tamed_steps. {taming_advice(scheme)}"
        )


def _paths(equation: Equation, times: Floats, function: Function, outcome: Outcome) -> Paths:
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
        payoffs=by_name(function.payoffs, outcome.payoff[..., 0]),
        outputs={x.label: x.labelled(outcome[x.name]) for x in function.outputs},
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
