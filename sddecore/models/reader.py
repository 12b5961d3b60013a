"""Checks a `[model]` table and turns it into an Equation."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.graph import ZERO, Expr, Fold, Number, apply, leaves, number, walk
from sddecore.expressions.horizon import FORESEEN
from sddecore.expressions.kinds import CHANGING, STEADY, Kind, kinds_in
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    Input,
    Measured,
    Parameter,
    PathStatistic,
    Shifted,
    StateAt,
    is_delayed,
)
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.scope import Scope
from sddecore.models.bounds import read_bounds
from sddecore.models.canonical import canonical_model
from sddecore.models.data import read_data
from sddecore.models.distributions import read_distributions
from sddecore.models.equation import Equation
from sddecore.models.events import read_events
from sddecore.models.history import History
from sddecore.models.measurements import read_measurements
from sddecore.models.naming import Names, Shift
from sddecore.models.networks import check_stratonovich, read_network
from sddecore.models.noises import (
    in_ito_form,
    read_correlation,
    require_room,
    with_independent_noises,
)
from sddecore.models.past_checks import check_past, reads_from
from sddecore.reading.checks import as_list, as_table, plain

MAX_NOISES = 1000
MAX_TEXT = 4_000_000
MODEL_KEYS = (
    *("state", "end_time", "history", "initial", "parameters", "random"),
    *("drift", "noise", "calculus", "max_delay", "events", "bounds", "correlation"),
    *("nodes", "coupling", "inputs", "define"),
)
_CALCULI = {"ito": "ito", "itô": "ito", "itō": "ito", "stratonovich": "stratonovich"}


@dataclass(frozen=True)
class ReadModel:
    equation: Equation
    table: dict[str, Any]  # as written, with measurements and arrays in place of files
    canonical: dict[str, Any]  # the same for all spellings of one model
    names: Names
    sweep: object
    points: Mapping[str, Floats]
    shifts: tuple[Shift, ...]
    derived: dict[object, Any] = field(default_factory=dict)  # what derivatives have worked out

    def shifted(self, shift: Shift) -> "ReadModel":
        """Return the model, read again with one of its parameters shifted."""
        table, longest = self.table, self.names.scope.horizon.max_delay
        if longest and shift.amount is None:  # a bound, which does not change the paths
            table = table | {"max_delay": longest}
        return read_model(table, Path(), self.sweep, self.points, (*self.shifts, shift))

    @property
    def scope(self) -> Scope:
        """Return the model's names, for further expressions."""
        return self.names.scope.branch()

    @property
    def size(self) -> int:
        """Return the work of reading the model, in terms."""
        equation, values = self.equation, self.equation.history.values
        matrices = sum("A" in x for x in as_list(self.table.get("noise", []), "")) + 1
        numbers = matrices * equation.dimension**2 + (0 if values is None else values.size)
        return self.names.scope.terms + len(self.names.parameters) + numbers // 20

    def following(self, roots: Iterable[Expr]) -> "ReadModel":
        """Return the model with the past and the mesh points that these payoffs need."""
        equation, horizon, roots = self.equation, self.names.scope.horizon, list(roots)

        def is_read(x: Expr) -> bool:
            return is_delayed(x) or equation.is_held(x)

        followed = {x: x for x in walk(roots, inside=True) if is_read(x)}
        for statistic in leaves(roots, PathStatistic, inside=True):
            parts = walk([statistic], inside=True)
            if any(is_read(x) or (isinstance(x, PathStatistic) and x.every) for x in parts):
                followed[statistic] = statistic
        if not followed:
            return self
        if not all(Fold(kinds_in)(x.time) <= FORESEEN for x in leaves(followed, StateAt)):
            equation = replace(equation, max_delay=horizon.max_delay)
        earliest = {x: x for x in reads_from(roots)}
        check_past(replace(equation, followed=earliest), horizon, self.table)
        return replace(self, equation=replace(equation, followed=equation.followed | followed))

    def swept_in(self, payoffs: Iterable[Expr]) -> set[str]:
        """Return the swept parameters on which the equation or these payoffs depend."""
        used = leaves([*self.equation.expressions, *with_shifted(payoffs)], Parameter, inside=True)
        return {self.equation.vocabulary.swept[parameter.index] for parameter in used}

    def forgotten(self, payoffs: Iterable[Expr] = ()) -> list[str]:
        """Return the keys of the couplings and inputs that neither model nor payoffs name."""
        equation, payoffs = self.equation, with_shifted(payoffs)
        used = {equation.couplings[x.index].name for x in leaves(payoffs, Coupled, inside=True)}
        used |= {equation.inputs[x.index].name for x in leaves(payoffs, Input, inside=True)}
        keys = {x.name: f"model.coupling.{x.name}" for x in equation.couplings}
        keys |= {x.name: f"model.inputs.{x.name}" for x in equation.inputs}
        named = self.names.scope.used | set(map(spelt_out, used))
        return [key for name, key in keys.items() if spelt_out(name) not in named]


def with_shifted(payoffs: Iterable[Expr]) -> list[Expr]:
    """Return the payoffs, and after them those of which they take differences."""
    found = list(payoffs)
    for payoff in found:
        found += [x.payoff[0] for x in walk([payoff], inside=True) if isinstance(x, Shifted)]
    return found


def read_model(
    source: object,
    folder: Path,
    sweep: object = None,
    points: Mapping[str, Floats] = {},
    shifts: tuple[Shift, ...] = (),
) -> ReadModel:
    """Read a `[model]` table, with a study's `[sweep]` and the columns of its `points`."""
    table = as_table(plain(source, "model"), "model", MODEL_KEYS, required=("state", "end_time"))
    table, origins = read_data(table, folder)
    if _characters(table | {"nodes": 0}) > MAX_TEXT:
        raise InputError(f"model has over {MAX_TEXT:,} characters of text. Use a smaller model.")
    names = Names(table, plain(sweep, "sweep"), origins, points, shifts)
    scope, size = names.scope, len(names.states)
    if "max_delay" in table:
        scope.horizon.max_delay = scope.positive(table["max_delay"], "model.max_delay")
    A0, f = _coefficients(scope, table.get("drift", {}), "model.drift", "f", size)
    noise_tables = as_list(table.get("noise", []), "model.noise")
    if len(noise_tables) > MAX_NOISES:
        raise InputError(f"model.noise has over {MAX_NOISES:,} Wiener processes. Use fewer.")
    noise = [
        _coefficients(scope, entry, f"model.noise[{j}]", "g", size)
        for j, entry in enumerate(noise_tables)
    ]
    history = _history(scope, table, names.states, folder)
    equation = Equation(
        names=names.states,
        end_time=names.end_time,
        A0=A0,
        f=f,
        A=tuple(A for A, _ in noise),
        g=tuple(g for _, g in noise),
        history=history,
        initial=_initial(scope, table, history),
        random=read_distributions(names.random, "model.random", scope),
        swept=names.swept,
        along=names.along,
        inputs=names.inputs,
        network=read_network(table, noise_tables, names),
    )
    equation = replace(equation, events=read_events(table.get("events", {}), names, equation))
    kinds = Fold(kinds_in)
    if not all(kinds(leaf.time) <= FORESEEN for leaf in equation.look_backs):
        equation = replace(equation, max_delay=scope.horizon.max_delay)
    if "bounds" in table:
        bounds, table["bounds"] = read_bounds(table["bounds"], names, equation)
        equation = replace(equation, bounds=bounds)
    correlation = Matrix()
    if "correlation" in table:
        correlation = read_correlation(table["correlation"], scope, equation)
        if shifts and shifts[-1].amount is None:
            require_room(correlation, scope, Parameter(len(names.swept) - 1))
    scope.check_definitions()
    calculus = _calculus(table.get("calculus", "ito"))
    canonical = canonical_model(equation, names.parameters, correlation)
    canonical["calculus"] = calculus
    check_past(equation, scope.horizon, table)
    if history.times is not None:
        table["history"] = dict(canonical["history"])
    if correlation:
        equation = with_independent_noises(equation, correlation)
    if calculus == "stratonovich":
        check_stratonovich(equation, scope.horizon)
        equation = in_ito_form(equation)
    return ReadModel(equation, table, canonical, names, sweep, points, shifts)


def _characters(value: object) -> int:
    if isinstance(value, dict | list):
        entries = value.values() if isinstance(value, dict) else value
        return sum(_characters(x) for x in entries if not isinstance(x, int | float))
    return len(value) if isinstance(value, str) else 0


def _is_zero(entry: object) -> bool:
    return type(entry) in (int, float) and entry == 0


def _vector(scope: Scope, value: object, key: str, size: int, *may_use: Kind) -> list[Expr]:
    return [
        ZERO if _is_zero(entry) else scope.expression(entry, f"{key}[{i}]", may_use)
        for i, entry in enumerate(as_list(value, key, size))
    ]


def _coefficients(
    scope: Scope, value: object, key: str, function: str, size: int
) -> tuple[Matrix, Matrix]:
    if not isinstance(value, dict):
        raise InputError(
            f"{key} = {shown(value)}: expected a table with A, {function} or both. "
            f"Write {{ {function} = {shown(value)} }}."
        )
    table = as_table(value, key, ("A", function, *["shared"] * (function == "g")))
    rows = as_list(table["A"], f"{key}.A", size) if "A" in table else []
    rows = [as_list(row, f"{key}.A[{i}]", size) for i, row in enumerate(rows)]
    vector = as_list(table[function], f"{key}.{function}", size) if function in table else []
    with blame(key, value):
        scope.spend(sum(len(x) - x.count(0) for x in (*rows, vector)))
    matrix = {
        (i, j): entry
        for i, row in enumerate(rows)
        for j, entry in enumerate(_vector(scope, row, f"{key}.A[{i}]", size, *STEADY))
        if entry is not ZERO
    }
    entries = _vector(scope, vector, f"{key}.{function}", len(vector), *CHANGING)
    return Matrix(matrix), Matrix({(i, 0): x for i, x in enumerate(entries) if x is not ZERO})


def _history(scope: Scope, table: dict[str, Any], names: tuple[str, ...], folder: Path) -> History:
    if "history" not in table:
        if "initial" not in table:
            raise InputError("model.history is missing. Give the state for t <= 0, such as 1.")
        return History((ZERO,) * len(names))
    value = table["history"]
    if (measurements := read_measurements(value, names, folder)) is not None:
        return History.measured(*measurements)
    return History(tuple(_vector(scope, value, "model.history", len(names), "time", *STEADY)))


def _initial(scope: Scope, table: dict[str, Any], history: History) -> tuple[Expr, ...]:
    size = len(history.expressions)
    if "initial" in table:
        return tuple(_vector(scope, table["initial"], "model.initial", size, *STEADY))

    def at_zero(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, Measured):
            return number(history.tabulate([expr], np.zeros(1))[0, 0])
        # A NaN must reach the check below, even where a random factor keeps it from folding.
        if expr.op == "/" and args[1] is ZERO:
            return number(math.nan)
        if expr.op != "only_if" and any(
            isinstance(x, Number) and math.isnan(x.value) for x in args
        ):
            return number(math.nan)
        return apply(expr.op, *args) if args else ZERO if expr is TIME else expr

    initial = tuple(map(Fold(at_zero), history.expressions))
    if not all(math.isfinite(x.value) for x in leaves(initial, Number)):
        raise InputError(
            f"model.history = {shown(table['history'])}: this is not finite at t = 0. "
            "Give a finite history, or the state at 0 as model.initial."
        )
    with blame("model.history", table["history"]):
        for entry in initial:
            scope.require_finite(entry)
    return initial


def _calculus(value: object) -> str:
    if isinstance(value, str) and value.strip().lower() in _CALCULI:
        return _CALCULI[value.strip().lower()]
    raise InputError(
        f"model.calculus = {shown(value)}: unknown. {suggestion(value, ['ito', 'stratonovich'])}"
    )
