"""Reads `bounds`, the reflecting walls."""

import math
import re
from typing import Any

import numpy as np

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.graph import Expr, leaves, substituted
from sddecore.expressions.grid import Axis, SweepGrid
from sddecore.expressions.leaves import Random
from sddecore.models.equation import Equation
from sddecore.models.naming import Names
from sddecore.reading.checks import as_list

Walls = tuple[Expr | None, Expr | None]

_NO_WALL = ("-inf", "inf")  # as text, because JSON has no infinity
_DEVIATIONS = np.linspace(-5, 5, 11)  # the normal draws at which a random start is tried


def read_bounds(
    source: object, names: Names, equation: Equation
) -> tuple[dict[int, Walls], dict[str, list[Any]]]:
    """Return the walls, and their table in a form that JSON holds."""
    bounds, table, scope = {}, {}, names.scope
    for component, (name, value) in names.by_component(source, "model.bounds").items():
        key = f"model.bounds.{name}"
        if len(sides := as_list(value, key)) != 2:
            raise InputError(f"{key} = {shown(value)}: write [low, high], with inf for no wall.")
        table[name] = [*map(_spelt, sides, _NO_WALL)]
        if table[name][0] == "inf" or table[name][1] == "-inf":
            raise InputError(f"{key} = {shown(value)}: low is not below high. Write [low, high].")
        low, high = (
            None if side in _NO_WALL else scope.expression(side, key, ("swept", "node"))
            for side in table[name]
        )
        with blame(key, value):
            _check((low, high), equation.initial[component], equation, scope.horizon.grid)
        if low or high:
            bounds[component] = low, high
    return bounds, table


def _spelt(side: object, no_wall: str) -> object:
    if isinstance(side, float) and math.isinf(side):
        return str(side)
    if isinstance(side, str) and re.fullmatch(r"(?i)\s*[-+−]?\s*(inf|infinity|∞)\s*", side):
        return "-inf" if side.strip()[0] in "-−" else "inf"
    return no_wall if side is None else side


def _check(walls: Walls, start: Expr, equation: Equation, grid: SweepGrid) -> None:
    low, high = walls
    if low and high:
        grid.refuse(np.greater_equal, [low, high], "low is not below high", "Write [low, high].")
    fault, mend = "the start is outside the bounds", "Change the bounds, or model.initial."
    if variables := leaves([start], Random):
        # Each variable in turn goes through its range, with the others at their medians.
        draws = np.kron(np.eye(len(variables)), _DEVIATIONS)
        grid = grid.extended(Axis("", draws[0], dict(zip(variables, draws, strict=True))))
        start = substituted({x: equation.random[x.name].of(x) for x in variables})(start)
        fault = "the random start may be outside the bounds"
        mend = "Use a distribution that stays inside them, or limit the start with max and min."
    for wall, is_outside in ((low, np.less), (high, np.greater)):
        if wall:
            grid.refuse(is_outside, [start, wall], fault, mend)
