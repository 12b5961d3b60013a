"""An expression as text that parses back to the same arithmetic, in the same order."""

from collections.abc import Sequence
from typing import NamedTuple

from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Fold
from sddecore.expressions.operations import COMPARISONS
from sddecore.expressions.parser import PRECEDENCE, SIGN_PRECEDENCE

MAX_PRINTED = 10_000_000
_ATOM = 9
_JOINED_UP_TO = 200  # a long sum would take quadratic memory if every partial sum were a string


class _Text(NamedTuple):
    pieces: "tuple[str | _Text, ...]"
    length: int
    precedence: int


def number_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def to_text(root: Expr, state_names: Sequence[str] = ()) -> str:
    """Prints a syntax tree or, given the names of the states, a resolved expression."""
    return Printer(state_names)(root)


class Printer:
    """Prints expressions that share parts, up to MAX_PRINTED characters in all."""

    def __init__(self, state_names: Sequence[str] = ()) -> None:
        self._state_names = state_names
        self._laid_out = Fold(self._lay_out)
        self._printed = 0

    def length(self, root: Expr) -> int:
        """Found without writing the text, which doubles with each reuse of a part."""
        return self._laid_out(root).length

    def __call__(self, root: Expr) -> str:
        self._printed += self.length(root)
        if self._printed > MAX_PRINTED:
            raise InputError(
                f"written out in full, the expressions pass {MAX_PRINTED:,} characters. "
                "Simplify the parts that are defined from one another."
            )
        return _written(self._laid_out(root))

    def _lay_out(self, expr: Expr, args: list[_Text]) -> _Text:
        op = expr.op
        if op in PRECEDENCE:
            level = PRECEDENCE[op]
            left = _bracketed(args[0], level + (op == "^" or op in COMPARISONS))
            right = _bracketed(args[1], level + (op != "^"))
            return _joined(level, left, op if op in ("*", "/", "^") else f" {op} ", right)
        if op == "negative":
            return _joined(SIGN_PRECEDENCE, "-", _bracketed(args[0], SIGN_PRECEDENCE + 1))
        if op == "number":
            return _joined(SIGN_PRECEDENCE if expr.data < 0 else _ATOM, number_text(expr.data))
        if op == "only_if":
            return _call("where", [*args, _joined(_ATOM, "0")])
        if args:
            return _call(expr.data or op, args)
        if op == "integral":
            return _call(op, [self._laid_out(argument) for argument in expr.data])
        if isinstance(expr.data, Expr):  # a path statistic
            return _call(op, [self._laid_out(expr.data)])
        if op == "state":
            component, delay = expr.data
            when = f"(t - {number_text(delay)})" if delay else ""
            return _joined(_ATOM, self._state_names[component] + when)
        return _joined(_ATOM, "t" if op == "time" else str(expr.data))


def _call(name: str, args: list[_Text]) -> _Text:
    separated = [piece for argument in args for piece in (", ", argument)][1:]
    return _joined(_ATOM, f"{name}(", *separated, ")")


def _bracketed(text: _Text, least: int) -> _Text:
    return text if text.precedence >= least else _joined(_ATOM, "(", text, ")")


def _joined(precedence: int, *pieces: str | _Text) -> _Text:
    length = sum(len(x) if isinstance(x, str) else x.length for x in pieces)
    text = _Text(pieces, min(length, MAX_PRINTED + 1), precedence)
    return _Text((_written(text),), length, precedence) if length <= _JOINED_UP_TO else text


def _written(text: _Text) -> str:
    strings, pending = [], list(reversed(text.pieces))
    while pending:
        piece = pending.pop()
        if isinstance(piece, str):
            strings.append(piece)
        else:
            pending += reversed(piece.pieces)
    return "".join(strings)
