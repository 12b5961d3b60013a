"""Derivatives by the chain rule.

Where a function has no derivative it is given one: 0 for `abs`, `sqrt` and fractional powers
at 0 and for jumps, and the mean of the two sides for `max` and `min` at a tie.
"""

import math
from collections.abc import Callable

from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, Number, apply, leaves, walk
from sddecore.expressions.leaves import Parameter, State, StateAt
from sddecore.expressions.operations import COMPARISONS

Read = State | StateAt

JUMPS = ("sign", "floor", "ceil", *COMPARISONS)

# The slope of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "negative": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log2": lambda x, y: 1 / apply("log", 2) / x,
    "log10": lambda x, y: 1 / apply("log", 10) / x,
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
    if y.op in JUMPS:
        return ZERO
    if y.op in _SLOPES:
        return _SLOPES[y.op](a, y)
    if y.op in ("+", "-"):
        return -ONE if (y.op, position) == ("-", 1) else ONE
    if y.op == "*":
        return a if position else b
    if y.op == "/":
        return -y / b if position else 1 / b
    if y.op == "atan2":
        return (-a if position else b) * apply("inverse_or_zero", a * a + b * b)
    if y.op in ("max", "min"):
        lead = a - b if (y.op == "max") == (position == 0) else b - a
        return (1 + apply("sign", lead)) / 2
    if position:  # a^b by b; at a = 0 the limit is 0, and below it b can only be a whole number
        return y * apply("log", apply("abs", a) + apply("==", a, 0))
    if isinstance(b, Number) and b.value >= 1:
        return b * a ** (b - 1)
    slope = b * y * apply("inverse_or_zero", a)
    # At a = 0 that is 0, but a swept power of 1 must have the slope that the plain study has.
    return slope + apply("==", a, 0) * apply("==", b, 1) if leaves([b], Parameter) else slope


def gradient(root: Expr) -> dict[Read, Expr]:
    """The derivatives that are not zero, by each state. The time of a look-back counts as given."""
    varies = depends_on_state()
    # The chain rule would multiply a branch that is not taken, which may be NaN, by 0. So each
    # switch gets its own gradient, switched in the same way, and then counts as a leaf.
    switches: dict[Expr, dict[Read, Expr]] = {}
    for switch in (expr for expr in walk([root]) if expr.op == "only_if"):
        holds, value = switch.args
        slopes = _by_states(value, varies, switches)
        switches[switch] = {x: apply("only_if", holds, slope) for x, slope in slopes.items()}
    return {x: d for x, d in _by_states(root, varies, switches).items() if d is not ZERO}


def _by_states(
    root: Expr, varies: Fold[bool], switches: dict[Expr, dict[Read, Expr]]
) -> dict[Read, Expr]:
    derivatives: dict[Expr, Expr] = {root: ONE}
    for expr in reversed(list(walk([root], skip=switches))):
        for position, argument in enumerate(expr.args):
            if varies(argument):
                term = derivatives[expr] * _partial(expr, position)
                derivatives[argument] = derivatives.get(argument, ZERO) + term
    result = {x: d for x, d in derivatives.items() if isinstance(x, Read)}
    for expr, outer in derivatives.items():
        for x, inner in switches.get(expr, {}).items():
            result[x] = result.get(x, ZERO) + outer * inner
    return result


def rounding_size(root: Expr) -> Expr:
    """The error that rounding the states and each operation can cause, in units of one rounding."""
    varies = depends_on_state()

    def visit(expr: Expr, sizes: list[Expr]) -> Expr:
        if not varies(expr) or expr.op in JUMPS:
            return ZERO
        if expr.op == "only_if":
            return apply("only_if", expr.args[0], sizes[1])
        passed_on = (
            apply("abs", _partial(expr, i)) * x for i, x in enumerate(sizes) if x is not ZERO
        )
        return sum(passed_on, apply("abs", expr))

    return Fold(visit)(root)


def depends_on_state() -> Fold[bool]:
    return Fold(lambda expr, args: isinstance(expr, Read) or any(args))
