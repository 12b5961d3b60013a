"""Finds the jumps and corners that make a derivative along a path wrong without showing in it."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.derivative import value_bounds
from sddecore.expressions.graph import Expr, apply, evaluate, walk

Test = Callable[[Expr], bool]

_SIZES = 10.0 ** np.linspace(-40, 40, 321)
_SCAN = np.concatenate([-_SIZES[::-1], _SIZES])
_BESIDE = np.array([1e-7, 1e-9, 1e-11])  # distances from a zero, as shares of its place
_RISING = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt"),
    *("asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf", "+", "max", "min"),
)


def hidden_jumps(
    root: Expr, is_moved: Test, fixed: Callable[[Expr], float | None]
) -> Iterator[tuple[Expr, Expr]]:
    """Yield each quotient, with its divisor, across whose pole the root jumps by a finite amount.

    There is no end to the ways of writing one, so we take the limits from both sides in numbers.
    `fixed` gives the value of each leaf that cannot vary.
    """
    poles = {
        zero: expr
        for expr in walk([root])
        for zero in _factors(_divisor(expr))
        if is_moved(zero) and _may_vanish(zero)
    }
    found = [x for x in walk([root]) if not x.args and x.constant is None] if poles else []
    free = {x: 0.7 + math.sin(k * k + 1) / 3 for k, x in enumerate(found) if fixed(x) is None}
    values = {x: free.get(x, fixed(x)) for x in found}
    for zero, quotient in poles.items():
        for leaf in (x for x in walk([zero]) if x in free):
            if _jumps_at_a_zero(root, zero, functools.partial(_along, values, leaf)):
                yield quotient, zero
                break


def _along(values: dict[Expr, float | None], leaf: Expr, expr: Expr, places: Floats) -> Floats:
    result = evaluate(expr, lambda x: places if x is leaf else values[x])
    return np.broadcast_to(result, places.shape)


def _divisor(expr: Expr) -> Expr | None:
    if expr.op == "tan":
        return apply("cos", expr.args[0])
    if expr.op == "^" and (expr.args[1].constant or 0) < 0:
        return expr.args[0]
    return expr.args[1] if expr.op == "/" else None


def _factors(expr: Expr | None) -> Iterator[Expr]:
    """Yield the parts that change their sign where the expression is 0."""
    parts = [expr] if expr else []
    for part in parts:
        if part.op in ("abs", "sqrt", "negative", "^", "/"):
            parts.append(part.args[0])
        elif part.op in ("*", "max", "min"):
            parts += [x for x in part.args if x not in parts]
        else:
            yield part


def _may_vanish(expr: Expr) -> bool:
    low, high = value_bounds(expr)
    return low < 0 < high


@np.errstate(all="ignore")
def _jumps_at_a_zero(root: Expr, zero: Expr, at: Callable[[Expr, Floats], Floats]) -> bool:
    def crossings(places: Floats) -> list[Floats]:
        values = at(zero, places)
        is_crossed = np.diff(values > 0) & ~np.isnan(values[1:] + values[:-1])
        return [places[i : i + 2] for i in np.flatnonzero(is_crossed)]

    for ends in sorted(crossings(_SCAN), key=lambda x: abs(x[0]))[:4]:
        place, distances = 0.0, _BESIDE * _SIZES[0]
        if ends[0] * ends[1] > 0:
            for _ in range(6):
                ends = next(iter(crossings(np.linspace(ends[0], ends[1], 513))), ends)
            place, distances = ends[0], _BESIDE * abs(ends[0])
        below, above = at(root, place - distances), at(root, place + distances)
        gaps = above - below
        # Beside a pole the gaps grow, and beside a hole, as in sin(x)/x, they shrink.
        if (abs(gaps - gaps[-1]) < 0.1 * abs(gaps[-1]) - 1e-13 * abs(above)).all():
            return True
    return False


def peaked_corners(root: Expr, direction: int, changes: Test) -> Iterator[Expr]:
    """Yield the corners at which the root may have a sharp maximum or, for -1, a sharp minimum.

    Where one side of a corner is level, the extreme has that side's derivative, which is right.
    """
    signs: dict[Expr, set[int]] = {root: {direction}}
    for expr in reversed(list(walk([root]))):
        for position, argument in enumerate(expr.args):
            own = {x * y for x in signs[expr] for y in _slope_signs(expr, position)}
            signs.setdefault(argument, set()).update(own)
        if (bend := _bend(expr)) and -bend in signs[expr] and all(map(changes, expr.args)):
            yield expr


def _bend(expr: Expr) -> int:
    """Return 1 for a corner that points down, -1 for one that points up, and otherwise 0."""
    if expr.op == "sqrt":
        inner = expr.args[0]
        is_square = inner.op == "^" and inner.args[1].constant == 2
        return int(is_square or (inner.op == "*" and inner.args[0] is inner.args[1]))
    if expr.op == "abs":
        return int(_may_vanish(expr.args[0]))
    return {"max": 1, "min": -1}.get(expr.op, 0)


def _slope_signs(expr: Expr, position: int) -> set[int]:
    def signs(x: Expr) -> set[int]:
        low, high = value_bounds(x)
        return {1} if low >= 0 else {-1} if high <= 0 else {1, -1}

    if expr.op in _RISING or expr.op == "only_if":
        return {1}
    if expr.op in ("-", "negative"):
        return {-1 if position == len(expr.args) - 1 else 1}
    if expr.op in ("*", "/"):
        is_divisor = expr.op == "/" and position == 1
        return {-x if is_divisor else x for x in signs(expr.args[1 - position])}
    if expr.op == "abs":
        return signs(expr.args[0])
    if expr.op == "^" and position == 0 and signs(expr.args[0]) == {1}:
        return signs(expr.args[1])
    return {1, -1}
