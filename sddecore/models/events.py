"""Reads `[model.events]`."""

import math
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, blame, shown
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, Number, walk
from sddecore.expressions.horizon import FORESEEN
from sddecore.expressions.kinds import CHANGING, kinds_in
from sddecore.expressions.leaves import TIME, Size
from sddecore.expressions.operations import COMPARISONS
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.distributions import read_distributions
from sddecore.models.equation import Equation
from sddecore.models.naming import Names, as_name
from sddecore.models.parts import Event
from sddecore.reading.checks import as_list, as_table

MAX_EVENTS = 100
MAX_SIZES = 100
MAX_TIMES = 1_000_000
_TRIGGERS = ("at", "when", "rate")


def read_events(source: object, names: Names, equation: Equation) -> tuple[Event, ...]:
    """In order of name, which is the order in which they fire and draw their random numbers."""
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
    return tuple(_event(name, table, names, equation) for name, table in in_order.items())


def _by_name(entries: list[tuple[str, Any]], key: str) -> dict[str, Any]:
    spelt = [spelt_out(name) for name, _ in entries]
    for name in (name for name in spelt if spelt.count(name) > 1):
        raise InputError(f"{key}: two entries have the name {name!r}. Rename one.")
    return dict(sorted(entries, key=lambda entry: spelt_out(entry[0])))


def _event(name: str, source: object, names: Names, equation: Equation) -> Event:
    key, scope = f"model.events.{name}", names.scope
    table = as_table(source, key, (*_TRIGGERS, "set", "random", "stop"))
    if len(triggers := [x for x in _TRIGGERS if x in table]) != 1:
        found = f"the triggers {' and '.join(triggers)}" if triggers else "no trigger"
        raise InputError(f"{key} has {found}. Give exactly one of at, when and rate.")
    if not isinstance(stops := table.get("stop", False), bool):
        raise InputError(f"{key}.stop = {shown(stops)}: write true or false.")
    sizes = event_sizes(table, key, names)
    schedule = _schedule(table["at"], f"{key}.at", scope) if "at" in table else None
    return Event(
        name=name,
        times=None if schedule is None else _times(schedule, f"{key}.at", equation.end_time),
        condition=_condition(table["when"], f"{key}.when", scope, equation)
        if "when" in table
        else None,
        rate=_rate(table["rate"], f"{key}.rate", scope) if "rate" in table else None,
        changes=_changes(table.get("set", {}), f"{key}.set", names, {x: Size(x) for x in sizes}),
        random=read_distributions(sizes, f"{key}.random", scope),
        stops=stops,
        schedule=schedule,
    )


def event_sizes(table: dict[str, Any], key: str, names: Names) -> dict[str, Any]:
    """An event's `random` table, in order of name."""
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


def _schedule(value: object, key: str, scope: Scope) -> list[float] | dict[str, float]:
    """The times as numbers, whatever end_time is, so that a longer run has the same schedule."""
    if isinstance(value, dict):
        table = {"from": 0} | as_table(value, key, ("from", "to", "every"), required=("every",))
        schedule = {name: scope.constant(x, f"{key}.{name}") for name, x in sorted(table.items())}
        return schedule | {"every": scope.positive(table["every"], f"{key}.every")}
    return sorted(scope.constant(x, key) for x in as_list(value, key))


def _times(schedule: list[float] | dict[str, float], key: str, end_time: float) -> Floats:
    slack = NEGLIGIBLE * end_time
    with blame(key, schedule):
        if isinstance(schedule, dict):
            start, stop = schedule["from"], min(schedule.get("to", end_time), end_time)
            gaps = max((stop + slack - start) / schedule["every"], -1)
            if gaps >= MAX_TIMES:
                raise InputError(f"that is more than {MAX_TIMES:,} times. Use fewer.")
            times = start + np.arange(math.floor(gaps) + 1) * schedule["every"]
        else:
            times = np.array([x for x in schedule if x <= end_time + slack])
        if not len(times) or times[0] < -slack:
            fault = "a time is negative" if len(times) else "no time is in the run"
            raise InputError(f"{fault}. Use times from 0 to end_time = {end_time:g}.")
        for time in times[1:][np.diff(times) <= 2 * slack][:1]:
            raise InputError(f"the time {time:.15g} comes twice. Give each time once.")
    return np.where(times <= slack, 0.0, np.where(times >= end_time - slack, end_time, times))


def _condition(value: object, key: str, scope: Scope, equation: Equation) -> Expr:
    condition = scope.expression(value, key, CHANGING)
    with blame(key, value):
        comparisons = Fold(_comparisons)(condition)
        if comparisons is None or isinstance(syntax_tree(value), Number):
            raise InputError('this is not a condition. Write a comparison, such as "x >= 1".')
        moving = {row for x in (equation.a, *equation.b) for row, _ in x.entries}
        for equality in (x for x in comparisons if x.op == "=="):
            slopes = gradient(equality.args[0] - equality.args[1])
            if TIME in equality.args or any(state.component in moving for state in slopes):
                raise InputError(
                    "a step would pass over the moment at which the two sides are equal. "
                    "Compare with >= or <=, or give a known time as `at`."
                )
    return condition


def _comparisons(expr: Expr, args: list[set[Expr] | None]) -> set[Expr] | None:
    """Those that `and`, `or` and chains join into the condition. None if it is no condition."""
    if expr in (ZERO, ONE):
        return set()
    if expr.op in ("min", "max", "*", "!=") and args[0] is not None and args[1] is not None:
        return args[0] | args[1]
    return {expr} if expr.op in COMPARISONS else None


def _rate(value: object, key: str, scope: Scope) -> Expr:
    """A rate that depends on the trial can only be checked as it runs."""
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
