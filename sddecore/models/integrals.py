"""Checks whether the rule of each `integral(...)` resolves its kernel, and gives it more nodes.

The kernel is the integrand with every state and input held constant. The tables here are a
study's own text, so a rule with more nodes is an ordinary study too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sddecore.errors import InputError, shown
from sddecore.expressions import leaves as leaf
from sddecore.expressions.functions import gauss_legendre
from sddecore.expressions.graph import Expr, Fold, Number, evaluate, number
from sddecore.expressions.parser import Integral, Name, spelt_out
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import MAX_QUADRATURE_NODES, Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.reader import ReadModel

# A rule's error is measured against the integral of the kernel's absolute value.
_WORTH_A_WARNING, _NEGLIGIBLE = 1e-3, 1e-5
_PANELS, _PANEL_NODES, _MOST_ROWS = 1021, 4, 32
_WITH_EXPRESSIONS = (
    *("drift", "noise", "history", "initial"),
    *("parameters", "define", "events", "coupling"),
)
_VARIABLE = leaf.Size("the variable of integration")


class _Rule(NamedTuple):
    nodes: int
    error: Callable[[int], float]  # of a rule with this many nodes
    is_swept: bool

    def enough(self, error: float, most: int) -> int:
        """Return the nodes, doubled until the rule's error is below this one."""
        nodes = self.nodes
        while nodes < most and max(self.error(nodes), self.error(2 * nodes)) > error:
            nodes = min(2 * nodes, most)
        return nodes


def quadrature_cautions(model: ReadModel, results: list[Any]) -> list[str]:
    """Return a warning for each integral whose rule does not resolve its kernel.

    `results` are the tables of the payoffs and the outputs.
    """
    found = []
    for integral, rule in _rules(model, results).items():
        if (error := rule.error(rule.nodes)) > _WORTH_A_WARNING:
            nodes = rule.enough(_WORTH_A_WARNING / 10, MAX_QUADRATURE_NODES)
            advice = f"Use {nodes} nodes."
            if rule.error(nodes) > _WORTH_A_WARNING:
                advice = "Narrow its limits, or split it where the kernel has a jump or a peak."
            found.append(
                f"The quadrature rule of {shown(to_text(integral))} does not resolve its kernel: "
                f"with {rule.nodes} nodes it is off by {100 * error:.2g}%, at any step. {advice}"
            )
    return found


def has_swept_kernel(model: ReadModel, results: list[Any]) -> bool:
    """Return whether the parameters' values decide how well some rule resolves its kernel."""
    return any(rule.is_swept for rule in _rules(model, results).values())


def with_more_nodes(model: ReadModel, payoffs: Mapping[str, Any], factor: float) -> dict[str, Any]:
    """Return the tables `model` and `payoffs`, with `factor` times the nodes that kernels need.

    The result is empty if no rule changes.
    """
    nodes = {}
    for integral, rule in _rules(model, [dict(payoffs)]).items():
        needed = math.ceil(factor * rule.enough(_NEGLIGIBLE, MAX_QUADRATURE_NODES // 2))
        if needed > MAX_QUADRATURE_NODES:  # then a rule with fewer nodes must show the error
            needed = rule.nodes // 2 if rule.nodes == MAX_QUADRATURE_NODES else MAX_QUADRATURE_NODES
        if needed != rule.nodes:
            nodes[integral] = number(needed)

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, Integral):
            *others, count = map(rewritten, expr.arguments)
            return Integral((*others, nodes.get(expr, count)))
        kind: Any = type(expr)  # an operation or a call
        return kind(expr.fields[0], tuple(args)) if args else expr

    def edited(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: edited(x) for key, x in value.items()}
        if isinstance(value, list):
            return list(map(edited, value))
        tree = _tree_with_integral(value)
        return to_text(rewritten(tree)) if tree and rewritten(tree) is not tree else value

    rewritten = Fold(visit)
    table = {k: edited(x) if k in _WITH_EXPRESSIONS else x for k, x in model.table.items()}
    return {"model": table, "payoffs": edited(dict(payoffs))} if nodes else {}


def _tree_with_integral(value: object) -> Expr | None:
    try:
        return syntax_tree(value) if isinstance(value, str) and "integral" in value else None
    except InputError:  # it is a name or a label
        return None


def _trees(value: object) -> Iterator[Expr]:
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            if not isinstance(entry, int | float):
                yield from _trees(entry)
    elif tree := _tree_with_integral(value):
        yield tree


def _rules(model: ReadModel, results: list[Any]) -> dict[Integral, _Rule]:
    tables = [*(model.table.get(key) for key in _WITH_EXPRESSIONS), *results]
    if not (trees := dict.fromkeys(_trees(tables))):
        return {}
    kernels = _Kernels(model)
    for tree in trees:
        kernels.read(tree)
    return kernels.rules


class _Kernels(Scope):
    """A scope in which states and inputs are constants, and which keeps each integral's rule."""

    def __init__(self, model: ReadModel) -> None:
        vars(self).update(vars(model.scope.branch()))
        self._equation, self.rules = model.equation.across_trials(), dict[Integral, _Rule]()

    def read(self, tree: Expr) -> None:
        for integral in Fold(_outer_integrals)(tree):
            with suppress(InputError):  # as where two readings of a state cancel in a divisor
                self._quadrature(integral.arguments, {})

    def _look_up(self, name: str, now: Expr) -> Expr:
        try:
            return super()._look_up(name, now)
        except InputError:  # it belongs to an event or to a coupling
            return leaf.Size(name)

    def _call(self, name: str, args: list[Expr]) -> Expr:
        read = self.known.get(spelt_out(name))
        if isinstance(read, leaf.State | leaf.Input):
            return leaf.Size(f"{name} at another time")
        return args[0] if name.startswith("path_") else super()._call(name, args)

    def _quadrature(self, arguments: tuple[Expr, ...], bound: Mapping[str, Expr]) -> Expr:
        body, variable, *limits = arguments
        assert isinstance(variable, Name)
        start, stop, count = (self._resolve(limit, bound) for limit in limits)
        assert isinstance(count, Number)
        name, self.terms = spelt_out(variable.name), 0
        if Integral(arguments) not in self.rules:
            for inner in Fold(_outer_integrals)(body):  # at a typical value of this variable
                self._quadrature(inner.arguments, {**bound, name: start + (stop - start) * 0.3})
            kernel = self._resolve(body, {**bound, name: _VARIABLE})
            error = _rule_error(self._equation.points, self._equation.end_time, kernel, start, stop)
            self.rules[Integral(arguments)] = _Rule(
                int(count.value), error, any(x.is_swept for x in (kernel, start, stop))
            )
        return super()._quadrature(arguments, bound) if bound else start


def _outer_integrals(expr: Expr, args: list[list[Integral]]) -> list[Integral]:
    return [expr] if isinstance(expr, Integral) else [*{x: 0 for arg in args for x in arg}]


def _rule_error(
    points: Any, end_time: float, kernel: Expr, start: Expr, stop: Expr
) -> Callable[[int], float]:
    """Return the worst error of a rule, over some points of the sweep and some times."""
    chosen = np.linspace(0, len(points) - 1, min(len(points), _MOST_ROWS)).round().astype(int)
    points = points[np.unique([*chosen, *points.argmin(axis=0), *points.argmax(axis=0)])]
    times = end_time * np.array([0.07, 0.41, 0.93])[:, None, None]

    def values_at(places: Any) -> Any:
        constants: dict[Expr, float] = {}

        def of_leaf(x: Expr) -> Any:
            if x is _VARIABLE:
                low, high = evaluate(start, of_leaf), evaluate(stop, of_leaf)
                return low + (high - low) * (places + 1) / 2
            if isinstance(x, leaf.Parameter):
                return points[:, x.index, None]
            return times if x is leaf.TIME else constants.setdefault(x, 0.7 / (1 + len(constants)))

        return evaluate(kernel, of_leaf) * np.ones_like(places)

    places, weights = np.transpose(gauss_legendre(_PANEL_NODES))
    centres = (2 * np.arange(_PANELS)[:, None] + 1) / _PANELS - 1
    terms = values_at((centres + places / _PANELS).ravel()) * np.tile(weights, _PANELS) / _PANELS
    exact, size = terms.sum(axis=-1), abs(terms).sum(axis=-1)

    @np.errstate(all="ignore")
    def error(nodes: int) -> float:
        places, weights = np.transpose(gauss_legendre(nodes))
        errors = abs((values_at(places) * weights).sum(axis=-1) - exact) / size
        return float(np.max(errors, where=np.isfinite(errors), initial=0))

    return error
