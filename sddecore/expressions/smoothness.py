"""Finds the operations whose derivative is not to be trusted."""

import math
from collections.abc import Iterable

from sddecore.expressions.derivative import JUMPS, depends_on_state
from sddecore.expressions.graph import Expr, Fold, Number, walk
from sddecore.expressions.operations import COMPARISONS

Bounds = tuple[float, float]

_ANY: Bounds = (-math.inf, math.inf)
_ABOVE_ZERO = 1e-30  # stands for a bound of 0 that is never reached
_RANGES: dict[str, Bounds] = {
    **dict.fromkeys(("sin", "cos", "sign"), (-1.0, 1.0)),
    **dict.fromkeys(("tanh", "erf"), (-1 + 1e-15, 1 - 1e-15)),
    **dict.fromkeys(COMPARISONS, (0.0, 1.0)),
    "atan": (-math.pi / 2, math.pi / 2),
    "atan2": (-math.pi, math.pi),
    "erfc": (_ABOVE_ZERO, 2.0),
    "exp": (_ABOVE_ZERO, math.inf),
    "cosh": (1.0, math.inf),
}
# The arguments at which a function has a corner or an infinite slope.
_ROUGH_AT = {"abs": (0,), "sqrt": (0,), "^": (0,), "asin": (-1, 1), "acos": (-1, 1), "acosh": (1,)}


def rough_operations(roots: Iterable[Expr]) -> list[str]:
    """The operations that may have a corner, a jump or an infinite slope in some state."""
    varies, bounds = depends_on_state(), Fold(_bounds)
    found = set()
    for expr in walk(roots):
        if expr.op in (*JUMPS, "max", "min") and varies(expr):
            found.add("a comparison" if expr.op in COMPARISONS else expr.op)
        elif expr.op == "atan2" and varies(expr):  # it jumps across the negative x axis
            (low, high), (left, _) = map(bounds, expr.args)
            if low <= 0 <= high and left <= 0:
                found.add(expr.op)
        elif expr.op in _ROUGH_AT and varies(expr.args[0]) and not _is_smooth_power(expr):
            low, high = bounds(expr.args[0])
            if any(low <= point <= high for point in _ROUGH_AT[expr.op]):
                found.add("a fractional power" if expr.op == "^" else expr.op)
    return sorted(found)


def _is_smooth_power(expr: Expr) -> bool:
    power = expr.args[-1]
    if expr.op != "^" or not isinstance(power, Number):
        return False
    return power.value.is_integer() or power.value >= 2


def _bounds(expr: Expr, args: list[Bounds]) -> Bounds:
    """Interval arithmetic, enough to tell that 1 + x^2 or 2 + sin(x) stays away from 0."""
    if not args:
        return (expr.value, expr.value) if isinstance(expr, Number) else _ANY
    low, high = _RANGES.get(expr.op) or _combined(expr, args[0], args[-1])
    return (low, high) if low <= high else _ANY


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
        return _product(a, (max(1 / b[1], _ABOVE_ZERO), 1 / b[0]))
    if op == "^" and b == (2, 2):
        return _product(size, size)
    is_even_power = op == "^" and b[0] == b[1] and b[0] % 2 == 0
    if is_even_power or op == "sqrt" or (op == "^" and a[0] >= 0):
        return _ABOVE_ZERO if size[0] > 0 else 0.0, math.inf
    return _ANY


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)
