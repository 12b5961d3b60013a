"""`solve`: one scheme at one step, in this process."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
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
from sddecore.records.derivatives import doubts_of_one_run
from sddecore.records.outputs import check_room
from sddecore.runtime.outcome import Outcome
from sddecore.runtime.program import Program
from sddecore.runtime.simulator import Simulator, joined, on_threads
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
    call = _Call(function, equation, seed, trials)
    if len(call.groups) > 1:
        times, outcome = call.in_turns(wiener, threads)
        _warn(call.cautions)
    else:
        with function.simulator(equation, equation.points[0], trials or _DEFAULT_TRIALS) as own:
            _warn(call.note_cautions(own.program))
            times, outcome = call.together(own, wiener, threads)
    _warn(_doubts(outcome, function.scheme, equation))
    _warn(x for one in function.outputs for x in one.cautions(equation))
    _warn(x for one in function.outputs for x in one.doubts(outcome[one.name]))
    return _paths(equation, times, function, outcome)


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


class _Call:
    """The trials of one call, in groups that share their meshes. Most calls have one group."""

    def __init__(
        self, function: Function, equation: Equation, seed: int, trials: int | None
    ) -> None:
        self._function, self._equation, self._seed, self._trials = function, equation, seed, trials
        self._columns = [x for x in function.mesh_columns if x in equation.of_trials]
        values = [equation.of_trials[x][:trials] for x in self._columns]
        self.groups = equal_rows(np.column_stack(values)) if values else []
        self.cautions = dict.fromkeys(function.cautions(equation))

    def note_cautions(self, program: Program) -> Iterable[str]:
        """Return the call's cautions with this program's. Each group may word its own."""
        if len(self.cautions) < _MOST_CAUTIONS:
            swept = self._equation.swept
            current = program.equation.with_values(swept) if swept else program.equation
            self.cautions |= dict.fromkeys(
                cautions(current.across_trials(), program.meshes.settings)
            )
        return self.cautions

    def together(self, simulator: Simulator, wiener: Any, threads: int) -> tuple[Floats, Outcome]:
        """Return the times, and the outcome of all the trials."""
        program, trials, given = simulator.program, self._trials or _DEFAULT_TRIALS, None
        if wiener is not None:
            columns = self._equation.noise_columns
            trials = len(
                given := _callers_paths(wiener, program.meshes.path, self._trials, columns)
            )
        try:
            pairs = self._equation.pairs(np.arange(trials))
            outcome = simulator.run_pairs(self._seed, *pairs, wiener=given, threads=threads)
        except MemoryError:
            times, equation = len(program.times), self._equation
            size = 8 * trials * times * equation.nodes * equation.dimension + program.memory_bytes
            raise MemoryError(
                f"{counted(trials, 'trial')} at {counted(times, 'time')} need about "
                f"{size / 2**30:,.1f} GiB. Use fewer trials, name fewer times in `observe`, or let "
                "pipeline.run write them to a store."
            ) from None
        return program.times.copy(), outcome

    def in_turns(self, wiener: Any, threads: int) -> tuple[Floats, Outcome]:
        """Return the same where each group has its own meshes. The threads share the groups."""
        function, equation = self._function, self._equation
        name = list(equation.swept)[self._columns[0]]
        why = f"under {function.scheme}, each value of {name} has a mesh of its own"
        if wiener is not None:
            raise InputError(f"wiener: {why}. Call solve once for each value.")
        if function.observes_mesh and function.meshes_differ:
            raise InputError(f'observe is missing: {why}. Give the times, or write "grid".')
        waiting, halted = iter(range(len(self.groups))), threading.Event()
        running: dict[int, Simulator] = {}
        parts: dict[int, Outcome] = {}
        times: dict[int, Floats] = {}

        def work(thread: int) -> None:
            for group in waiting:
                numbers, parameters = equation.pairs(self.groups[group])
                with function.simulator(equation, parameters[0], len(numbers)) as simulator:
                    running[thread], times[thread] = simulator, simulator.program.times
                    if halted.is_set():
                        raise CancelledError
                    self.note_cautions(simulator.program)
                    parts[group] = simulator.run_pairs(self._seed, numbers, parameters)
                    del running[thread]

        def halt() -> None:
            halted.set()
            for simulator in [*running.values()]:
                simulator.halt.set()

        on_threads(work, min(threads, len(self.groups)), halt)
        return times.popitem()[1].copy(), joined([parts[x] for x in sorted(parts)], self.groups)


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
    yield from doubts_of_one_run(outcome.tangents)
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
