"""Resolves calls of functions, dates and path statistics, and gives `integral` its rule."""

import decimal
import functools
import math
from decimal import Decimal
from typing import Literal

import numpy as np

from sddecore.errors import InputError
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.graph import ZERO, Expr, Number, apply, walk
from sddecore.expressions.leaves import EventCount, EventFirst, Lyapunov, PathStatistic, Shifted
from sddecore.expressions.operations import COMPARISONS, OPERATIONS, UNARY_FUNCTIONS

MAX_DATES = 1_000_000
PATH_STATISTICS: dict[str, Literal["mean", "max", "min"]] = {
    "path_mean": "mean",
    "path_max": "max",
    "path_min": "min",
}
_NAMED = {name: op for op, rule in OPERATIONS.items() for name in rule.spelling.names}
_USAGES = {
    "atan2": "atan2(y, x)",
    "^": "pow(base, exponent)",
    "where": "where(condition, if_true, if_false)",
}
# A message lists the first few, so the usual names come before the aliases.
FUNCTIONS = tuple(dict.fromkeys([*UNARY_FUNCTIONS, *_NAMED, "where", "integral", *PATH_STATISTICS]))


def call(name: str, args: list[Expr]) -> Expr:
    """Apply a function other than `integral` and the path statistics to resolved arguments."""
    name = _NAMED.get(name, name)
    if name in ("max", "min"):
        if len(args) < 2:
            raise InputError(f"{name} takes two or more arguments. Over a path, use path_{name}.")
        return functools.reduce(functools.partial(apply, name), args)
    usage = _USAGES.get(name, f"{name}(x)")
    if len(args) != usage.count(",") + 1:
        given = "1 argument" if len(args) == 1 else f"{len(args)} arguments"
        raise InputError(
            f"{usage.partition('(')[0]} has {given}. Write {usage}, and decimals with a point."
        )
    if name == "where":
        holds = args[0] if args[0].op in COMPARISONS else apply("!=", args[0], ZERO)
        return apply("only_if", holds, args[1]) + apply(
            "only_if", apply("==", holds, ZERO), args[2]
        )
    return apply(name, *args)


def path_statistic(name: str, args: list[Expr], end_time: float) -> Expr:
    """Return a statistic of resolved arguments, of which all but the first are numbers."""
    followed, limits = args[0], [x.value for x in args[1:] if isinstance(x, Number)]
    if len(limits) not in (0, 2, 3):
        raise InputError(
            f"{name} has {len(args)} arguments. Write {name}(f), {name}(f, from, to) for a window, "
            f"or {name}(f, from, to, every) for dates."
        )
    (start, stop), slack, every = limits[:2] or (0.0, end_time), NEGLIGIBLE * end_time, 0.0
    if len(limits) == 3 and abs(stop - start) <= slack:
        return at_date(followed, start, end_time)
    if not (-slack <= start < stop - slack and stop <= end_time + slack):
        raise InputError(
            f"the window of {name} runs from {start:g} to {stop:g}. "
            f"Use 0 <= from < to <= end_time = {end_time:g}."
        )
    start, stop = abs(start * (start > slack)), stop if stop < end_time - slack else math.inf
    if len(limits) == 3:
        every = _distance_of_dates(name, start, min(stop, end_time), limits[2], slack)
    _require_known(followed, start, slack)
    return PathStatistic(PATH_STATISTICS[name], followed, start, stop, every)


def at_date(followed: Expr, date: float, end_time: float) -> Expr:
    """Return the leaf that keeps an expression's value at a date."""
    slack = NEGLIGIBLE * end_time
    if not -slack <= date <= end_time + slack:
        raise InputError(
            f"the date {date:g} is outside the run. Use a date from 0 to end_time = {end_time:g}."
        )
    date = 0.0 if date <= slack else end_time if date >= end_time - slack else date
    _require_known(followed, date, slack)
    return PathStatistic("mean", followed, date, date, math.inf)


def spans_time(leaf: Expr) -> bool:
    """Return whether a leaf sums up a stretch of the run, and so has no value at one time."""
    is_date = isinstance(leaf, PathStatistic) and leaf.is_one_date
    return (
        isinstance(leaf, PathStatistic | EventCount | EventFirst | Lyapunov | Shifted)
        and not is_date
    )


def _distance_of_dates(name: str, start: float, stop: float, every: float, slack: float) -> float:
    if not every > 1000 * slack or (gaps := (stop - start) / every) > MAX_DATES:
        raise InputError(
            f"the dates of {name} are {every:g} apart. Use a distance above 0 that gives at most "
            f"{MAX_DATES:,} dates."
        )
    if not round(gaps) or abs(gaps - round(gaps)) > 1e-6:
        raise InputError(
            f"the dates of {name} include both ends, but {stop:g} - {start:g} is {gaps:.8g} times "
            f"{every:g}. Make that a whole number, and write a fraction exactly, as in 1/12."
        )
    is_exact = abs(start + round(gaps) * every - stop) <= slack / 2
    return every if is_exact else (stop - start) / round(gaps)


def _require_known(followed: Expr, start: float, slack: float) -> None:
    """Refuse what a trial does not yet know when a statistic begins."""
    for inner in walk([followed], inside=True):
        if isinstance(inner, Lyapunov | Shifted):
            raise InputError(
                "lyapunov, and diff with a width, are known only at end_time, so a path statistic "
                "cannot hold them. Put them outside, as in diff(path_mean(f), p, width)."
            )
        if spans_time(inner):
            raise InputError(
                "a path statistic cannot hold another, or count or first: they cannot be nested. "
                "Take it out."
            )
        if isinstance(inner, PathStatistic) and inner.start > start + slack:
            raise InputError(
                f"the value at the date {inner.start:g} is not yet known at t = {start:g}. Take it "
                "out of the statistic, or begin the statistic's window at that date."
            )


@functools.cache
def gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Return the Gauss-Legendre nodes and weights on [-1, 1], correctly rounded."""
    # The nodes become delays, which must be the same on every machine. LAPACK's are only a guess.
    guesses = np.polynomial.legendre.leggauss(count)[0][count // 2 :]
    half = []
    with decimal.localcontext(decimal.Context(prec=40)):
        for guess in guesses:
            x = Decimal(float(guess))
            for _ in range(2):  # Newton's method
                before, value = Decimal(1), x
                for n in range(1, count):
                    before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
                slope = count * (before - x * value) / (1 - x * x)
                x -= value / slope
            half.append((float(x), float(2 / ((1 - x * x) * slope**2))))
    return [(-x, weight) for x, weight in reversed(half[count % 2 :])] + half
