"""The functions that an expression may call by name."""

import functools
import math
from typing import Literal

from sddecore.errors import InputError
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.graph import ZERO, Expr, Number, apply
from sddecore.expressions.leaves import PathStatistic
from sddecore.expressions.operations import COMPARISONS, OPERATIONS, UNARY_FUNCTIONS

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
    """A function other than `integral` and the path statistics, of resolved arguments."""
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
    match args:
        case [followed]:
            return PathStatistic(PATH_STATISTICS[name], followed)
        case [followed, Number(start), Number(stop)]:
            slack = NEGLIGIBLE * end_time
            if not (-slack <= start < stop - slack and stop <= end_time + slack):
                raise InputError(
                    f"the window of {name} runs from {start:g} to {stop:g}. "
                    f"Use 0 <= from < to <= end_time = {end_time:g}."
                )
            start, stop = start * (start > slack), stop if stop < end_time - slack else math.inf
            return PathStatistic(PATH_STATISTICS[name], followed, abs(start), stop)
    raise InputError(
        f"{name} has {len(args)} arguments. Write {name}(f), or {name}(f, from, to) for a window."
    )
