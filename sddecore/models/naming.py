"""The names that a model gives to its states, random variables, parameters and definitions."""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import Expr, Number, number, walk
from sddecore.expressions.grid import Axis
from sddecore.expressions.horizon import Span
from sddecore.expressions.kinds import STEADY
from sddecore.expressions.leaves import TIME, Coupled, Input, Node, NodeValue, Parameter, Random
from sddecore.expressions.parser import Call, Integral, Name, normal_name, spelt_out
from sddecore.expressions.scope import Definition, Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.data import MAX_COUPLINGS, is_for_each_node, is_for_each_trial, node_count
from sddecore.models.parts import Series
from sddecore.models.sweeping import MAX_SWEPT, expressions_in, swept_values
from sddecore.reading.checks import as_list, as_table

MAX_STATES = 1000
MAX_NAMED = {"random": 1000, "parameters": 10_000, "define": 10_000, "coupling": MAX_COUPLINGS}
TIME_RANGE = (1e-50, 1e50)  # so that the powers of a step neither overflow nor vanish
_END_TIME = "model.end_time"


class Shift(NamedTuple):
    """An amount that is added to a parameter. Without one, a further swept parameter is added."""

    name: str  # spelt out
    amount: float | None = None

    @property
    def label(self) -> str:
        return f"the change of {self.name}"


class Names:
    """Reads the names of a `[model]` table, and `end_time`, into one scope."""

    def __init__(
        self,
        table: dict[str, Any],
        sweep: object = None,
        origins: Mapping[str, str] = {},
        points: Mapping[str, Floats] = {},
        shifts: Sequence[Shift] = (),
    ) -> None:
        """Read the names. `origins` come from `read_data`, and `points` from `read_points`."""
        self._taken: dict[str, str] = {}
        self.states = self._states(table["state"])
        self.random = self._entries(table, "random")
        self.scope = Scope(self.states)
        for name in self.random:
            self.scope.define(name, Random(name))
        self.parameters: dict[str, Expr] = {}
        parameters = self._entries(table, "parameters")
        swept = _swept(as_table({} if sweep is None else sweep, "sweep"), parameters)
        rows = _in_rows(parameters, swept, points)
        self.along = {name: along for along, columns in rows.items() for name in columns}
        self.swept = rows["point"] | dict.fromkeys(swept, np.empty(0)) | rows["trial"]
        self.inputs = self._inputs(table.get("inputs", {}), origins)
        self.couplings = self._entries(table, "coupling")
        self.node_values: dict[str, Floats] = {
            name: value["nodes"] for name, value in parameters.items() if is_for_each_node(value)
        }
        if nodes := node_count(table):
            self._define_network(nodes)
        self.definitions = self._entries(table, "define")
        for along, columns in rows.items():
            self._define_columns(along, columns)
        others = {name: x for name, x in parameters.items() if name not in self.parameters}
        self._shifts = [(x.name, self._amount(x)) for x in shifts]
        for name, value in self.parameters.items():
            self._define_parameter(name, value)
        self._define(others, swept, table["end_time"])

    def _amount(self, shift: Shift) -> Expr:
        if shift.amount is not None:
            return number(shift.amount)
        self.swept[shift.label] = np.zeros(1)
        return self._sweep(shift.label, np.zeros(1))

    def _define_parameter(self, name: str, value: Expr) -> None:
        self.parameters[name] = sum((x for by, x in self._shifts if by == spelt_out(name)), value)
        self.scope.define(name, self.parameters[name])

    def _inputs(self, tables: dict[str, Any], origins: Mapping[str, str]) -> tuple[Series, ...]:
        inputs = []
        for index, (written, table) in enumerate(tables.items()):
            name, times = self._claim(written, "model.inputs"), table["time"]
            _refuse_function(name, "model.inputs")
            self.scope.define(name, Input(index, TIME))
            inputs.append(series := Series(name, times, table["values"], "hold" in table))
            last = np.inf if series.is_held else times[-1]
            self.scope.horizon.inputs.append(Span(origins[written], times[0], last))
        return tuple(inputs)

    def _define_network(self, nodes: int) -> None:
        scope, numbers = self.scope, np.arange(nodes, dtype=float)
        scope.nodes, values = nodes, dict[Expr, Floats]({Node(): numbers})
        scope.define(self._claim("node", "a network, where it is each node's number"), Node())
        if "nodes" not in self._taken:
            scope.define("nodes", number(nodes))
        for index, name in enumerate(self.couplings):
            scope.define(name, Coupled(index))
        for column, name in enumerate(self.node_values):
            self.parameters[name] = leaf = NodeValue(column)
            scope.define(name, leaf)
            values[leaf] = self.node_values[name]
        scope.horizon.grid = scope.horizon.grid.extended(Axis("node", numbers, values))

    def _define_columns(self, along: str, columns: dict[str, Floats]) -> None:
        names: dict[Expr, str] = {Parameter(list(self.swept).index(x)): x for x in columns}
        for leaf, name in names.items():
            self.parameters[name] = leaf
            self.scope.define(name, leaf)
        if values := {leaf: columns[name] for leaf, name in names.items()}:
            axis = Axis(along, next(iter(values.values())), values, names)
            self.scope.horizon.grid = self.scope.horizon.grid.extended(axis)

    def _claim(self, written: object, key: str) -> str:
        name = self.free_name(written, key)
        self._taken[spelt_out(name)] = f"{shown(name)} in {key}"
        return name

    def free_name(self, written: object, key: str) -> str:
        """Return a name that the model does not have yet."""
        name = as_name(written, key)
        if name in ("t", "and", "or", "integral"):
            raise InputError(f"{key}: the name {name!r} is reserved. Choose another.")
        if earlier := self._taken.get(spelt_out(name)):
            raise InputError(f"{key}: {shown(name)} is already {earlier}. Rename one.")
        return name

    def by_component(self, source: object, key: str) -> dict[int, tuple[str, Any]]:
        """Return the names and values of a table whose keys are states."""
        entries = matched(as_table(source, key), key, self.states, "a state")
        return {i: (name, entries[name]) for i, name in enumerate(self.states) if name in entries}

    def _states(self, value: object) -> tuple[str, ...]:
        written = as_list(value, "model.state")
        if not 1 <= len(written) <= MAX_STATES:
            raise InputError(f"model.state = {shown(value)}: name from 1 to {MAX_STATES:,} states.")
        names = tuple(self._claim(name, "model.state") for name in written)
        for name in names:
            _refuse_function(name, "model.state")
        return names

    def _entries(self, table: Mapping[str, Any], kind: str) -> dict[str, Any]:
        key = f"model.{kind}"
        written = as_table(table.get(kind, {}), key)
        if len(written) > MAX_NAMED[kind]:
            raise InputError(f"{key} has more than {MAX_NAMED[kind]:,} entries. Use fewer.")
        entries = {self._claim(name, key): value for name, value in written.items()}
        # Random variables are drawn in this order, so it must not depend on the spelling.
        return {name: entries[name] for name in sorted(entries, key=spelt_out)}

    def _define(self, parameters: dict[str, Any], swept: dict[str, Any], end_time: object) -> None:
        """Define each value after those that it uses, in whatever order they were written."""
        aliases = [name for name in ("T", "end_time") if name not in self._taken]
        own_keys = {x: f"sweep.{x}" if x in swept else f"model.parameters.{x}" for x in parameters}
        own_keys |= {x: f"model.define.{x}" for x in self.definitions}
        written = {own_keys[x]: y for x, y in (parameters | swept | self.definitions).items()}
        written[_END_TIME] = end_time
        keys = {spelt_out(x): key for x, key in own_keys.items()}
        keys |= dict.fromkeys(aliases, _END_TIME)
        uses, timed = {}, set(map(spelt_out, self.definitions))
        for key, value in written.items():
            parts = expressions_in(value, key) if key.startswith("sweep.") else [value]
            with blame(key, value):
                used = [y for x in parts for y in names_in(syntax_tree(x), self.scope, timed)]
                uses[key] = [keys[name] for name in used if name in keys]
        for name in parameters:  # for the suggestions; none is used before it has its value
            self.scope.define(name, Name(name))
        for name, value in self.definitions.items():
            _refuse_function(name, "model.define")
            self.scope.define(name, Definition(name, value))
        for key in in_order_of_use(uses, written):
            if key == _END_TIME:
                self.end_time = self.scope.horizon.end_time = _end_time(end_time, self.scope)
                for name in aliases:
                    self.scope.define(name, number(self.end_time))
                continue
            if (name := key.rpartition(".")[2]) in self.definitions:
                continue
            if name in swept:
                own = self._sweep(name, swept_values(swept[name], key, self.scope))
            else:
                own = self.scope.expression(written[key], key, STEADY)
            self._define_parameter(name, own)

    def _sweep(self, name: str, values: Floats) -> Expr:
        leaf, horizon = Parameter(list(self.swept).index(name)), self.scope.horizon
        self.swept[name] = values
        horizon.grid = horizon.grid.extended(Axis(name, values, {leaf: values}))
        return leaf


def _refuse_function(name: str, key: str) -> None:
    if name in FUNCTIONS:
        raise InputError(f"{key}: {name!r} is a function. Choose another name.")


def _swept(sweep: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of `[sweep]`, under the names that the model gives to its parameters."""
    if len(sweep) > MAX_SWEPT:
        raise InputError(f"sweep has more than {MAX_SWEPT} parameters. Use fewer.")
    return _varied(sweep, "sweep", parameters)


def _in_rows(
    parameters: dict[str, Any], swept: Collection[str], points: Mapping[str, Floats]
) -> dict[str, dict[str, Floats]]:
    """Return the parameters that have a value for each point, and those for each trial."""
    given = _varied(dict(points), "points", parameters)
    for name in given.keys() & swept:
        raise InputError(f"sweep.{name}: {name} is also a column of points. Keep one.")
    return {
        "point": {name: given[name] for name in parameters if name in given},
        "trial": {name: x["trials"] for name, x in parameters.items() if is_for_each_trial(x)},
    }


def _varied(table: dict[str, Any], key: str, parameters: dict[str, Any]) -> dict[str, Any]:
    swept = matched(table, key, parameters, "an entry of model.parameters")
    for name in swept:
        if isinstance(parameters[name], dict) and parameters[name].keys() & {"nodes", "trials"}:
            each = "node" if is_for_each_node(parameters[name]) else "trial"
            raise InputError(
                f"{key}.{name}: {name} has a value for each {each}, so it cannot be swept. "
                "Multiply it by another parameter, and sweep that."
            )
        with blame(f"model.parameters.{name}", parameters[name]):  # stored, though never read
            syntax_tree(parameters[name])
    return swept


def matched(table: dict[str, Any], key: str, known: Collection[str], what: str) -> dict[str, Any]:
    """Return a table whose keys are known names, in the spelling that the model gives to those."""
    names, entries = {spelt_out(name): name for name in known}, {}
    for written, value in table.items():
        if (name := names.get(spelt_out(written))) is None:
            raise InputError(
                f"{key}.{shown(written)[1:-1]} = {shown(value)}: {shown(written)} is not {what}. "
                f"{suggestion(written, known)}"
            )
        if name in entries:
            raise InputError(f"{key} names {name} twice. Keep one.")
        entries[name] = value
    return entries


def as_name(written: object, key: str) -> str:
    if not (isinstance(written, str) and _is_one_name(written)):
        raise InputError(
            f"{key}: {shown(written)} is not a name. "
            "Use letters, digits and underscores, starting with a letter."
        )
    return normal_name(written)


def names_in(tree: Expr, scope: Scope, timed: Collection[str] = ()) -> Iterator[str]:
    """Yield the names, spelt out, that a syntax tree takes from outside, and count the work.

    Of the names that it calls, only the `timed` ones are meant. An event's name is not.
    """
    of_events = {x for x in walk([tree]) if isinstance(x, Call) and x.name in ("count", "first")}
    for expr in walk([tree], {x for x in of_events if x.name not in timed and x.name not in scope}):
        scope.spend(not isinstance(expr, Number))
        if isinstance(expr, Name) or (isinstance(expr, Call) and spelt_out(expr.name) in timed):
            yield spelt_out(expr.name)
        elif isinstance(expr, Integral):
            body, *rest = expr.arguments
            variable = {spelt_out(x.name) for x in rest[:1] if isinstance(x, Name)}
            yield from (name for name in names_in(body, scope, timed) if name not in variable)
            yield from (name for limit in rest[1:] for name in names_in(limit, scope, timed))


def _is_one_name(text: str) -> bool:
    try:
        return normal_name(text).isidentifier() and isinstance(syntax_tree(text), Name)
    except InputError:
        return False


def in_order_of_use(uses: dict[str, list[str]], written: dict[str, Any]) -> list[str]:
    """Return the keys, each after those that it uses, or refuse a cycle with its members."""
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]  # each now uses the next
        steps = " -> ".join(key.rpartition(".")[2] for key in circle[:40])
        raise InputError(
            f"{circle[0]} = {shown(written[circle[0]])}: it is defined from itself ({steps}). "
            "Give one of these a value."
        ) from None


def _end_time(value: object, scope: Scope) -> float:
    end_time, (least, most) = scope.positive(value, _END_TIME), TIME_RANGE
    if not least <= end_time <= most:
        raise InputError(
            f"{_END_TIME} = {shown(value)}: use a time from {least:g} to {most:g}, in other units."
        )
    return end_time
