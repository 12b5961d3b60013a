"""Derivatives by the chain rule, and where they are not to be trusted.

Where a function has no derivative it is given one: 0 for `abs`, `sqrt` and fractional powers
at 0 and for jumps, and the mean of the two sides for `max` and `min` at a tie.
"""

import math
from collections.abc import Callable, Iterable

from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, walk
from sddecore.expressions.operations import COMPARISONS

_JUMPS = ("sign", "floor", "ceil", *COMPARISONS)

# The slope of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "negative": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log2": lambda x, y: 1 / math.log(2) / x,
    "log10": lambda x, y: 1 / math.log(10) / x,
    "sqrt": lambda x, y: 0.5 * apply("inverse_or_zero", y),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: apply("inverse_or_zero", apply("sqrt", (1 - x) * (1 + x))),
    "acos": lambda x, y: -apply("inverse_or_zero", apply("sqrt", (1 - x) * (1 + x))),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: 1 / apply("sqrt", x * x + 1),
    "acosh": lambda x, y: apply("inverse_or_zero", apply("sqrt", (x - 1) * (x + 1))),
    "atanh": lambda x, y: 1 / ((1 - x) * (1 + x)),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "abs": lambda x, y: apply("sign", x),
}


def _partial(y: Expr, position: int) -> Expr:
    """The derivative of an operation by one of its arguments."""
    a, b = y.args[0], y.args[-1]
    if y.op in _JUMPS:
        return ZERO
    if y.op in _SLOPES:
        return _SLOPES[y.op](a, y)
    if y.op in ("+", "-"):
        return -ONE if (y.op, position) == ("-", 1) else ONE
    if y.op == "*":
        return a if position else b
    if y.op == "/":
        return -y / b if position else 1 / b
    if y.op in ("max", "min"):
        lead = a - b if (y.op == "max") == (position == 0) else b - a
        return (1 + apply("sign", lead)) / 2
    if position:  # a^b by b; at a = 0 the limit is 0
        return y * apply("log", a + apply("==", a, 0))
    return b * a ** (b - 1) if b.is_number and b.data >= 1 else b * y * apply("inverse_or_zero", a)


def gradient(root: Expr) -> dict[tuple[int, float], Expr]:
    """The derivatives that are not zero, by (component, delay) of each state."""
    varies = _depends_on_state()
    derivatives: dict[Expr, Expr] = {root: ONE}
    for expr in reversed(list(walk([root]))):
        for position, argument in enumerate(expr.args):
            if varies(argument):
                term = derivatives[expr] * _partial(expr, position)
                derivatives[argument] = derivatives.get(argument, ZERO) + term
    return {x.data: d for x, d in derivatives.items() if x.op == "state" and d is not ZERO}


def _depends_on_state() -> Fold[bool]:
    return Fold(lambda expr, args: expr.op == "state" or any(args))


def _floor_sign(expr: Expr, args: list[int]) -> int:
    """1 if the value is surely positive, 0 if it is surely not negative, and otherwise -1."""
    if expr.is_number:
        return int(expr.data > 0) - int(expr.data < 0)
    if expr.op in ("exp", "cosh"):
        return 1
    if expr.op == "max" or (expr.op == "+" and min(args) >= 0):
        return max(args)
    is_square = expr.op == "*" and expr.args[0] is expr.args[1]
    is_even_power = expr.op == "^" and expr.args[1].is_number and expr.args[1].data % 2 == 0
    if is_square or is_even_power or expr.op in ("abs", "sqrt"):
        return max(args[0], 0)
    if expr.op == "^":
        return args[0]
    return min(args) if expr.op in ("*", "/", "min") else -1


def rough_operations(roots: Iterable[Expr]) -> list[str]:
    """The operations that may have a corner, a jump or an infinite slope in some state."""
    varies, floor_sign = _depends_on_state(), Fold(_floor_sign)
    found = set()
    for expr in walk(roots):
        if not (expr.args and varies(expr)):
            continue
        may_reach_zero = floor_sign(expr.args[0]) < 1
        if expr.op in (*_JUMPS, "max", "min") or (expr.op in ("abs", "sqrt") and may_reach_zero):
            found.add(expr.op)
        elif expr.op == "^" and may_reach_zero and varies(expr.args[0]):
            power = expr.args[1]
            if not (power.is_number and (power.data.is_integer() or power.data >= 2)):
                found.add("a fractional power")
    return sorted(found)
