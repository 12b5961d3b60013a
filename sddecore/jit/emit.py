"""Emits the code of an expression."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, Fold, Number, is_short
from sddecore.expressions.operations import OPERATIONS
from sddecore.jit.elementary import VECTORISED, subroutine
from sddecore.jit.kernel import Kernel
from sddecore.jit.values import Value

# Past this many copies, inlining a function only slows the compiler down.
_INLINED_CALLS = 24

Operand = TypeVar("Operand", Value, Floats)


SHORT_OPERATIONS = {op: x.vector for op, x in OPERATIONS.items() if callable(x.vector)}


def short_power(base: Operand, exponent: float) -> Operand:
    factors = [base if exponent > 0 else 1.0 / base] * int(abs(exponent))
    return functools.reduce(operator.mul, factors)


def emitter(
    kernel: Kernel, leaf: Callable[[Expr], Value], known: Mapping[Expr, Value] | None = None
) -> Fold[Value]:
    """Return a function from expressions to values that emits each subexpression once.

    It remembers its results, so one that is used inside a branch must not be used outside it.
    """
    calls = 0

    def visit(expr: Expr, args: list[Value]) -> Value:
        nonlocal calls
        if not args:
            return kernel.floats(expr.value) if isinstance(expr, Number) else leaf(expr)
        if expr.op in SHORT_OPERATIONS:
            return SHORT_OPERATIONS[expr.op](*args)
        if is_short(expr) and isinstance(power := expr.args[1], Number):
            return short_power(args[0], power.value)
        calls += 1
        inline = calls <= _INLINED_CALLS
        return subroutine(f"{expr.op}.{inline}", VECTORISED[expr.op], args, inline)

    return Fold(visit, known)
