"""`Model.from_functions`: each function becomes text, so the model is like any other."""

import numbers
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from sddecore.errors import InputError
from sddecore.expressions.syntax import is_sympy
from sddecore.models.assembly import model_table
from sddecore.models.events import event_sizes
from sddecore.models.naming import MAX_STATES, Names
from sddecore.models.reader import ReadModel, read_model
from sddecore.models.tracing.function import SamplePoint, TracedFunction
from sddecore.models.tracing.interpolation import MOST_RAMPS, Interpolations
from sddecore.reading.checks import as_table, as_whole_number, plain


def read_functions(arguments: dict[str, Any]) -> ReadModel:
    state = arguments["state"]
    if isinstance(state, numbers.Number):
        state = [f"x{i + 1}" for i in range(as_whole_number(state, "state", 1, MAX_STATES))]
    declared = {key: arguments[key] for key in ("end_time", "parameters", "random")}
    names = Names(plain(declared | {"state": state}, "model"))
    interpolations = Interpolations(names, MOST_RAMPS)
    try:
        return _read(arguments, _Tracer(names, interpolations))
    except InputError:
        if not interpolations.has_ramps:
            raise
    # Many short series may be too long as ramps, but not as inputs.
    return _read(arguments, _Tracer(names, Interpolations(names, most_ramps=1)))


def _read(arguments: dict[str, Any], tracer: "_Tracer") -> ReadModel:
    traced = {
        key: tracer.entries(arguments[key], key) for key in ("drift", "noise", "history", "initial")
    }
    if arguments["events"] is not None:
        events = as_table(arguments["events"], "events")
        traced["events"] = {name: tracer.event(x, f"events.{name}") for name, x in events.items()}
    traced |= {"state": tracer.names.states, "inputs": tracer.interpolations.inputs or None}
    model = read_model(model_table(arguments | traced), Path())
    # Once with positive states, where roots and logarithms exist, and once with both signs.
    for probe in (
        SamplePoint(model, 0.37, lowest_state=0.1),
        SamplePoint(model, 0.81, lowest_state=-1.0),
    ):
        for function in tracer.functions:
            function.check(probe)
    return model


class _Tracer:
    """Puts text in the place of functions, and leaves any other value as it is."""

    def __init__(self, names: Names, interpolations: Interpolations) -> None:
        self.names, self.interpolations = names, interpolations
        self.functions: list[TracedFunction] = []

    def entries(self, given: Any, key: str, sizes: Collection[str] = (), rows: int = 0) -> Any:
        if not _is_function(given):
            return given
        names = self.names
        named = [*names.parameters, *names.random, *sizes]
        with nullcontext() if key in ("history", "initial") else self.interpolations.collecting():
            self.functions.append(TracedFunction(key, given, names.states, named, rows))
        return self.functions[-1].entries()

    def _one(self, given: Any, key: str, sizes: Collection[str] = ()) -> Any:
        return self.entries(given, key, sizes, rows=1)[0] if _is_function(given) else given

    def event(self, given: Any, key: str) -> Any:
        if not isinstance(given, Mapping):
            return given
        table = as_table(given, key)
        sizes = event_sizes(table, key, self.names)
        for trigger in table.keys() & {"when", "rearm", "rate"}:
            table[trigger] = self._one(table[trigger], f"{key}.{trigger}")
        changes = table.get("set")
        if isinstance(changes, Mapping):
            table["set"] = {x: self._one(changes[x], f"{key}.set.{x}", sizes) for x in changes}
        elif _is_function(changes):  # it gives the whole state
            after = zip(self.names.states, self.entries(changes, f"{key}.set", sizes), strict=True)
            table["set"] = {name: value for name, value in after if value != name}
        return table


def _is_function(value: object) -> bool:
    return callable(value) and not is_sympy(value)
