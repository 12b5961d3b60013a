"""Evaluates expressions inside a kernel, for one node at one time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, assert_never

from sddecore.expressions import leaves as leaf_kinds
from sddecore.expressions.delays import Lag, holds_only, is_shared, lag_of, swept_delay
from sddecore.expressions.graph import Expr, is_short, leaves, walk
from sddecore.expressions.leaves import (
    Coupled,
    EdgeLength,
    EventCount,
    EventFirst,
    Input,
    Lyapunov,
    Measured,
    NodeSum,
    PastDiffusion,
    PathStatistic,
    Shifted,
    Size,
    Source,
    State,
    StateAt,
    Steady,
    Time,
)
from sddecore.jit.evaluate import emitter
from sddecore.jit.values import Value
from sddecore.kernels.edges import coupled
from sddecore.kernels.lags import Look
from sddecore.kernels.lyapunov import exponent
from sddecore.kernels.noise import NoiseLeaf
from sddecore.kernels.past import Past
from sddecore.kernels.ring import Point
from sddecore.kernels.searching import series_at
from sddecore.kernels.statistics import statistic_value
from sddecore.kernels.trial import Failure, Trial
from sddecore.meshes import mesh
from sddecore.meshes.reaching import JUST_BEFORE

Leaf = leaf_kinds.ModelLeaf | leaf_kinds.StepLeaf | leaf_kinds.PayoffLeaf


class StateOnDemand(Sequence[Value]):
    """A state whose components emit their code only when they are read."""

    def __init__(self, dimension: int, component: Callable[[int], Value]) -> None:
        self._components, self._component = range(dimension), component

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, index: Any) -> Any:
        return self._component(self._components[index])


@dataclass
class Moment:
    """Call it with an expression. It remembers results, so one made in a branch must stay there."""

    trial: Trial
    time: Value
    state: Sequence[Value]
    place: tuple[Past, Point] | None = None  # from which it looks back; a payoff has none
    from_left: bool = False  # at the end of a step, before any jump there
    before_switches: bool = False  # held inputs are those of the step that leads to `place`
    lanes: Value | None = None  # those that count, if not all: only they can fail
    has_own_times: bool = False  # `time` differs between the lanes
    known: Mapping[Expr, Value] = field(default_factory=dict)
    outlasts_a_stop: bool = False  # its values count in a stopped trial, which can then fail too

    def __post_init__(self) -> None:
        self._value = emitter(self.trial.kernel, self._leaf, self.known)
        self._looks = functools.cache(self._tabulated)
        self._diffusions = functools.cache(self._diffusion)

    def __call__(self, expr: Expr) -> Value:
        return self._value(expr)

    def all_of(self, roots: Sequence[Expr]) -> list[Value]:
        """Evaluate the costly functions first, so that the rest fills the wait for them."""
        for expr in walk(roots, skip=self.known):
            if not is_short(expr):
                self(expr)
        return [self(root) for root in roots]

    def towards(self, end: Moment, fraction: Value) -> Moment:
        """Return a moment on the straight line to `end`, from where it still looks back."""
        time = (fraction < 1.0).select(self.time + fraction * (end.time - self.time), end.time)
        state = StateOnDemand(
            len(end.state), lambda i: self.state[i] + fraction * (end.state[i] - self.state[i])
        )
        return replace(end, time=time, state=state, has_own_times=True)

    def across_nodes(self, roots: Iterable[Expr]) -> Iterator[Moment]:
        """Loop over the nodes. The sums in these expressions are taken outside the loop."""
        sums: dict[Expr, Value] = {x: self(x) for x in leaves(roots, NodeSum)}
        for trial in self.trial.nodes():
            yield replace(self, trial=trial, state=trial.state, known=sums)

    def holds_on_an_edge(self, index: int, test: Expr) -> Value:
        """Return where a test, written as a term, is above 0 on a coupling's edge into the node."""
        past, point = self._place
        return coupled(past, self.trial, point, index, self.from_left, self, test=test) > 0.0

    def _leaf(self, leaf: Expr) -> Value:
        assert isinstance(leaf, Leaf)
        trial = self.trial
        if isinstance(leaf, Steady):
            return trial.steady(leaf)
        if isinstance(leaf, NoiseLeaf):
            past, point = self._place
            return past.noise.of_step(leaf, point.n, trial.node)
        match leaf:
            case Time():
                return self.time
            case State() | StateAt():
                return self._read(leaf)
            case PastDiffusion():
                return self._diffusions(leaf.lag)[leaf]
            case Input():
                return self._input(leaf)
            case Coupled():
                past, point = self._place
                return coupled(past, trial, point, leaf.index, self.from_left, self)
            case NodeSum():
                total = trial.kernel.variable(0.0)
                for moment in self.across_nodes([leaf.body]):
                    total.value = moment(leaf.body) + total.value
                return total.value
            case PathStatistic():
                return statistic_value(trial, leaf)
            case Shifted():
                return trial.kernel.lanes("shifted")[trial.layout.shifted.index(leaf)]
            case Lyapunov():
                return exponent(trial, leaf)
            case EventCount():
                return trial["count", leaf.event]
            case EventFirst():
                return trial["first", leaf.event].at_most(self.time)
            case Measured() | Size() | Source() | EdgeLength():
                raise TypeError(f"{leaf} has no value outside its history, event or coupling")
        assert_never(leaf)

    @property
    def _place(self) -> tuple[Past, Point]:
        assert self.place
        return self.place

    def _tabulated(self, lag: Lag) -> dict[int, Value]:
        past, point = self._place
        return past.tabulated(self.trial, point, Look(lag, self.from_left))

    def _diffusion(self, lag: Lag) -> dict[PastDiffusion, Value]:
        past, point = self._place
        return past.diffusion(self.trial, point, lag, self._looks(lag))

    def _read(self, read: State | StateAt) -> Value:
        if not (lag := lag_of(read)):
            return self.state[read.component]
        if is_shared(lag):
            return self._looks(lag)[read.component]
        assert isinstance(lag, Expr)
        (past, point), trial = self._place, self.trial
        now = past.noise.time(point.n)
        if swept_delay(lag):
            shared = trial.equation.is_uniform(lag) and not self.has_own_times
            return past.searched(trial, point, self(lag), read.component, shared, self.from_left)
        time = replace(self, time=now * JUST_BEFORE if self.from_left else now)(lag)
        faults = {
            Failure.ADVANCED: time > now + past.slack,
            Failure.TOO_FAR_BACK: time < now - (trial.equation.max_delay or 0.0) - past.slack,
        }
        for cause, is_at_fault in faults.items():
            lanes = is_at_fault if self.lanes is None else is_at_fault & self.lanes
            trial.fail(lanes, cause, self.outlasts_a_stop)
        return past.searched(trial, point, time, read.component, False, False)

    def _input(self, leaf: Input) -> Value:
        trial, series, moment = self.trial, self.trial.equation.inputs[leaf.index], self
        if series.is_held:  # it switches only at mesh points, so it is read just beside one
            slack = mesh.slack(trial.equation.end_time)
            if self.from_left or self.before_switches:
                past, point = self._place
                moment = replace(self, time=past.noise.time(point.n) - slack, has_own_times=False)
            else:
                moment = replace(self, time=self.time + slack)
        columns, time = series.values.shape[1], moment(leaf.time)
        shared = holds_only(leaf.time, Time) and not moment.has_own_times
        column = trial.node if columns > 1 else 0
        return series_at(
            trial.kernel, f"input{leaf.index}", columns, column, time, shared, series.is_held
        )
