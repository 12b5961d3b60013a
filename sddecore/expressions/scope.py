"""Gives the names in a syntax tree their meaning, and checks what may stand where.

A resolved expression has these leaves: `number`, `time`, `state` (component, delay), `random`
(name) and, in a payoff, the path statistics, whose data is the expression that they follow.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Collection, Mapping, Sequence

from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.delays import delay_error, read_delay
from sddecore.expressions.functions import FUNCTIONS, PATH_STATISTICS, call
from sddecore.expressions.graph import TIME, ZERO, Expr, Fold, apply, number, state
from sddecore.expressions.names import spelt_out
from sddecore.expressions.printer import to_text
from sddecore.expressions.quadrature import gauss_legendre
from sddecore.expressions.syntax import syntax_tree

MAX_QUADRATURE_NODES = 256
MAX_TERMS = 250_000

_CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}
_LEAF_WORDS = {
    "time": "t",
    "state": "a state",
    "random": "a random variable",
    **dict.fromkeys(PATH_STATISTICS, "a path statistic"),
}
_HABITS = {
    r"dt|d[WB]_?\d*": "Give the coefficient alone, without dt or dW.",
    r"(?i)heaviside|step|indicator": "A comparison is 1 or 0, so write (x > 0).",
    r"(?i)if|ifelse|piecewise": "Write where(condition, if_true, if_false).",
    r"normal|uniform|lognormal|randn?": "Name a random variable under [model.random].",
}


class Scope:
    """The names of one model, and the delays and terms that its expressions have used so far."""

    def __init__(self, states: Sequence[str] = ()) -> None:
        self._names: dict[str, Expr] = {"t": TIME}  # by their spelt-out form
        self._delays: list[float] = []
        self._leaf_kinds = Fold(_leaf_kinds)
        self.used: set[str] = set()
        self.terms = 0
        for component, name in enumerate(states):
            self.define(name, state(component))

    def branch(self) -> Scope:
        """A scope with these names, whose use leaves this one as it is."""
        other = copy.copy(self)
        other._delays, other._leaf_kinds = list(self._delays), Fold(_leaf_kinds)
        other.used, other.terms = set(), 0
        return other

    def define(self, name: str, value: Expr) -> None:
        self._names[spelt_out(name)] = value

    def __contains__(self, name: str) -> bool:
        return spelt_out(name) in self._names

    def expression(self, value: object, key: str, may_use: Collection[str] = ()) -> Expr:
        """Resolve a number or text whose leaves, beside numbers, are of the kinds `may_use`."""
        with blame(key, value):
            return self.resolve(syntax_tree(value), may_use)

    def constant(self, value: object, key: str) -> float:
        if type(value) is float and math.isfinite(value):  # quick, for long lists of times
            return value + 0.0
        return float(self.expression(value, key).data)

    def positive(self, value: object, key: str) -> float:
        result = self.constant(value, key)
        if result <= 0:
            raise InputError(f"{key} = {shown(value)}: this is not positive. Use a value above 0.")
        return result

    def resolve(self, tree: Expr, may_use: Collection[str] = ()) -> Expr:
        if tree.is_number:
            return tree
        result = self._resolve(tree, {})
        self._require_leaves(result, may_use)
        return result

    def spend(self, terms: int) -> None:
        self.terms += terms
        self._expect(0)

    def _expect(self, terms: int) -> None:
        if self.terms + terms > MAX_TERMS:
            raise InputError(
                f"the expressions have over {MAX_TERMS:,} terms in all. "
                "Use a smaller or sparser model, or fewer nodes in its integrals."
            )

    def _resolve(self, tree: Expr, bound: Mapping[str, Expr]) -> Expr:
        def visit(expr: Expr, args: list[Expr]) -> Expr:
            if expr.is_number:
                return expr
            self.spend(max(len(args) - 1, 1))
            if expr.op == "name":
                return bound.get(spelt_out(expr.data)) or self._look_up(expr.data)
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
        spelling = spelt_out(name)
        if found := self._names.get(spelling) or _CONSTANTS.get(spelling):
            self.used.add(spelling)
            return found
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function. Give it an argument, as in {name}(1).")
        raise _unknown("name", name, [*self._names, *_CONSTANTS])

    def _call(self, name: str, args: list[Expr]) -> Expr:
        value = self._names.get(spelt_out(name))
        if value is not None and value.op == "state":
            if len(args) > 1:
                raise InputError(
                    f"{name}(...) takes one time. Write {name}(t - 0.5), and decimals with a point."
                )
            if others := self._leaf_kinds(args[0]) - {"time"}:
                raise delay_error(name, "random" if others == {"random"} else "state-dependent")
            return state(value.data[0], read_delay(name, args[0], self._delays))
        if name in FUNCTIONS:
            if name in PATH_STATISTICS:
                self._require_leaves(args[0], ("time", "state", "random"))
            return call(name, args)
        if value is not None or spelt_out(name) in _CONSTANTS:
            raise InputError(
                f"{name}(...) is neither a function nor a state at one time, such as x(t - 1). "
                f"For a product, write {name}*(...)."
            )
        states = [known for known, value in self._names.items() if value.op == "state"]
        raise _unknown("function", name, [*states, *FUNCTIONS])

    def _quadrature(self, arguments: tuple[Expr, ...], bound: Mapping[str, Expr]) -> Expr:
        usage = "Write integral(f, s, from, to, nodes), as in integral(x(t + s), s, -1, 0, 8)."
        if len(arguments) != 5 or arguments[1].op != "name":
            raise InputError(f"integral takes five arguments, the second a name. {usage}")
        body, variable = arguments[0], spelt_out(arguments[1].data)
        if variable == "t" or variable in bound or self._names.get(variable, ZERO).op == "state":
            raise InputError(f"the integral's variable {variable} is in use. Choose another name.")
        start, stop, count = (self._resolve(limit, bound) for limit in arguments[2:])
        if not (start.is_number and stop.is_number and count.is_number):
            raise InputError(f"an integral's limits and nodes must be constants. {usage}")
        if not (count.data.is_integer() and 1 <= count.data <= MAX_QUADRATURE_NODES):
            raise InputError(f"an integral takes from 1 to {MAX_QUADRATURE_NODES} nodes. {usage}")
        middle, half_width = start / 2 + stop / 2, stop / 2 - start / 2
        result, rule, before = ZERO, gauss_legendre(int(count.data)), self.terms
        for done, (point, weight) in enumerate(rule, 1):
            term = self._resolve(body, {**bound, variable: middle + half_width * point})
            result += half_width * weight * term
            self.terms += 2
            self._expect((self.terms - before) // done * (len(rule) - done))  # to refuse early
        return result

    def _require_leaves(self, root: Expr, may_use: Collection[str]) -> None:
        if forbidden := sorted(self._leaf_kinds(root).difference(may_use)):
            allowed = dict.fromkeys(["numbers", "parameters", *(_LEAF_WORDS[x] for x in may_use)])
            advice = f"Use only: {', '.join(allowed)}."
            if forbidden[0] == "state" and "time" in may_use:
                advice += ' Give the values themselves, as in "1 + t", and delays in f and g.'
            elif forbidden[0] in PATH_STATISTICS:
                advice += " Path statistics belong in payoffs, and cannot be nested."
            raise InputError(f"this cannot depend on {_LEAF_WORDS[forbidden[0]]}. {advice}")


def _leaf_kinds(expr: Expr, args: list[frozenset[str]]) -> frozenset[str]:
    if not args:
        return frozenset([expr.op] if expr.op in _LEAF_WORDS else [])
    return args[0] if args[0] >= args[-1] else args[0] | args[-1]


def _unknown(kind: str, name: str, known: list[str]) -> InputError:
    habits = (advice for pattern, advice in _HABITS.items() if re.fullmatch(pattern, name))
    advice = next(habits, None) or suggestion(spelt_out(name), known)
    return InputError(f"unknown {kind} {shown(name)}. {advice}")
