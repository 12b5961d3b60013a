"""A syntax tree as MathML, term for term as it was written."""

import re
from collections import Counter
from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import ZERO, Expr, Fold, Number
from sddecore.expressions.operations import OPERATIONS
from sddecore.expressions.parser import Call, Integral, Name, spelt_out
from sddecore.expressions.printer import number_text, to_text
from sddecore.wording import printable, shortened

SUM, PRODUCT, FRACTION, POWER, ATOM = range(5)
MINUS, THIN_SPACE = "<mo>−</mo>", '<mspace width="0.17em"></mspace>'
DIFFERENTIAL = f'{THIN_SPACE}<mi mathvariant="normal">d</mi>'
_SIGN = '<mo form="prefix">−</mo>'
_GREEK = {spelt_out(x): x for x in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"}
_MOST_NODES = 300


class Fragment(NamedTuple):
    markup: str
    level: int = ATOM
    condition: str = ""  # of an indicator

    def at_least(self, level: int) -> str:
        """Return the piece, in brackets if it binds less tightly or begins with a sign."""
        is_bare = self.level >= level and not self.markup.startswith(_SIGN)
        return self.markup if is_bare else fenced(self.markup)

    def added(self) -> str:
        if self.markup.startswith(_SIGN):
            return MINUS + self.markup.removeprefix(_SIGN)
        return f"<mo>+</mo>{self.markup}"


def element(tag: str, text: str) -> str:
    """Return an element with escaped text. A study's text enters the markup only here."""
    return f"<{tag}>{escape(printable(text))}</{tag}>"


def fenced(markup: str, left: str = "(", right: str = ")") -> str:
    stretchy = "" if re.search("<mfrac>|<mtable>|∫", markup) else ' stretchy="false"'
    return f"<mrow><mo{stretchy}>{left}</mo><mrow>{markup}</mrow><mo{stretchy}>{right}</mo></mrow>"


def _symbol(name: str) -> str:
    """Typeset a name, so that tau1 and tau_1 become a Greek letter with a subscript."""
    if name.startswith("source."):
        return f"<msub>{_symbol(name.removeprefix('source.'))}<mtext>source</mtext></msub>"
    parts = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+)|([0-9]+))?", name)
    if not parts:
        return element("mi", name)
    base, index = element("mi", _GREEK.get(parts[1], parts[1])), parts[2] or parts[3]
    if not index:
        return base
    return (
        f"<msub>{base}{element('mn' if index.isdigit() else 'mi', _GREEK.get(index, index))}</msub>"
    )


def _number(value: float) -> Fragment:
    digits, _, exponent = number_text(abs(value)).partition("e")
    markup = f"{_SIGN if value < 0 else ''}<mn>{digits}</mn>"
    if exponent:
        power = f"<msup><mn>10</mn><mrow>{_number(int(exponent)).markup}</mrow></msup>"
        return Fragment(f"{markup}<mo>×</mo>{power}", PRODUCT)
    return Fragment(markup)


def _indicator(condition: str) -> Fragment:
    return Fragment(f"<mn><b>1</b></mn>{fenced(condition, '[', ']')}", POWER, condition)


def _size(expr: Expr, sizes: list[int]) -> int:
    return 1 + sum(map(Fold(_size), expr.arguments) if isinstance(expr, Integral) else sizes)


class Typesetter:
    def __init__(self, names: Iterable[str]) -> None:
        """Choose the symbols. Any two `names` that would look alike are left as written."""
        symbols = {name: _symbol(name) for name in names}
        uses = Counter(symbols.values())
        self._as_written = {name for name, symbol in symbols.items() if uses[symbol] > 1}

    def name(self, name: str) -> str:
        return element("mi", name) if name in self._as_written else _symbol(name)

    def __call__(self, tree: Expr) -> Fragment:
        if Fold(_size)(tree) > _MOST_NODES:
            return Fragment(element("mtext", f"{shortened(to_text(tree), 60)} (shortened)"), SUM)
        return Fold(self._visit)(tree)

    def condition(self, tree: Expr) -> str:
        """Typeset a condition as a statement, where it would otherwise be an indicator."""
        piece = self(tree)
        return piece.condition or piece.markup

    def _visit(self, expr: Expr, args: list[Fragment]) -> Fragment:
        match expr:
            case Number(value):
                return _number(value)
            case Name(name):
                return Fragment(self.name(name))
            case Integral(arguments):
                return self._integral(*map(self, arguments))
            case Call(name):
                return self._call(name, args)
        match expr.op, args:
            case "negative", [operand]:
                return Fragment(_SIGN + operand.at_least(PRODUCT), PRODUCT)
            case "+", [left, right]:
                return Fragment(left.markup + right.added(), SUM)
            case "-", [left, right]:
                return Fragment(left.markup + MINUS + right.at_least(PRODUCT), SUM)
            case "*", [left, right]:
                return _product(left, right)
            case "/", [top, bottom]:
                markup = f"<mfrac><mrow>{top.markup}</mrow><mrow>{bottom.markup}</mrow></mfrac>"
                return Fragment(markup, FRACTION)
            case "^", [base, exponent]:
                return _power(base, exponent)
            case "min" | "max", [left, right]:  # the parser's form of `and` and `or`
                word = f"<mo>{'∧' if expr.op == 'min' else '∨'}</mo>"  # noqa: RUF001
                return _indicator(fenced(left.condition) + word + fenced(right.condition))
            case "!=", [left, _] if left.condition and expr.args[1] is ZERO:
                return left
            case _, [left, right]:
                sign = element("mo", OPERATIONS[expr.op].spelling.sign)
                return _indicator(left.markup + sign + right.markup)
        raise AssertionError(f"the parser makes no {expr.op} node")

    def _call(self, name: str, args: list[Fragment]) -> Fragment:
        inside = "<mo>,</mo>".join(x.markup for x in args)
        if name == "sqrt":
            return Fragment(f"<msqrt>{inside}</msqrt>", POWER)
        if name in ("abs", "Abs"):
            return Fragment(fenced(inside, "|", "|"))
        if name == "pow":
            return _power(*args)
        head = element("mi", name) if name in FUNCTIONS else self.name(name)
        return Fragment(head + fenced(inside))

    def _integral(
        self, body: Fragment, variable: Fragment, start: Fragment, stop: Fragment, nodes: Fragment
    ) -> Fragment:
        sign = f"<msubsup><mo>∫</mo><mrow>{start.markup}</mrow><mrow>{stop.markup}</mrow></msubsup>"
        rule = fenced(f"{nodes.markup}<mtext>&nbsp;nodes</mtext>", "[", "]")
        return Fragment(
            f"{sign}{body.at_least(PRODUCT)}{DIFFERENTIAL}{variable.markup}"
            f'{THIN_SPACE}<mstyle mathsize="70%">{rule}</mstyle>',
            SUM,
        )


def _power(base: Fragment, exponent: Fragment) -> Fragment:
    markup = f"<msup><mrow>{base.at_least(ATOM)}</mrow><mrow>{exponent.markup}</mrow></msup>"
    return Fragment(markup, POWER)


def _product(left: Fragment, right: Fragment) -> Fragment:
    """Typeset a product, with a dot where x (t - 1) or 2 3 would be misread."""
    factor = right.at_least(PRODUCT)
    starts_with_name = re.match("(<msu[bp]>|<mrow>)*<(mi|msqrt)>", factor)
    first = left.markup if left.level >= PRODUCT else fenced(left.markup)
    return Fragment(first + (THIN_SPACE if starts_with_name else "<mo>⋅</mo>") + factor, PRODUCT)
