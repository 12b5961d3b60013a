"""Builds the syntax tree of whatever may stand for an expression: a number, text or sympy.

The nodes of a sympy expression are walked, and no text is ever given to sympy.
"""

import functools
import math
import numbers
import re
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sddecore.errors import InputError, shown
from sddecore.expressions.graph import ONE, ZERO, Expr, Number, apply, number, operation
from sddecore.expressions.operations import UNARY_FUNCTIONS
from sddecore.expressions.parser import COMPLEX, NEUTRAL, Call, Name, normal_name, parse


def syntax_tree(value: object) -> Expr:
    if isinstance(value, str):
        return parse(value)
    if is_sympy(value):
        return sympy_tree(value)
    if isinstance(value, complex):
        raise InputError(f"this is not a real number. {COMPLEX}")
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise InputError('expected a number, or an expression in quotes such as "pi/4".')
    try:
        result = float(value)
    except (OverflowError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError("this is not a finite number. Use a finite one.")
    return number(result)


def _chain(op: str) -> Callable[..., Expr]:
    return lambda *args: functools.reduce(functools.partial(operation, op), args)


def _heaviside(x: Expr, at_zero: Expr) -> Expr:
    return operation(">", x, ZERO) + at_zero * operation("==", x, ZERO)


# By the name of the sympy class.
_RULES: dict[str, Callable[..., Expr]] = {
    **{name: functools.partial(operation, name) for name in UNARY_FUNCTIONS},
    "atan2": functools.partial(operation, "atan2"),
    "Abs": functools.partial(operation, "abs"),
    "ceiling": functools.partial(operation, "ceil"),
    "Max": _chain("max"),
    "Min": _chain("min"),
    "And": _chain("min"),
    "Or": _chain("max"),
    "Not": lambda x: operation("==", x, ZERO),
    "ITE": functools.partial(operation, "where"),
    "BooleanTrue": lambda: ONE,
    "BooleanFalse": lambda: ZERO,
    "Heaviside": _heaviside,
    "Mod": lambda a, b: a - b * operation("floor", operation("/", a, b)),
    "cot": lambda x: 1 / operation("tan", x),
    "sec": lambda x: 1 / operation("cos", x),
    "csc": lambda x: 1 / operation("sin", x),
    "coth": lambda x: 1 / operation("tanh", x),
    "sech": lambda x: 1 / operation("cosh", x),
    "csch": lambda x: 1 / operation("sinh", x),
    # Every value is real, though sympy does not know it.
    **dict.fromkeys(("re", "conjugate", "UnevaluatedExpr"), lambda x: x),
    "im": lambda x: ZERO,
}
_INSTEAD = {
    "Integral": 'Call .doit(), or give this entry as text: "integral(x(t + s), s, -1, 0, 8)".',
    **dict.fromkeys(("Sum", "Product"), "Call .doit() first."),
    **dict.fromkeys(("Derivative", "Subs"), f"Call .doit() first. {NEUTRAL}"),
}


def is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # it is slow to import, and the caller has if it matters
    return sympy is not None and isinstance(value, sympy.Basic)


def sympy_name(symbol: Any) -> str:
    r"""Return the name of a Symbol or Function, without the LaTeX of a name such as \tau_{1}."""
    name = normal_name(re.sub(r"[\\{}]", "", str(getattr(symbol, "name", ""))))
    if not re.fullmatch(r"[^\W\d]\w*", name) or type(symbol).__name__ == "Dummy":
        raise InputError(
            f"{shown(symbol)} is not a Symbol or Function with a plain name. "
            "Use letters, digits and underscores, starting with a letter."
        )
    return name


def sympy_tree(root: Any) -> Expr:
    # By identity, because hashing or comparing a heavily shared expression can take for ever.
    done: dict[int, tuple[Any, Expr]] = {}

    def convert(expr: Any) -> Expr:
        if id(expr) not in done:
            done[id(expr)] = expr, _converted(expr, convert)
        return done[id(expr)][1]

    try:
        return convert(root)
    except RecursionError:
        raise InputError("the sympy expression nests too deeply. Flatten it.") from None


def _converted(expr: Any, convert: Callable[[Any], Expr]) -> Expr:
    from sympy.core.function import AppliedUndef

    kind = type(expr).__name__
    if isinstance(expr, AppliedUndef) and expr.args:
        return Call(sympy_name(expr), tuple(map(convert, expr.args)))
    if expr.is_Symbol and not expr.args:
        return Name(sympy_name(expr))
    if expr.is_Atom and expr.is_number:
        return _number(expr)
    if expr.is_Add:
        return functools.reduce(_plus, map(convert, expr.args))
    if expr.is_Mul or expr.is_Pow:
        return _product(expr.args if expr.is_Mul else [expr], convert)
    if expr.is_Relational:
        return operation(expr.rel_op, *map(convert, expr.args))
    if kind == "Piecewise":
        return _piecewise([(convert(value), convert(holds)) for value, holds in expr.args])
    if kind == "log" and len(expr.args) == 2:
        return operation("/", *(operation("log", convert(x)) for x in expr.args))
    if kind in _RULES and type(expr).__module__.startswith("sympy."):
        return _RULES[kind](*map(convert, expr.args))
    advice = _INSTEAD.get(kind, "Rewrite it with elementary functions, Abs, Max, Min or Piecewise.")
    raise InputError(f"sympy's {kind} is not supported here. {advice}")


def _number(atom: Any) -> Expr:
    try:
        value = atom.p / atom.q if atom.is_Rational else float(atom)
    except (TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{shown(atom)} is not a finite real number. For a variable, use a Symbol."
            + f" {COMPLEX}" * bool(atom.is_imaginary)
        )
    return number(value)


def _plus(total: Expr, term: Expr) -> Expr:
    return (
        operation("-", total, term.args[0])
        if term.op == "negative"
        else operation("+", total, term)
    )


def _product(factors: Any, convert: Callable[[Any], Expr]) -> Expr:
    """Return the quotient -x/(3*y), which sympy holds as (-1/3)*x*y^-1."""
    above, below, is_negative = ONE, ONE, False
    for factor in factors:
        if factor.is_Rational and max(abs(factor.p), factor.q) < 2**53:
            above, below = above * abs(factor.p), below * factor.q
            is_negative ^= factor.p < 0
        elif not factor.is_Pow:
            above = _times(above, convert(factor))
        elif isinstance(exponent := convert(factor.exp), Number) and exponent.value < 0:
            below = _times(below, _power(convert(factor.base), -exponent))
        else:
            above = _times(above, _power(convert(factor.base), exponent))
    quotient = above if below is ONE else operation("/", above, below)
    return apply("negative", quotient) if is_negative else quotient


def _times(product: Expr, factor: Expr) -> Expr:
    return factor if product is ONE else operation("*", product, factor)


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent is number(0.5):
        return operation("sqrt", base)
    return base if exponent is ONE else operation("^", base, exponent)


def _piecewise(pieces: list[tuple[Expr, Expr]]) -> Expr:
    result, last_condition = pieces[-1]
    if last_condition is not ONE:
        raise InputError("a Piecewise may have no value here. End it with (value, True).")
    for value, holds in reversed(pieces[:-1]):
        result = operation("where", holds, value, result)
    return result
