"""Gives the names in a syntax tree their meaning, and checks what may stand where.

A resolved expression has these leaves: `number`, `time`, `state` (component, delay), `random`
(name) and, in a payoff, the path statistics, whose data is the expression that they follow.
"""

import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.graph import TIME, ZERO, Expr, Fold, apply, node, number, state, walk
from sddecore.expressions.operations import UNARY_FUNCTIONS
from sddecore.expressions.parser import parse
from sddecore.expressions.printer import to_text

MAX_QUADRATURE_NODES = 256
MAX_DELAYS = 1000
MAX_TERMS = 500_000
_SAME_DELAY = 2.0**-48  # relative: two spellings of a delay differ by a few roundings

PATH_STATISTICS = ("path_mean", "path_max", "path_min")
_ALIASES = {"ln": "log", "Abs": "abs", "sgn": "sign", "maximum": "max", "minimum": "min"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
FUNCTIONS = (*UNARY_FUNCTIONS, "max", "min", "pow", "integral", *PATH_STATISTICS, *_ALIASES)
_CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}
_LEAF_WORDS = {
    "time": "t",
    "state": "a state",
    "random": "a random variable",
    **dict.fromkeys(PATH_STATISTICS, "a path statistic"),
}


def spelt_out(name: str) -> str:
    """The name with its Greek letters in Latin ones, so that τ1 finds tau1."""

    def spell(letter: re.Match[str]) -> str:
        words = unicodedata.name(letter[0], "").replace("LAMDA", "LAMBDA").split()
        return (
            letter[0]
            if not words
            else words[-1].title()
            if "CAPITAL" in words
            else words[-1].lower()
        )

    return re.sub("[\u0391-\u03c9]", spell, name)


def syntax_tree(value: object) -> Expr:
    """The tree of a number or of an expression's text."""
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        advice = " Convert it with float()." if isinstance(value, numbers.Number) else ""
        raise InputError(f'expected a number, or an expression in quotes such as "pi/4".{advice}')
    if not (abs(value) < 2**1023 if isinstance(value, int) else math.isfinite(value)):
        raise InputError("this is not a finite number. Use a finite one.")
    return number(float(value))


class Scope:
    """The names of one model, and the delays that its expressions have used so far."""

    def __init__(self, states: Sequence[str] = ()) -> None:
        self._names: dict[str, Expr] = {"t": TIME}
        self._spelt_out: dict[str, str] = {}
        self._delays: list[float] = []
        self._terms = 0
        for component, name in enumerate(states):
            self.define(name, state(component))

    def define(self, name: str, value: Expr) -> None:
        self._names[name] = value
        self._spelt_out.setdefault(spelt_out(name), name)

    def defined_as(self, name: str) -> str | None:
        """The defined name that this spelling means, if any."""
        return name if name in self._names else self._spelt_out.get(spelt_out(name))

    def expression(self, value: object, key: str, may_use: Collection[str] = ()) -> Expr:
        """Resolve a number or text whose leaves, beside numbers, are of the kinds `may_use`."""
        with blame(key, value):
            return self.resolve(syntax_tree(value), may_use)

    def constant(self, value: object, key: str) -> float:
        return float(self.expression(value, key).data)

    def positive(self, value: object, key: str) -> float:
        result = self.constant(value, key)
        if result <= 0:
            raise InputError(f"{key} = {shown(value)}: this is not positive. Use a value above 0.")
        return result

    def resolve(self, tree: Expr, may_use: Collection[str] = ()) -> Expr:
        result = self._resolve(tree, {})
        _require_leaves(result, may_use)
        return result

    def _resolve(self, tree: Expr, bound: Mapping[str, Expr]) -> Expr:
        def visit(expr: Expr, args: list[Expr]) -> Expr:
            if expr.is_number:
                return expr
            self._terms += bool(bound)  # only integrals make more terms than the text has
            if self._terms > MAX_TERMS:
                raise InputError(f"the integrals have over {MAX_TERMS:,} terms. Use fewer nodes.")
            if expr.op == "name":
                return bound[expr.data] if expr.data in bound else self._look_up(expr.data)
            if expr.op == "integral":
                result = self._quadrature(expr.data, bound)
            else:
                result = self._call(expr.data, args) if expr.op == "call" else apply(expr.op, *args)
            if expr.op == "/" and args[1] is ZERO:
                raise InputError(f"{shown(to_text(expr))} divides by zero. Change the divisor.")
            if result.is_number and not math.isfinite(result.data):
                raise InputError(f"{shown(to_text(expr))} is not a finite real number. Change it.")
            return result

        return Fold(visit)(tree)

    def _look_up(self, name: str) -> Expr:
        if (defined := self.defined_as(name)) is not None:
            return self._names[defined]
        if spelt_out(name) in _CONSTANTS:
            return _CONSTANTS[spelt_out(name)]
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function. Give it an argument, as in {name}(1).")
        raise InputError(
            f"unknown name {shown(name)}. {suggestion(name, [*self._names, *_CONSTANTS])}"
        )

    def _call(self, name: str, args: list[Expr]) -> Expr:
        value = self._names.get(self.defined_as(name) or "")
        if value is not None and value.op == "state" and len(args) == 1:
            return state(value.data[0], self._delay(name, args[0]))
        if value is not None and name not in FUNCTIONS:
            raise InputError(
                f"{name}(...) is neither a function nor a state at one time, such as x(t - 1). "
                f"For a product, write {name}*(...)."
            )
        if name not in FUNCTIONS:
            states = [known for known, value in self._names.items() if value.op == "state"]
            raise InputError(
                f"unknown function {shown(name)}. {suggestion(name, [*states, *FUNCTIONS])}"
            )
        return _function(_ALIASES.get(name, name), args)

    def _delay(self, name: str, argument: Expr) -> float:
        usage = f"Write {name}(t - tau) with a constant tau >= 0."
        for expr in walk([argument]):
            if expr.op in _LEAF_WORDS and expr is not TIME:
                kind = "random" if expr.op == "random" else "state-dependent"
                raise InputError(f"the delay of {name} is {kind}. {usage}")
        slope, offset, magnitude = Fold(_line)(argument)
        if slope != 1 or not math.isfinite(offset):
            raise InputError(f"the delay of {name} is time-dependent. {usage}")
        if abs(offset) <= _SAME_DELAY * magnitude:
            return 0.0
        if offset > 0:
            raise InputError(f"{name} is advanced: it is read {offset:g} in the future. {usage}")
        for known in self._delays:
            if abs(known + offset) <= _SAME_DELAY * magnitude:
                return known
        if len(self._delays) == MAX_DELAYS:
            raise InputError(f"the model has more than {MAX_DELAYS:,} delays. Use fewer.")
        self._delays.append(-offset)
        return -offset

    def _quadrature(self, arguments: tuple[Expr, ...], bound: Mapping[str, Expr]) -> Expr:
        usage = "Write integral(f, s, from, to, nodes), as in integral(x(t + s), s, -1, 0, 8)."
        if len(arguments) != 5 or arguments[1].op != "name":
            raise InputError(f"integral takes five arguments, the second a name. {usage}")
        body, variable = arguments[0], arguments[1].data
        if variable == "t" or variable in bound or self._names.get(variable, ZERO).op == "state":
            raise InputError(f"the integral's variable {variable} is in use. Choose another name.")
        start, stop, count = (self._resolve(limit, bound) for limit in arguments[2:])
        if not (start.is_number and stop.is_number and count.is_number):
            raise InputError(f"an integral's limits and nodes must be constants. {usage}")
        if not (count.data.is_integer() and 1 <= count.data <= MAX_QUADRATURE_NODES):
            raise InputError(f"an integral takes from 1 to {MAX_QUADRATURE_NODES} nodes. {usage}")
        middle, half_width = start / 2 + stop / 2, stop / 2 - start / 2
        result = ZERO
        for point, weight in _gauss_legendre(int(count.data)):
            term = self._resolve(body, {**bound, variable: middle + half_width * point})
            result += half_width * weight * term
        return result


@functools.cache
def _gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Nodes and weights on [-1, 1]."""
    # mpmath, not LAPACK: the nodes become delays, which must be the same on every machine.
    import mpmath

    context = mpmath.mp.clone()
    context.dps = 30
    rule = []
    for guess in np.polynomial.legendre.leggauss(count)[0]:
        x = context.mpf(float(guess))
        for _ in range(2):  # Newton's method
            value = context.legendre(count, x) if x or count % 2 == 0 else 0
            slope = count * (context.legendre(count - 1, x) - x * value) / (1 - x * x)
            x -= value / slope
        rule.append((float(x), float(2 / ((1 - x * x) * slope**2))))
    return rule


def _function(name: str, args: list[Expr]) -> Expr:
    if name in ("max", "min"):
        if len(args) < 2:
            raise InputError(f"{name} takes two or more arguments. Over a path, use path_{name}.")
        return functools.reduce(functools.partial(apply, name), args)
    expected = 2 if name == "pow" else 1
    if len(args) != expected:
        raise InputError(f"{name} takes {expected} argument(s), not {len(args)}.")
    if name in PATH_STATISTICS:
        _require_leaves(args[0], ("time", "state", "random"))
        return node(name, data=args[0])
    return apply("^" if name == "pow" else name, *args)


def _require_leaves(root: Expr, may_use: Collection[str]) -> None:
    for expr in walk([root]):
        if expr.op in _LEAF_WORDS and expr.op not in may_use:
            allowed = dict.fromkeys(
                ["numbers", "parameters", *map(_LEAF_WORDS.__getitem__, may_use)]
            )
            raise InputError(
                f"this cannot depend on {_LEAF_WORDS[expr.op]}. Use only: {', '.join(allowed)}."
            )


def _line(expr: Expr, args: list[tuple[float, float, float]]) -> tuple[float, float, float]:
    """Slope and offset in t (NaN if it is no line), and the size of the offset's terms."""
    if not args:
        return (1.0, 0.0, 0.0) if expr is TIME else (0.0, expr.data, abs(expr.data))
    left, right = args[0], args[-1]
    if expr.op in ("+", "-"):
        sign = 1 if expr.op == "+" else -1
        return left[0] + sign * right[0], left[1] + sign * right[1], left[2] + right[2]
    if expr.op == "negative":
        line, factor = left, -1.0
    elif expr.op in ("*", "/") and expr.args[1].is_number:
        line, factor = left, right[1] if expr.op == "*" else 1 / right[1]
    elif expr.op == "*" and expr.args[0].is_number:
        line, factor = right, left[1]
    else:
        return math.nan, math.nan, math.nan
    return line[0] * factor, line[1] * factor, line[2] * abs(factor)
