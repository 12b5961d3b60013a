"""Bounds functions of t over stretches of time, by interval arithmetic.

The bounds hold to rounding, and have the same bits on every machine. They are infinite across a
pole or a cut, and NaN where a function is nowhere defined.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import Expr, Fold, Number, operation
from sddecore.expressions.leaves import TIME, Parameter
from sddecore.jit.evaluate import evaluate_exactly

_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


class Interval(NamedTuple):
    low: Floats
    high: Floats

    @property
    def holds_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)

    def holds_phase(self, phase: float, period: float) -> Array:
        """Return whether it holds `phase` plus some whole number of periods."""
        return np.ceil((self.low - phase) / period) <= (self.high - phase) / period


def bounds_over(times: Interval) -> Fold[Interval]:
    """Return a function that bounds expressions of t alone over each of these stretches."""

    def visit(expr: Expr, args: list[Interval]) -> Interval:
        if isinstance(expr, Number):
            return Interval(*[np.asarray(expr.value)] * 2)
        with np.errstate(all="ignore"):
            return times if expr is TIME else _of_operation(expr, args)

    return Fold(visit)


def _of_operation(expr: Expr, args: list[Interval]) -> Interval:
    op, first, last = expr.op, args[0], args[-1]
    values = _at_corners(expr, args)
    low, high, is_nan = np.min(values, axis=0), np.max(values, axis=0), np.isnan(values)
    is_open = is_nan.any(axis=0) & (~is_nan.all(axis=0) | np.isinf(first).any(axis=0))
    is_open |= is_nan.any(axis=0) & np.isinf(last).any(axis=0)
    match op:
        case "sin" | "cos":
            low = np.where(first.holds_phase(_PEAKS[op] + math.pi, math.tau), -1.0, low)
            return Interval(low, np.where(first.holds_phase(_PEAKS[op], math.tau), 1.0, high))
        case "==" | "!=":
            may_meet = (first.low <= last.high) & (last.low <= first.high)
            may_change = may_meet & ((first.low < first.high) | (last.low < last.high))
            low, high = np.where(may_change, 0.0, low), np.where(may_change, 1.0, high)
        case "/" | "inverse_or_zero":
            is_open |= last.holds_zero & (last.low < last.high)
        case "^":
            is_open |= first.holds_zero & (last.low < 0) | (first.low < 0) & (last.low < last.high)
        case "tan":
            is_open |= first.holds_phase(math.pi / 2, math.pi)
        case "atan2":
            is_open |= first.holds_zero & (first.low < first.high) & (last.low <= 0)
    return Interval(np.where(is_open, -np.inf, low), np.where(is_open, np.inf, high))


def _at_corners(expr: Expr, args: list[Interval]) -> list[Floats]:
    """Return an operation's values at its arguments' ends, and at 0, where even functions turn."""
    ends = [[x.low] if x.low is x.high else list(x) for x in args]
    if len(args) == 1 or expr.op == "^":
        ends[0].append(np.clip(0.0, *args[0]))
    slots = [x if isinstance(x, Number) else Parameter(i) for i, x in enumerate(expr.args)]
    return [
        evaluate_exactly([operation(expr.op, *slots)], dict(zip(slots, corner, strict=True)))[0]
        for corner in itertools.product(*ends)
    ]
