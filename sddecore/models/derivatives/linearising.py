"""Derives the tangent equations of a model, or says why a derivative along its paths is wrong.

The model is read again with a parameter p as p + shift. An expression's tangent is its derivative
by that shift at 0, in terms of the tangents of the states. Only the states that p moves have one.

Where p moves the time of a look-back, the path has no slope to use. The slope of the line between
two mesh points gives a wrong mean at every step, since the variance that the line loses depends on
where the time falls. So we read one whole step earlier and later, where the loss is the same, and
take the difference of the expression itself, which is also right for a path that jumps.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from sddecore.errors import InputError, shown
from sddecore.expressions.delays import NEGLIGIBLE, delay_of, look_back
from sddecore.expressions.derivative import JUMPS, partials, rough_operations
from sddecore.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Fold,
    Number,
    apply,
    evaluator,
    leaves,
    operation,
    rebuilt,
    substituted,
    walk,
)
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    EventCount,
    EventFirst,
    Input,
    Node,
    NodeSum,
    Parameter,
    PathStatistic,
    Random,
    Size,
    Source,
    State,
    StateAt,
    Steady,
    StepLength,
    Tangent,
    is_delayed,
)
from sddecore.expressions.printer import to_text
from sddecore.expressions.roughness import hidden_jumps, peaked_corners
from sddecore.expressions.ties import CONVENTIONS, ties
from sddecore.models.derivatives.tips import Tips
from sddecore.models.derivatives.variations import EdgeSum, MovedDelay, TangentRow
from sddecore.models.distributions import Distribution
from sddecore.models.naming import Shift
from sddecore.models.reader import ReadModel

PERTURBATION = ""  # in place of a parameter's name: the tangent whose growth `lyapunov` measures
# In steps. A shorter delay is only lengthened, since a step cannot read its own end.
TWO_SIDED_FROM = 2 - 2.0**-30

_STEP = StepLength()


class Linearisation:
    """A linearisation gives the tangents by one parameter, each when it is first asked for."""

    def __init__(self, model: ReadModel, by: str) -> None:
        self.by, self._base = by, model.equation
        self.model = model.shifted(Shift(by)) if by else model
        self._equation, self._shift = self.model.equation, Parameter(len(model.equation.swept))
        self._delays = list(model.equation.delays)
        self._at_rest = substituted(self._leaf_at_rest)
        self._is_constant: Fold[bool] = Fold(
            lambda x, args: all(args) if args else isinstance(x, Number | Parameter)
        )
        # In a distribution only the shift itself moves, and the draws then decide what else does.
        self._moved: set[Expr] = {self._shift}
        self._is_moved: Fold[bool] = Fold(self._moves)
        self._with_draws = self._moving(Random, self._equation.random)
        self._moved, self._is_moved = self._moved_parts(), Fold(self._moves)
        self.row, self.sums = functools.cache(self._row), functools.cache(self._sums)

    def of_result(self, expr: Expr) -> Expr:
        """Return the tangent of a payoff or an output, which was resolved in `model`'s scope."""
        self.check_stops()
        return self._tangent(self._with_draws(expr))

    def check_stops(self) -> None:
        for index, event in enumerate(self._equation.events):
            if event.stops and (EventCount(index) in self._moved or not self.by):
                raise self._refusal(f"the event {event.name} stops the trial{self._moved_time}")

    def _refusal(self, why: str, hint: str = "") -> InputError:
        if not self.by:
            return InputError(
                f"lyapunov cannot follow this model, because {why}. It needs a path that changes "
                f"smoothly with its start.{hint}"
            )
        return InputError(
            f"the derivative by {self.by} along a path would be wrong, because {why}. Write "
            f"diff(f, {self.by}, width), which takes a difference on the same noise.{hint}"
        )

    @property
    def _moved_time(self) -> str:
        return f" at a time that depends on {self.by}" if self.by else ""

    def _text(self, expr: Expr) -> str:
        unshifted = Fold(lambda x, args: operation(x.op, *args) if args else self._at_rest(x))
        at_rest = self._at_rest(expr)
        shown_form = unshifted(expr) if isinstance(at_rest, Number) else at_rest
        return shown(to_text(shown_form, self._base.vocabulary))

    def _quoted(self, expr: Expr) -> str:
        """Return the text, and say so if the parameter stands in it as a number."""
        is_filled_in = self.by and self._shift in walk([expr])
        return self._text(expr) + f", in which {self.by} has its value," * bool(is_filled_in)

    def _leaf_at_rest(self, leaf: Expr) -> Expr:
        if isinstance(leaf, StateAt):
            negligible, i = NEGLIGIBLE * self._base.end_time, leaf.component
            return look_back(self._base.names[i], i, leaf.time, self._delays, negligible)
        return ZERO if leaf is self._shift else leaf

    def _moving(self, kind: type[Random | Size], laws: dict[str, Distribution]) -> Fold[Expr]:
        """Return a function that lets each draw follow its distribution, to first order."""
        moving: dict[Expr, Expr] = {}
        for name, law in laws.items():
            if self._shift in walk([law.first, law.second]):
                draw = kind(name)
                moving[draw] = draw + self._shift * self._draw_slope(draw, law)
        return substituted(moving) if moving else Fold(lambda expr, _: expr)

    def _draw_slope(self, draw: Expr, law: Distribution) -> Expr:
        value = apply("log", draw) if law.kind == "lognormal" else draw
        spread = law.second - law.first if law.kind == "uniform" else law.second
        centre_slope, spread_slope = map(self._tangent, (law.first, spread))
        slope = centre_slope + self._at_rest((value - law.first) * (spread_slope / spread))
        return slope * draw if law.kind == "lognormal" else slope

    def _change(self, event: int, component: int) -> Expr:
        own = self._equation.events[event]
        return self._moving(Size, own.random)(self._with_draws(own.changes[component]))

    def _moved_parts(self) -> set[Expr]:
        """Return the states, couplings and events, each as one leaf, that the shift reaches."""
        equation = self._equation
        moves: dict[Expr, list[Expr]] = defaultdict(list)

        def depends(part: Expr, roots: Iterable[Expr | None]) -> None:
            for x in walk(map(self._with_draws, filter(None, roots)), inside=True):
                moves[State(x.component) if isinstance(x, State | StateAt) else x].append(part)

        for i in range(equation.dimension):
            start = equation.history.expressions[i], equation.initial[i]
            rates = (x[i, 0] for x in (equation.a, *equation.b))
            depends(State(i), [*rates, *start, *equation.bounds.get(i, ())])
        for index, coupling in enumerate(equation.couplings):
            depends(Coupled(index), [coupling.term, coupling.delay])
        for index, event in enumerate(equation.events):
            leader = event.sequel and EventCount(event.sequel.leader)
            depends(EventCount(index), [*event.conditions, event.rate, *event.timing, leader])
            for i in event.changes:
                depends(State(i), [self._change(index, i), EventCount(index)])
        found: list[Expr] = [self._shift] if self.by else equation.X.column(equation.dimension)
        for part in found:
            found += moves.pop(part, ())
        return set(found)

    def _moves(self, expr: Expr, args: list[bool]) -> bool:
        if isinstance(expr, State | StateAt) and State(expr.component) in self._moved:
            return True
        part = EventCount(expr.event) if isinstance(expr, EventFirst) else expr
        return any(args) or part in self._moved or any(map(self._is_moved, expr.inner_expressions))

    def _row(self, i: int) -> TangentRow:
        equation, name = self._equation, self._base.names[i]
        if i in equation.bounds:
            raise self._refusal(f"{name} is reflected at a wall")
        changes = {}
        for index, event in ((e, x) for e, x in enumerate(equation.events) if i in x.changes):
            if EventCount(index) in self._moved:
                when = self._moved_time or " at a time that depends on the state"
                raise self._refusal(f"the event {event.name} sets {name}{when}")
            changes[index] = self._tangent(self._change(index, i))
        history, initial = (
            self._tangent(self._with_draws(x[i]))
            for x in (equation.history.expressions, equation.initial)
        )
        rates = [self._with_draws(x[i, 0]) for x in (equation.f, *equation.g)]
        value = self._at_rest(self.model.names.scope.known.get(self.by, ZERO))
        return TangentRow(
            tuple(self._linear(A.entries, i) for A in (equation.A0, *equation.A)),
            tuple(map(self._of_rate, rates)),
            history,
            initial if self.by else self._nudge(i),
            changes,
            tuple(x for k, rate in enumerate(rates) for x in self._moved_delays(rate, k > 0)),
            value if self._is_constant(value) else None,
        )

    def _moved_delays(self, rate: Expr, is_in_noise: bool) -> Iterator[MovedDelay]:
        for leaf in walk([rate]):
            if isinstance(leaf, Coupled):
                if self._is_moved(self._equation.couplings[leaf.index].delay):
                    yield MovedDelay(None, is_in_noise, ())
            elif isinstance(leaf, StateAt) and self._is_moved(leaf.time):
                delay = self._at_rest(delay_of(leaf.time))
                jumping = (leaf.component,) * self._jumps(leaf.component)
                yield MovedDelay(delay if self._is_constant(delay) else None, is_in_noise, jumping)

    def _nudge(self, i: int) -> Expr:
        """Return a start that differs between all states and nodes, so that it excites every mode.

        Its history stays 0, because a constant one is itself a mode of many delay equations.
        """
        place = Node() * self._base.dimension + i if self._base.network else ZERO + i
        return apply("cos", place * place + 1)

    def _linear(self, entries: dict[tuple[int, int], Expr], i: int) -> dict[Expr, Expr]:
        row: dict[Expr, Expr] = {}
        for j, entry in ((j, x) for (own, j), x in entries.items() if own == i):
            row[State(j)] = self._tangent(self._with_draws(entry))
            if State(j) in self._moved:
                row[Tangent(State(j), self.by)] = self._at_rest(entry)
        return {column: entry for column, entry in row.items() if entry is not ZERO}

    def _sums(self, index: int) -> tuple[EdgeSum, ...]:
        coupling = self._equation.couplings[index]
        term, delay = self._with_draws(coupling.term), self._at_rest(coupling.delay)
        sums = [EdgeSum(self._of_rate(term), delay, ONE)]
        if self._is_moved(coupling.delay):
            self._require_history()
            ahead = _ahead(delay)
            scale = self._tangent(coupling.delay) / (_STEP + ahead)
            sums.append(EdgeSum(self._at_rest(term), delay + _STEP, scale))
            sums.append(EdgeSum(self._at_rest(term), delay - ahead, -scale))
        return tuple(x for x in sums if x.term is not ZERO)

    def _of_rate(self, expr: Expr) -> Expr:
        """Return the tangent of what is integrated over time, whose look-backs may then move."""
        result = self._tangent(expr, is_rate=True)
        reads = [x for x in walk([expr]) if isinstance(x, StateAt | Input)]
        for time in dict.fromkeys(x.time for x in reads if self._is_moved(x.time)):
            same = [x for x in reads if x.time is time]
            for held in filter(self._equation.is_held, same):
                raise self._refusal(f"the held input {self._text(held)} jumps at times that move")
            behind, ahead = self._stencil(time, [x for x in same if isinstance(x, StateAt)])
            earlier, later = (
                dict[Expr, Expr]((x, x.changed(time=moved)) for x in same)
                for moved in (time - behind, time + ahead)
            )
            slope = self._at_rest(_difference(expr, later, earlier) * (1 / (behind + ahead)))
            result += slope * self._of_rate(time)
        return result

    def _stencil(self, time: Expr, reads: list[StateAt]) -> tuple[Expr, Expr]:
        """Return how much earlier and later than this time to read."""
        if not reads:
            return _STEP, _STEP
        delay, longest = delay_of(time), self._equation.max_delay
        if self._is_constant(delay):
            self._require_history()
        elif TIME in walk([delay], inside=True) or leaves([delay], State, inside=True):
            for read in (x for x in reads if self._jumps(x.component)):
                name = self._base.names[read.component]
                raise self._refusal(f"{name} jumps, and is read with a delay that varies")
        is_bounded = longest and any(
            not (x.args or self._is_constant(x) or x is TIME) for x in walk([time])
        )
        room = apply("max", longest - delay, 0) if longest and is_bounded else None
        return apply("min", _STEP, room) if room else _STEP, _ahead(delay)

    def _require_history(self) -> None:
        if "history" not in self.model.table:
            raise InputError(
                f"a derivative by the delay {self.by} needs the state for t < 0. Add model.history."
            )

    def _jumps(self, i: int) -> bool:
        """Return whether a component may jump, at time 0 or at any other."""
        base, table = self._base, self.model.table
        history = base.history.expressions[i]
        at_zero = substituted({TIME: ZERO})(history)
        return (
            ("initial" in table and "history" in table and base.initial[i] is not at_zero)
            or any(x.op in JUMPS for x in walk([history]))
            or any(i in event.changes for event in base.events)
        )

    def _tangent(self, expr: Expr, is_rate: bool = False) -> Expr:
        if not self._is_moved(expr):
            return ZERO
        result = sum(self._at_jumps(expr), ZERO)
        of_leaf = functools.partial(self._of_leaf, is_rate=is_rate)
        tips = Tips(self._equation, self._shift, self._is_moved, self._at_rest, of_leaf)
        with_sides = Fold(self._with_sides)
        for leaf, slope in partials(expr, self._is_moved).items():
            slope = with_sides(slope)
            if leaf is self._shift:
                slope = Fold(self._without_guards)(slope)
                if self._always_ties(slope):
                    raise self._no_derivative(expr)
                slope = tips.by_the_shift(slope)
            elif isinstance(leaf, Coupled):
                self._check_delayed_sum(leaf, slope, is_rate)
            if (slope := self._at_rest(slope)) is not ZERO:
                result += slope * (of_leaf(leaf) + tips.of_statistics(leaf, slope))
        if not all(math.isfinite(x.value) for x in leaves([result], Number)):
            raise self._no_derivative(expr)
        return result

    def _no_derivative(self, expr: Expr) -> InputError:
        return self._refusal(f"{self._quoted(expr)} has no derivative at this value of {self.by}")

    def _with_sides(self, expr: Expr, args: list[Expr]) -> Expr:
        """A sign that moves comes from a corner's slope, since the model's own would be refused."""
        op = "side" if expr.op == "sign" and self._is_moved(expr) else expr.op
        return apply(op, *args) if args else expr

    def _always_ties(self, slope: Expr) -> bool:
        """Return whether a factor of 0 puts all paths on a corner. No run would see it fold."""
        slopes = [x for x in walk([slope]) if x.op in CONVENTIONS]
        seen = {x for x in slopes if self._at_rest(x.args[0]) is not ZERO}
        usual = (0.7 + math.sin(k * k) / 3 for k in itertools.count(1))
        value = evaluator(lambda x: 0.0 if x is self._shift else next(usual))
        tests = (x for x in ties(slope, seen) if not isinstance(x, NodeSum))
        return len(seen) < len(slopes) and any(value(x) > 0 for x in tests)

    def _at_jumps(self, root: Expr) -> Iterator[Expr]:
        """Refuse what jumps. Where parameters alone jump or bend, give what is infinite there."""
        for quotient, divisor in hidden_jumps(root, self._is_moved, self._fixed_value):
            raise self._refusal(
                f"{self._quoted(quotient)} makes a jump where {self._text(divisor)} passes 0",
                " If a divisor is always positive, write abs() around it.",
            )
        for expr in (x for x in walk([root]) if x.args and self._is_moved(x)):
            is_corner = expr.op in ("abs", "max", "min") and self._is_constant(expr)
            is_angle = expr.op == "atan2" and "atan2" in rough_operations([expr])
            if not (expr.op in JUMPS or is_angle or is_corner):
                continue
            if not self._is_constant(expr):
                is_branch = any(x.op == "only_if" and x.args[0] is expr for x in walk([root]))
                hint = " If the branches of where meet, write them with max, min or abs."
                raise self._refusal(f"{self._quoted(expr)} jumps", hint * is_branch)
            other = expr if expr.op in ("floor", "ceil") else (*expr.args, ZERO)[1]
            yield self._at_rest(1 / apply("!=", expr.args[0], other) - 1)

    def _fixed_value(self, leaf: Expr) -> float | None:
        if not isinstance(leaf, Parameter):
            return None
        return 0.0 if leaf is self._shift else float(self._base.points[-1, leaf.index])

    def _check_extreme(self, statistic: PathStatistic) -> None:
        """Refuse a sharp extreme whose time moves. Neither side has the right tangent."""
        if statistic.kind == "mean" or statistic.every:
            return
        name, followed = f"path_{statistic.kind}", statistic.followed
        sums = [x.body for x in leaves([followed], NodeSum, inside=True)]
        reads = [x for x in walk([followed, *sums]) if isinstance(x, State | StateAt)]
        pasts = [self._equation.history.expressions[x.component] for x in reads if is_delayed(x)]
        direction = 1 if statistic.kind == "max" else -1
        searched = [(followed, direction), *((x, y) for x in (*sums, *pasts) for y in (1, -1))]
        for root, side in searched:
            for corner in filter(self._is_moved, peaked_corners(root, side, _changes_in_time)):
                raise self._refusal(f"{name} may lie on the corner of {self._text(corner)}")
        for i in (x.component for x in reads if self._reads_a_moving_jump(x.component)):
            raise self._refusal(
                f"{name} may lie on a corner of {self._base.names[i]}, whose drift reads a jump"
                + self._moved_time
            )

    def _reads_a_moving_jump(self, i: int) -> bool:
        reads: list[Expr] = []
        for leaf in walk([self._equation.f[i, 0]]):
            if isinstance(leaf, StateAt) and self._is_moved(leaf.time):
                reads.append(leaf)
            elif isinstance(leaf, Coupled):
                coupling = self._equation.couplings[leaf.index]
                if self._is_moved(coupling.delay):
                    reads += [x.inner for x in leaves([coupling.term], Source)]
        return any(self._jumps(x.component) for x in reads if isinstance(x, State | StateAt))

    def _without_guards(self, expr: Expr, args: list[Expr]) -> Expr:
        """A root's slope counts as 0 where a state is 0, but a parameter would stay there."""
        if expr.op == "inverse_or_zero" and self._is_constant(expr) and self._is_moved(expr):
            return 1 / args[0]
        return rebuilt(expr, args)

    def _check_delayed_sum(self, leaf: Coupled, slope: Expr, is_rate: bool) -> None:
        coupling = self._equation.couplings[leaf.index]
        if not self._is_moved(coupling.delay):
            return
        if not is_rate:
            raise self._refusal(f"the coupling {coupling.name} is read{self._moved_time}")
        sent = [x.inner for x in leaves([coupling.term], Source)]
        if leaves([slope], Coupled) and any(self._jumps(x.component) for x in leaves(sent, State)):
            raise self._refusal(
                f"the coupling {coupling.name} carries jumps, and the model is not linear in it"
            )

    def _of_leaf(self, leaf: Expr, is_rate: bool) -> Expr:
        match leaf:
            case StateAt() | Input() if self._is_moved(leaf.time) and not is_rate:
                raise self._refusal(f"{self._text(leaf)} is read at a time that moves")
            case State() | StateAt() if State(leaf.component) in self._moved:
                return Tangent(self._at_rest(leaf), self.by)
            case StateAt() | Input():
                return ZERO
            case Coupled():
                return Tangent(leaf, self.by)
            case Source():
                sent = substituted(lambda x: Source(x) if isinstance(x, Tangent | Random) else x)
                return sent(self._tangent(leaf.inner))
            case NodeSum():
                return NodeSum(self._tangent(leaf.body))
            case PathStatistic():
                self._check_extreme(leaf)
                own, slope = self._at_rest(leaf), self._tangent(leaf.followed)
                assert isinstance(own, PathStatistic)
                return own.changed(**{"followed" if leaf.kind == "mean" else "carried": slope})
            case EventCount() | EventFirst():
                name = self._base.events[leaf.event].name
                raise self._refusal(f"the event {name} fires{self._moved_time}")
        assert leaf is self._shift
        return ONE


def _changes_in_time(expr: Expr) -> bool:
    return not all(x.args or isinstance(x, Number | Steady) for x in walk([expr]))


def _ahead(delay: Expr) -> Expr:
    return apply("only_if", apply(">=", delay, TWO_SIDED_FROM * _STEP), _STEP)


def _difference(root: Expr, later: dict[Expr, Expr], earlier: dict[Expr, Expr]) -> Expr:
    """Return how much an expression changes with some reads, without the terms that cancel."""
    high, low = Fold(rebuilt, later), Fold(rebuilt, earlier)

    def visit(expr: Expr, changes: list[Expr]) -> Expr:
        if high(expr) is low(expr):
            return ZERO
        if expr.op in ("+", "-", "negative"):
            return apply(expr.op, *changes)
        if expr.op in ("*", "/") and changes[1] is ZERO:
            return apply(expr.op, changes[0], expr.args[1])
        if expr.op == "*" and changes[0] is ZERO:
            return expr.args[0] * changes[1]
        return high(expr) - low(expr)

    return Fold(visit)(root)
