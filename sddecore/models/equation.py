"""The equation in the one form that the rest of the package works with.

    dX = (A_0 X + f) dt + sum_j (A_j X + g_j) dW_j        (Ito)

We write a = A_0 X + f and b_j = A_j X + g_j. Wiener processes count from 0. In a network, this
is the equation of one node.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.delays import NEGLIGIBLE, look_back
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import Expr, Fold, Number, evaluator, leaves, number, substituted
from sddecore.expressions.kinds import kinds_in
from sddecore.expressions.leaves import Input, NodeValue, Parameter, Random, State, StateAt
from sddecore.expressions.matrix import Matrix
from sddecore.expressions.printer import Vocabulary
from sddecore.models.distributions import Distribution
from sddecore.models.history import History
from sddecore.models.parts import Coupling, Event, Network, Series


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
    swept: dict[str, Floats] = field(default_factory=dict)  # in the study's order
    max_delay: float | None = None
    inputs: tuple[Series, ...] = ()
    bounds: dict[int, tuple[Expr | None, Expr | None]] = field(default_factory=dict)
    events: tuple[Event, ...] = ()  # in order of name
    network: Network | None = None
    written_from: Equation | None = None  # the network, if this is one written out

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
    def couplings(self) -> tuple[Coupling, ...]:
        return self.network.couplings if self.network else ()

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

    @cached_property
    def points(self) -> Floats:
        """Every combination of the swept values, as (point, parameter). The last varies fastest."""
        grids = np.meshgrid(*self.swept.values(), indexing="ij")
        return np.column_stack([x.ravel() for x in grids]) if self.swept else np.empty((1, 0))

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
        """For each g_j, its Jacobian by the state at delay 0 and at each lag that it reads."""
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
        ]

    @property
    def expressions(self) -> list[Expr]:
        """All that the equation holds."""
        laws = [*self.random.values(), *(x for event in self.events for x in event.random.values())]
        return [
            *self.dynamics,
            *self.history.expressions,
            *self.initial,
            *(x for law in laws for x in (law.first, law.second)),
            *(wall for walls in self.bounds.values() for wall in walls if wall),
            *(coupling.delay for coupling in self.couplings),
            *(x for event in self.events for x in event.timing),
        ]

    @cached_property
    def look_backs(self) -> list[StateAt]:
        return leaves(self.dynamics, StateAt, inside=True)

    @cached_property
    def noise_delays(self) -> tuple[float, ...]:
        return _delays(leaves(self.diffusion_entries, State))

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """The constant ones."""
        return _delays(leaves(self.dynamics, State, inside=True))

    @cached_property
    def delay_parameters(self) -> list[int]:
        """The swept parameters on which a delay or a time of the mesh depends."""
        delays = [*self.look_backs, *(coupling.delay for coupling in self.couplings)]
        delays += [x for event in filter(self._is_foreseen, self.events) for x in event.timing]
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

    def _is_foreseen(self, event: Event) -> bool:
        """Whether it fires at the same times in every trial and node of a point."""
        if not event.sequel:
            return event.times is not None
        is_shared = Fold(kinds_in)(event.sequel.delay) <= {"swept"}
        return is_shared and self._is_foreseen(self.events[event.sequel.leader])

    def firing_times(self, event: Event) -> Floats:
        """Return the event's times, also beyond end_time, or none if a trial must find them."""
        if event.sequel and isinstance(event.sequel.delay, Number):
            return self.firing_times(self.events[event.sequel.leader]) + event.sequel.delay.value
        return np.empty(0) if event.times is None else event.times

    def with_fixed_delays(self, point: Floats) -> Equation:
        """The equation with this point's values in its delays. Elsewhere they stay swept."""
        with_values = substituted({Parameter(i): number(x) for i, x in enumerate(point)})
        known, negligible = list(self.delays), NEGLIGIBLE * self.end_time

        def fixed_leaf(leaf: Expr) -> Expr:
            if isinstance(leaf, StateAt):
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
            x.retimed(with_values, self.end_time) if self._is_foreseen(x) else x
            for x in self.events
        )
        return replace(
            self,
            f=self.f.rewritten(fixed),
            g=tuple(g.rewritten(fixed) for g in self.g),
            events=tuple(event.rewritten(fixed) for event in events),
            network=self.network and replace(self.network, couplings=tuple(couplings)),
        )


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
