"""Whether a condition turned true during a step, when, and at which state.

Between two mesh points the noise is a Brownian bridge. If a boundary lies a and b standard
deviations of the step's noise from the two ends, the bridge reached it with the chance exp(-2 a b).
A linear margin gives a and b at once. For any other we search along the noise for the place where
the comparison turns true, so that it makes no difference how the boundary was written.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import ZERO, Expr, largest_parts, leaves
from sddecore.expressions.leaves import State
from sddecore.jit.elementary import VECTORISED, subroutine
from sddecore.jit.evaluate import emitter
from sddecore.jit.values import Value
from sddecore.kernels.corners import first_rise
from sddecore.kernels.moment import Moment, StateOnDemand
from sddecore.kernels.network_noise import NetworkNoise
from sddecore.kernels.walls import clipped
from sddecore.models import conditions
from sddecore.models.conditions import BOTH, EITHER, SIDES, Shape, exposure, margin_of

PARALLEL = 0.95  # two boundaries whose noises are this correlated are met by the same excursion
_PROJECTIONS = 5
_PAST_THE_BOUNDARY = 2.0**-46  # of the compared values, so that rounding cannot undo a crossing
_WITHIN_REACH = 2.2, 4.5  # deviations; from further off at both ends, the chance is below 1e-17
_FIRST_STRIDE, _STRIDE_GROWTH, _STRIDES = 0.5, 1.5, 14
_ROUGH_HALVINGS, _HALVINGS_TO_A_JUMP, _EXACT_HALVINGS = 12, 32, 56
_FEW_EVENTS = 4  # with more, inlining costs the compiler more than it saves

Components = Mapping[int, Value]
Direction = dict[Hashable, Value]


@dataclass(frozen=True)
class Crossing:
    """What is known of a condition over a step, before anything is drawn."""

    chance: Value
    is_sure: Value  # the mesh points alone show it
    enters: Value  # as a fraction of the step
    leaves: Value
    # The rest is of the comparison that turned true last.
    decider: Value  # its number
    distance: Value  # from the start to its boundary, in deviations of the step's noise
    length: Value  # that, and on from the boundary to the end
    heading: Value  # for a curved one, 1 if it lies along its noise and -1 if against
    normal: Value  # a draw that all nodes with this direction share, if there are any
    direction: Direction  # the unit vector of the noise that leads to its boundary


def cosine(a: Direction, b: Callable[[Hashable], Value | float]) -> Value | float:
    return sum((x * b(key) for key, x in a.items()), 0.0)


def _one_of(is_first: Value, a: Crossing, b: Crossing) -> Crossing:
    plain = [x.name for x in fields(Crossing) if x.name not in ("direction", "is_sure")]
    keys = {**a.direction, **b.direction}
    return Crossing(
        **{name: is_first.select(getattr(a, name), getattr(b, name)) for name in plain},
        is_sure=(is_first & a.is_sure) | (~is_first & b.is_sure),
        direction={
            x: is_first.select(a.direction.get(x, 0.0), b.direction.get(x, 0.0)) for x in keys
        },
    )


def _joined(op: str, a: Crossing, b: Crossing) -> Crossing:
    is_parallel = a.chance.like(cosine(a.direction, lambda x: b.direction.get(x, 0.0))) > PARALLEL
    if op == EITHER:
        is_a = (a.chance > b.chance) | ((a.chance >= b.chance) & (a.enters <= b.enters))
        chance = 1.0 - (1.0 - a.chance) * (1.0 - b.chance)
        chance = is_parallel.select(a.chance.at_least(b.chance), chance)
        leaves = is_a.select(a.leaves, b.leaves)
        leaves = leaves.at_least((a.chance * b.chance >= 1.0).select(1.0, 0.0))
        is_sure = a.is_sure | b.is_sure
    else:
        is_a = a.enters >= b.enters
        is_a = (is_parallel & (a.distance >= b.distance)) | (~is_parallel & is_a)
        leaves = a.leaves.at_most(b.leaves)
        overlaps = a.enters.at_least(b.enters) <= leaves
        chance = is_parallel.select(a.chance.at_most(b.chance), a.chance * b.chance)
        chance = (overlaps | is_parallel).select(chance, 0.0)
        is_sure = overlaps & a.is_sure & b.is_sure
    return replace(_one_of(is_a, a, b), chance=chance, leaves=leaves, is_sure=is_sure)


def _mean_share(length: Value) -> Value:
    """Return the share of a straight line's time to a boundary that a bridge to it takes."""
    z = length * math.sqrt(0.5)
    share = math.sqrt(math.pi) * z * VECTORISED["exp"](z * z) * VECTORISED["erfc"](z)
    return (z < 25.0).select(share, 1.0)


class Watch:
    """One condition over one step. `end` has the state before any reflection, held to the walls."""

    def __init__(
        self,
        condition: Expr,
        start: Moment,
        end: Moment,
        others: NetworkNoise | None,
        foreseen: Value,
    ) -> None:
        """`others` is given if other nodes see the noise that moves this condition.

        `foreseen` is where it held at the end of the last step, before that step's jumps were kept.
        """
        self.condition, self._start, self._end, self._others = condition, start, end, others
        self._trial, self._kernel = start.trial, start.trial.kernel
        self._equation, self._step = start.trial.equation, end.time - start.time
        self._comparisons: list[Expr] = []
        self.was_false = ~(start(condition) > 0.0)  # at some time in the step
        self.crossing = self._crossing(conditions.in_parts(self._equation, condition))
        if conditions.has_corners(self._equation, condition):
            self._look_at_corners(foreseen)

    def _crossing(self, part: Expr) -> Crossing:
        if part.op in (BOTH, EITHER):
            return _joined(part.op, *map(self._crossing, part.args))
        crossing, shape = self._on_the_line(part), exposure(self._equation, part).shape
        self._comparisons.append(part)
        if shape is Shape.CURVED:
            crossing = self._by_search(part, crossing)
        elif shape in (Shape.LINEAR, Shape.COUPLED):
            crossing = self._by_margin(part, crossing)
        if self._others and shape is not Shape.COUPLED:
            normal = cosine(crossing.direction, functools.partial(self._others.normal, self._trial))
            crossing = replace(crossing, normal=self._kernel.floats(normal))
        return crossing

    def _on_the_line(self, comparison: Expr) -> Crossing:
        """Return the crossing of a path without noise."""
        start, end, floats = self._start, self._end, self._kernel.floats
        held, holds = start(comparison) > 0.0, end(comparison) > 0.0
        theta, leaves = floats(1.0), holds.select(1.0, 0.0)  # with no margin, only the ends count
        if comparison.op in SIDES:
            first, last = start(margin_of(comparison)), end(margin_of(comparison))
            theta = (first / (first + held.select(-last, abs(last)))).at_most(1.0).at_least(0.0)
            leaves = (held & ~holds).select(theta, 1.0)
        return Crossing(
            chance=(held | holds).select(1.0, 0.0),
            is_sure=held | holds,
            enters=held.select(0.0, theta),
            leaves=leaves,
            decider=floats(len(self._comparisons)),
            distance=floats(0.0),
            length=floats(math.inf),
            heading=floats(0.0),
            normal=floats(0.0),
            direction={},
        )

    def _chance(self, exponent: Value) -> Value:
        inline = len(self._equation.events) <= _FEW_EVENTS
        chance = subroutine(f"exp.{inline}", VECTORISED["exp"], [exponent], inline)
        return chance.at_least(0.0).at_most(1.0)

    def _by_margin(self, comparison: Expr, line: Crossing) -> Crossing:
        start, exposed = self._start, exposure(self._equation, comparison)
        first, last = start(margin_of(comparison)), self._end(margin_of(comparison))
        shocks: Direction = {j: start(x) for j, x in exposed.shocks.items()}
        shocks |= {("coupling", x.coupling): start(x.outer) for x in exposed.inflows}
        variance = squares = functools.reduce(Value.__add__, (x * x for x in shocks.values()))
        normal = line.normal
        if exposed.inflows and self._others:
            variance, normal = self._others.variance_and_normal(start, exposed)
        chance = self._chance(-2.0 * (first / self._step) * (last / variance))
        deviation = (variance * self._step).intrinsic("sqrt")
        return replace(
            line,
            chance=line.is_sure.select(1.0, chance),
            distance=first / deviation,
            length=(first + abs(last)) / deviation,
            normal=normal,
            direction=_unit(shocks, squares, -1.0),
        )

    def _along_the_noise(self, comparison: Expr, start: Moment) -> tuple[Direction, Components]:
        """Return the unit vector of a comparison's noise, and the state's move in one deviation."""
        equation = self._equation
        shocks: Direction = {j: start(x) for j, x in exposure(equation, comparison).shocks.items()}
        squares = functools.reduce(Value.__add__, (x * x for x in shocks.values()))
        unit, root = _unit(shocks, squares, 1.0), self._step.intrinsic("sqrt")
        return unit, {
            i: root * sum(start(equation.b[j][i, 0]) * unit[j] for j in noises if j in unit)
            for i, noises in conditions.noises_of_components(equation).items()
            if not unit.keys().isdisjoint(noises)
        }

    def _by_search(self, comparison: Expr, line: Crossing) -> Crossing:
        kernel, ends = self._kernel, (self._start, self._end)
        unit, move = self._along_the_noise(comparison, self._start)
        ray = _Ray(comparison, ends, move)
        held, at_end = self._start(comparison) > 0.0, self._end(comparison)
        is_past, is_lost = at_end > 0.0, ~at_end.is_finite()
        is_near = kernel.variable(is_past | is_lost)
        halvings = _HALVINGS_TO_A_JUMP if conditions.has_jumps(comparison) else _ROUGH_HALVINGS
        for probe in kernel.loop(0, 8):  # two radii, two headings and two ends
            radius = ((probe & 1) > 0).select(*_WITHIN_REACH)
            radius = ((probe & 2) > 0).select(radius, -radius)
            is_near.value |= ~ray.at(probe > 3, radius).value.compare("==", 0.0)
        lanes, found = is_near.value & ~held, kernel.local(2, 2)
        for row in kernel.loop(0, 4):
            found[0, row] = math.inf
        with kernel.when(lanes):
            for row in kernel.loop(0, 4):
                is_end, heading = (row & 1) > 0, (row > 1).select(-1.0, 1.0)
                heading *= is_end.select(is_past.select(-1.0, 1.0), 1.0)
                found[0, row] = ray.distance(is_end, heading, lanes, halvings)
        (a, b), (c, d) = ((found[side, 0], found[side, 1]) for side in (0, 1))
        # Beyond the domain, as for log(x), only the start can tell where the boundaries are.
        shift = ray.shift()
        b, d = is_lost.select(abs(a - shift), b), is_lost.select(abs(c + shift), d)
        is_past |= is_lost & ((shift >= a) | (-shift >= c))
        along, against = self._chance(-2.0 * a * b), self._chance(-2.0 * c * d)
        is_along = (is_past & (a + b <= c + d)) | (~is_past & (along >= against))
        distance, length = is_along.select(a, c), is_along.select(a + b, c + d)
        is_found, heading = length.is_finite(), is_along.select(1.0, -1.0)
        chance = is_past.select(is_found.select(1.0, 0.0), 1.0 - (1.0 - along) * (1.0 - against))
        return replace(
            line,
            chance=line.is_sure.select(1.0, chance),
            enters=(is_found & (length > 0.0)).select(distance / length, line.enters),
            distance=held.select(0.0, distance),
            length=length,
            heading=heading,
            direction={j: x * heading for j, x in unit.items()},
        )

    def _look_at_corners(self, foreseen: Value) -> None:
        rises = first_rise(self.condition, self._start, self._end, foreseen)
        crossing = self.crossing
        is_new = rises.is_finite() & ~(self.was_false & crossing.is_sure)
        self.was_false |= is_new
        self.crossing = replace(
            crossing,
            chance=is_new.select(1.0, crossing.chance),
            is_sure=crossing.is_sure | is_new,
            enters=is_new.select(rises, crossing.enters),
            decider=is_new.select(-1.0, crossing.decider),
            length=is_new.select(math.inf, crossing.length),
        )

    def fraction(self, lanes: Value) -> Value:
        """Return the mean share of the step that a path which crosses takes to do so."""
        crossing = self.crossing
        if not crossing.direction:
            return crossing.enters
        share = self._kernel.variable(1.0)
        with self._kernel.when(lanes):
            share.value = subroutine("mean_share", _mean_share, [crossing.length], inline=False)
        return crossing.enters * share.value

    def on_the_boundary(
        self, lanes: Value, fraction: Value, components: Sequence[int]
    ) -> tuple[Value, dict[int, Value]]:
        """Return the time and these components of the state. Other lanes keep the step's end."""
        end, decider = self._end, self.crossing.decider
        between = replace(self._start.towards(self._end, fraction), lanes=lanes)
        found = [end.time, *(end.state[i] for i in components)]

        def moved(comparison: Expr | None, decides: Value, otherwise: list[Value]) -> list[Value]:
            state: Components = {}
            if comparison:
                is_curved = exposure(self._equation, comparison).shape is Shape.CURVED
                move = self._searched if is_curved else self._projected
                state = move(comparison, replace(between, lanes=decides), fraction, components)
            values = [between.time, *(state.get(i, between.state[i]) for i in components)]
            pairs = zip(values, otherwise, strict=True)
            if comparison and not is_curved and conditions.has_jumps(comparison):
                # Its slope leads nowhere, so only the step's end may be past the boundary.
                there = StateOnDemand(len(end.state), state.__getitem__)
                decides &= replace(between, state=there, lanes=decides)(comparison) > 0.0
            return [(decides & x.is_finite()).select(x, y) for x, y in pairs]

        deciders: dict[int, Expr | None] = {
            number: x
            for number, x in enumerate(self._comparisons)
            if x.op in SIDES or exposure(self._equation, x).shocks
        }
        if conditions.has_corners(self._equation, self.condition):
            deciders[-1] = None
        for number, comparison in deciders.items():
            decides = lanes & decider.compare("==", number)
            place = functools.partial(moved, comparison, decides, found)
            found = self._kernel.choose(decides, place, found.copy)
        return found[0], dict(zip(components, found[1:], strict=True))

    def _searched(
        self, comparison: Expr, between: Moment, fraction: Value, components: Sequence[int]
    ) -> Components:
        """Move to the boundary along the noise or, where that is weak, along the straight line."""
        start, end, lanes = replace(self._start), self._end, between.lanes
        assert lanes is not None
        inward = (between(comparison) > 0.0).select(-1.0, 1.0)
        line = {i: end.state[i] - start.state[i] for i in components}
        found = {i: end.state[i] for i in components}
        for move, heading in (
            (line, inward),
            (self._along_the_noise(comparison, start)[1], inward * self.crossing.heading),
        ):
            ray = _Ray(comparison, (between, between), move)
            radius = ray.distance(lanes.any(), heading, lanes, _EXACT_HALVINGS) * heading
            for i in components:
                x = between.state[i] + radius * move.get(i, 0.0)
                found[i] = radius.is_finite().select(x, found[i])
        return found

    def _projected(
        self, comparison: Expr, between: Moment, fraction: Value, components: Sequence[int]
    ) -> Components:
        """Move to the boundary by Newton's method, along the noise that carried the path across."""
        kernel, equation, margin = self._kernel, self._equation, margin_of(comparison)
        start, end = (replace(x, lanes=between.lanes) for x in (self._start, self._end))
        shocks, gradients = exposure(equation, comparison).shocks, gradient(margin)
        variance, change = sum((x * x for x in shocks.values()), ZERO), end(margin) - start(margin)
        state, directions = kernel.local(len(components)), {}
        for row, i in enumerate(components):
            state[row] = between.state[i]
            covariance = sum((equation.b[j][i, 0] * x for j, x in shocks.items()), ZERO)
            along_line = (end.state[i] - start.state[i]) / change
            along_noise = start(covariance) / start(variance)
            directions[i] = (start(variance) > 0.0).select(along_noise, along_line)

        def now() -> Components:
            return {i: state[row] for row, i in enumerate(components)}

        def slope(moment: Moment, along: Components) -> Value:
            terms = (
                moment(gradients[State(i)]) * along[i] for i in components if State(i) in gradients
            )
            return sum(terms, kernel.floats(0.0))

        def close(gap: Value, rate: Value) -> None:
            move = (abs(rate) > 0.0).select(gap / rate, 0.0)
            for row, i in enumerate(components):
                state[row] -= directions[i] * move

        # Of two boundaries, as in x^2 >= 1, the first move goes by the tangent at the nearer end.
        tangents = [
            (
                x(margin) + slope(x, {i: y - x.state[i] for i, y in now().items()}),
                slope(x, directions),
            )
            for x in (end, start)
        ]
        close(*((change < 0.0).select(*pair) for pair in zip(*tangents, strict=True)))
        for count in kernel.loop(0, _PROJECTIONS):
            moment = replace(between, state=StateOnDemand(len(end.state), now().__getitem__))
            size = abs(moment(comparison.args[0])) + abs(moment(comparison.args[1])) + abs(change)
            # The last move overshoots, so that a curved boundary is passed too.
            gap = moment(margin)
            gap = (count < _PROJECTIONS - 1).select(gap, 2.0 * gap.at_least(0.0))
            close(gap + size * _PAST_THE_BOUNDARY, slope(moment, directions))
        return now()


def _unit(vector: Direction, squares: Value, sign: float) -> Direction:
    scale = (squares > 0.0).select(sign / squares.intrinsic("sqrt"), 0.0)
    return {key: x * scale for key, x in vector.items()}


class _Probe(NamedTuple):
    value: Value  # of the comparison: 1, 0 or NaN
    margin: Value


class _Ray:
    """A comparison on the lines that leave two moments along a move of the state."""

    def __init__(self, comparison: Expr, origins: Iterable[Moment], move: Components) -> None:
        self._roots, self._origins = [comparison, margin_of(comparison)], list(origins)
        read = leaves([comparison], State)
        self._move = {x: move[x.component] for x in read if not x.delay and x.component in move}
        parts = [*largest_parts(self._roots, self._move.__contains__), *self._move]
        self._known = {x: [origin(x) for origin in self._origins] for x in parts}

    def at(self, is_second: Value, radius: Value) -> _Probe:
        """Return the comparison this far from one origin, or at a wall that comes sooner."""
        trial = self._origins[0].trial
        known = {x: is_second.select(b, a) for x, (a, b) in self._known.items()}
        for x, move in self._move.items():
            known[x] = clipped(trial, x.component, known[x] + radius * move)
        return _Probe(*map(emitter(trial.kernel, trial.steady_only, known), self._roots))

    def shift(self) -> Value:
        """Return how many moves lead from the first origin to the second."""
        shift = self._origins[0].trial.kernel.floats(0.0)
        for x, move in self._move.items():
            shift = (abs(move) > 0.0).select((self._known[x][1] - self._known[x][0]) / move, shift)
        return shift

    def distance(self, is_second: Value, heading: Value, lanes: Value, halvings: int) -> Value:
        """Return how far off the comparison changes, or infinity if it does not."""
        kernel = self._origins[0].trial.kernel
        near, far, stride = (kernel.variable(x) for x in (0.0, math.inf, _FIRST_STRIDE))
        origin = self.at(is_second, near.value).value
        is_outside = ~(origin > 0.0)

        def narrow(radius: Value, among: Value) -> None:
            value = self.at(is_second, radius * heading).value
            has_changed = (value > 0.0) & is_outside  # the only change that counts from a NaN
            has_changed |= origin.is_finite() & (value.compare("==", 0.0) ^ is_outside)
            far.value = (among & has_changed).select(radius, far.value)
            near.value = (among & ~has_changed).select(radius, near.value)

        for _ in kernel.loop(0, _STRIDES, lambda: lanes & ~far.value.is_finite()):
            narrow(stride.value, lanes & ~far.value.is_finite())
            stride.value *= _STRIDE_GROWTH
        is_found = far.value.is_finite()
        for _ in kernel.loop(0, halvings, lambda: is_found):
            narrow((near.value + far.value) * 0.5, is_found)
        before, after = (self.at(is_second, x.value * heading) for x in (near, far))
        is_found &= (after.value > 0.0) | ~is_outside  # and is not the end of its domain
        if halvings < _EXACT_HALVINGS:
            share = (before.margin / (before.margin - after.margin)).at_least(0.0).at_most(1.0)
            return is_found.select(near.value + share * (far.value - near.value), math.inf)
        inside = is_outside.select(far.value, near.value)
        # A little further in, so that another spelling of the comparison holds too.
        return is_found.select(inside + is_outside.select(2.0**-40, -(2.0**-40)), math.inf)
