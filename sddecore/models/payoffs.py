"""Payoffs: functions of the state at end_time and of statistics of the path."""

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.graph import Expr, leaves, walk
from sddecore.expressions.kinds import CHANGING
from sddecore.expressions.leaves import State, StateAt
from sddecore.expressions.parser import Call, Name, spelt_out
from sddecore.expressions.printer import Printer
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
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
        with blame(key, text):
            _refuse_fixed_times(tree := syntax_tree(text), scope)
            payoff = scope.resolve(tree, (*CHANGING, "path", "sum"))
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


def _refuse_fixed_times(tree: Expr, scope: Scope) -> None:
    """Read as a look-back, x(T) would be refused as being in the future."""
    for call in (x for x in walk([tree]) if isinstance(x, Call)):
        is_state = isinstance(scope.known.get(spelt_out(call.name)), State)
        is_fixed = not any(isinstance(x, Name) and x.name == "t" for x in walk(call.args))
        if is_state and is_fixed and call.name not in ("count", "first"):
            raise InputError(
                f"a payoff cannot read {call.name} at a given time. Write {call.name} alone for "
                "its value at end_time. To store other times, list them in simulation.observe."
            )
