"""A network's payoff is one number, so all that differs between nodes must be summed over them."""

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Fold, apply, walk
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
)
from sddecore.expressions.printer import to_text
from sddecore.models.equation import Equation

_OF_ONE_NODE = State | StateAt | Random | Node | NodeValue | Coupled | EventFirst | Tangent


def _is_of_one_node(leaf: Expr, equation: Equation) -> bool:
    is_wide = isinstance(leaf, Input) and equation.inputs[leaf.index].values.shape[1] > 1
    return is_wide or isinstance(leaf, _OF_ONE_NODE)


def differs_between_nodes(expr: Expr, equation: Equation) -> bool:
    return any(_is_of_one_node(leaf, equation) for leaf in walk([expr]))


def summed_over_nodes(payoff: Expr, equation: Equation) -> Expr:
    """The payoff, checked, with a bare count of events taken over the whole network."""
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
    """The nodes of the root, and those inside its leaves of one kind, to any depth."""
    found = list(walk([root]))
    for expr in found:
        if isinstance(expr, through):
            found += walk(expr.held, skip=set(found))
    return found
