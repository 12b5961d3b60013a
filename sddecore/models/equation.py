"""The equation in the one form that the rest of the package works with.

    dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j        (Ito)

We write a = A_0 X + f and b_j = A_j X + g_j. Wiener processes count from 0. In a network, this
is the equation of one node.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError
from sddecore.expressions.delays import NEGLIGIBLE, look_back
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import Expr, Fold, Number, evaluator, leaves, number, substituted
from sddecore.expressions.horizon import FORESEEN
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import (
    Coupled,
    Input,
    NodeValue,
    Parameter,
    PathStatistic,
    Random,
    State,
    StateAt,
)
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.printer import Vocabulary
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.models.derivatives.variations import Variations
from sddecore.models.distributions import Distribution
from sddecore.models.history import History
from sddecore.models.parts import Coupling, Event, Network, Series

_SAMPLED_PAIRS = 1024


@dataclass(frozen=True, eq=False)
class Equation:
    names: tuple[str, ...]
    end_time: float
    A0: Matrix
    f: Matrix
    A: tuple[Matrix, ...]
    g: tuple[Matrix, ...]
    history: History
    initial: tuple[Expr, ...]
    random: dict[str, Distribution]  # in order of name
    swept: dict[str, Floats] = field(default_factory=dict)  # the parameters that kernels read
    along: dict[str, str] = field(default_factory=dict)  # "point" or "trial", for those in rows
    max_delay: float | None = None
    inputs: tuple[Series, ...] = ()
    bounds: dict[int, tuple[Expr | None, Expr | None]] = field(default_factory=dict)
    events: tuple[Event, ...] = ()  # in order of name
    network: Network | None = None
    # The leaves of payoffs that need the past or points of the mesh, as written and as run.
    followed: dict[Expr, Expr] = field(default_factory=dict)
    written_from: Equation | None = None  # the network, if this is one written out
    variations: Variations | None = None  # the tangents that a run must add to it
    extended_from: Equation | None = None  # the equation without them, once they are added
    tangents: dict[int, str] = field(default_factory=dict)  # those components, with a parameter
    may_tie: bool = False  # a result has a derivative that needs no tangent, but has a corner
    # The equations with an amount added to a parameter, which run beside it on the same noise.
    neighbours: dict[tuple[str, float], Equation] = field(default_factory=dict)
    fixed_at: Floats | None = None  # the point whose delays it has, once they are fixed

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def noises(self) -> range:
        return range(len(self.g))

    @property
    def nodes(self) -> int:
        return self.network.nodes if self.network else 1

    @property
    def noise_columns(self) -> int:
        """The Wiener processes in all: a noise has one for each node, unless it is shared."""
        if not self.network:
            return len(self.g)
        return sum(1 if is_shared else self.nodes for is_shared in self.network.shared)

    @property
    def original(self) -> Equation:
        """Return the equation before its tangents were added and its network was written out."""
        network = self.written_from or self
        return network.extended_from or network

    @property
    def copies(self) -> int:
        """Return the number of equations that a trial runs: this one, and all its neighbours."""
        return 1 + sum(x.copies for x in self.neighbours.values())

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        return self.network.couplings if self.network else ()

    def couplings_in(self, roots: Iterable[Expr]) -> list[Coupling]:
        return [self.couplings[x.index] for x in leaves(roots, Coupled, inside=True)]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(
            states=self.names,
            swept=list(self.swept),
            inputs=[x.name for x in self.inputs],
            events=[x.name for x in self.events],
            node_values=self.network.value_names if self.network else (),
            couplings=[x.name for x in self.couplings],
        )

    @property
    def sweep(self) -> dict[str, int]:
        """Return the dimensions over which the points lie, with their lengths."""
        lengths = {self.along.get(name, name): len(x) for name, x in self.swept.items()}
        return {name: length for name, length in lengths.items() if name != "trial"}

    @property
    def of_trials(self) -> dict[int, Floats]:
        """The values of the parameters that have one for each trial, by their columns."""
        named = enumerate(self.swept.items())
        return {column: x for column, (name, x) in named if self.along.get(name) == "trial"}

    @cached_property
    def points(self) -> Floats:
        """Return the first trial's parameters, as (point, parameter).

        The last dimension is fastest.
        """
        shape = self.sweep
        points = np.empty((math.prod(shape.values()), len(self.swept)))
        indices = np.indices(tuple(shape.values())).reshape(len(shape), len(points))
        rows = dict(zip(shape, indices, strict=True))
        for column, (name, values) in enumerate(self.swept.items()):
            points[:, column] = values[rows.get(self.along.get(name, name), 0)]
        return points

    def pairs(self, trials: Array, points: Floats | None = None) -> tuple[Array, Floats]:
        """Return the trial and the parameters of each of these trials at each of these points."""
        points = self.points if points is None else points
        numbers, parameters = np.repeat(trials, len(points)), np.tile(points, (len(trials), 1))
        for column, values in self.of_trials.items():
            parameters[:, column] = values[numbers]
        return numbers, parameters

    def check_trials(self, trials: int) -> None:
        """Refuse more trials than there are values for."""
        for column, values in self.of_trials.items():
            if trials > len(values):
                raise InputError(
                    f"trials = {trials}: {list(self.swept)[column]} has values for only "
                    f"{len(values):,}. Give more of them, or leave out trials."
                )

    def largest(self, expr: Expr) -> float:
        """Return the largest value, in any trial at any point, of a function of the parameters."""
        used = leaves([expr], Parameter)
        of_trials = {x: self.of_trials[x.index] for x in used if x.index in self.of_trials}
        shared = [x for x in used if x not in of_trials]
        values, most = self.points[:, [x.index for x in shared]], -math.inf
        for row in np.unique(values, axis=0) if of_trials and len(values) > 1 else [values.T]:
            known: dict[Expr, Floats] = dict(zip(shared, row, strict=True))
            known.update(of_trials.items())
            most = max(most, float(evaluate_exactly([expr], known)[0].max()))
        return most

    def is_uniform(self, expr: Expr) -> bool:
        """Return whether the parameters in an expression are the same for all trials and points."""
        used = {x.index for x in leaves([expr], Parameter)}
        return len(self.points) == 1 and used.isdisjoint(self.of_trials)

    def across_trials(self) -> Equation:
        """Return the equation with a sample of its trials as further points, for cautions to judge.

        The sample has the least and the greatest value of each parameter.
        """
        if not (columns := list(self.of_trials.values())):
            return self
        count = max(_SAMPLED_PAIRS // len(self.points), 1)
        spread = np.linspace(0, len(columns[0]) - 1, min(count, len(columns[0]))).astype(int)
        extremes = [x for column in columns for x in (column.argmin(), column.argmax())]
        other = self.with_values(self.swept)
        vars(other)["points"] = self.pairs(np.union1d(spread, extremes))[1]
        vars(other)["neighbours"] = {at: x.across_trials() for at, x in self.neighbours.items()}
        vars(other)["extended_from"] = self.extended_from and self.extended_from.across_trials()
        return other

    def with_values(self, swept: dict[str, Floats]) -> Equation:
        """Return the equation with other values, which the caller must have checked."""
        other = copy.copy(self)  # with all that has been derived from the expressions
        vars(other).pop("points", None)
        vars(other)["swept"] = swept
        vars(other)["neighbours"] = {at: x.with_values(swept) for at, x in self.neighbours.items()}
        vars(other)["extended_from"] = self.extended_from and self.extended_from.with_values(swept)
        return other

    @cached_property
    def X(self) -> Matrix:
        return Matrix.vector(State(component) for component in range(self.dimension))

    @cached_property
    def a(self) -> Matrix:
        return self.A0 @ self.X + self.f

    @cached_property
    def b(self) -> tuple[Matrix, ...]:
        return tuple(self.A[j] @ self.X + self.g[j] for j in self.noises)

    @cached_property
    def jacobians(self) -> tuple[dict[float | Expr, Matrix], ...]:
        """Return the Jacobian of each g_j by the state at delay 0 and at each lag that it reads."""
        return tuple(_jacobians(g) for g in self.g)

    @cached_property
    def diffusion_entries(self) -> list[Expr]:
        return [entry for b in self.b for entry in b.entries.values()]

    @cached_property
    def dynamics(self) -> list[Expr]:
        """Every expression that may read the state during a run."""
        return [
            *self.a.entries.values(),
            *self.diffusion_entries,
            *(x for event in self.events for x in event.expressions),
            *(coupling.term for coupling in self.couplings),
            *self.followed_reads,
        ]

    @cached_property
    def followed_reads(self) -> list[Expr]:
        """Return the delayed states and held inputs that the payoffs read."""
        return [x for x in self.followed.values() if not isinstance(x, PathStatistic)]

    def is_held(self, expr: Expr) -> bool:
        return isinstance(expr, Input) and self.inputs[expr.index].is_held

    @cached_property
    def held_reads(self) -> list[Input]:
        return list(filter(self.is_held, leaves(self.dynamics, Input, inside=True)))

    @cached_property
    def switching_reads(self) -> list[Input]:
        """The held reads as the meshes see them. For a kernel, their parameters stay data."""
        if self.fixed_at is None:
            return self.held_reads
        return [Input(x.index, _with_values(self.fixed_at)(x.time)) for x in self.held_reads]

    @property
    def moves_switches(self) -> bool:
        """Whether a parameter moves a held input or a payoff's delay, and with it the mesh."""
        reads: list[Expr] = [*self.switching_reads, *self.followed_reads]
        for coupling in self.couplings_in(self.followed.values()):
            reads += [coupling.delay, *leaves([coupling.term], StateAt)]
        return bool(leaves(reads, Parameter, inside=True))

    def as_followed(self, root: Expr) -> Expr:
        """Return a payoff with the delays that `with_fixed_delays` has given its leaves."""
        return substituted(self.followed)(root) if self.followed else root

    @property
    def expressions(self) -> list[Expr]:
        """Return all that the equation holds."""
        laws = [*self.random.values(), *(x for event in self.events for x in event.random.values())]
        return [
            *self.dynamics,
            *self.history.expressions,
            *self.initial,
            *(x for law in laws for x in (law.first, law.second)),
            *(wall for walls in self.bounds.values() for wall in walls if wall),
            *(coupling.delay for coupling in self.couplings),
            *(x for event in self.events for x in event.timing),
            *(self.variations.expressions if self.variations else ()),
            *(x for other in self.neighbours.values() for x in other.expressions),
        ]

    @cached_property
    def look_backs(self) -> list[StateAt]:
        return leaves(self.dynamics, StateAt, inside=True)

    @cached_property
    def noise_delays(self) -> tuple[float, ...]:
        return _delays(leaves(self.diffusion_entries, State))

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """Return the constant ones."""
        return _delays(leaves(self.dynamics, State, inside=True))

    @cached_property
    def delay_parameters(self) -> list[int]:
        """Return the swept parameters on which a delay or a time of the mesh depends."""
        delays = [*self.look_backs, *self.switching_reads, *(x.delay for x in self.couplings)]
        delays += self.variations.look_backs if self.variations else []
        delays += [x for event in filter(self.is_foreseen, self.events) for x in event.timing]
        delays += [Parameter(i) for x in self.neighbours.values() for i in x.delay_parameters]
        return [parameter.index for parameter in leaves(delays, Parameter, inside=True)]

    def typical(self, known: Mapping[Expr, Floats | float] = {}) -> Callable[[Expr], Floats]:
        """Return a function that gives an expression's value at each point, near the start.

        It serves for rough judgements before any trial has run. `known` gives some leaves.
        """

        def leaf(expr: Expr) -> Floats | float:
            match expr:
                case _ if expr in known:
                    return known[expr]
                case Parameter():
                    return self.points[:, expr.index]
                case State() | StateAt():
                    return value(self.initial[expr.component])
                case Random():
                    return value(self.random[expr.name].of(number(0.3)))  # 0 is often special
                case Input():
                    return float(self.inputs[expr.index].values.mean())
                case NodeValue() if self.network:
                    return float(self.network.values[:, expr.column].mean())
            return 0.0

        value = evaluator(leaf)
        return lambda expr: np.broadcast_to(value(expr), len(self.points))

    def is_foreseen(self, event: Event) -> bool:
        """Return whether it fires at the same times in every trial and node of a point."""
        if not event.sequel:
            return event.times is not None
        is_shared = Fold(kinds_in)(event.sequel.delay) <= {"swept"}
        return is_shared and self.is_foreseen(self.events[event.sequel.leader])

    def firing_times(self, event: Event) -> Floats:
        """Return the event's times, also beyond end_time, or none if a trial must find them."""
        if event.sequel and isinstance(delay := event.timing[0], Number):
            return self.firing_times(self.events[event.sequel.leader]) + delay.value
        return np.empty(0) if event.times is None else event.times

    def with_fixed_delays(self, point: Floats, only_foreseen: bool = False) -> Equation:
        """Return the equation with this point's values in its delays. Elsewhere they stay swept.

        With `only_foreseen`, they also stay so in the delays that a kernel must compute.
        """
        with_values = _with_values(point)
        known, negligible, kinds = list(self.delays), NEGLIGIBLE * self.end_time, Fold(kinds_in)

        def fixed_leaf(leaf: Expr) -> Expr:
            if isinstance(leaf, StateAt) and (not only_foreseen or kinds(leaf.time) <= FORESEEN):
                time = with_values(leaf.time)
                return look_back(
                    self.names[leaf.component], leaf.component, time, known, negligible
                )
            return leaf

        fixed = substituted(fixed_leaf)
        couplings = [
            replace(x, delay=with_values(x.delay), term=fixed(x.term)) for x in self.couplings
        ]
        events = (
            x.retimed(with_values, self.end_time) if self.is_foreseen(x) else x for x in self.events
        )
        return replace(
            self,
            fixed_at=point,
            f=self.f.rewritten(fixed),
            g=tuple(g.rewritten(fixed) for g in self.g),
            events=tuple(event.rewritten(fixed) for event in events),
            followed={written: fixed(x) for written, x in self.followed.items()},
            network=self.network and replace(self.network, couplings=tuple(couplings)),
            variations=self.variations and replace(self.variations, fixed=(point, only_foreseen)),
            neighbours={
                at: x.with_fixed_delays(point, only_foreseen) for at, x in self.neighbours.items()
            },
        )


def _with_values(point: Floats) -> Fold[Expr]:
    return substituted({Parameter(i): number(x) for i, x in enumerate(point)})


def _delays(states: list[State]) -> tuple[float, ...]:
    return tuple(sorted({state.delay for state in states if state.delay}))


def _jacobians(vector: Matrix) -> dict[float | Expr, Matrix]:
    entries: dict[float | Expr, dict[tuple[int, int], Expr]] = defaultdict(dict, {0.0: {}})
    for (row, _), value in vector.entries.items():
        for state, derivative in gradient(value).items():
            lag = state.delay if isinstance(state, State) else state.time
            entries[lag][row, state.component] = derivative
    in_order = sorted(entries, key=lambda lag: np.inf if isinstance(lag, Expr) else lag)
    return {lag: Matrix(entries[lag]) for lag in in_order}
