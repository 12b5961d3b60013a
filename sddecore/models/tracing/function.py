"""Traces one of the caller's functions, prints it, and checks the trace against the function."""

import inspect
import math
import traceback
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.graph import Expr, Fold, Number, leaves, number, substituted
from sddecore.expressions.leaves import Random
from sddecore.expressions.operations import ON_ARRAYS
from sddecore.expressions.parser import MAX_LENGTH, Call, Name
from sddecore.expressions.printer import Printer
from sddecore.models.assembly import shaped
from sddecore.models.reader import MAX_TEXT, ReadModel
from sddecore.models.tracing.numpy_functions import run_function, run_ufunc
from sddecore.models.tracing.values import (
    HANDLERS,
    LIKE,
    Traced,
    Untraceable,
    traced_state,
    tree_of,
)

_POSITIONAL = {"history": ("t",), "initial": ()}
_LIBRARIES = {"numpy", "scipy", "sddecore"}
_UNSTEADY = (
    "It must give the same result for the same arguments. Draw fixed numbers once, outside it; "
    'for a draw in each trial, use random={"r": "normal(0, 1)"} and an argument r.'
)

HANDLERS.update(ufunc=run_ufunc, function=run_function)


_NUDGE = 1e-10  # far above any rounding, and far below any mistake


class SamplePoint:
    """One point in time, with a made-up smooth past."""

    def __init__(self, model: ReadModel, share_of_time: float, lowest_state: float) -> None:
        equation = model.equation
        self._inputs = {series.name: series for series in equation.inputs}
        self._generator = np.random.default_rng(0)
        longest = max(equation.delays, default=0.0)
        self._span = max(equation.end_time, longest)
        self.time = np.float64(share_of_time * equation.end_time)
        self.past_time = np.float64(-share_of_time * longest)
        states = self._generator.uniform(lowest_state, 1.0, equation.dimension)
        self._states = dict(zip(equation.names, states, strict=True))
        laws = equation.random | {x: law for e in equation.events for x, law in e.random.items()}
        draws = {name: law.of(number(self._generator.normal())) for name, law in laws.items()}
        with_draws = substituted({Random(name): draw for name, draw in draws.items()})
        named = {name: with_draws(x) for name, x in (draws | model.names.parameters).items()}
        self.named = {
            name: np.float64(x.value) for name, x in named.items() if isinstance(x, Number)
        }

    def _past(self, present: Any, time: Any) -> Any:
        # It depends on the entry's value alone, so it serves for any slice of the state.
        return present * (1 + np.sin((time - self.time) / self._span * (3 + 5 * present)) / 2)

    def state(self) -> Any:
        past = self._past

        class Entry(np.float64):
            def __call__(self, time: Any) -> Any:
                return past(np.float64(self), np.asarray(time))

        class State(np.ndarray[Any, Any]):
            def __call__(self, time: Any) -> Any:
                return past(np.asarray(self), np.asarray(time))

            def __getitem__(self, key: Any) -> Any:
                found = super().__getitem__(key)
                return Entry(found) if isinstance(found, float) else found

        return np.array(list(self._states.values())).view(State)

    def values(self, trees: Iterable[Expr], time: float) -> tuple[Floats, Floats]:
        """Return the value of each tree, and how far rounding in another order could move it."""
        known = self._states | self.named | {"t": np.float64(time)}

        def visit(expr: Expr, args: list[Floats]) -> Floats:
            if isinstance(expr, Number | Name):
                return np.full(3, expr.value if isinstance(expr, Number) else known[expr.name])
            if isinstance(expr, Call) and (series := self._inputs.get(expr.name)):
                result = np.interp(args[0], series.times, series.values[:, 0])
            elif isinstance(expr, Call):
                result = self._past(known[expr.name], args[0])
            else:
                result = np.where(*args) if expr.op == "where" else ON_ARRAYS[expr.op](*args)
            return result * [1, *(1 + _NUDGE * self._generator.normal(size=2))]

        value = Fold(visit)
        with np.errstate(all="ignore"):
            results = np.reshape([value(tree) for tree in trees], (-1, 3))
            exact = results[:, 0]
            return exact, np.abs(results - exact[:, None]).max(axis=1) + _NUDGE * np.abs(exact)


class TracedFunction:
    def __init__(
        self,
        key: str,
        function: Callable[..., Any],
        states: Sequence[str],
        named: Collection[str],
        rows: int = 0,
    ) -> None:
        """Trace the function. Its result has a row for each state, unless `rows` is given."""
        self._positional, self._rows = _POSITIONAL.get(key, ("t", "x")), rows or len(states)
        self._key, self._function, self._states = key, function, states
        self._keywords = self._wanted(named)
        self._trees = self._trace()
        if not all(math.isfinite(x.value) for x in leaves(self._trees.flat, Number)):
            raise InputError(f"{key} holds a number that is not finite. Use finite ones.")
        # Equal trees are one object, so a random draw or a counter shows at once.
        if not np.array_equal(self._trace(), self._trees):
            raise InputError(f"{key} gave two different results. {_UNSTEADY}")

    def _wanted(self, named: Collection[str]) -> list[str]:
        """Return the parameters and random variables that the function takes, by their names."""
        positional = self._positional
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # a built-in function
            return []
        arguments = list(signature.parameters.values())
        takes_all = any(x.kind is x.VAR_KEYWORD for x in arguments)
        wanted = [
            name
            for name in named
            if name not in [x.name for x in arguments[: len(positional)]]
            and (takes_all or name in signature.parameters)
        ]
        try:
            signature.bind(*positional, **dict.fromkeys(wanted))
        except TypeError as error:
            unknown = [x.name for x in arguments[len(positional) :] if x.name not in named]
            hint = f" {suggestion(unknown[0], named)}" if unknown and named else ""
            raise InputError(
                f"{self._key} cannot be called: {error}. Write {self._key}"
                f"({', '.join(positional)}); further arguments must be named in parameters or "
                f"random.{hint}"
            ) from None
        return wanted

    def _call(self, time: Any, state: Any, named: Mapping[str, Any]) -> Any:
        positional = (time, state)[: len(self._positional)]
        return self._function(*positional, **{name: named[name] for name in self._keywords})

    def _trace(self) -> Array:
        named = {name: Traced(Name(name)) for name in self._keywords}
        try:
            result = self._call(Traced(Name("t")), traced_state(self._states), named)
        except Untraceable as refusal:
            raise InputError(f"{self._key} cannot be traced{_place(refusal)}: {refusal}") from None
        except Exception as error:
            raise InputError(
                f"{self._key} cannot be traced{_place(error)}: it raised {type(error).__name__}: "
                f"{str(error)[:300].rstrip('.')}. x has the shape ({len(self._states)},). Use "
                f"dense numpy arrays, and make those that hold the state with {LIKE}."
            ) from error
        if result is None:
            raise InputError(f"{self._key} returned None. End it with return.")
        try:
            entries = shaped(result, self._key, self._rows)
            return np.array([tree_of(x) for x in entries.flat], object).reshape(entries.shape)
        except Untraceable as refusal:
            raise InputError(f"{self._key} returned {shown(result)}: {refusal}") from None

    def entries(self) -> Array:
        """Return the result as numbers and text."""
        printer = Printer()
        lengths = [
            printer.length(tree) for tree in self._trees.flat if not isinstance(tree, Number)
        ]
        if max(lengths, default=0) > MAX_LENGTH or sum(lengths) > MAX_TEXT:
            raise InputError(
                f"{self._key} is too long when written out: the limits are {MAX_LENGTH:,} "
                f"characters for an entry and {MAX_TEXT:,} in all. A value is written again at "
                "each use, so avoid loops that feed a result into itself, and give constant "
                "matrices as linear_drift or linear_noise."
            )
        return np.frompyfunc(lambda x: x.value if isinstance(x, Number) else printer(x), 1, 1)(
            self._trees
        )

    def check(self, probe: SamplePoint) -> None:
        """Refuse a function that does something else with numbers than with the stand-ins."""
        time = probe.past_time if self._key == "history" else probe.time
        try:
            with np.errstate(all="ignore"):
                result = self._call(time, probe.state(), probe.named)
                direct = shaped(result, self._key, self._rows).astype(float).ravel()
        except Exception:  # np.sin fails on numbers in an array of objects, for one
            return
        traced, slack = probe.values(self._trees.flat, time)
        if direct.shape != traced.shape:
            raise InputError(f"{self._key} gave results of two shapes. {_UNSTEADY}")
        with np.errstate(invalid="ignore"):
            wrong = np.isfinite(direct) & np.isfinite(traced) & (abs(direct - traced) > slack)
        for i in np.flatnonzero(wrong)[:1]:
            where = list(map(int, np.unravel_index(i, self._trees.shape)))
            raise InputError(
                f"{self._key} cannot be traced: called with numbers, its entry {where} is "
                f"{direct[i]:.10g}, but its trace gives {traced[i]:.10g}. Remove any test of an "
                f"argument's type, bare except, and array of integers. {_UNSTEADY}"
            )


def _place(error: BaseException) -> str:
    """Return the innermost line of the caller's own code."""
    frames = zip(
        traceback.walk_tb(error.__traceback__),
        traceback.extract_tb(error.__traceback__),
        strict=True,
    )
    own = [
        summary
        for (frame, _), summary in frames
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    if not own:
        return ""
    code = f", {shown(own[-1].line)}" if own[-1].line else ""
    return f" ({Path(own[-1].filename).name}, line {own[-1].lineno}{code})"
