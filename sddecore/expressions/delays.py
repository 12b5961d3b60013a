"""From the argument of `x(...)` to its constant delay."""

import bisect
import math

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Fold, Number
from sddecore.expressions.leaves import TIME, State, StateAt

MAX_DELAYS = 1000
_SAME_DELAY = 2.0**-48  # relative: two spellings of a delay differ by a few roundings


def look_back(component: int, time: Expr, known: list[float]) -> State | StateAt:
    """The component at a time that has been checked, as a State if its delay is a number."""
    if Fold(_line)(time)[0] == 1:
        return State(component, read_delay("a state", time, known))
    return StateAt(component, time)


def read_delay(name: str, argument: Expr, known: list[float]) -> float:
    """The delay of `name(argument)`. One that is new joins the sorted list `known`."""
    slope, offset, magnitude = Fold(_line)(argument)
    if slope == 0:
        raise delay_error(name, f"time-dependent, because the time {offset:g} is fixed")
    if slope != 1:
        raise delay_error(name, "time-dependent")
    if not math.isfinite(magnitude):
        raise delay_error(name, "not finite")
    delay, tolerance = -offset, _SAME_DELAY * magnitude
    if abs(delay) <= tolerance:
        return 0.0
    if delay < 0:
        raise delay_error(name, f"advanced: it is read {offset:g} in the future")
    if abs((short := float(f"{delay:.9g}")) - delay) <= tolerance:
        delay = short  # so that 3*0.1 is 0.3, whichever comes first
    position = bisect.bisect_left(known, delay - tolerance)
    if position < len(known) and known[position] <= delay + tolerance:
        return known[position]
    if len(known) == MAX_DELAYS:
        raise InputError(f"the model has more than {MAX_DELAYS:,} delays. Use fewer.")
    known.insert(position, delay)
    return delay


def delay_error(name: str, fault: str) -> InputError:
    product = f" For a product, write {name}*(...)." if fault == "state-dependent" else ""
    return InputError(
        f"the delay of {name} is {fault}. Write {name}(t - tau) with a constant tau >= 0.{product}"
    )


def _line(expr: Expr, args: list[tuple[float, float, float]]) -> tuple[float, float, float]:
    """Slope and offset in t (NaN if it is no line), and the size of the offset's terms."""
    if isinstance(expr, Number):
        return 0.0, expr.value, abs(expr.value)
    if not args:
        return (1.0, 0.0, 0.0) if expr is TIME else (math.nan, math.nan, math.nan)
    left, right = args[0], args[-1]
    if expr.op in ("+", "-"):
        sign = 1 if expr.op == "+" else -1
        return left[0] + sign * right[0], left[1] + sign * right[1], left[2] + right[2]
    if expr.op == "negative":
        line, factor = left, -1.0
    elif expr.op in ("*", "/") and isinstance(expr.args[1], Number):
        line, factor = left, right[1] if expr.op == "*" else 1 / right[1]
    elif expr.op == "*" and isinstance(expr.args[0], Number):
        line, factor = right, left[1]
    else:
        return math.nan, math.nan, math.nan
    return line[0] * factor, line[1] * factor, line[2] * abs(factor)
