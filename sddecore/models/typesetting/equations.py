"""The model and the payoffs, typeset from the study as it was written."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from markupsafe import Markup

from sddecore.arrays import Floats
from sddecore.expressions.graph import ONE, ZERO, Expr, number, operation
from sddecore.expressions.parser import Name, normal_name
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.reader import ReadModel
from sddecore.models.typesetting.blocks import Block, Note
from sddecore.models.typesetting.mathml import (
    DIFFERENTIAL,
    MINUS,
    PRODUCT,
    Fragment,
    Typesetter,
    element,
    fenced,
)
from sddecore.reading.checks import as_list

_MOST_STATES, _MOST_NOISES, _MOST_TERMS, _MOST_DEFINITIONS = 8, 8, 16, 40
_T, EQUALS = "<mi>t</mi>", "<mo>=</mo>"
DRAWN_FROM = "<mo>∼</mo>"  # noqa: RUF001


def line(*groups: Iterable[str]) -> Markup:
    """Return a line, which a browser breaks between groups, then pieces, but not in a piece."""
    maths = ("<wbr>".join(f"<math>{piece}</math>" for piece in group) for group in groups)
    spans = "".join(f'<span class="group">{x}</span>' for x in maths)
    return Markup(f'<div class="equation">{spans}</div>')


def _terms(tree: Expr) -> list[tuple[str, Expr]]:
    """Return the outermost sum, as signs and terms."""
    terms = []
    while tree.op in ("+", "-"):
        terms.append((tree.op, tree.args[1]))
        tree = tree.args[0]
    return [*terms, ("+", tree)][::-1]


class Equations:
    def __init__(self, model: ReadModel) -> None:
        self._read, self._model = model, model.table
        self._states = model.equation.names
        defined = [
            x for key in ("parameters", "random", "define") for x in self._model.get(key, ())
        ]
        self.typeset = Typesetter([*self._states, *map(normal_name, defined)])
        self._is_stratonovich = model.canonical["calculus"] == "stratonovich"

    def dynamics(self) -> Iterator[Block]:
        noises = as_list(self._model.get("noise", []), "model.noise")
        for row in range(min(len(self._states), _MOST_STATES)):
            yield line(*self._equation(row, noises))
        if len(self._states) > _MOST_STATES:
            yield Note(f"The first {_MOST_STATES} of {len(self._states):,} states are shown.")
        if not self._read.equation.noises:
            yield Note("The model has no noise.")
        elif self._is_stratonovich:
            yield Note("The noise is read in Stratonovich's sense, and simulated in Itô form.")
        else:
            yield Note("The noise is read in Itô's sense.")

    def conditions(self, left_out: Collection[str]) -> dict[str, str]:
        """Typeset what any model has beside its dynamics, except the parameters `left_out`."""
        model = self._model
        parameters = {k: x for k, x in model.get("parameters", {}).items() if k not in left_out}
        return {
            "Definitions": self.definitions(model.get("define", {})),
            "History": self._history() if "history" in model else "",
            "Initial state": self._by_state("initial", "<mn>0</mn>") if "initial" in model else "",
            "End time": line(self.sum(model["end_time"])),
            "Parameters": self.definitions(parameters),
            "Random variables": self.definitions(model.get("random", {}), DRAWN_FROM),
        }

    def payoffs(self, payoffs: Mapping[str, Any]) -> Markup:
        return limited([line([label(name), *self.sum(x)]) for name, x in payoffs.items()])

    def definitions(self, values: Mapping[str, Any], relation: str = EQUALS) -> Markup:
        return limited([line(self.definition(*item, relation)) for item in values.items()])

    def definition(self, name: str, value: object, relation: str = EQUALS) -> list[str]:
        symbol = self.typeset.name(normal_name(name))
        if isinstance(value, Mapping):
            return [symbol + words(" has a value for each node")]
        return [symbol + relation, *self.sum(value)]

    def _history(self) -> str:
        times = self._read.equation.history.times
        return self._by_state("history", _T) if times is None else measurements(times)

    def _by_state(self, key: str, time: str) -> Markup:
        values = as_list(self._model[key], key)[:_MOST_STATES]
        return Markup().join(
            line([self.typeset.name(name) + fenced(time) + EQUALS, *self.sum(value)])
            for name, value in zip(self._states, values, strict=False)
        )

    def _equation(self, row: int, noises: list[Any]) -> list[list[str]]:
        circle = "<mo>∘</mo>" if self._is_stratonovich else ""
        parts = [(self._coefficient(self._model.get("drift", {}), "f", row), DIFFERENTIAL + _T)]
        parts += [
            (
                self._coefficient(table, "g", row),
                f"{circle}{DIFFERENTIAL}<msub><mi>W</mi><mn>{j}</mn></msub>",
            )
            for j, table in enumerate(noises, 1)
        ]
        parts = [(terms, differential) for terms, differential in parts if terms]
        groups = [[DIFFERENTIAL + self.typeset.name(self._states[row]) + EQUALS]]
        for i, (terms, differential) in enumerate(parts[: 1 + _MOST_NOISES]):
            inside, plus = self._joined(terms), "<mrow></mrow><mo>+</mo>" if i else ""
            if len(terms) == 1:
                term = Fragment(inside[0], self.typeset(terms[0][1]).level)
                groups.append([plus + term.at_least(PRODUCT) + differential])
            else:
                inside[0] = (
                    f'{plus}<mo stretchy="false" mathsize="140%">(</mo><mrow>{inside[0]}</mrow>'
                )
                inside[-1] += f'<mo stretchy="false" mathsize="140%">)</mo>{differential}'
                groups.append(inside)
        if (hidden := len(parts) - 1 - _MOST_NOISES) > 0:
            groups.append([_more(hidden, "noise terms")])
        return groups if parts else [*groups, ["<mn>0</mn>"]]

    def _coefficient(self, table: Mapping[str, Any], key: str, row: int) -> list[tuple[str, Expr]]:
        """Return the terms of one row of A X + f."""
        terms = []
        if "A" in table:
            entries = map(syntax_tree, as_list(as_list(table["A"], "A")[row], "A"))
            for entry, name in zip(entries, self._states, strict=True):
                state = Name(name)
                if entry is number(-1):
                    terms.append(("+", operation("negative", state)))
                elif entry is not ZERO:
                    terms.append(("+", state if entry is ONE else operation("*", entry, state)))
        if key in table and (tree := syntax_tree(as_list(table[key], key)[row])) is not ZERO:
            terms += _terms(tree)
        return terms

    def sum(self, value: object) -> list[str]:
        return self._joined(_terms(syntax_tree(value)))

    def _joined(self, terms: list[tuple[str, Expr]]) -> list[str]:
        pieces = [self.typeset(terms[0][1]).markup]
        for sign, tree in terms[1:_MOST_TERMS]:
            term = self.typeset(tree)
            signed = term.added() if sign == "+" else MINUS + term.at_least(PRODUCT)
            pieces.append(f"<mrow></mrow>{signed}")  # an empty left side keeps the sign's spacing
        if len(terms) > _MOST_TERMS:
            pieces.append(_more(len(terms) - _MOST_TERMS, "terms"))
        return pieces


def _more(count: int, what: str) -> str:
    return f"<mrow></mrow><mo>+</mo><mtext>… {count:,} more {what}</mtext>"


def words(text: str) -> str:
    return element("mtext", text).replace(" ", "&nbsp;")


def label(name: str) -> str:
    return element("mtext", name) + '<mo rspace="0.6em">:</mo>'


def measurements(times: Floats, is_held: bool = False) -> str:
    how = "each held until the next" if is_held else "joined by lines"
    return f"{len(times):,} measurements from t = {times[0]:g} to {times[-1]:g}, {how}"


def limited(lines: list[Markup]) -> Markup:
    hidden = len(lines) - _MOST_DEFINITIONS
    more = [line([words(f"and {hidden:,} more")])] if hidden > 0 else []
    return Markup().join(lines[:_MOST_DEFINITIONS] + more)
