"""Emits the tests for whether a trial is on a corner, where its tangents have no right value."""

import functools
import operator
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace

from sddecore.expressions.delays import lag_of
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ONE, ZERO, Expr, apply, leaves, substituted, walk
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    Input,
    Measured,
    Node,
    NodeSum,
    NodeValue,
    Random,
    Size,
    Source,
    State,
    StateAt,
)
from sddecore.expressions.ties import ties
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.trial import Layout
from sddecore.models.equation import Equation
from sddecore.schemes.formula import reads_in


def tie_tests(
    equation: Equation, roots: Iterable[Expr], ignored: Container[Expr] = ()
) -> list[Expr]:
    gains = functools.partial(_gains_at_zero, equation)
    return [x for root in roots for x in ties(root, ignored, gains)]


def any_tie(moment: Moment, tests: Sequence[Expr]) -> Value:
    """Return where one of these results of `ties` is above 0, though another may be NaN."""

    def holds(at: Moment, roots: Sequence[Expr]) -> Value:
        return functools.reduce(operator.or_, (at(x) > 0.0 for x in roots or [ZERO]))

    kernel, rare = moment.trial.kernel, [x for x in tests if x.op == "only_if"]
    found = kernel.variable(holds(moment, [x for x in tests if x.op != "only_if"]))
    with kernel.when(holds(moment, [x.args[0] for x in rare])):
        found.value |= holds(replace(moment), rare)
    return found.value


class StepTies:
    """The tests for what a step reads: the tangents' rates, the statistics and the history."""

    def __init__(self, layout: Layout) -> None:
        equation = layout.equation
        rates = [(i, x) for part in (equation.a, *equation.b) for (i, _), x in part.entries.items()]
        # The factors of a correlation hold such slopes too, and are right.
        plain = set(walk(x for i, x in rates if i not in equation.tangents))
        roots = [*(x for i, x in rates if i in equation.tangents), *_in_statistics(layout)]
        # The bodies of sums over nodes are among the roots.
        self._tests = [x for x in tie_tests(equation, roots, plain) if not isinstance(x, NodeSum)]
        for read in filter(lag_of, reads_in([x for _, x in rates])):
            time = read.time if isinstance(read, StateAt) else TIME - read.delay
            self._tests += _in_history(equation, read.component, time)
        self._on_edges = [
            (index, test)
            for index in range(len(equation.couplings))
            for test in _on_edges(equation, index, roots, plain)
        ]

    def __bool__(self) -> bool:
        return bool(self._tests or self._on_edges)

    def at(self, start: Moment) -> Value:
        """Return where one node begins its step on a corner."""
        kernel, trial = start.trial.kernel, start.trial
        # A test may look back where the model does not, and that is no failure.
        fresh = functools.partial(replace, start, lanes=trial.goes_on & ~trial.goes_on)
        of_all = [x for x in self._tests if leaves([x], NodeSum)]
        found = kernel.variable(any_tie(fresh(), [x for x in self._tests if x not in of_all]))
        for index, test in self._on_edges:
            found.value |= fresh().holds_on_an_edge(index, test)
        if of_all:  # before the first node's step, all nodes are still at its start
            with kernel.when(kernel.index(trial.node) < 1):
                found.value |= any_tie(fresh(), [NodeSum(x) for x in of_all])
        return found.value


def _in_statistics(layout: Layout) -> Iterator[Expr]:
    """Yield what each statistic follows, and the bodies of its sums, as 0 outside its window."""
    for statistic in (x for x in layout.statistics if not x.is_one_date):
        counts = apply(">=", TIME, statistic.start) * apply("<=", TIME, statistic.stop)
        parts = [statistic.carried or statistic.followed]
        for part in parts:
            parts += (x.body for x in leaves([part], NodeSum))
        yield from (apply("only_if", counts, x) for x in parts)


def _in_history(equation: Equation, component: int, time: Expr) -> Iterator[Expr]:
    history = equation.history.expressions[component]
    if component in equation.tangents and not leaves([history], Measured):
        for test in ties(history):
            yield apply("only_if", apply("<", time, 0), substituted({TIME: time})(test))


def _on_edges(
    equation: Equation, index: int, roots: Sequence[Expr], plain: Container[Expr]
) -> Iterator[Expr]:
    """Yield the tests for a coupling's term, its sources' history, and a root of its sum."""
    own = equation.couplings[index]
    yield from ties(own.term)
    at_source = substituted(lambda x: Source(x) if isinstance(x, Random | Node | NodeValue) else x)
    for sent in (x.inner for x in leaves([own.term], Source) if own.delay is not ZERO):
        if isinstance(sent, State):
            yield from map(at_source, _in_history(equation, sent.component, TIME - own.delay))
    terms: dict[Expr, Expr] = {  # its tangents have its name
        Coupled(i): x.term
        for i, x in enumerate(equation.couplings)
        if x.name == own.name and x.delay is own.delay
    }
    for root in (x for x in roots if Coupled(index) in walk([x], inside=True)):
        tests = ties(root, plain, lambda x: terms if x is Coupled(index) else {})
        yield from (x for x in tests if leaves([x], Source) and not leaves([x], NodeSum))


def _gains_at_zero(equation: Equation, state: Expr) -> dict[Expr, Expr]:
    """Return what a state at 0 and its tangents gain, in terms that any kernel can read."""
    if not (isinstance(state, State) and (variations := equation.original.variations)):
        return {}
    size = equation.original.dimension
    own = state.component % (size + len(variations.rows))  # a network may be written out
    places = [i for i, x in enumerate(variations.rows, size) if x.inner is State(own)]
    family = [state.component - own + i for i in (own, *places)]

    def at_present(leaf: Expr) -> Expr:
        if isinstance(leaf, State | StateAt):
            now = ZERO if leaf.component in family else State(leaf.component)
            # An earlier tangent must not cancel the present one, as in (x - x(t - 1))^2.
            return now * 0.5 if leaf.component in equation.tangents and lag_of(leaf) else now
        return ONE if isinstance(leaf, Input | Size) else leaf

    def added(i: int) -> Expr:
        return sum((x.changes.get(i, ZERO) for x in equation.events), equation.a[i, 0])

    gains: dict[Expr, Expr] = {State(i): substituted(at_present)(added(i)) for i in family}
    is_linear = not leaves(gradient(gains[state]).values(), State)
    return {} if is_linear or leaves(gains.values(), Coupled, inside=True) else gains
