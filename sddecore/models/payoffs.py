"""Payoffs: functions of the state at end_time and of statistics of the path."""

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.kinds import CHANGING
from sddecore.expressions.leaves import State, StateAt
from sddecore.expressions.printer import Printer
from sddecore.models.node_sums import summed_over_nodes
from sddecore.models.reader import ReadModel
from sddecore.reading.checks import as_table

MAX_PAYOFFS = 1000


def read_payoffs(source: object, model: ReadModel) -> dict[str, Expr]:
    table = as_table(source, "payoffs")
    if len(table) > MAX_PAYOFFS:
        raise InputError(f"payoffs: there are more than {MAX_PAYOFFS:,}. Use fewer.")
    payoffs, scope, printer = {}, model.scope, Printer(model.equation.vocabulary)
    for name, text in table.items():
        if not (name.strip() and name.isprintable()):
            raise InputError(f"payoffs: {shown(name)} cannot label a result. Choose another name.")
        key = f"payoffs.{name}"
        payoff = scope.expression(text, key, (*CHANGING, "path", "sum"))
        with blame(key, text):
            if model.equation.network:
                payoff = summed_over_nodes(payoff, model.equation)
            printer(payoff)  # refuses payoffs that are too long once their parameters are put in
        is_delayed = any(state.delay for state in leaves([payoff], State, inside=True))
        if is_delayed or leaves([payoff], StateAt, inside=True):
            raise InputError(
                f"{key} = {shown(text)}: a payoff cannot hold a delayed state. "
                "Use the state at end_time, path_mean, path_max or path_min."
            )
        payoffs[name] = payoff
    return payoffs
