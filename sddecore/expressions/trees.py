"""The nodes that a syntax tree has beside numbers and operations."""

from sddecore.expressions.graph import Expr


class Name(Expr):
    name: str


class Call(Expr):
    name: str
    args: tuple[Expr, ...]


class Integral(Expr):
    """`integral(...)`. It is a leaf, because its body has a variable of its own."""

    arguments: tuple[Expr, ...]
