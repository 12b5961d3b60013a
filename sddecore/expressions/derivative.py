"""Differentiates expressions, and finds where a slope is constant or is not to be trusted."""

import functools
import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, Number, apply, walk
from sddecore.expressions.leaves import EdgeLength, Source, State, StateAt
from sddecore.expressions.operations import (
    ABOVE_ZERO,
    COMPARISONS,
    OPERATIONS,
    UNBOUNDED,
    ArgumentRange,
    Bounds,
    is_jump,
)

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


def rough_operations(roots: Iterable[Expr]) -> list[str]:
    """Return the operations that may have a corner, a jump or an infinite slope in some state."""
    varies, bounds = depends_on_state(), Fold(_bounds)
    words = dict.fromkeys(COMPARISONS, "a comparison") | {"^": "a fractional power", "side": "sign"}
    found = set()
    for expr in walk(roots):
        if expr.args and varies(expr):
            ranges = (ArgumentRange(*bounds(x), varies(x)) for x in expr.args)
            if OPERATIONS[expr.op].is_rough(*ranges):
                found.add(words.get(expr.op, expr.op))
    return sorted(found)


def value_bounds(expr: Expr) -> Bounds:
    return Fold(_bounds)(expr)


def _bounds(expr: Expr, args: list[Bounds]) -> Bounds:
    """Return bounds that are tight enough to tell that 1 + x^2 or 2 + sin(x) stays away from 0."""
    if not args:
        return (expr.value, expr.value) if isinstance(expr, Number) else UNBOUNDED
    low, high = OPERATIONS[expr.op].bounds or _combined(expr, args[0], args[-1])
    return (low, high) if low <= high else UNBOUNDED


def _combined(expr: Expr, a: Bounds, b: Bounds) -> Bounds:
    op = expr.op
    size = max(a[0], -a[1], 0.0), max(-a[0], a[1])
    if op == "+":
        return a[0] + b[0], a[1] + b[1]
    if op == "-":
        return a[0] - b[1], a[1] - b[0]
    if op == "negative":
        return -a[1], -a[0]
    if op in ("max", "min"):
        pick = max if op == "max" else min
        return pick(a[0], b[0]), pick(a[1], b[1])
    if op == "abs":
        return size
    if op == "*":
        return _product(size, size) if expr.args[0] is expr.args[1] else _product(a, b)
    if op == "/" and b[0] > 0:
        return _product(a, (max(1 / b[1], ABOVE_ZERO), 1 / b[0]))
    if op == "^" and b == (2, 2):
        return _product(size, size)
    is_even_power = op == "^" and b[0] == b[1] and b[0] % 2 == 0
    if is_even_power or op == "sqrt" or (op == "^" and a[0] >= 0):
        return ABOVE_ZERO if size[0] > 0 else 0.0, math.inf
    return UNBOUNDED


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


class Affine(NamedTuple):
    """The term is `constant` plus each slope times that component of the source."""

    constant: Expr
    slopes: dict[int, Expr]


@functools.lru_cache(maxsize=64)
def as_affine(term: Expr) -> Affine | None:
    """Return the term's parts, or None unless they are the same for all edges into a node."""
    return Fold(_affine)(term)


def _affine(expr: Expr, args: list[Affine | None]) -> Affine | None:
    if isinstance(expr, Source) and isinstance(expr.inner, State):
        return Affine(ZERO, {expr.inner.component: ONE})
    parts = [x for x in args if x is not None]
    if isinstance(expr, Source | EdgeLength) or len(parts) < len(args):
        return None
    varying = [bool(x.slopes) for x in parts]
    if not any(varying):
        return Affine(expr, {})
    is_sum = expr.op in ("+", "-", "negative")
    is_scaled = not all(varying) if expr.op == "*" else expr.op == "/" and not varying[1]
    if not (is_sum or is_scaled):
        return None
    slopes = {
        i: apply(expr.op, *(x.slopes.get(i, ZERO if is_sum else x.constant) for x in parts))
        for i in sorted({i for x in parts for i in x.slopes})
    }
    return Affine(apply(expr.op, *(x.constant for x in parts)), slopes)
