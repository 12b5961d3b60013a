"""Payoffs: functions of the state at end_time and of statistics of the path.

A network's payoff is one number, so all that differs between nodes must be summed over them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.functions import PATH_STATISTICS, at_date
from sddecore.expressions.graph import Expr, Fold, apply, leaves, operation, rebuilt, walk
from sddecore.expressions.kinds import CHANGING, Kind
from sddecore.expressions.leaves import (
    Coupled,
    EventCount,
    EventFirst,
    Input,
    Node,
    NodeSum,
    NodeValue,
    PathStatistic,
    Random,
    State,
    StateAt,
    Tangent,
    is_delayed,
)
from sddecore.expressions.parser import Call, Integral, Name, spelt_out
from sddecore.expressions.printer import Printer, to_text
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.derivatives.reading import scope_of_results
from sddecore.models.equation import Equation
from sddecore.models.naming import in_order_of_use, names_in
from sddecore.models.reader import ReadModel
from sddecore.reading.checks import as_table

MAX_PAYOFFS = 1000
_KINDS: tuple[Kind, ...] = (*CHANGING, "path", "sum")
_OF_ONE_NODE = State | StateAt | Random | Node | NodeValue | Coupled | EventFirst | Tangent


def read_payoffs(source: object, model: ReadModel) -> dict[str, Expr]:
    table = as_table(source, "payoffs")
    if len(table) > MAX_PAYOFFS:
        raise InputError(f"payoffs: there are more than {MAX_PAYOFFS:,}. Use fewer.")
    payoffs, printer = {}, Printer(model.equation.vocabulary)
    scope = scope_of_results(model, _payoff)
    for name, tree in _written_out(table, scope).items():
        key, text = f"payoffs.{name}", table[name]
        with blame(key, text):
            payoff = _payoff(tree, model, scope)
            printer(payoff)  # refuses payoffs that are too long once their parameters are put in
        payoffs[name] = payoff
    return {name: payoffs[name] for name in table}


def _payoff(tree: Expr, model: ReadModel, scope: Scope | None = None) -> Expr:
    scope = scope or scope_of_results(model, _payoff)
    payoff = _at_the_end(scope.resolve(tree, _KINDS), model.equation.end_time)
    return summed_over_nodes(payoff, model.equation) if model.equation.network else payoff


def _is_taken(label: str, scope: Scope) -> bool:
    """Return whether a payoff's name already has a meaning in expressions, which it keeps."""
    return label in scope or spelt_out(label) in ("e", "pi")


def naming_cautions(source: object, model: ReadModel) -> Iterator[str]:
    """Yield a warning where a payoff seems to use another, but the name has an earlier meaning."""
    table, scope = as_table(source or {}, "payoffs"), model.scope
    taken = {spelt_out(x): x for x in table if _is_taken(x, scope)}
    uses = {x: _values_in(syntax_tree(text), scope) for x, text in table.items() if taken}
    for name, label in taken.items():
        users = [x for x in table if name in uses[x] and x != label]
        # A payoff such as x = "mean(x)" is named for what it reports.
        if users and name not in names_in(syntax_tree(table[label]), scope.branch(), [name]):
            is_given = name in scope and name not in ("t", "T", "end_time")
            meaning = f"the model's {label}" if is_given else f"the usual {label}"
            yield (
                f"In payoffs.{users[0]}, {label} is {meaning}, and not the payoff {label}. "
                "Give that payoff another name."
            )


def _values_in(tree: Expr, scope: Scope) -> set[str]:
    """Return the names that might be meant as payoffs. The running time of a path is not one."""
    paths = {
        x
        for x in walk([tree])
        if isinstance(x, Call) and (x.name in PATH_STATISTICS or x.name in scope)
    }
    names = set(names_in(tree, scope.branch()))
    return names if Name("t") in walk([tree], paths) else names - {"t"}


def _written_out(table: dict[str, Any], scope: Scope) -> dict[str, Expr]:
    """Return each payoff's syntax tree, with the trees of the payoffs that it names in place."""
    labels = {spelt_out(x): x for x in table if not _is_taken(x, scope)}
    trees, uses = {}, {}
    for name, text in table.items():
        if not (name.strip() and name.isprintable()):
            raise InputError(f"payoffs: {shown(name)} cannot label a result. Choose another name.")
        with blame(f"payoffs.{name}", text):
            trees[name] = syntax_tree(text)
            used = [labels[x] for x in names_in(trees[name], scope.branch()) if x in labels]
        # Alone, its own name is more likely a slip for one of the model's than a cycle.
        uses[f"payoffs.{name}"] = [f"payoffs.{x}" for x in used if x != name]

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, Name) and (label := labels.get(spelt_out(expr.name), name)) != name:
            return trees[label]
        if isinstance(expr, Call) and expr.name in ("count", "first") and expr.name not in scope:
            return expr
        if isinstance(expr, Call):
            return Call(expr.name, tuple(args))
        return operation(expr.op, *args) if args else expr

    ordered = {}
    for key in in_order_of_use(uses, {f"payoffs.{name}": text for name, text in table.items()}):
        name = key.removeprefix("payoffs.")
        if uses[key]:
            with blame(key, table[name]):
                _refuse_misplaced(trees[name], {x: trees[y] for x, y in labels.items()}, scope)
            trees[name] = Fold(visit)(trees[name])
        ordered[name] = trees[name]
    return ordered


def _refuse_misplaced(tree: Expr, payoffs: Mapping[str, Expr], scope: Scope) -> None:
    """Refuse a payoff's name wherever its text would not mean the payoff's value."""
    for outer in (x for x in walk([tree]) if isinstance(x, Call | Integral)):
        around = outer.name if isinstance(outer, Call) else "integral"
        if around not in (*PATH_STATISTICS, "integral", *["mean", "sum"] * bool(scope.nodes)):
            continue
        for name in filter(payoffs.__contains__, names_in(outer, scope.branch())):
            is_over_nodes = around in ("mean", "sum")  # where only a count changes its meaning
            if not is_over_nodes or leaves([scope.resolve(payoffs[name], _KINDS)], EventCount):
                raise InputError(
                    f"the payoff {name} is one number, known at end_time, so it cannot stand "
                    f"inside {around}. For an expression that can, use [model.define]."
                )


def _at_the_end(payoff: Expr, end_time: float) -> Expr:
    """Return the payoff with dates for its delayed states, and plain states for x(end_time)."""

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        match expr:
            case NodeSum(body):
                return NodeSum(fold(body))
            case PathStatistic(_, State(_, 0.0) as state, date, carried=None) if date == end_time:
                return state
            case State(component, delay) if 0 < delay <= end_time:
                return at_date(State(component), end_time - delay, end_time)
            case Tangent(State(component, delay), by) if 0 < delay <= end_time:
                return at_date(Tangent(State(component), by), end_time - delay, end_time)
            case _ if is_delayed(expr.inner if isinstance(expr, Tangent) else expr):
                return at_date(expr, end_time, end_time)
        return rebuilt(expr, args)

    fold = Fold(visit)
    return fold(payoff)


def _is_of_one_node(leaf: Expr, equation: Equation) -> bool:
    is_wide = isinstance(leaf, Input) and equation.inputs[leaf.index].values.shape[1] > 1
    return is_wide or isinstance(leaf, _OF_ONE_NODE)


def differs_between_nodes(expr: Expr, equation: Equation) -> bool:
    return any(_is_of_one_node(leaf, equation) for leaf in walk([expr]))


def summed_over_nodes(payoff: Expr, equation: Equation) -> Expr:
    """Return the payoff, checked, with a bare count of events taken over the whole network."""
    for leaf in _reached(payoff, through=PathStatistic):
        if _is_of_one_node(leaf, equation):
            text = to_text(leaf, equation.vocabulary)
            raise InputError(
                f"{text} differs from node to node, and a payoff is one number. Write mean({text}) "
                f"or sum({text}), or sum({text}*(node == 0)) for one node."
            )
    for leaf in _reached(payoff, through=NodeSum):
        if isinstance(read := leaf.inner if isinstance(leaf, Tangent) else leaf, Coupled):
            raise InputError(
                f"the coupling {equation.couplings[read.index].name} can stand only inside "
                "path_mean, path_max or path_min."
            )

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if args:
            return apply(expr.op, *args)
        return NodeSum(expr) if isinstance(expr, EventCount) else expr

    return Fold(visit)(payoff)


def _reached(root: Expr, through: type[Expr]) -> list[Expr]:
    """Return the nodes of the root, and those inside its leaves of one kind, to any depth."""
    found = list(walk([root]))
    for expr in found:
        if isinstance(expr, through):
            found += walk(expr.inner_expressions, skip=set(found))
    return found
