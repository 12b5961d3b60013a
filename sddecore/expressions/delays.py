"""Turns the argument of `x(...)` into the leaf that reads it, and sorts such leaves by lag."""

import bisect
import functools
import math
from collections.abc import Iterable

from sddecore.errors import InputError
from sddecore.expressions.graph import ZERO, Expr, Fold, Number, walk
from sddecore.expressions.leaves import TIME, Parameter, State, StateAt, Time

MAX_DELAYS = 1000
LONGEST_DELAY = 1e50
SHORTEST_DELAY = 1e-11  # of end_time; anything shorter is lost in rounding
NEGLIGIBLE = 2.0**-45  # of end_time: a swept or varying delay this near 0 is 0
_SAME_DELAY = 2.0**-48  # relative: two spellings of a delay differ by a few roundings


def look_back(
    name: str, component: int, time: Expr, known: list[float], negligible: float = 0.0
) -> State | StateAt:
    """Return the leaf of `name(time)`.

    A constant delay that is new joins the sorted list `known`.
    """
    slope, offset, magnitude = Fold(_line)(time)
    if slope == 1:
        if not math.isfinite(magnitude):
            raise _delay_error(name, "not finite")
        return State(component, _delay(name, -offset, _SAME_DELAY * magnitude, known, negligible))
    line = Fold(_swept_line)(time)
    return StateAt(component, TIME - line[1] if line and line[0] == 1 else time)


def delay_of(time: Expr) -> Expr:
    """Return how long before t a look-back's time is."""
    return time.args[1] if time.op == "-" and time.args[0] is TIME else TIME - time


def too_many_delays() -> InputError:
    return InputError(
        f"the model has more than {MAX_DELAYS:,} delays. Use fewer or, if they are those of a "
        "network, give model.nodes and a [model.coupling.NAME] table, which takes a delay for "
        "every edge."
    )


def _delay(name: str, delay: float, tolerance: float, known: list[float], zero: float) -> float:
    if abs(delay) <= max(tolerance, zero):
        return 0.0
    if delay < 0:
        raise _delay_error(name, f"advanced: it is read {-delay:g} in the future")
    if abs((short := float(f"{delay:.9g}")) - delay) <= tolerance:
        delay = short  # so that 3*0.1 is 0.3, whichever comes first
    position = bisect.bisect_left(known, delay - tolerance)
    if position < len(known) and known[position] <= delay + tolerance:
        return known[position]
    if len(known) == MAX_DELAYS:
        raise too_many_delays()
    known.insert(position, delay)
    return delay


def _delay_error(name: str, fault: str) -> InputError:
    return InputError(f"the delay of {name} is {fault}. Write {name}(t - tau) with tau >= 0.")


def _line(expr: Expr, args: list[tuple[float, float, float]]) -> tuple[float, float, float]:
    """Return the slope and offset in t (NaN if it is no line), and the size of its terms."""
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


def _swept_line(expr: Expr, args: list[tuple[float, Expr] | None]) -> tuple[float, Expr] | None:
    """Return it as slope*t - lag, with a slope of NaN for no line, or None if it is constant."""
    if isinstance(expr, Number | Parameter) or (args and not any(args)):
        return None
    if expr is TIME:
        return 1.0, ZERO
    lines = zip(args, expr.args, strict=True)
    match expr.op, [line or argument for line, argument in lines]:
        case "+", [(slope, lag), Expr() as constant] | [Expr() as constant, (slope, lag)]:
            return slope, lag - constant
        case "-", [(slope, lag), Expr() as constant]:
            return slope, lag + constant
        case "-", [Expr() as constant, (slope, lag)]:
            return -slope, -lag - constant
        case "+", [(slope, lag), (other_slope, other_lag)]:
            return slope + other_slope, lag + other_lag
        case "-", [(slope, lag), (other_slope, other_lag)]:
            return slope - other_slope, lag - other_lag
        case "negative", [(slope, lag)]:
            return -slope, -lag
        case "*", [(slope, lag), Number(factor)] | [Number(factor), (slope, lag)]:
            return slope * factor, lag * factor
        case "/", [(slope, lag), Number(divisor)] if divisor:
            return slope / divisor, lag / divisor
    return math.nan, ZERO


Lag = float | Expr  # a constant delay, or the time of a look-back that is not constant


def lag_of(read: State | StateAt) -> Lag:
    return read.delay if isinstance(read, State) else read.time


def holds_only(root: Expr, *kinds: type[Expr]) -> bool:
    return all(expr.args or isinstance(expr, (Number, *kinds)) for expr in walk([root]))


@functools.lru_cache(maxsize=4096)
def is_shared(lag: Lag) -> bool:
    """Return whether all trials look back to one time, which a table can then hold."""
    return not isinstance(lag, Expr) or holds_only(lag, Time)


def swept_delay(time: Expr) -> Expr | None:
    """Return the delay of a look-back that differs between a sweep's points, but not over time."""
    is_shift = time.op == "-" and time.args[0] is TIME and holds_only(time.args[1], Parameter)
    return time.args[1] if is_shift else None


def in_order(lags: Iterable[Lag]) -> tuple[Lag, ...]:
    """Return each lag once: the constant ones by length, and then the others as they came."""
    distinct = dict.fromkeys(lags)
    return tuple(sorted(distinct, key=lambda x: (1, 0.0) if isinstance(x, Expr) else (0, x)))
