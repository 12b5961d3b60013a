"""A model as a table that is the same for all its spellings, and differs if the model does."""

from collections.abc import Mapping
from typing import Any

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.names import spelt_out
from sddecore.expressions.printer import Printer
from sddecore.models.equation import Equation


def canonical_model(equation: Equation, parameters: Mapping[str, Expr]) -> dict[str, Any]:
    printer = Printer(equation.vocabulary)

    def text(expr: Expr, key: str) -> str:
        try:
            return spelt_out(printer(expr))
        except InputError as error:
            raise InputError(f"model.{key}: {error}") from None

    def part(A: Matrix, name: str, vector: Matrix, key: str) -> dict[str, Any]:
        entries = ["0"] * equation.dimension
        for (row, _), entry in vector.entries.items():
            entries[row] = text(entry, key)
        return {"A": {f"{i},{j}": text(x, key) for (i, j), x in A.entries.items()}, name: entries}

    times, values = equation.history.times, equation.history.values
    return {
        "state": [spelt_out(name) for name in equation.names],
        "parameters": {
            spelt_out(name): text(parameters[name], f"parameters.{name}")
            for name in sorted(parameters, key=spelt_out)
        },
        "random": {
            spelt_out(name): text(law.written, "random") for name, law in equation.random.items()
        },
        "end_time": equation.end_time,
        "history": [text(entry, "history") for entry in equation.history.expressions]
        if times is None or values is None
        else {"time": times.tolist(), "values": values.tolist()},
        "initial": [text(entry, "initial") for entry in equation.initial],
        "drift": part(equation.A0, "f", equation.f, "drift"),
        "noise": [part(A, "g", g, "noise") for A, g in zip(equation.A, equation.g, strict=True)],
    }
