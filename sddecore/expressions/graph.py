"""Expressions as a graph in which equal subexpressions are one object.

An expression is computed as it was written. Only constants, zeros and ones are folded, so
`x/x` is still NaN at 0, and a term that is multiplied by zero costs nothing.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from sddecore.expressions.operations import ON_ARRAYS, on_constants

T = TypeVar("T")


class Expr:
    """An operation on `args`, or a leaf identified by `data`. Build one with `node` or `apply`."""

    __slots__ = ("__weakref__", "args", "data", "op")

    def __init__(self, op: str, args: tuple[Expr, ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    def __add__(self, other: Expr | float) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("^", self, other)

    def __neg__(self) -> Expr:
        return apply("negative", self)


_nodes: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


def node(op: str, *args: Expr, data: Hashable = None) -> Expr:
    """The one node with this content, with nothing folded."""
    key = (op, tuple(map(id, args)), data)
    with _nodes_lock:
        found = _nodes.get(key)
        if found is None:
            found = _nodes[key] = Expr(op, args, data)
    return found


def number(value: float) -> Expr:
    return node("number", data=float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


def state(component: int, delay: float = 0.0) -> Expr:
    return node("state", data=(component, delay))


ZERO, ONE, TIME = number(0), number(1), node("time")
_HALF = number(0.5)


def apply(op: str, *operands: Expr | float) -> Expr:
    """An operation, with constants, zeros and ones folded."""
    args = [x if isinstance(x, Expr) else number(x) for x in operands]
    if all(x.is_number for x in args):
        return number(on_constants(op, *(x.data for x in args)))
    left, right = args[0], args[-1]
    if (op in ("+", "-") and right is ZERO) or (op in ("*", "/", "^") and right is ONE):
        return left
    if (op == "+" and left is ZERO) or (op == "*" and left is ONE):
        return right
    if op == "-" and left is ZERO:
        return -right
    if (op == "*" and ZERO in args) or (op == "/" and left is ZERO):
        return ZERO
    if op == "^" and right is ZERO:
        return ONE
    if op == "^" and right is _HALF:  # numpy's versions disagree about (-inf)^0.5
        return node("sqrt", left)
    if op == "only_if" and left.is_number:
        return right if left is ONE else left
    if op == "only_if" and right is ZERO:
        return ZERO
    if op == "negative" and left.op == "negative":
        return left.args[0]
    return node(op, *args)


def walk(roots: Iterable[Expr], skip: Mapping[Expr, object] | None = None) -> Iterator[Expr]:
    """Each node once, after its arguments. Not recursive, because long sums are deep."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expr, expanded = stack.pop()
        if expanded:
            yield expr
        elif expr not in seen and not (skip and expr in skip):
            seen.add(expr)
            stack.append((expr, True))
            stack.extend((arg, False) for arg in reversed(expr.args))


class Fold(Generic[T]):
    """Computes `visit(node, results for its arguments)` bottom up, once for each node."""

    def __init__(
        self, visit: Callable[[Expr, list[T]], T], known: Mapping[Expr, T] | None = None
    ) -> None:
        self._visit = visit
        self._results: dict[Expr, T] = dict(known or {})

    def __call__(self, root: Expr) -> T:
        for expr in walk([root], skip=self._results):
            self._results[expr] = self._visit(expr, [self._results[arg] for arg in expr.args])
        return self._results[root]


def leaves(roots: Iterable[Expr], op: str) -> list[Any]:
    """The sorted data of the leaves of one kind."""
    return sorted(expr.data for expr in walk(roots) if expr.op == op)


def evaluate(root: Expr, leaf: Callable[[Expr], Any]) -> Any:
    """The value with numpy, given the value of each leaf that is not a number."""

    def visit(expr: Expr, args: list[Any]) -> Any:
        if args:
            return ON_ARRAYS[expr.op](*args)
        return expr.data if expr.is_number else leaf(expr)

    with np.errstate(all="ignore"):
        return Fold(visit)(root)
