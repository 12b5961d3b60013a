"""Reads `[model.events]`."""

from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, Number, number, walk
from sddecore.expressions.horizon import FORESEEN
from sddecore.expressions.kinds import CHANGING, STEADY, kinds_in
from sddecore.expressions.leaves import TIME, Size
from sddecore.expressions.operations import COMPARISONS
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.conditions import moving_components
from sddecore.models.distributions import read_distributions
from sddecore.models.equation import Equation
from sddecore.models.naming import Names, as_name
from sddecore.models.parts import Event, Schedule, Sequel
from sddecore.reading.checks import as_list, as_table, as_whole_number

MAX_EVENTS = 100
MAX_SIZES = 100
MAX_PENDING = 10_000_000
_PENDING_IN_ALL_NODES, _PENDING_IN_A_NODE = 100_000, (100, 10_000)  # unless the study says
_TRIGGERS = ("at", "when", "rate", "after")
_TRIGGER_OF = {"rearm": "when", "repeat": "when", "delay": "after", "max_pending": "after"}


def read_events(source: object, names: Names, equation: Equation) -> tuple[Event, ...]:
    """Return the events in order of name, in which they also fire and draw random numbers."""
    tables = as_table(source, "model.events")
    if len(tables) > MAX_EVENTS:
        raise InputError(f"model.events has more than {MAX_EVENTS} events. Use fewer.")
    if tables.keys() & set(_TRIGGERS) and not all(isinstance(x, dict) for x in tables.values()):
        raise InputError(
            f"model.events = {shown(source)}: each event needs a name. "
            "Put its keys under a heading such as [model.events.dose]."
        )
    in_order = _by_name([(as_name(x, "model.events"), tables[x]) for x in tables], "model.events")
    names.scope.events = [spelt_out(name) for name in in_order]
    events = tuple(_event(name, table, names, equation) for name, table in in_order.items())
    for event in events:
        chain = [event]
        while (sequel := chain[-1].sequel) and len(chain) <= len(events):
            chain.append(events[sequel.leader])
        if event in chain[1:]:
            circle = " after ".join(x.name for x in chain[: chain.index(event, 1) + 1])
            raise InputError(
                f"model.events.{event.name}.after: the events follow each other in a circle "
                f"({circle}), so none can begin. Give one of them `at`, `when` or `rate`."
            )
    return events


def _by_name(entries: list[tuple[str, Any]], key: str) -> dict[str, Any]:
    spelt = [spelt_out(name) for name, _ in entries]
    for name in (name for name in spelt if spelt.count(name) > 1):
        raise InputError(f"{key}: two entries have the name {name!r}. Rename one.")
    return dict(sorted(entries, key=lambda entry: spelt_out(entry[0])))


def _event(name: str, source: object, names: Names, equation: Equation) -> Event:
    key, scope = f"model.events.{name}", names.scope
    table = as_table(source, key, (*_TRIGGERS, "set", "random", "stop", *_TRIGGER_OF))
    if len(triggers := [x for x in _TRIGGERS if x in table]) != 1:
        found = f"the triggers {' and '.join(triggers)}" if triggers else "no trigger"
        raise InputError(f"{key} has {found}. Give exactly one of at, when, rate and after.")
    for word, trigger in _TRIGGER_OF.items():
        if word in table and trigger not in table:
            raise InputError(
                f"{key}.{word} belongs to an event with `{trigger}`, and this one has "
                f"`{triggers[0]}`. Leave it out, or add a second event with `{trigger}`."
            )
    for word in ("stop", "repeat"):
        if not isinstance(table.get(word, False), bool):
            raise InputError(f"{key}.{word} = {shown(table[word])}: write true or false.")
    sizes = event_sizes(table, key, names)
    schedule = _schedule(table["at"], f"{key}.at", scope) if "at" in table else None
    when, rearm = (
        _condition(table[x], f"{key}.{x}", scope, equation) if x in table else None
        for x in ("when", "rearm")
    )
    return Event(
        name=name,
        times=_times(schedule, table["at"], f"{key}.at", scope) if schedule else None,
        condition=when,
        rate=_rate(table["rate"], f"{key}.rate", scope) if "rate" in table else None,
        changes=_changes(table.get("set", {}), f"{key}.set", names, {x: Size(x) for x in sizes}),
        random=read_distributions(sizes, f"{key}.random", scope),
        stops=table.get("stop", False),
        schedule=schedule,
        rearm=rearm,
        repeats=table.get("repeat", False),
        sequel=_sequel(table, key, scope) if "after" in table else None,
    )


def _sequel(table: dict[str, Any], key: str, scope: Scope) -> Sequel:
    if not isinstance(leader := table["after"], str) or spelt_out(leader) not in scope.events:
        raise InputError(
            f"{key}.after = {shown(leader)}: this is not the name of an event. "
            f"{suggestion(leader, scope.events)}"
        )
    if "delay" not in table:
        raise InputError(f"{key}.delay is missing. Say how long after {leader} it fires.")
    delay = scope.expression(table["delay"], f"{key}.delay", STEADY)
    if "random" not in Fold(kinds_in)(delay):  # otherwise it is checked as the trial runs
        with blame(f"{key}.delay", table["delay"]):
            mend = "Use one that is 0 or more."
            scope.horizon.grid.refuse(lambda x: x < 0, [delay], "the delay is negative", mend)
    usual = int(np.clip(_PENDING_IN_ALL_NODES // (scope.nodes or 1), *_PENDING_IN_A_NODE))
    most = as_whole_number(table.get("max_pending", usual), f"{key}.max_pending", 1, MAX_PENDING)
    return Sequel(scope.events.index(spelt_out(leader)), delay, most)


def event_sizes(table: dict[str, Any], key: str, names: Names) -> dict[str, Any]:
    """Return an event's `random` table, in order of name."""
    key, written = f"{key}.random", as_table(table.get("random", {}), f"{key}.random")
    if len(written) > MAX_SIZES:
        raise InputError(f"{key} has more than {MAX_SIZES} entries. Use fewer.")
    return _by_name([(names.free_name(x, key), written[x]) for x in written], key)


def _changes(source: object, key: str, names: Names, sizes: dict[str, Expr]) -> dict[int, Expr]:
    scope, changes = names.scope.including(sizes), {}
    for component, (name, value) in names.by_component(source, key).items():
        changes[component] = scope.expression(value, f"{key}.{name}", (*CHANGING, "size"))
    names.scope.terms = scope.terms
    return changes


def _schedule(value: object, key: str, scope: Scope) -> Schedule:
    def time(written: object, key: str) -> Expr:
        if isinstance(written, float):  # quick, for long lists
            return number(scope.constant(written, key))
        return scope.expression(written, key, ["swept"])

    if not isinstance(value, dict):
        return Schedule(tuple(time(x, key) for x in as_list(value, key)), None)
    table = {"from": 0} | as_table(value, key, ("from", "to", "every"), required=("every",))
    entries = {name: time(x, f"{key}.{name}") for name, x in sorted(table.items())}
    if isinstance(entries["every"], Number):
        scope.positive(table["every"], f"{key}.every")
    return Schedule(tuple(entries.values()), tuple(entries))


def _times(schedule: Schedule, written: object, key: str, scope: Scope) -> Floats:
    """Check the times at every point of a sweep, and return those of the point with the most."""
    horizon, most = scope.horizon, np.empty(0)
    swept = [x for x in schedule.entries if not isinstance(x, Number)]
    for batch in horizon.grid.batches(swept):
        columns = dict(zip(swept, map(batch.at(), swept), strict=True))
        for row in range(batch.rows):
            values = [
                x.value if isinstance(x, Number) else columns[x][row, 0] for x in schedule.entries
            ]
            try:
                most = max(most, schedule.times(values, horizon.end_time), key=len)
            except InputError as error:
                raise InputError(f"{key} = {shown(written)}{batch.place(row)}: {error}") from None
    if not len(most):
        raise InputError(
            f"{key} = {shown(written)}: no time is in the run. "
            f"Use times from 0 to end_time = {horizon.end_time:g}."
        )
    return most


def _condition(value: object, key: str, scope: Scope, equation: Equation) -> Expr:
    condition = scope.expression(value, key, CHANGING)
    with blame(key, value):
        comparisons = Fold(_comparisons)(condition)
        if comparisons is None or isinstance(syntax_tree(value), Number):
            raise InputError('this is not a condition. Write a comparison, such as "x >= 1".')
        moving = moving_components(equation)
        for equality in (x for x in comparisons if x.op == "=="):
            slopes = gradient(equality.args[0] - equality.args[1])
            if TIME in equality.args or any(state.component in moving for state in slopes):
                raise InputError(
                    "a step would pass over the moment at which the two sides are equal. "
                    "Compare with >= or <=, or give a known time as `at`."
                )
    return condition


def _comparisons(expr: Expr, args: list[set[Expr] | None]) -> set[Expr] | None:
    """Return the comparisons that are joined into a condition, or None if it is no condition."""
    if expr in (ZERO, ONE):
        return set()
    if expr.op in ("min", "max", "*", "!=") and args[0] is not None and args[1] is not None:
        return args[0] | args[1]
    return {expr} if expr.op in COMPARISONS else None


def _rate(value: object, key: str, scope: Scope) -> Expr:
    """Read a rate. One that depends on the trial can only be checked as it runs."""
    rate = scope.expression(value, key, CHANGING)
    if Fold(kinds_in)(rate) <= FORESEEN | {"node"}:
        for batch, least in scope.horizon.least(rate):
            for row in np.flatnonzero(least.value < 0)[:1]:
                fault = "negative" if least.value[row] > -np.inf else "not finite"
                when = f" at t = {least.time[row]:g}" * (TIME in walk([rate]))
                raise InputError(
                    f"{key} = {shown(value)}: the rate is {fault}{when}{batch.place(row)}. "
                    "Use one that is 0 or more, as max(rate, 0) is."
                )
    return rate
