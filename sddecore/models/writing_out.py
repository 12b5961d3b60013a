"""A small network as one equation with a term for every edge, on which any scheme can run.

States go node by node. Noises and random variables are numbered as the network's are, so that
a trial has the same draws in both forms.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sddecore.errors import InputError
from sddecore.expressions import leaves as leaf
from sddecore.expressions.delays import SHORTEST_DELAY, look_back
from sddecore.expressions.graph import ZERO, Expr, Fold, leaves, number, rebuilt, substituted
from sddecore.expressions.matrix import Matrix, total
from sddecore.models.equation import Equation
from sddecore.models.parts import Coupling

MOST_STATES = 40
MOST_EDGES = 200


def obstacle(equation: Equation) -> str | None:
    """Return what keeps a network from being written out."""
    equation = equation.extended_from or equation
    if equation.events:
        return "with events"
    if equation.nodes * equation.dimension > MOST_STATES:
        return f"of more than {MOST_STATES} states in all"
    if sum(len(coupling.source) for coupling in equation.couplings) > MOST_EDGES:
        return f"of more than {MOST_EDGES} edges"
    return None


@functools.lru_cache(maxsize=8)  # formulas are kept by the identity of their equation
def written_out(equation: Equation) -> Equation:
    """Return the one equation of a network whose swept delays are fixed."""
    assert equation.network
    at, size, nodes = _Nodes(equation).at, equation.dimension, range(equation.nodes)

    def block(matrix: Matrix, node: int, columns: int) -> Matrix:
        entries = matrix.rewritten(at[node]).entries.items()
        return Matrix({(node * size + i, node * columns + j): x for (i, j), x in entries})

    def blocks(matrix: Matrix, columns: int, is_shared: bool = True) -> list[Matrix]:
        each = [block(matrix, node, columns) for node in nodes]
        return [total(each)] if is_shared else each

    def repeated(expressions: Sequence[Expr]) -> tuple[Expr, ...]:
        return tuple(at[node](x) for node in nodes for x in expressions)

    noises = list(zip(equation.A, equation.g, equation.network.shared, strict=True))
    return replace(
        equation,
        names=tuple(f"{name}[{node}]" for node in nodes for name in equation.names),
        A0=blocks(equation.A0, size)[0],
        f=blocks(equation.f, 0)[0],
        A=tuple(x for A, _, is_shared in noises for x in blocks(A, size, is_shared)),
        g=tuple(x for _, g, is_shared in noises for x in blocks(g, 0, is_shared)),
        history=replace(equation.history, expressions=repeated(equation.history.expressions)),
        initial=repeated(equation.initial),
        random={f"{name}[{node}]": x for name, x in equation.random.items() for node in nodes},
        inputs=tuple(
            replace(
                x, name=f"{x.name}[{column}]", values=np.ascontiguousarray(x.values[:, [column]])
            )
            for x in equation.inputs
            for column in range(x.values.shape[1])
        ),
        bounds={
            node * size + component: (low and at[node](low), high and at[node](high))
            for node in nodes
            for component, (low, high) in equation.bounds.items()
        },
        tangents={node * size + i: by for node in nodes for i, by in equation.tangents.items()},
        followed={x: x for x in repeated(list(equation.followed.values()))},
        network=None,
        written_from=equation,
    )


def written_payoffs(payoffs: Sequence[Expr], network: Equation) -> list[Expr]:
    _refuse_couplings(payoffs, network, "payoffs", "a payoff")
    return list(map(_Nodes(network).at[0], payoffs))  # outside its sums, a payoff has no node


def written_at_nodes(output: Expr, network: Equation, nodes: int, key: str) -> list[Expr]:
    """Return an output's expression for each of the first nodes."""
    _refuse_couplings([output], network, key, "an output")
    return [at(output) for at in _Nodes(network).at[:nodes]]


def _refuse_couplings(roots: Sequence[Expr], network: Equation, key: str, what: str) -> None:
    for coupled in leaves(roots, leaf.Coupled, inside=True):
        raise InputError(
            f"{key}: the coupling {network.couplings[coupled.index].name} cannot stand in "
            f"{what} under a scheme for which the network is written out. Use em-li."
        )


class _Nodes:
    """`at[i]` rewrites an expression of any node as that of node i."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._delays = equation, list(equation.delays)
        self.at = [Fold(functools.partial(self._visit, node)) for node in range(equation.nodes)]

    def _visit(self, node: int, expr: Expr, args: list[Expr]) -> Expr:
        equation, own = self._equation, self.at[node]
        assert equation.network
        match expr:
            case leaf.State(component, delay):
                return leaf.State(node * equation.dimension + component, delay)
            case leaf.StateAt(component, time):
                return leaf.StateAt(node * equation.dimension + component, own(time))
            case leaf.Random(name):
                return leaf.Random(f"{name}[{node}]")
            case leaf.Node():
                return number(node)
            case leaf.NodeValue(column):
                return number(equation.network.values[node, column])
            case leaf.Input(index, time):
                widths = [x.values.shape[1] for x in equation.inputs]
                return leaf.Input(sum(widths[:index]) + node % widths[index], time)
            case leaf.Coupled(index):
                coupling = equation.couplings[index]
                edges = range(coupling.first[node], coupling.first[node + 1])
                return sum((self._term(coupling, node, edge) for edge in edges), ZERO)
            case leaf.NodeSum(body):
                return sum((at(body) for at in self.at), ZERO)
            case leaf.PathStatistic(followed=followed, carried=carried):
                return expr.changed(followed=own(followed), carried=carried and own(carried))
        return rebuilt(expr, args)

    def _term(self, coupling: Coupling, node: int, edge: int) -> Expr:
        length, at_source = number(coupling.length[edge]), self.at[coupling.source[edge]]
        time = leaf.TIME - substituted({leaf.EdgeLength(): length})(coupling.delay)
        negligible = SHORTEST_DELAY * self._equation.end_time

        def visit(expr: Expr, args: list[Expr]) -> Expr:
            if not isinstance(expr, leaf.Source):
                return (
                    length if isinstance(expr, leaf.EdgeLength) else self._visit(node, expr, args)
                )
            sent = at_source(expr.inner)
            if isinstance(sent, leaf.State):
                return look_back("a source", sent.component, time, self._delays, negligible)
            return sent

        return float(coupling.weight[edge]) * Fold(visit)(coupling.term)
