"""Computes elementary functions on all lanes at once, within a few ulp over their whole range.

They use only operations whose results IEEE 754 fixes exactly, so every processor gives the same
bits, and none needs the C library's approximations. No lane's result depends on its neighbours.
Unless they come from `fitted`, the polynomials are Taylor series, cut where the rest is below
2^-56.
"""

from collections.abc import Callable

from sddecore.expressions.operations import OPERATIONS
from sddecore.jit.elementary import circular, exponential
from sddecore.jit.elementary.building import subroutine
from sddecore.jit.elementary.circular import sin_within_quarter_turn
from sddecore.jit.elementary.exponential import log_of_normal, power_of_two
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
ARITHMETIC = "sdde-3"

_DEFINED = vars(circular) | vars(exponential)
VECTORISED: dict[str, Callable[..., Value]] = {
    op: _DEFINED[rule.vector] for op, rule in OPERATIONS.items() if isinstance(rule.vector, str)
}
