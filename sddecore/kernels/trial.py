"""What a trial holds from step to step, other than its past, and what is fixed for it."""

from __future__ import annotations

import copy
import enum
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import assert_never

from sddecore.expressions.graph import Expr, leaves, walk
from sddecore.expressions.leaves import (
    TIME,
    Coupled,
    Input,
    Lyapunov,
    Node,
    NodeValue,
    Parameter,
    PathStatistic,
    Random,
    Shifted,
    State,
    StateAt,
    Steady,
    is_delayed,
)
from sddecore.jit.kernel import Index, Kernel, Memory
from sddecore.jit.values import Value
from sddecore.models.equation import Equation

_HELD_IN_REGISTERS = 64


class Failure(enum.IntEnum):
    """Why a trial was given up. Stores hold these numbers."""

    NONE = 0
    ADVANCED = 1
    TOO_FAR_BACK = 2
    NOT_CONVERGED = 3
    NEGATIVE_RATE = 4
    ENDLESS_EVENTS = 5
    TOO_MANY_PENDING = 6
    NEGATIVE_DELAY = 7


FAILURES = (
    "none",
    "a look-up was advanced",
    "a look-up went further back than max_delay",
    "the implicit step did not converge",
    "an event's rate was negative",
    "events fired without end",
    "more firings were pending than max_pending",
    "an event's delay was negative",
)


def causes_of_failure(equation: Equation) -> tuple[str, ...]:
    """Return the words for the causes that a store lists, from the first."""
    has_sequels = any(event.sequel for event in equation.events)
    return FAILURES[1:] if has_sequels else FAILURES[1 : Failure.TOO_MANY_PENDING]


class Layout:
    """The columns of the buffers that a trial carries, other than its past.

    `held` has those of the trial, and then those of each node. `watched` has what each node's
    events and extremes seldom need. It begins as zeros, so a carry without it can still be
    taken up.
    """

    def __init__(self, equation: Equation, payoffs: Sequence[Expr]) -> None:
        self.equation, self.payoffs = equation, payoffs
        self.statistics = statistics = leaves(payoffs, PathStatistic, inside=True)
        self.can_stop = any(event.stops for event in equation.events)
        followed = list(
            walk((x for statistic in statistics for x in statistic.inner_expressions), inside=True)
        )
        has_couplings = any(isinstance(x, Coupled) for x in followed)
        # Then what a statistic follows may jump at a mesh point, even with no event there.
        self.follows_jumps = any(is_delayed(x) or equation.is_held(x) for x in followed) or (
            has_couplings and bool(equation.held_reads)
        )
        follows_time = has_couplings or TIME in followed or any(x.every for x in statistics)
        # Then nothing about a stopped trial changes, and its steps can be left out.
        self.freezes = self.can_stop and not (follows_time or self.follows_jumps)
        events = range(len(equation.events))
        of_trial: list[Hashable] = ["failure", "tamed", "stopped_at", "stops"]
        of_node: list[Hashable] = [*range(equation.dimension)]
        of_node += [(name, event) for name in ("count", "first", "clock") for event in events]
        of_node += [("held", e) for e in events if equation.events[e].condition]
        for statistic in statistics:
            columns = of_node if self.is_of_each_node(statistic) else of_trial
            columns += [statistic, ("dates" if statistic.every else "followed", statistic)]
            columns += [("carried", statistic), ("last", statistic)] if statistic.carried else []
        self.exponents = leaves(payoffs, Lyapunov, inside=True)
        of_trial += ["size", "doublings"] if self.exponents else []
        of_trial += [(name, x) for x in self.exponents for name in ("size", "doublings", "since")]
        of_trial += ["ends on a corner"] if equation.tangents or equation.may_tie else []
        self.shifted = [x for x in walk(payoffs, inside=True) if isinstance(x, Shifted)]
        self.of_trial = {key: column for column, key in enumerate(of_trial)}
        self.of_node = {key: column for column, key in enumerate(of_node)}
        self.size = len(of_trial) + equation.nodes * len(of_node)
        extremes = [x for x in statistics if x.carried]
        watched: list[Hashable] = [(name, x) for x in extremes for name in ("largest", "ties")]
        for e, event in enumerate(equation.events):
            is_walled = event.changes.keys() & equation.bounds
            names = ["symptom"] if event.condition or event.sequel or is_walled else []
            names += ["foreseen", "suspect", "latest", "streak"] if event.condition else []
            names += ["disarmed", "rearm clock"] if event.rearm else []
            watched += [(name, e) for name in names]
        self.watched = {key: column for column, key in enumerate(watched)}
        # The queue of an event with `after` has a spare place, for lanes that add nothing to it.
        lengths = [x.sequel.max_pending + 1 if x.sequel else 0 for x in equation.events]
        *self.queues, self.watched_in_a_node = itertools.accumulate(lengths, initial=len(watched))
        self.watched_size = equation.nodes * self.watched_in_a_node

    def is_of_each_node(self, statistic: PathStatistic) -> bool:
        return any(
            isinstance(x, State | StateAt | Random | Node | NodeValue | Coupled)
            or (isinstance(x, Input) and self.equation.inputs[x.index].values.shape[1] > 1)
            or (isinstance(x, PathStatistic) and self.is_of_each_node(x))
            for x in walk(statistic.inner_expressions)
        )

    def column(self, key: Hashable, node: Index) -> Index:
        if key in self.watched:
            return node * self.watched_in_a_node + self.watched[key]
        if key in self.of_trial:
            return self.of_trial[key]
        return node * len(self.of_node) + (len(self.of_trial) + self.of_node[key])


class Trial:
    """A block's trials inside a kernel, as one node sees them. `trial[i]` is a component."""

    def __init__(self, kernel: Kernel, layout: Layout) -> None:
        self.kernel, self.layout, self.equation = kernel, layout, layout.equation
        self.node: Index = 0
        self._buffer = self._held = kernel.lanes("held")
        if not self.equation.network and layout.size <= _HELD_IN_REGISTERS:
            self._held = kernel.local(layout.size)
            for column in range(layout.size):
                self._held[column] = self._buffer[column]
        # Loaded before any loop, so that the compiler can move what follows from them out of it.
        self._parameters = [kernel.lanes("parameters")[i] for i in range(len(self.equation.swept))]

    def save(self) -> None:
        if self._held is not self._buffer:
            for column in range(self.layout.size):
                self._buffer[column] = self._held[column]

    def at(self, node: Index) -> Trial:
        other = copy.copy(self)
        other.node = node
        return other

    def nodes(self) -> Iterator[Trial]:
        """Loop over the nodes, where there is a network."""
        count = self.equation.nodes
        yield from map(self.at, self.kernel.loop(0, count)) if self.equation.network else [self]

    def _memory(self, key: Hashable) -> Memory:
        return self.kernel.lanes("watched") if key in self.layout.watched else self._held

    def queue(self, event: int) -> Memory:
        """Return the times at which the pending firings of an event with `after` are due."""
        layout = self.layout
        start = self.node * layout.watched_in_a_node + layout.queues[event]
        return self.kernel.lanes("watched").part(start)

    def __getitem__(self, key: Hashable) -> Value:
        return self._memory(key)[self.layout.column(key, self.node)]

    def __setitem__(self, key: Hashable, value: Value | float) -> None:
        self._memory(key)[self.layout.column(key, self.node)] = value

    @property
    def state(self) -> list[Value]:
        return [self[component] for component in range(self.equation.dimension)]

    @property
    def goes_on(self) -> Value:
        """Return whether no event had stopped it before this step."""
        return self["stopped_at"].is_nan()

    def fail(self, lanes: Value, cause: Failure, even_if_stopped: bool = False) -> None:
        lanes = lanes if even_if_stopped else lanes & self.goes_on
        is_first = lanes & self["failure"].compare("==", 0.0)
        self["failure"] = is_first.select(float(cause), self["failure"])

    def steady(self, leaf: Steady) -> Value:
        kernel, equation = self.kernel, self.equation
        match leaf:
            case Random():
                column = list(equation.random).index(leaf.name)
                return kernel.lanes("random", len(equation.random))[self.node, column]
            case Parameter():
                return self._parameters[leaf.index]
            case Node():
                return kernel.index(self.node).to_float()
            case NodeValue():
                assert equation.network
                columns = equation.network.values.shape[1]
                return kernel.table("node_values", columns)[self.node, leaf.column]
        assert_never(leaf)

    def steady_only(self, leaf: Expr) -> Value:
        assert isinstance(leaf, Steady)
        return self.steady(leaf)
