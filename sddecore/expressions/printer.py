"""Prints an expression as text that parses back to the same arithmetic, in the same order."""

import math
from collections.abc import Sequence
from typing import NamedTuple, assert_never

from sddecore.errors import InputError
from sddecore.expressions import leaves
from sddecore.expressions.graph import Expr, Fold, Number, number
from sddecore.expressions.operations import ATOM, OPERATIONS, SIGN
from sddecore.expressions.parser import Call, Integral, Name

MAX_PRINTED = 10_000_000
_JOINED_UP_TO = 200  # a long sum would take quadratic memory if every partial sum were a string


class _Text(NamedTuple):
    pieces: "tuple[str | _Text, ...]"
    length: int
    precedence: int


class Vocabulary(NamedTuple):
    """A vocabulary holds the names of what leaves know by number."""

    states: Sequence[str] = ()
    swept: Sequence[str] = ()
    inputs: Sequence[str] = ()
    events: Sequence[str] = ()
    node_values: Sequence[str] = ()
    couplings: Sequence[str] = ()


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def to_text(root: Expr, names: Vocabulary | None = None) -> str:
    """Print a syntax tree or, given its names, a resolved expression."""
    return Printer(names)(root)


class Printer:
    """A printer prints expressions that share parts, up to MAX_PRINTED characters in all."""

    def __init__(self, names: Vocabulary | None = None) -> None:
        self._names = names or Vocabulary()
        self._laid_out = Fold(self._lay_out)
        self._printed = 0

    def length(self, root: Expr) -> int:
        """Return the text's length without writing it, since each reuse of a part doubles it."""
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
        if isinstance(expr, Number):
            return _joined(SIGN if expr.value < 0 else ATOM, number_text(expr.value))
        if expr.op in OPERATIONS:
            spelling = OPERATIONS[expr.op].spelling
            first, *rest = spelling.printed.split("{}")
            pieces: list[str | _Text] = [first]
            for argument, least, after in zip(args, spelling.bare_from, rest, strict=False):
                pieces += [_bracketed(argument, least), after]
            return _joined(spelling.precedence, *pieces)
        if args:  # a call in a syntax tree, or the `where` of a trace
            return _call(expr.name if isinstance(expr, Call) else expr.op, args)
        assert isinstance(expr, Name | Integral | leaves.NamedLeaf)
        name, *arguments = _spelling(expr, self._names)
        return _call(name, [*map(self._laid_out, arguments)]) if arguments else _joined(ATOM, name)


def _spelling(
    leaf: Name | Integral | leaves.NamedLeaf, names: Vocabulary
) -> tuple[str, *tuple[Expr, ...]]:
    """Return the leaf's name, and the arguments in brackets after it."""
    match leaf:
        case Name(name) | leaves.Random(name) | leaves.Size(name):
            return (name,)
        case Integral(arguments):
            return "integral", *arguments
        case leaves.Time():
            return ("t",)
        case leaves.State(component, delay):
            return (names.states[component] + (f"(t - {number_text(delay)})" if delay else ""),)
        case leaves.StateAt(component, time):
            return names.states[component], time
        case leaves.Parameter(index):
            return (names.swept[index],)
        case leaves.Measured():
            return ("measured",)
        case leaves.Input(index, time):
            return (names.inputs[index],) if time is leaves.TIME else (names.inputs[index], time)
        case leaves.Node():
            return ("node",)
        case leaves.NodeValue(column):
            return (names.node_values[column],)
        case leaves.Coupled(index):
            return (names.couplings[index],)
        case leaves.Source(inner):
            return (f"source.{to_text(inner, names)}",)
        case leaves.EdgeLength():
            return ("length",)
        case leaves.PathStatistic(carried=Expr() as carried):
            return "value_at", carried, leaf.changed(carried=None)
        case leaves.PathStatistic(_, leaves.State(component, 0.0), date) if leaf.is_one_date:
            return names.states[component], number(date)
        case leaves.PathStatistic(kind, followed, start, stop, every):
            if not (start or every) and stop == math.inf:
                return f"path_{kind}", followed
            end = Name("end_time") if stop == math.inf else number(stop)
            window = f"path_{kind}", followed, number(start), end
            return (*window, number(1 if leaf.is_one_date else every)) if every else window
        case leaves.EventCount(event):
            return "count", Name(names.events[event])
        case leaves.EventFirst(event):
            return "first", Name(names.events[event])
        case leaves.NodeSum(body):
            return "sum", body
        case leaves.Tangent(inner, by):
            return "diff", inner, Name(by)
        case leaves.Shifted(by, amount, (payoff,)):
            return "shifted", payoff, Name(by), number(amount)
        case leaves.Lyapunov(start):
            return "lyapunov", number(start)
    assert_never(leaf)


def _call(name: str, args: list[_Text]) -> _Text:
    separated = [piece for argument in args for piece in (", ", argument)][1:]
    return _joined(ATOM, f"{name}(", *separated, ")")


def _bracketed(text: _Text, least: int) -> _Text:
    return text if text.precedence >= least else _joined(ATOM, "(", text, ")")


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
