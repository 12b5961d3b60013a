"""Whether a condition turned true during a step, when, and at which state.

Each comparison has a margin c, which is positive while it is false. If the margin has the local
variance v h and is positive at both ends of the step, it reached zero in between with the chance
exp(-2 c_n c_n+1 / (v h)). Comparisons are treated one by one, since their units may differ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ZERO, Expr, apply
from sddecore.expressions.leaves import State
from sddecore.expressions.operations import COMPARISONS
from sddecore.jit.elementary import VECTORISED
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment

_SIDES = {"<": 1.0, "<=": 1.0, ">": -1.0, ">=": -1.0}  # the sign of left - right while false
_PROJECTIONS = 5
_PAST_THE_BOUNDARY = 2.0**-46  # of the compared values, so that rounding cannot undo a crossing


@dataclass(frozen=True)
class Crossing:
    chance: Value
    enters: Value  # as a fraction of the step
    leaves: Value
    decider: Value  # the number of the comparison that turned true last


def _is_condition(expr: Expr) -> bool:
    is_joined = expr.op in ("min", "max", "*")
    return expr.op in COMPARISONS or (is_joined and all(map(_is_condition, expr.args)))


def _as_two_boundaries(comparison: Expr) -> Expr | None:
    """abs(u) >= c is u >= c or -u >= c, each of which has a smooth margin."""
    for position, side in enumerate(comparison.args if comparison.op in _SIDES else ()):
        if side.op == "abs":
            other, is_larger = comparison.args[1 - position], _SIDES[comparison.op] < 0
            pairs = ((other, u) if position else (u, other) for u in (side.args[0], -side.args[0]))
            joined = "max" if is_larger != bool(position) else "min"
            return apply(joined, *(apply(comparison.op, *pair) for pair in pairs))
    return None


class Watch:
    """One condition over one step."""

    def __init__(self, condition: Expr, start: Moment, end: Moment) -> None:
        self._start, self._end = start, end
        self._comparisons: list[Expr] = []
        self.crossing = self._crossing(condition)

    def _crossing(self, condition: Expr) -> Crossing:
        if not _is_condition(condition):
            return self._of_comparison(apply("!=", condition, ZERO))
        if condition.op == "!=" and condition.args[1] is ZERO and _is_condition(condition.args[0]):
            return self._crossing(condition.args[0])
        if condition.op in COMPARISONS:
            both = _as_two_boundaries(condition)
            return self._crossing(both) if both else self._of_comparison(condition)
        a, b = map(self._crossing, condition.args)
        if condition.op == "max":
            is_a = (a.chance > b.chance) | ((a.chance >= b.chance) & (a.enters <= b.enters))
            chance = 1.0 - (1.0 - a.chance) * (1.0 - b.chance)
            leaves = is_a.select(a.leaves, b.leaves).at_least(
                (a.chance * b.chance >= 1.0).select(1.0, 0.0)
            )
        else:
            is_a, leaves = a.enters >= b.enters, a.leaves.at_most(b.leaves)
            chance = (a.enters.at_least(b.enters) <= leaves).select(a.chance * b.chance, 0.0)
        return Crossing(
            chance, is_a.select(a.enters, b.enters), leaves, is_a.select(a.decider, b.decider)
        )

    def _of_comparison(self, comparison: Expr) -> Crossing:
        start, end, kernel = self._start, self._end, self._start.trial.kernel
        held, holds = start(comparison) > 0.0, end(comparison) > 0.0
        decider = kernel.floats(len(self._comparisons))
        self._comparisons.append(comparison)
        if comparison.op not in _SIDES:  # it has no margin, and counts only at mesh points
            chance, enters = (held | holds).select(1.0, 0.0), held.select(0.0, 1.0)
            return Crossing(chance, enters, holds.select(1.0, 0.0), decider)
        first, last = self._margin(comparison, start), self._margin(comparison, end)
        theta = (first / (first + held.select(-last, abs(last)))).at_most(1.0).at_least(0.0)
        chance = kernel.floats(0.0)
        if (variance := self._noise(comparison)[0]) is not ZERO:
            exponent = -2.0 * (first / (end.time - start.time)) * (last / start(variance))
            chance = VECTORISED["exp"](exponent).at_least(0.0).at_most(1.0)
        chance = (held | holds).select(1.0, chance)
        return Crossing(
            chance, held.select(0.0, theta), (held & ~holds).select(theta, 1.0), decider
        )

    def _margin(self, comparison: Expr, moment: Moment) -> Value:
        return _SIDES[comparison.op] * moment(comparison.args[0] - comparison.args[1])

    def _noise(self, comparison: Expr) -> tuple[Expr, list[Expr]]:
        """The rate of variance of left - right, and its covariance with each component."""
        equation = self._start.trial.equation
        slopes = gradient(comparison.args[0] - comparison.args[1])
        shocks = [
            sum((slopes.get(State(i), ZERO) * x for (i, _), x in b.entries.items()), ZERO)
            for b in equation.b
        ]
        covariances = [
            sum((b[i, 0] * shock for b, shock in zip(equation.b, shocks, strict=True)), ZERO)
            for i in range(equation.dimension)
        ]
        return sum((shock * shock for shock in shocks), ZERO), covariances

    def firing(self, lanes: Value) -> tuple[Value, list[Value]]:
        """In these lanes, the time and the state on the boundary. Others keep the step's end."""
        kernel, found = self._start.trial.kernel, [self._end.time, *self._end.state]
        for number, comparison in enumerate(self._comparisons):
            if comparison.op in _SIDES:
                decides = lanes & self.crossing.decider.compare("==", number)
                project = functools.partial(self._projected, comparison, decides, found)
                found = kernel.choose(decides, project, found.copy)
        return found[0], found[1:]

    def _mean_fraction(self, comparison: Expr, start: Moment, end: Moment) -> Value:
        """Of the step, before a Brownian bridge that reaches the boundary first does so.

        It is the straight line's fraction times sqrt(pi) z exp(z^2) erfc(z), which tends to 1 as
        the noise vanishes.
        """
        if (variance := self._noise(comparison)[0]) is ZERO:
            return self.crossing.enters
        distance = self._margin(comparison, start) + abs(self._margin(comparison, end))
        z = distance / (2.0 * start(variance) * (end.time - start.time)).intrinsic("sqrt")
        factor = math.sqrt(math.pi) * z * VECTORISED["exp"](z * z) * VECTORISED["erfc"](z)
        return self.crossing.enters * (z < 25.0).select(factor, 1.0)

    def _projected(self, comparison: Expr, lanes: Value, otherwise: list[Value]) -> list[Value]:
        """By Newton's method from the straight line, along the noise that carried it across."""
        kernel, side = self._start.trial.kernel, _SIDES[comparison.op]
        start, end = (replace(moment, lanes=lanes) for moment in (self._start, self._end))
        variance, covariances = self._noise(comparison)
        gradients = gradient(comparison.args[0] - comparison.args[1])
        change = self._margin(comparison, end) - self._margin(comparison, start)
        fraction = self._mean_fraction(comparison, start, end)
        time = (fraction < 1.0).select(start.time + fraction * (end.time - start.time), end.time)
        state, directions = kernel.local(len(end.state)), []
        for i, (first, last) in enumerate(zip(start.state, end.state, strict=True)):
            state[i] = first + fraction * (last - first)
            along_noise = side * start(covariances[i]) / start(variance)
            directions.append((start(variance) > 0.0).select(along_noise, (last - first) / change))

        def slope(moment: Moment, along: Iterable[Value]) -> Value:
            terms = (moment(gradients.get(State(i), ZERO)) * x for i, x in enumerate(along))
            return side * sum(terms, kernel.floats(0.0))

        def close(margin: Value, rate: Value) -> None:
            move = (abs(rate) > 0.0).select(margin / rate, 0.0)
            for i, direction in enumerate(directions):
                state[i] -= direction * move

        # Of two boundaries, as in x^2 >= 1, the first move goes by the tangent at the nearer end.
        tangents = [
            (
                self._margin(comparison, x)
                + slope(x, (state[i] - y for i, y in enumerate(x.state))),
                slope(x, directions),
            )
            for x in (end, start)
        ]
        close(*((change < 0.0).select(*pair) for pair in zip(*tangents, strict=True)))
        for count in kernel.loop(0, _PROJECTIONS):
            now = [state[i] for i in range(len(end.state))]
            moment = replace(end, state=now, time=time, has_own_times=True)
            margin = self._margin(comparison, moment)
            size = abs(moment(comparison.args[0])) + abs(moment(comparison.args[1])) + abs(change)
            # The last move overshoots, so that a curved boundary is passed too.
            margin = (count < _PROJECTIONS - 1).select(margin, 2.0 * margin.at_least(0.0))
            close(margin + size * _PAST_THE_BOUNDARY, slope(moment, directions))
        found = [time, *(state[i] for i in range(len(end.state)))]
        return [(lanes & x.is_finite()).select(x, y) for x, y in zip(found, otherwise, strict=True)]
