"""What numpy's and scipy's ufuncs do to one entry, as syntax trees."""

import functools
import math
from collections.abc import Callable

from sddecore.expressions.graph import ONE, ZERO, Expr, Number, apply, number, operation
from sddecore.expressions.operations import UNARY_FUNCTIONS

_OPERATIONS = {
    **{name.replace("a", "arc", 1) if name[0] == "a" else name: name for name in UNARY_FUNCTIONS},
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    **dict.fromkeys(("power", "float_power"), "^"),
    "arctan2": "atan2",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "negative": "negative",
}
_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}


def _add(a: Expr, b: Expr) -> Expr:
    # `total = term + total` in a loop would nest ever deeper. The swap changes no bit.
    is_long_sum = b.op == "+" and any(x.op == "+" for x in b.args)
    return b + a if is_long_sum and a.op != "+" else a + b


def _extreme(op: str, a: Expr, b: Expr) -> Expr:
    no_bound = number(-math.inf if op == "max" else math.inf)
    return b if a is no_bound else a if b is no_bound else apply(op, a, b)


def _truth(x: Expr) -> Expr:
    return x if x.op in _COMPARISONS.values() else apply("!=", x, ZERO)


def _where(holds: Expr, a: Expr, b: Expr) -> Expr:
    if isinstance(holds, Number):
        return a if holds.value else b
    return operation("where", holds, a, b)


def _log_add_exp(a: Expr, b: Expr) -> Expr:
    return apply("max", a, b) + apply("log1p", apply("exp", -apply("abs", a - b)))


_LOGICAL: dict[str, Callable[..., Expr]] = {
    "logical_and": lambda a, b: apply("min", _truth(a), _truth(b)),
    "logical_or": lambda a, b: apply("max", _truth(a), _truth(b)),
    "logical_xor": lambda a, b: apply("!=", _truth(a), _truth(b)),
    "logical_not": lambda x: apply("==", x, ZERO),
}
BITWISE = {f"bitwise_{x}": f"logical_{x}" for x in ("and", "or", "xor")} | {"invert": "logical_not"}
GIVE_CONDITIONS = {*_COMPARISONS, *_LOGICAL, *BITWISE}
KEEP_CONDITIONS = {"multiply", "maximum", "minimum", "absolute", "where"}

RULES: dict[str, Callable[..., Expr]] = {
    **{name: functools.partial(apply, op) for name, op in (_OPERATIONS | _COMPARISONS).items()},
    **_LOGICAL,
    **{name: _LOGICAL[logical] for name, logical in BITWISE.items()},
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    "add": _add,
    "maximum": functools.partial(_extreme, "max"),
    "minimum": functools.partial(_extreme, "min"),
    "clip": lambda x, low, high: _extreme("min", _extreme("max", x, low), high),
    "where": _where,
    "square": lambda x: x**2,
    "reciprocal": lambda x: ONE / x,
    "cbrt": lambda x: apply("sign", x) * apply("abs", x) ** (1 / 3),
    "exp2": lambda x: apply("^", 2, x),
    "hypot": lambda a, b: apply("sqrt", a**2 + b**2),
    "logaddexp": _log_add_exp,
    "heaviside": lambda x, at_zero: apply(">", x, ZERO) + at_zero * apply("==", x, ZERO),
    "floor_divide": lambda a, b: apply("floor", a / b),
    "remainder": lambda a, b: a - b * apply("floor", a / b),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "expit": lambda x: (1 + apply("tanh", x / 2)) / 2,
    "ndtr": lambda x: apply("erfc", -x / math.sqrt(2)) / 2,
}
