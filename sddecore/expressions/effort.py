"""Which operations are cheap."""

from sddecore.expressions.graph import Expr, Number
from sddecore.expressions.operations import APPROXIMATED

_MULTIPLIED_POWERS = (*range(-3, 0), *range(2, 7))


def is_short(expr: Expr) -> bool:
    """Whether the node takes an instruction or a few, and not a polynomial."""
    if expr.op == "^":
        return isinstance(power := expr.args[1], Number) and power.value in _MULTIPLIED_POWERS
    return expr.op not in APPROXIMATED
