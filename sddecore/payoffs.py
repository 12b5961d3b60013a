"""Payoffs: functions of the state at end_time and of statistics of the path."""

from collections.abc import Iterable, Mapping

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.graph import Expr, evaluate, leaves, walk
from sddecore.expressions.scope import PATH_STATISTICS
from sddecore.models.reader import ReadModel
from sddecore.tables import as_table


def read_payoffs(source: object, model: ReadModel) -> dict[str, Expr]:
    payoffs = {}
    for name, text in as_table(source, "payoffs").items():
        key = f"payoffs.{name}"
        payoff = model.scope.expression(text, key, ("time", "state", "random", *PATH_STATISTICS))
        followed = [statistic.data for statistic in path_statistics([payoff])]
        if any(delay for _, delay in leaves([payoff, *followed], "state")):
            raise InputError(
                f"{key} = {shown(text)}: a payoff cannot hold a delayed state. "
                "Use the state at end_time, path_mean, path_max or path_min."
            )
        payoffs[name] = payoff
    return payoffs


def path_statistics(payoffs: Iterable[Expr]) -> list[Expr]:
    return [expr for expr in walk(payoffs) if expr.op in PATH_STATISTICS]


def payoff_values(payoff: Expr, known: Mapping[Expr, Floats | float], diverged: Array) -> Floats:
    """The payoff of each trial. It is NaN for one that diverged, whatever the expression."""
    return np.where(diverged, np.nan, evaluate(payoff, known.__getitem__))
