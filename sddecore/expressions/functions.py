"""The functions that an expression may call by name."""

import functools
from itertools import islice

from sddecore.errors import InputError
from sddecore.expressions.graph import ONE, ZERO, Expr, apply, node, walk
from sddecore.expressions.operations import COMPARISONS, UNARY_FUNCTIONS

PATH_STATISTICS = ("path_mean", "path_max", "path_min")
_ALIASES = {"ln": "log", "Abs": "abs", "sgn": "sign", "maximum": "max", "minimum": "min"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_USAGES = {"pow": "pow(base, exponent)", "where": "where(condition, if_true, if_false)"}
FUNCTIONS = (*UNARY_FUNCTIONS, "max", "min", *_USAGES, "integral", *PATH_STATISTICS, *_ALIASES)

# Finite, and with a finite slope, wherever their arguments are of moderate size.
_HARMLESS = {"+", "-", "*", "negative", "max", "min", "abs", "sign", "floor", "ceil", *COMPARISONS}
_HARMLESS |= {"sin", "cos", "atan", "tanh", "erf", "erfc"}
_INSPECTED = 100  # beside a larger branch, the cost of one power hardly counts


def call(name: str, args: list[Expr]) -> Expr:
    """A function other than `integral`, of resolved arguments."""
    name = _ALIASES.get(name, name)
    if name in ("max", "min"):
        if len(args) < 2:
            raise InputError(f"{name} takes two or more arguments. Over a path, use path_{name}.")
        return functools.reduce(functools.partial(apply, name), args)
    usage = _USAGES.get(name, f"{name}(x)")
    if len(args) != usage.count(",") + 1:
        given = "1 argument" if len(args) == 1 else f"{len(args)} arguments"
        raise InputError(f"{name} has {given}. Write {usage}, and decimals with a point.")
    if name in PATH_STATISTICS:
        return node(name, data=args[0])
    if name == "where":
        holds = args[0] if args[0].op in COMPARISONS else apply("!=", args[0], ZERO)
        return only_if(holds, args[1]) + only_if(apply("==", holds, ZERO), args[2])
    return apply("^" if name == "pow" else name, *args)


def only_if(holds: Expr, value: Expr) -> Expr:
    """The value where the comparison holds, and 0 elsewhere, even if the value is NaN there."""
    if holds.is_number:
        return value if holds is ONE else holds
    parts = list(islice(walk([value]), _INSPECTED))
    if parts[-1] is value and all(map(_is_harmless, parts)):
        return holds * value
    return holds * value**holds  # 0*NaN is NaN, but NaN^0 is 1


def is_switch(expr: Expr) -> bool:
    """Whether this is value^comparison, which is the value or else 1."""
    return expr.op == "^" and expr.args[1].op in COMPARISONS


def _is_harmless(expr: Expr) -> bool:
    if not expr.args or expr.op in _HARMLESS:
        return True
    last = expr.args[-1]
    return last.is_number and (expr.op == "/" or (expr.op == "^" and last.data in range(2, 7)))
