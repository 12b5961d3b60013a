"""Evaluates expressions in a kernel, or on arrays with the bits that a kernel would give.

numpy's own functions differ from one processor to the next, so numpy does only the operations that
IEEE 754 fixes exactly. Each of the others has one small kernel, whatever the expression.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, Fold, Number, is_short
from sddecore.expressions.operations import APPROXIMATED, ON_ARRAYS, OPERATIONS
from sddecore.jit.elementary import VECTORISED, subroutine
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Compiled
from sddecore.jit.values import LANES, Value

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


def evaluate_exactly(roots: Sequence[Expr], leaves: Mapping[Expr, Floats | float]) -> list[Floats]:
    """Return each root's value, broadcast from the leaves in it.

    It may be the very array of a leaf.
    """

    def visit(expr: Expr, args: list[Floats]) -> Floats:
        if not args:
            return np.asarray(expr.value if isinstance(expr, Number) else leaves[expr], float)
        if expr.op not in APPROXIMATED:
            return np.asarray(ON_ARRAYS[expr.op](*args), float)
        if is_short(expr):
            return np.asarray(short_power(args[0], float(args[1])))
        return _by_kernel(expr.op, args)

    with np.errstate(all="ignore"):
        return list(map(Fold(visit), roots))


def _by_kernel(operation: str, arguments: list[Floats]) -> Floats:
    both = np.broadcast(*arguments)
    blocks = -(-both.size // LANES)
    padded = np.ones((len(arguments), blocks * LANES))
    for row, argument in zip(padded, arguments, strict=True):
        row[: both.size].reshape(both.shape)[...] = argument
    if blocks:
        arrays = {f"argument{i}": row.reshape(blocks, LANES) for i, row in enumerate(padded)}
        _kernel(operation, len(arguments)).bind(arrays)(blocks=blocks)
    return padded[0, : both.size].reshape(both.shape)


@functools.cache
def _kernel(operation: str, arity: int) -> Compiled:
    """Return a kernel that writes an operation's result over its first argument."""
    kernel = Kernel()
    arguments = [kernel.lanes(f"argument{i}") for i in range(arity)]
    arguments[0][0] = VECTORISED[operation](*(x[0] for x in arguments))
    return kernel.compile()


def interpolate_exactly(at: Floats, times: Floats, values: Floats) -> Floats:
    """Interpolate as np.interp does, but never fuse the product and the sum, as its C code may."""
    at = np.clip(at, times[0], times[-1])
    before = np.searchsorted(times, at, side="right") - 1
    after = np.minimum(before + 1, len(times) - 1)
    with np.errstate(all="ignore"):
        slope = (values[after] - values[before]) / (times[after] - times[before])
        between = slope * (at - times[before]) + values[before]
    return np.where(at == times[before], values[before], between)
