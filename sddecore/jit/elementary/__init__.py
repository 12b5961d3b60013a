"""Elementary functions on all lanes at once, within a few ulp over their whole range.

They use only operations whose results IEEE 754 fixes exactly, so every processor gives the same
bits, and none needs the C library's approximations. No lane's result depends on its neighbours.
Unless they come from `fitted`, the polynomials are Taylor series, cut where the rest is below
2^-56.
"""

from collections.abc import Callable

from sddecore.jit.elementary import angles, error_function, exponential, logarithm, sines
from sddecore.jit.elementary.building import subroutine
from sddecore.jit.elementary.exponential import power_of_two
from sddecore.jit.elementary.logarithm import log_of_normal
from sddecore.jit.elementary.powers import power
from sddecore.jit.elementary.sines import sin_within_quarter_turn
from sddecore.jit.values import Value

__all__ = [
    "ARITHMETIC",
    "VECTORISED",
    "log_of_normal",
    "power_of_two",
    "sin_within_quarter_turn",
    "subroutine",
]

# Stores record this name. It must change whenever some trial of some study changes by one bit.
ARITHMETIC = "sdde-1"

VECTORISED: dict[str, Callable[..., Value]] = {
    "^": power,
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "sinh": exponential.sinh,
    "cosh": exponential.cosh,
    "tanh": exponential.tanh,
    "log": logarithm.log,
    "log1p": logarithm.log1p,
    "log2": logarithm.log2,
    "log10": logarithm.log10,
    "asinh": logarithm.asinh,
    "acosh": logarithm.acosh,
    "atanh": logarithm.atanh,
    "sin": sines.sin,
    "cos": sines.cos,
    "tan": sines.tan,
    "asin": angles.asin,
    "acos": angles.acos,
    "atan": angles.atan,
    "atan2": angles.atan2,
    "erf": error_function.erf,
    "erfc": error_function.erfc,
}
