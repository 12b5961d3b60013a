"""Parses text into a syntax tree, and says what to write for what is not in the language.

The grammar is arithmetic alone, so no text can run code. Beside numbers and operations, a syntax
tree holds names, calls and integrals, to which a `Scope` gives their meaning.
"""

import math
import re
import unicodedata

from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import ZERO, Expr, number, operation
from sddecore.expressions.operations import COMPARISONS, OPERATIONS, SIGN


class Name(Expr):
    name: str


class Call(Expr):
    name: str
    args: tuple[Expr, ...]


class Integral(Expr):
    """An `integral(...)` is a leaf, because its body has a variable of its own."""

    arguments: tuple[Expr, ...]


_GREEK = re.compile("[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]")


def normal_name(name: str) -> str:
    """Return one spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def spelt_out(text: str) -> str:
    """Return the text with its Greek letters in Latin ones, so that τ1 is tau1."""
    return text if text.isascii() else _GREEK.sub(_spell, normal_name(text))


def _spell(letter: re.Match[str]) -> str:
    words = unicodedata.name(letter[0]).replace("LAMDA", "LAMBDA").split()
    return words[-1].title() if "CAPITAL" in words else words[-1].lower()


COMPLEX = (
    "Complex equations are not supported. Write z = x + iy as two real states x and y, with the "
    "real and imaginary parts of the equation."
)
NEUTRAL = (
    "Neutral equations, which hold a delayed derivative, are not supported. For x' = c*x'(t - 1) + "
    "f with |c| < 1, simulate y = x - c*x(t - 1), whose drift is f, and write x as y + c*y(t - 1) "
    "+ c^2*y(t - 2) and so on. In an equation of second order, make x' a state of its own."
)
_HABITS = {
    r"dt|d[WB]_?\d*": "Give the coefficient alone, without dt or dW.",
    r"(?i)heaviside|step|indicator": "A comparison is 1 or 0, so write (x > 0).",
    r"(?i)if|ifelse|piecewise": "Write where(condition, if_true, if_false).",
    r"normal|uniform|lognormal|randn?": "Name a random variable under [model.random].",
    r"[ij]|conj|imag|real": COMPLEX,
    r"mean|sum": "mean(f) and sum(f) go over the nodes of a network. Over time, use path_mean.",
    r"path_(var|variance|std|stdev|sd)": "For the variance over time, write path_mean(x^2) - "
    "path_mean(x)^2. Its sqrt is the standard deviation.",
    r"path_(cov|covariance|corr|correlation)": "For the covariance over time, write "
    "path_mean(x*y) - path_mean(x)*path_mean(y).",
    r"path_rms": "Write sqrt(path_mean(x^2)).",
    r"path_(sum|total|int|integral|area)": "For the integral over time, write T*path_mean(x). For "
    "a sum over dates, multiply path_mean(x, from, to, every) by their number.",
    r"path_(prod|product|geo_?mean|gmean)": "For the geometric mean, write exp(path_mean(log(x))).",
    r"path_(range|ptp|amplitude)": "Write path_max(x) - path_min(x).",
    r"path_(avg|average)": "Write path_mean(x).",
    r"path_(at|value|first|start|last|end|final)": "Write x(0.5) for a date, and x for end_time.",
    r"path_(median|quantile|percentile)": "The share of the time below a level is "
    "path_mean(x < level). For the whole distribution, use an output with histogram.",
    r"path_(argmax|argmin|time|hit|count)": "Add an event with `when`, and write first(name) for "
    "its time or count(name) for its number.",
    r"node": "It is the node's number in a network, which needs model.nodes.",
    r"length": "It is an edge's length in the delay and the term of a [model.coupling.NAME].",
    r"source\..*": "A coupling's term may read the source's states, parameters, random variables "
    "and node, as in source.x.",
    r"diff|Derivative": f"Derivatives by a parameter belong in payoffs and outputs. {NEUTRAL}",
    r"lyapunov": "lyapunov(from) belongs in payoffs.",
}


def unknown(kind: str, name: str, known: list[str]) -> InputError:
    habits = (advice for pattern, advice in _HABITS.items() if re.fullmatch(pattern, name))
    is_in_another_case = name.lower() in map(str.lower, known)
    advice = (not is_in_another_case and next(habits, None)) or suggestion(spelt_out(name), known)
    return InputError(f"unknown {kind} {shown(name)}. {advice}")


MAX_LENGTH = 200_000
MAX_NESTING = 200
MAX_NESTED_INTEGRALS = 4

_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u200b\ufeff", " ")
    | {"\u00f7": "/", "\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u221a": " sqrt "}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>(?:source\.)?[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_PRECEDENCE = {"or": 1, "and": 2} | {
    op: rule.spelling.precedence for op, rule in OPERATIONS.items() if not op.isidentifier()
}
_UNEXPECTED = {
    ")": "Check the brackets and what stands before it.",
    ",": 'Write decimals with a point, as in 0.5, and a list as ["a", "b"].',
    "=": "Give the right-hand side alone, or compare with '=='.",
    ".": "Write functions without a prefix, as in sin(x), and operators without a point.",
    "[": "Use round brackets, and each state's own name, as in x1(t - 1).",
    "{": "Write plain text, not LaTeX, as in x1(t - tau).",
    "\\": "Write plain text, not LaTeX, as in x1(t - tau).",
    "|": "Write abs(x) for a size, and 'or' between conditions.",
    "&": "Write 'and' between conditions.",
    "%": "Write a percentage as a fraction, as in 0.05.",
}


def parse(text: str) -> Expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters. Shorten it.")
    # Superscripts go first, or normalising a name would turn x² into x2.
    text = _SUPERSCRIPT.sub(lambda power: f"^({normal_name(power[0])})", text)
    parser = _Parser(unicodedata.normalize("NFC", text).translate(_TYPESET))
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = [
            (match.lastgroup, "^" if match[0] == "**" else match[0])
            for match in _TOKEN.finditer(text)
        ] + [("end", "")]
        self._position = self._open_integrals = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._position][1]

    def _take(self) -> str:
        self._position += 1
        return self._tokens[self._position - 1][1]

    def expect(self, symbol: str) -> None:
        kind, found = self._tokens[self._position]
        if found == symbol:
            self._take()
        elif found == "if":
            raise InputError("unexpected 'if'. Write where(condition, if_true, if_false).")
        elif found in ("'", "\u2019", "\u2032"):
            raise InputError(f"unexpected {found!r}. {NEUTRAL}")
        elif kind in ("name", "number") or found == "(":
            before, after = self._tokens[self._position - 1][1][:40], found[:40]
            if before in FUNCTIONS:
                raise InputError(f"{before} needs brackets. Write {before}({after}).")
            if before == "not":
                raise InputError("unexpected 'not'. Write the opposite comparison, or 1 - (x > 0).")
            if (before, after) == (")", "("):
                raise InputError(
                    "an operator is missing between two brackets. For a product, write (a)*(b). "
                    "For a delay, give each state its own time, as in x(t - 1) + y(t - 1)."
                )
            is_imaginary = after in ("i", "j", "J") and before[-1] in "0123456789."
            raise InputError(
                f"an operator is missing before {shown(found)}. "
                f"For a product, write {before}*{after}.{f' {COMPLEX}' * is_imaginary}"
            )
        elif kind == "end":
            raise InputError("a bracket is not closed. Add ')'.")
        else:
            raise self._unexpected()

    def _unexpected(self) -> InputError:
        if not self._next:
            return InputError("the expression stops early. Complete it.")
        general = "Use numbers, names, functions, ( ) and + - * / ^."
        return InputError(f"unexpected {self._next!r}. {_UNEXPECTED.get(self._next, general)}")

    def expression(self, above: int, depth: int) -> Expr:
        """Parse the longest expression whose operators bind more tightly than `above`."""
        if depth > MAX_NESTING:
            raise InputError(f"the expression nests more than {MAX_NESTING} deep. Flatten it.")
        left = self._operand(depth)
        compared: Expr | None = None
        while _PRECEDENCE.get(self._next, 0) > above:
            op = self._take()
            # Powers group to the right.
            right = self.expression(_PRECEDENCE[op] - (op == "^"), depth + 1)
            if op in ("and", "or"):
                either_or_both = "max" if op == "or" else "min"
                left = operation(
                    either_or_both, operation("!=", left, ZERO), operation("!=", right, ZERO)
                )
            elif op in COMPARISONS and compared is not None:  # a < b < c
                left = operation("*", left, operation(op, compared, right))
            else:
                left = operation(op, left, right)
            compared = right if op in COMPARISONS else None
        return left

    def _operand(self, depth: int) -> Expr:
        kind, text = self._tokens[self._position]
        if kind == "number":
            if math.isinf(float(text)):
                raise InputError(f"{shown(text)} is too large. Numbers end near 1.8e308.")
            return number(float(self._take()))
        if text in ("+", "-"):
            self._take()
            operand = self.expression(SIGN, depth + 1)
            return operand if text == "+" else operation("negative", operand)
        if text == "(":
            self._take()
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        if kind != "name":
            raise self._unexpected()
        name = normal_name(self._take())
        if self._next != "(":
            return Name(name)
        self._open_integrals += name == "integral"
        if self._open_integrals > MAX_NESTED_INTEGRALS:
            raise InputError(f"integrals nest more than {MAX_NESTED_INTEGRALS} deep. Use fewer.")
        arguments: list[Expr] = []
        while not arguments or self._next == ",":
            self._take()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        if name == "integral":
            self._open_integrals -= 1
            return Integral(tuple(arguments))
        return Call(name, tuple(arguments))
