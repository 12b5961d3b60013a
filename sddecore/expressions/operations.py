"""The operations that an expression may hold, and what each does to numbers.

A new function needs a line here, a rule in `derivative` and a vector form in `jit.elementary`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sddecore.expressions.rounding import correctly_rounded


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # NaN stays NaN: a trial that failed must not count as "false".
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(x)

    return function


COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

UNARY_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "abs": np.abs,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "floor": np.floor,
    "ceil": np.ceil,
}

ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "atan2": np.arctan2,
    "negative": np.negative,
    # Of 0.0 and -0.0, np.maximum's choice depends on the processor.
    "max": lambda a, b: np.where((a > b) | np.isnan(a), a, b),
    "min": lambda a, b: np.where((a < b) | np.isnan(a), a, b),
    "inverse_or_zero": lambda x: np.where(x == 0, 0.0, np.divide(1.0, x)),
    # Unlike holds*value, it is 0 where the value is not wanted, even if that is NaN.
    "only_if": lambda holds, value: np.where(holds == 1, value, holds),
    **{symbol: _comparison(holds) for symbol, holds in COMPARISONS.items()},
    **UNARY_FUNCTIONS,
}

_ON_CONSTANTS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "atan2": math.atan2,
    **{name: getattr(math, name) for name in UNARY_FUNCTIONS if hasattr(math, name)},
}
# IEEE 754 does not fix the last bits of these, so they vary between libraries and processors.
APPROXIMATED = {*UNARY_FUNCTIONS, "^", "atan2"} - {"abs", "sqrt", "floor", "ceil", "sign"}


def on_constants(operation: str, *values: float) -> float:
    """The correctly rounded value. Where that is not finite, the infinity or NaN of a kernel."""
    try:
        result = float(_ON_CONSTANTS[operation](*values))
    except (KeyError, ArithmeticError, ValueError):
        with np.errstate(all="ignore"):
            return float(ON_ARRAYS[operation](*values))
    if operation in APPROXIMATED and all(0 < abs(x) < math.inf for x in values):
        return correctly_rounded(operation, *values)
    # At 0 and the infinities a value is exact, unless it is a multiple of pi/4.
    if operation in ("acos", "atan", "atan2") and abs(result) > 0:
        return round(result / (math.pi / 4)) * (math.pi / 4)
    return result
