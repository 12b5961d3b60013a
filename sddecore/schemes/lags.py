"""A lag is a constant delay, or the time of a look-back that is not constant."""

import functools
from collections.abc import Iterable

from sddecore.expressions.graph import Expr, Number, walk
from sddecore.expressions.leaves import TIME, Parameter, State, StateAt, Time

Lag = float | Expr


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
