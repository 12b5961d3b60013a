"""Checks a `[model]` table and turns it into an Equation."""

import graphlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.graph import TIME, ZERO, Expr, Fold, apply, leaves, node, number, walk
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.parser import normal_name
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import FUNCTIONS, Scope, syntax_tree
from sddecore.models.distributions import Distribution
from sddecore.models.equation import Equation
from sddecore.models.history import History
from sddecore.models.measurements import read_measurements
from sddecore.tables import as_list, as_table, plain

MAX_STATES = MAX_NOISES = 1000
_SHORTEST_DELAY = 1e-11  # of end_time; anything shorter is lost in rounding
_KEYS = (
    *("state", "end_time", "history", "initial", "parameters", "random"),
    *("drift", "noise", "calculus"),
)
_CALCULI = {"ito": "ito", "itô": "ito", "itō": "ito", "stratonovich": "stratonovich"}


@dataclass(frozen=True)
class ReadModel:
    equation: Equation
    scope: Scope
    table: dict[str, Any]  # as written, with any measurements in place of their file
    canonical: dict[str, Any]  # the same for all spellings of one model


def read_model(source: object, folder: Path) -> ReadModel:
    table = as_table(source, "model", _KEYS, required=("state", "end_time"))
    names = _state_names(table["state"])
    scope = Scope(names)
    taken = dict.fromkeys(names, "a state")
    random = _named_entries(table, "random", taken)
    for name in random:
        scope.define(name, node("random", data=name))
    parameters = _define_parameters(scope, _named_entries(table, "parameters", taken))
    end_time = scope.positive(table["end_time"], "model.end_time")
    for name in ("T", "end_time"):
        if scope.defined_as(name) is None:
            scope.define(name, number(end_time))

    A0, f = _coefficients(scope, table.get("drift", {}), "model.drift", "f", len(names))
    noise_tables = as_list(table.get("noise", []), "model.noise")
    if len(noise_tables) > MAX_NOISES:
        raise InputError(f"model.noise has over {MAX_NOISES:,} Wiener processes. Use fewer.")
    noise = [
        _coefficients(scope, entry, f"model.noise[{j}]", "g", len(names))
        for j, entry in enumerate(noise_tables)
    ]
    history = _history(scope, table, names, folder)
    equation = Equation(
        names=names,
        end_time=end_time,
        A0=A0,
        f=f,
        A=tuple(A for A, _ in noise),
        g=tuple(g for _, g in noise),
        history=history,
        initial=_initial(scope, table, history),
        random=dict(_distributions(scope, random)),
    )
    _check_delays(equation, "history" in table)
    if history.times is not None:
        table["history"] = {"time": history.times, "values": history.values}
    calculus = _calculus(table.get("calculus", "ito"))
    canonical = _canonical(equation, parameters) | {"calculus": calculus}
    if calculus == "stratonovich":
        equation = equation.read_as_stratonovich()
    return ReadModel(equation, scope, plain(table), canonical)


def _checked_name(name: object, key: str) -> str:
    if not (isinstance(name, str) and _is_one_name(name)):
        raise InputError(
            f"{key}: {shown(name)} is not a name. "
            "Use letters, digits and underscores, starting with a letter."
        )
    if normal_name(name) in ("t", "and", "or", "integral"):
        raise InputError(f"{key}: the name {name!r} is reserved. Choose another.")
    return normal_name(name)


def _is_one_name(text: str) -> bool:
    try:
        return text.isidentifier() and syntax_tree(text).op == "name"
    except InputError:
        return False


def _state_names(value: object) -> tuple[str, ...]:
    names = tuple(_checked_name(name, "model.state") for name in as_list(value, "model.state"))
    with blame("model.state", value):
        if not 1 <= len(names) <= MAX_STATES:
            raise InputError(f"name from 1 to {MAX_STATES:,} states.")
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{name!r} appears twice. Give each state its own name.")
            if name in FUNCTIONS:
                raise InputError(f"{name!r} is a function. Choose another name.")
    return names


def _named_entries(table: Mapping[str, Any], key: str, taken: dict[str, str]) -> dict[str, Any]:
    entries = {}
    for written, value in as_table(table.get(key, {}), f"model.{key}").items():
        name = _checked_name(written, f"model.{key}")
        if name in taken:
            raise InputError(f"model.{key}.{written}: this is already {taken[name]}. Rename one.")
        taken[name] = f"in model.{key}"
        entries[name] = value
    return dict(sorted(entries.items()))


def _names_used(tree: Expr) -> Iterator[str]:
    for expr in walk([tree]):
        if expr.op == "name":
            yield expr.data
        elif expr.op == "integral":
            variable = expr.data[1].data if len(expr.data) > 1 else None
            yield from (x for part in expr.data for x in _names_used(part) if x != variable)


def _define_parameters(scope: Scope, written: dict[str, Any]) -> dict[str, Expr]:
    """Define each parameter after those that it uses, in whatever order they were written."""
    for name in written:
        scope.define(name, ZERO)  # so that every spelling of it is known below
    uses = {}
    for name, value in written.items():
        with blame(f"model.parameters.{name}", value):
            used = map(scope.defined_as, _names_used(syntax_tree(value)))
            uses[name] = [other for other in used if other is not None and other in written]
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise InputError(
            f"model.parameters.{circle[0]} = {shown(written[circle[0]])}: it is defined from "
            f"itself ({' -> '.join(circle[:10])}). Give one of these a value."
        ) from None
    values = {}
    for name in order:
        values[name] = scope.expression(written[name], f"model.parameters.{name}", ["random"])
        scope.define(name, values[name])
    return values


def _distributions(scope: Scope, written: dict[str, Any]) -> Iterator[tuple[str, Distribution]]:
    for name, value in written.items():
        with blame(f"model.random.{name}", value):
            yield name, Distribution.read(value, scope)


def _vector(scope: Scope, value: object, key: str, size: int, *may_use: str) -> list[Expr]:
    entries = as_list(value, key, size)
    return [scope.expression(entry, f"{key}[{i}]", may_use) for i, entry in enumerate(entries)]


def _coefficients(
    scope: Scope, value: object, key: str, function: str, size: int
) -> tuple[Matrix, Matrix]:
    table = as_table(value, key, ("A", function))
    rows = as_list(table["A"], f"{key}.A", size) if "A" in table else []
    matrix = {
        (i, j): entry
        for i, row in enumerate(rows)
        for j, entry in enumerate(_vector(scope, row, f"{key}.A[{i}]", size, "random"))
    }
    vector = []
    if function in table:
        vector = _vector(
            scope, table[function], f"{key}.{function}", size, "time", "state", "random"
        )
    return Matrix(matrix), Matrix.vector(vector)


def _history(scope: Scope, table: dict[str, Any], names: tuple[str, ...], folder: Path) -> History:
    if "history" not in table:
        if "initial" not in table:
            raise InputError("model.history is missing. Give the state for t <= 0, such as 1.")
        return History((ZERO,) * len(names))
    value = table["history"]
    if (measurements := read_measurements(value, names, folder)) is not None:
        return History.measured(*measurements)
    return History(tuple(_vector(scope, value, "model.history", len(names), "time", "random")))


def _initial(scope: Scope, table: dict[str, Any], history: History) -> tuple[Expr, ...]:
    size = len(history.expressions)
    if "initial" in table:
        return tuple(_vector(scope, table["initial"], "model.initial", size, "random"))

    def at_zero(expr: Expr, args: list[Expr]) -> Expr:
        if expr.op == "measured":
            return number(history.tabulate([expr], np.zeros(1))[0, 0])
        result = apply(expr.op, *args) if args else ZERO if expr is TIME else expr
        if result.is_number and not math.isfinite(result.data):
            raise InputError(
                f"model.history = {shown(table['history'])}: {shown(to_text(expr))} is not "
                "finite at t = 0. Give a finite history."
            )
        return result

    return tuple(map(Fold(at_zero), history.expressions))


def _check_delays(equation: Equation, has_history: bool) -> None:
    if not equation.delays:
        return
    shortest, longest = equation.delays[0], equation.delays[-1]
    if not has_history:
        raise InputError("model.history is missing. A model with delays needs the state for t < 0.")
    if shortest < _SHORTEST_DELAY * equation.end_time:
        raise InputError(
            f"model: the delay {shortest:g} is lost in rounding beside end_time = "
            f"{equation.end_time:g}. Use no delay there, or one above {_SHORTEST_DELAY:g}*end_time."
        )
    history = equation.history
    if history.times is not None:
        slack = 1e-9 * longest
        if history.times[0] > slack - longest or history.times[-1] < -slack:
            raise InputError(
                f"model.history: the measurements run from t = {history.times[0]:g} to "
                f"{history.times[-1]:g}. Extend them to cover {-longest:g} to 0."
            )
    # A first look. Each mesh checks the very times that it reads.
    reach = dict(leaves([*equation.a.entries.values(), *equation.diffusion_entries], "state"))
    for component, delay in reach.items():
        if delay:
            history.tabulate(history.shared_parts([component]), np.linspace(-delay, 0, 65)[:-1])


def _calculus(value: object) -> str:
    if isinstance(value, str) and value.lower() in _CALCULI:
        return _CALCULI[value.lower()]
    raise InputError(
        f"model.calculus = {shown(value)}: unknown. {suggestion(value, ['ito', 'stratonovich'])}"
    )


def _canonical(equation: Equation, parameters: dict[str, Expr]) -> dict[str, Any]:
    def text(expr: Expr) -> str:
        return to_text(expr, equation.names)

    def part(A: Matrix, name: str, vector: Matrix) -> dict[str, Any]:
        return {
            "A": {f"{i},{j}": text(entry) for (i, j), entry in A.entries.items()},
            name: [text(entry) for entry in vector.column(equation.dimension)],
        }

    history = equation.history
    return {
        "state": list(equation.names),
        "parameters": {name: text(parameters[name]) for name in sorted(parameters)},
        "random": {name: str(distribution) for name, distribution in equation.random.items()},
        "end_time": equation.end_time,
        "history": [text(entry) for entry in history.expressions]
        if history.times is None
        else plain({"time": history.times, "values": history.values}),
        "initial": [text(entry) for entry in equation.initial],
        "drift": part(equation.A0, "f", equation.f),
        "noise": [part(A, "g", g) for A, g in zip(equation.A, equation.g, strict=True)],
    }
