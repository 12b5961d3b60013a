"""The names that a model gives to its states, random variables and parameters."""

import graphlib
from collections.abc import Iterator, Mapping
from typing import Any

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import Expr, Number, number, walk
from sddecore.expressions.leaves import Random
from sddecore.expressions.names import normal_name, spelt_out
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.expressions.trees import Integral, Name
from sddecore.reading.checks import as_list, as_table

MAX_STATES = 1000
MAX_NAMED = {"random": 1000, "parameters": 10_000}
TIME_RANGE = (1e-50, 1e50)  # so that the powers of a step neither overflow nor vanish
_END_TIME = "model.end_time"


class Names:
    """Reads the names of a `[model]` table, and `end_time`, into one scope."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self._taken: dict[str, str] = {}
        self.states = self._states(table["state"])
        self.random = self._entries(table, "random")
        self.scope = Scope(self.states)
        for name in self.random:
            self.scope.define(name, Random(name))
        self.parameters: dict[str, Expr] = {}
        self._define(self._entries(table, "parameters"), table["end_time"])

    def _claim(self, written: object, key: str) -> str:
        if not (isinstance(written, str) and _is_one_name(written)):
            raise InputError(
                f"{key}: {shown(written)} is not a name. "
                "Use letters, digits and underscores, starting with a letter."
            )
        name = normal_name(written)
        if name in ("t", "and", "or", "integral"):
            raise InputError(f"{key}: the name {name!r} is reserved. Choose another.")
        if earlier := self._taken.get(spelt_out(name)):
            raise InputError(f"{key}: {shown(name)} is already {earlier}. Rename one.")
        self._taken[spelt_out(name)] = f"{shown(name)} in {key}"
        return name

    def _states(self, value: object) -> tuple[str, ...]:
        written = as_list(value, "model.state")
        if not 1 <= len(written) <= MAX_STATES:
            raise InputError(f"model.state = {shown(value)}: name from 1 to {MAX_STATES:,} states.")
        names = tuple(self._claim(name, "model.state") for name in written)
        for name in names:
            if name in FUNCTIONS:
                raise InputError(f"model.state: {name!r} is a function. Choose another name.")
        return names

    def _entries(self, table: Mapping[str, Any], kind: str) -> dict[str, Any]:
        key = f"model.{kind}"
        written = as_table(table.get(kind, {}), key)
        if len(written) > MAX_NAMED[kind]:
            raise InputError(f"{key} has more than {MAX_NAMED[kind]:,} entries. Use fewer.")
        entries = {self._claim(name, key): value for name, value in written.items()}
        # Random variables are drawn in this order, so it must not depend on the spelling.
        return {name: entries[name] for name in sorted(entries, key=spelt_out)}

    def _define(self, parameters: dict[str, Any], end_time: object) -> None:
        """Define each value after those that it uses, in whatever order they were written."""
        aliases = [name for name in ("T", "end_time") if name not in self._taken]
        written = {f"model.parameters.{x}": value for x, value in parameters.items()}
        written[_END_TIME] = end_time
        keys = {spelt_out(x): f"model.parameters.{x}" for x in parameters}
        keys |= dict.fromkeys(aliases, _END_TIME)
        uses = {}
        for key, value in written.items():
            with blame(key, value):
                used = list(names_in(syntax_tree(value), self.scope))
                uses[key] = [keys[name] for name in used if name in keys]
        for name in parameters:  # for the suggestions; none is used before it has its value
            self.scope.define(name, Name(name))
        for key in _in_order(uses, written):
            if key == _END_TIME:
                self.end_time = _end_time(end_time, self.scope)
                for name in aliases:
                    self.scope.define(name, number(self.end_time))
            else:
                name = key.removeprefix("model.parameters.")
                self.parameters[name] = self.scope.expression(written[key], key, ["random"])
                self.scope.define(name, self.parameters[name])


def names_in(tree: Expr, scope: Scope) -> Iterator[str]:
    """The names, spelt out, that a syntax tree takes from outside. The scope counts the work."""
    for expr in walk([tree]):
        scope.spend(not isinstance(expr, Number))
        if isinstance(expr, Name):
            yield spelt_out(expr.name)
        elif isinstance(expr, Integral):
            body, *rest = expr.arguments
            variable = {spelt_out(x.name) for x in rest[:1] if isinstance(x, Name)}
            yield from (name for name in names_in(body, scope) if name not in variable)
            yield from (name for limit in rest[1:] for name in names_in(limit, scope))


def _is_one_name(text: str) -> bool:
    try:
        return normal_name(text).isidentifier() and isinstance(syntax_tree(text), Name)
    except InputError:
        return False


def _in_order(uses: dict[str, list[str]], written: dict[str, Any]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        steps = " -> ".join(key.rpartition(".")[2] for key in circle[:10])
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
