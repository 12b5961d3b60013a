"""The syntax tree of whatever may stand for an expression: a number, text or sympy."""

import math
import numbers
from decimal import Decimal

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, number
from sddecore.expressions.habits import COMPLEX
from sddecore.expressions.parser import parse
from sddecore.expressions.sympy_trees import is_sympy, sympy_tree


def syntax_tree(value: object) -> Expr:
    if isinstance(value, str):
        return parse(value)
    if is_sympy(value):
        return sympy_tree(value)
    if isinstance(value, complex):
        raise InputError(f"this is not a real number. {COMPLEX}")
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError('expected a number, or an expression in quotes such as "pi/4".')
    try:
        result = float(value)
    except (OverflowError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError("this is not a finite number. Use a finite one.")
    return number(result)
