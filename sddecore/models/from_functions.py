"""`Model.from_functions`: each function becomes text, so the model is like any other."""

import numbers
from pathlib import Path
from typing import Any

from sddecore.expressions.sympy_trees import is_sympy
from sddecore.models.assembly import model_table
from sddecore.models.naming import MAX_STATES, Names
from sddecore.models.reader import ReadModel, read_model
from sddecore.models.tracing.function import TracedFunction
from sddecore.models.tracing.probe import Probe
from sddecore.reading.checks import as_whole_number, plain


def read_functions(arguments: dict[str, Any]) -> ReadModel:
    state = arguments["state"]
    if isinstance(state, numbers.Number):
        state = [f"x{i + 1}" for i in range(as_whole_number(state, "state", 1, MAX_STATES))]
    declared = {key: arguments[key] for key in ("end_time", "parameters", "random")}
    names = Names(plain(declared | {"state": state}, "model"))
    functions = {
        key: TracedFunction(key, given, names.states, [*names.parameters, *names.random])
        for key in ("drift", "noise", "history", "initial")
        if callable(given := arguments[key]) and not is_sympy(given)
    }
    traced = {key: function.entries() for key, function in functions.items()}
    model = read_model(model_table(arguments | traced | {"state": names.states}), Path())
    # Once with positive states, where roots and logarithms exist, and once with both signs.
    for probe in (Probe(model, 0.37, lowest_state=0.1), Probe(model, 0.81, lowest_state=-1.0)):
        for function in functions.values():
            function.check(probe)
    return model
