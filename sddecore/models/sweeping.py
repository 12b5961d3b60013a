"""The values of one entry of `[sweep]`."""

import decimal
import itertools
import math
import operator
from decimal import Decimal
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.scope import Scope
from sddecore.reading.checks import as_list, as_table, as_whole_number

MAX_SWEPT = 10
MAX_POINTS = 1_000_000


def expressions_in(written: object, key: str) -> list[Any]:
    """Return the parts that may name other parameters."""
    entries = written.values() if isinstance(written, dict) else as_list(written, key)
    return [entry for entry in entries if isinstance(entry, str)]


def swept_values(written: object, key: str, scope: Scope) -> Floats:
    if isinstance(written, dict):
        values = np.array(_spaced(written, key, scope)) + 0.0
    else:
        values = np.array([scope.constant(x, key) for x in as_list(written, key)])
    if not len(values):
        raise InputError(f"{key} = []: the list is empty. Give at least one value.")
    in_order = np.sort(values)
    for value in in_order[1:][in_order[1:] == in_order[:-1]][:1]:
        raise InputError(
            f"{key} = {shown(written)}: the value {value:.15g} comes twice. Give each value once."
        )
    others = (len(x.labels) for x in scope.horizon.grid.axes if x.name not in ("node", "trial"))
    if (points := len(values) * math.prod(others)) > MAX_POINTS:
        raise InputError(
            f"{key}: with these {len(values):,} values the sweep has at least {points:,} points, "
            f"and the limit is {MAX_POINTS:,}. Use fewer values."
        )
    return values


def _spaced(written: dict[str, Any], key: str, scope: Scope) -> list[float]:
    required = ("from", "to", "count")
    table = as_table(written, key, (*required, "log"), required)
    start, stop, count = (scope.constant(table[name], f"{key}.{name}") for name in required)
    steps = as_whole_number(count, f"{key}.count", 1, MAX_POINTS) - 1
    if not isinstance(is_geometric := table.get("log", False), bool):
        raise InputError(f"{key}.log = {shown(is_geometric)}: write true or false.")
    if is_geometric and not (min(start, stop) > 0 or max(start, stop) < 0):
        raise InputError(
            f"{key} = {shown(written)}: a geometric range cannot reach or cross 0. "
            "Give both ends the same sign, or leave out log."
        )
    if not steps and start != stop:
        raise InputError(
            f"{key} = {shown(written)}: one value cannot be both ends. Use a count of 2 or more."
        )
    # In decimals, so that the third of 0.1 to 1 is the 0.3 that people select, on every machine.
    with decimal.localcontext(decimal.Context(prec=40)):
        first, last = Decimal(repr(start)), Decimal(repr(stop))
        if is_geometric and steps:
            ratio = (last / first) ** (Decimal(1) / steps)
            return [*map(float, itertools.accumulate([first, *[ratio] * steps], operator.mul))]
        return [float((first * (steps - i) + last * i) / steps) for i in range(steps)] + [stop]
