"""Numbers for t, x and the named values, with which to check a trace against its function."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, Fold, Number, number, substituted
from sddecore.expressions.leaves import Random
from sddecore.expressions.operations import ON_ARRAYS
from sddecore.expressions.trees import Call, Name
from sddecore.models.reader import ReadModel

_NUDGE = 1e-10  # far above any rounding, and far below any mistake


class Probe:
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
        """The value of each tree, and how far rounding in another order could move it."""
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
