"""Finds the operations whose derivative is not to be trusted."""

import math
from collections.abc import Iterable

from sddecore.expressions.derivative import depends_on_state
from sddecore.expressions.graph import Expr, Fold, Number, walk
from sddecore.expressions.operations import (
    ABOVE_ZERO,
    COMPARISONS,
    OPERATIONS,
    UNBOUNDED,
    ArgumentRange,
    Bounds,
)


def rough_operations(roots: Iterable[Expr]) -> list[str]:
    """Return the operations that may have a corner, a jump or an infinite slope in some state."""
    varies, bounds = depends_on_state(), Fold(_bounds)
    words = dict.fromkeys(COMPARISONS, "a comparison") | {"^": "a fractional power"}
    found = set()
    for expr in walk(roots):
        if expr.args and varies(expr):
            ranges = (ArgumentRange(*bounds(x), varies(x)) for x in expr.args)
            if OPERATIONS[expr.op].is_rough(*ranges):
                found.add(words.get(expr.op, expr.op))
    return sorted(found)


def _bounds(expr: Expr, args: list[Bounds]) -> Bounds:
    """Return bounds that are tight enough to tell that 1 + x^2 or 2 + sin(x) stays away from 0."""
    if not args:
        return (expr.value, expr.value) if isinstance(expr, Number) else UNBOUNDED
    low, high = OPERATIONS[expr.op].bounds or _combined(expr, args[0], args[-1])
    return (low, high) if low <= high else UNBOUNDED


def _combined(expr: Expr, a: Bounds, b: Bounds) -> Bounds:
    op = expr.op
    size = max(a[0], -a[1], 0.0), max(-a[0], a[1])
    if op == "+":
        return a[0] + b[0], a[1] + b[1]
    if op == "-":
        return a[0] - b[1], a[1] - b[0]
    if op == "negative":
        return -a[1], -a[0]
    if op in ("max", "min"):
        pick = max if op == "max" else min
        return pick(a[0], b[0]), pick(a[1], b[1])
    if op == "abs":
        return size
    if op == "*":
        return _product(size, size) if expr.args[0] is expr.args[1] else _product(a, b)
    if op == "/" and b[0] > 0:
        return _product(a, (max(1 / b[1], ABOVE_ZERO), 1 / b[0]))
    if op == "^" and b == (2, 2):
        return _product(size, size)
    is_even_power = op == "^" and b[0] == b[1] and b[0] % 2 == 0
    if is_even_power or op == "sqrt" or (op == "^" and a[0] >= 0):
        return ABOVE_ZERO if size[0] > 0 else 0.0, math.inf
    return UNBOUNDED


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)
