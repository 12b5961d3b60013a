"""Differentiates expressions by the chain rule, with the slopes in the table of operations."""

from collections.abc import Callable
from functools import reduce

from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, walk
from sddecore.expressions.leaves import State, StateAt
from sddecore.expressions.operations import OPERATIONS, is_jump

Read = State | StateAt

JUMPS = tuple(filter(is_jump, OPERATIONS))


def _slope_factors(expr: Expr, position: int) -> tuple[Expr | float, ...]:
    """Return the factors of an operation's derivative by one of its arguments."""
    slope = OPERATIONS[expr.op].slopes[position](expr, *expr.args)
    return slope if isinstance(slope, tuple) else (slope,)


def gradient(root: Expr) -> dict[Read, Expr]:
    """Return the derivatives that are not zero, by each state.

    The time of a look-back counts as given.
    """
    return {x: d for x, d in partials(root, depends_on_state()).items() if isinstance(x, Read)}


def partials(root: Expr, varies: Callable[[Expr], bool]) -> dict[Expr, Expr]:
    """Return the derivatives that are not zero, by each leaf that varies."""
    # The chain rule would multiply a branch that is not taken, which may be NaN, by 0. So each
    # switch gets its own gradient, switched in the same way, and then counts as a leaf.
    switches: dict[Expr, dict[Expr, Expr]] = {}
    for switch in (expr for expr in walk([root]) if expr.op == "only_if"):
        holds, value = switch.args
        slopes = _by_leaves(value, varies, switches)
        switches[switch] = {x: apply("only_if", holds, slope) for x, slope in slopes.items()}
    return {x: d for x, d in _by_leaves(root, varies, switches).items() if d is not ZERO}


def _by_leaves(
    root: Expr, varies: Callable[[Expr], bool], switches: dict[Expr, dict[Expr, Expr]]
) -> dict[Expr, Expr]:
    derivatives: dict[Expr, Expr] = {root: ONE}
    for expr in reversed(list(walk([root], skip=switches))):
        for position, argument in enumerate(expr.args):
            if varies(argument):
                term = reduce(Expr.__mul__, _slope_factors(expr, position), derivatives[expr])
                derivatives[argument] = derivatives.get(argument, ZERO) + term
    result = {x: d for x, d in derivatives.items() if not x.args and varies(x)}
    for expr, outer in derivatives.items():
        for x, inner in switches.get(expr, {}).items():
            result[x] = result.get(x, ZERO) + outer * inner
    return result


def rounding_size(root: Expr) -> Expr:
    """Return the error that rounding the states and each operation can cause, in roundings."""
    varies = depends_on_state()

    def visit(expr: Expr, sizes: list[Expr]) -> Expr:
        if not varies(expr) or expr.op in JUMPS:
            return ZERO
        if expr.op == "only_if":
            return apply("only_if", expr.args[0], sizes[1])
        total = apply("abs", expr)
        for position, size in enumerate(sizes):
            if size is not ZERO:
                for factor in _slope_factors(expr, position):
                    size = apply("abs", factor) * size
                total += size
        return total

    return Fold(visit)(root)


def depends_on_state() -> Fold[bool]:
    return Fold(lambda expr, args: isinstance(expr, Read) or any(args))
