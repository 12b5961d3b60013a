"""One of the caller's functions: traced, printed, and then checked against itself."""

import inspect
import math
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Array
from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.graph import Number, leaves
from sddecore.expressions.parser import MAX_LENGTH
from sddecore.expressions.printer import Printer
from sddecore.expressions.trees import Name
from sddecore.models.assembly import shaped
from sddecore.models.reader import MAX_TEXT
from sddecore.models.tracing.numpy_functions import run_function
from sddecore.models.tracing.probe import Probe
from sddecore.models.tracing.refusals import LIKE, Untraceable
from sddecore.models.tracing.ufuncs import run_ufunc
from sddecore.models.tracing.values import HANDLERS, Traced, traced_state, tree_of

_POSITIONAL = {"history": ("t",), "initial": ()}
_LIBRARIES = {"numpy", "scipy", "sddecore"}
_UNSTEADY = (
    "It must give the same result for the same arguments. Draw fixed numbers once, outside it; "
    'for a draw in each trial, use random={"r": "normal(0, 1)"} and an argument r.'
)

HANDLERS.update(ufunc=run_ufunc, function=run_function)


class TracedFunction:
    def __init__(
        self,
        key: str,
        function: Callable[..., Any],
        states: Sequence[str],
        named: Collection[str],
        rows: int = 0,
    ) -> None:
        """The result has one row for each state, unless `rows` says otherwise."""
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
        """The parameters and random variables that the function takes, by their names."""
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
        """The result as numbers and text."""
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

    def check(self, probe: Probe) -> None:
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
    """The innermost line of the caller's own code."""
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
