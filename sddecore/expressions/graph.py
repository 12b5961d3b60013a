"""Holds expressions as a graph in which equal subexpressions are one object.

An expression is computed as it was written. Only constants, zeros and ones are folded, so
`x/x` is still NaN at 0, and a term that is multiplied by zero costs nothing.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar, dataclass_transform

import numpy as np

from sddecore.expressions.operations import APPROXIMATED, ON_ARRAYS, OPERATIONS, on_constants

T = TypeVar("T")
Leaf = TypeVar("Leaf", bound="Expr")

_MULTIPLIED_POWERS = (*range(-3, 0), *range(2, 7))
_nodes: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


class _Interned(type):
    """Calling the class gives the one node with these fields."""

    def __call__(cls, *fields: Any, **named: Any) -> Any:
        if named or len(fields) != len(vars(cls)["__match_args__"]):
            fields = super().__call__(*fields, **named).fields
        key = (cls, fields)
        with _nodes_lock:
            found = _nodes.get(key)
            if found is None:
                found = _nodes[key] = super().__call__(*fields)
        return found


@dataclass_transform(eq_default=False)
class Expr(metaclass=_Interned):
    """An expression is a node.

    Each subclass is a dataclass, whose shared instances never change.
    """

    op: str = ""  # only an Operation has one
    args: tuple[Expr, ...] = ()

    def __init_subclass__(cls) -> None:
        dataclass(eq=False, repr=False)(cls)

    @property
    def fields(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())

    @property
    def inner_expressions(self) -> tuple[Expr, ...]:
        """Return the expressions inside a leaf, such as the time of a look-back."""
        return tuple(x for x in self.fields if isinstance(x, Expr))

    @property
    def constant(self) -> float | None:
        """The constant is the value of a number, and None for any other node."""
        return self.value if isinstance(self, Number) else None

    @property
    def is_swept(self) -> bool:
        """An expression is swept if its arguments lead to a swept parameter."""
        return bool(self.args) and any(x.is_swept for x in walk([self]) if not x.args)

    def changed(self, **fields: Any) -> Self:
        """Return the node of this kind that has these fields in place of its own."""
        return type(self)(**vars(self) | fields)

    def call(self, op: str, *others: Expr | float) -> Expr:
        """Return the operation of which this is the first argument."""
        return apply(op, self, *others)

    def __repr__(self) -> str:
        # In full, a graph that shares its parts can take for ever to write.
        fields = ("..." if isinstance(x, tuple) else repr(x) for x in self.fields)
        return f"{type(self).__name__}({', '.join(fields)})"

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


class Number(Expr):
    value: float


class Operation(Expr):
    op: str
    args: tuple[Expr, ...]


def operation(op: str, *args: Expr) -> Expr:
    """Return an operation, with nothing folded."""
    return Operation(op, args)


def number(value: float) -> Number:
    return Number(float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


ZERO: Expr = number(0)
ONE: Expr = number(1)
_HALF = number(0.5)


def apply(op: str, *operands: Expr | float) -> Expr:
    """Return an operation, with constants, zeros and ones folded."""
    args = [x if isinstance(x, Expr) else number(x) for x in operands]
    if len(args) != len(OPERATIONS[op].slopes):
        raise TypeError(f"{op} has no rule for {len(args)} arguments")
    values = [x.value for x in args if isinstance(x, Number)]
    if len(values) == len(args):
        return number(on_constants(op, *values))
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
        return operation("sqrt", left)
    if op == "only_if" and isinstance(left, Number):
        return right if left is ONE else left
    if op == "only_if" and right is ZERO:
        return ZERO
    if op == "negative" and left.op == "negative":
        return left.args[0]
    return Operation(op, tuple(args))


def walk(
    roots: Iterable[Expr], skip: Container[Expr] = (), *, inside: bool = False
) -> Iterator[Expr]:
    """Yield each node once, after its arguments, and with `inside` also those that leaves hold."""
    # Not recursive, because long sums are deep.
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expr, expanded = stack.pop()
        if expanded:
            yield expr
        elif expr not in seen and expr not in skip:
            seen.add(expr)
            stack.append((expr, True))
            below = expr.inner_expressions if inside and not expr.args else expr.args
            stack.extend((arg, False) for arg in reversed(below))


class Fold(Generic[T]):
    """A fold computes `visit(node, results for its arguments)` bottom up, once for each node."""

    def __init__(
        self, visit: Callable[[Expr, list[T]], T], known: Mapping[Expr, T] | None = None
    ) -> None:
        self._visit = visit
        self._results: dict[Expr, T] = dict(known or {})

    def __call__(self, root: Expr) -> T:
        for expr in walk([root], skip=self._results):
            self._results[expr] = self._visit(expr, [self._results[arg] for arg in expr.args])
        return self._results[root]


def rebuilt(expr: Expr, args: list[Expr]) -> Expr:
    """Return a node with new arguments. A `Fold` of this replaces nodes, but none inside a leaf."""
    return apply(expr.op, *args) if args else expr


def leaves(roots: Iterable[Expr], kind: type[Leaf], *, inside: bool = False) -> list[Leaf]:
    """Return the leaves of a kind, sorted by their fields, and then any that hold expressions."""
    found = (expr for expr in walk(roots, inside=inside) if isinstance(expr, kind))
    return sorted(found, key=lambda leaf: (1, ()) if leaf.inner_expressions else (0, leaf.fields))


def largest_parts(roots: Sequence[Expr], without: Callable[[Expr], bool]) -> list[Expr]:
    """Return the largest subexpressions, other than numbers, that hold none of some leaves."""
    holds: Fold[bool] = Fold(lambda expr, args: any(args) if args else without(expr))
    candidates = [*roots, *(arg for expr in walk(roots) if holds(expr) for arg in expr.args)]
    return [x for x in dict.fromkeys(candidates) if not (holds(x) or isinstance(x, Number))]


def substituted(replacement: Mapping[Expr, Expr] | Callable[[Expr], Expr]) -> Fold[Expr]:
    """Return a function that rebuilds expressions with leaves replaced, inside other leaves too.

    A callable gets every leaf but the numbers, after what the leaf holds has been rebuilt.
    """

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if args:
            return apply(expr.op, *args)
        if isinstance(expr, Number):
            return expr
        leaf = type(expr)(*(fold(x) if isinstance(x, Expr) else x for x in expr.fields))
        return leaf if isinstance(replacement, Mapping) else replacement(leaf)

    fold = Fold(visit, replacement if isinstance(replacement, Mapping) else None)
    return fold


def evaluator(leaf: Callable[[Expr], Any]) -> Fold[Any]:
    """Return a function that gives values with numpy, from those of the leaves but numbers."""

    def visit(expr: Expr, args: list[Any]) -> Any:
        if not args:
            return expr.value if isinstance(expr, Number) else leaf(expr)
        with np.errstate(all="ignore"):
            return ON_ARRAYS[expr.op](*args)

    return Fold(visit)


def evaluate(root: Expr, leaf: Callable[[Expr], Any]) -> Any:
    return evaluator(leaf)(root)


def is_short(expr: Expr) -> bool:
    """Return whether the node takes an instruction or a few, and not a polynomial."""
    if expr.op == "^":
        return expr.args[1].constant in _MULTIPLIED_POWERS
    return expr.op not in APPROXIMATED
