"""Functions of constants, correctly rounded.

The last bit of the C library's and numpy's functions varies between machines, and a delay or a
parameter must be the same on every node.
"""

import decimal
import functools
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any

_DIGITS = 50
_EXACT_POWER_BITS = 5000  # a longer power takes long, and is never halfway between two doubles
# Beyond this size of argument, these functions have either reached their limit or overflowed.
_SATURATING, _SATURATED = ("expm1", "tanh", "erf", "erfc"), 800.0

# The usual functions are in the standard library, which saves most studies an import of mpmath.
_IN_DECIMAL: dict[str, Callable[..., decimal.Decimal]] = {
    "^": decimal.Context.power,
    "exp": decimal.Context.exp,
    "log": decimal.Context.ln,
    "log10": decimal.Context.log10,
    "log2": lambda context, x: context.divide(context.ln(x), context.ln(2)),
}
_mpmath_lock = threading.Lock()  # it changes its precision and its caches as it works


def correctly_rounded(operation: str, *values: float) -> float:
    """For finite arguments that are not 0, and at which the function is real and finite."""
    if operation == "^" and values[1].is_integer():
        base, exponent = Fraction(values[0]), int(values[1])
        bits = max(base.numerator.bit_length(), base.denominator.bit_length())
        if abs(exponent) * bits <= _EXACT_POWER_BITS:
            return float(base**exponent)
    if operation in _IN_DECIMAL:
        context = decimal.Context(_DIGITS, decimal.ROUND_HALF_EVEN, -9999, 9999, traps=[])
        arguments = map(context.create_decimal_from_float, values)
        return float(_IN_DECIMAL[operation](context, *arguments))
    if operation in _SATURATING:
        values = (max(-_SATURATED, min(values[0], _SATURATED)),)
    with _mpmath_lock:
        context = _mpmath()
        return float(context.nstr(getattr(context, operation)(*values), _DIGITS))


@functools.cache
def _mpmath() -> Any:
    import mpmath

    context = mpmath.mp.clone()  # the user's own precision stays as it is
    context.dps = _DIGITS
    return context
