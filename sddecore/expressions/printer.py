"""An expression as text that parses back to the same arithmetic, in the same order."""

from collections.abc import Sequence

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Fold
from sddecore.expressions.operations import COMPARISONS
from sddecore.expressions.parser import PRECEDENCE, SIGN_PRECEDENCE

_ATOM = 9
_MAX_PRINTED = 5_000_000


def number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def to_text(root: Expr, state_names: Sequence[str] = ()) -> str:
    """Prints a syntax tree or, given the names of the states, a resolved expression."""

    def bracketed(part: tuple[str, int], least: int) -> str:
        return part[0] if part[1] >= least else f"({part[0]})"

    def visit(expr: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
        op = expr.op
        if sum(len(text) for text, _ in args) > _MAX_PRINTED:
            raise InputError("the expression is too long when written out in full. Simplify it.")
        if op in PRECEDENCE:
            level = PRECEDENCE[op]
            left = bracketed(args[0], level + (op == "^" or op in COMPARISONS))
            right = bracketed(args[1], level + (op != "^"))
            return (f"{left}{op}{right}" if op in "*/^" else f"{left} {op} {right}"), level
        if op == "negative":
            return "-" + bracketed(args[0], SIGN_PRECEDENCE + 1), SIGN_PRECEDENCE
        if op == "number":
            return number_text(expr.data), _ATOM if expr.data >= 0 else SIGN_PRECEDENCE
        if args:
            return f"{expr.data or op}({', '.join(text for text, _ in args)})", _ATOM
        return _leaf_text(expr, state_names), _ATOM

    return Fold(visit)(root)[0]


def _leaf_text(leaf: Expr, state_names: Sequence[str]) -> str:
    if leaf.op == "time":
        return "t"
    if leaf.op == "state":
        component, delay = leaf.data
        return state_names[component] + (f"(t - {number_text(delay)})" if delay else "")
    if leaf.op == "integral":
        return f"integral({', '.join(to_text(argument) for argument in leaf.data)})"
    if isinstance(leaf.data, Expr):  # a path statistic
        return f"{leaf.op}({to_text(leaf.data, state_names)})"
    return str(leaf.data)
