"""The loop over a scheme's steps: evaluate the formula, keep the past, record what is observed.

Each part of a step is a loop over the nodes, and a model that is no network has one node. A part
that the model and the scheme do not need emits no code.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import Coupled
from sddecore.jit.kernel import Kernel, Memory
from sddecore.jit.native import Compiled
from sddecore.jit.values import Value
from sddecore.kernels.edge_blocks import EdgeBlocks
from sddecore.kernels.edges import starts_at_rest
from sddecore.kernels.events import MAX_CASCADE, Events, watches_the_past
from sddecore.kernels.implicit import solved
from sddecore.kernels.lyapunov import Perturbation
from sddecore.kernels.magnus import Exponential
from sddecore.kernels.moment import Moment
from sddecore.kernels.network_noise import NetworkNoise
from sddecore.kernels.node_vectors import at_each_node
from sddecore.kernels.past import Past
from sddecore.kernels.record import Record
from sddecore.kernels.recording import Recorder
from sddecore.kernels.ring import Point
from sddecore.kernels.statistics import clear_statistic
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.trial import Failure, Layout, Trial
from sddecore.kernels.walls import clipped, reflected
from sddecore.models.conditions import seen_by_other_nodes
from sddecore.schemes.formula import Formula, may_fail

# A node's vectors that pass from one part of a step to the next.
_PASSING = _START, _KNOWN, _REACHED, _AFTER_JUMPS = range(4)


def passing_size(formula: Formula) -> int:
    equation = formula.equation
    is_needed = equation.network and (equation.events or formula.scheme.drift.reads_ahead)
    return len(_PASSING) * equation.dimension * equation.nodes if is_needed else 0


class Stepping:
    """Takes the window's steps from `first` up to `last`, after starting from X(0) if `begins`."""

    def __init__(
        self,
        formula: Formula,
        layout: Layout,
        sums: RunningSums,
        exponential: Exponential | None,
        records: Sequence[Record],
        width: int,
    ) -> None:
        self._formula, self._equation, self._layout = formula, formula.equation, layout
        self._drift, self._exponential = formula.scheme.drift, exponential
        drift = self._equation.a.column(self._equation.dimension)
        self._drift_if_corrected = drift if self._drift.corrects else []
        self._kernel = kernel = Kernel(width)
        self._trial, self._past = Trial(kernel, layout), Past(kernel, formula, sums)
        self._ring, self._time = self._past.ring, self._past.noise.time
        self._recorder = Recorder(self._trial, self._past, records)
        self._perturbation = Perturbation(self._trial, self._past)
        size = len(_PASSING) * self._equation.dimension
        is_network = self._equation.network is not None
        self._passing = kernel.lanes("passing", size) if is_network else kernel.local(1, size)

    def compile(self) -> Compiled:
        kernel, trial, first = self._kernel, self._trial, self._kernel.integer("first")
        slot = kernel.variable((kernel.integer("first_slot") + first) % self._ring.length)
        with kernel.when(kernel.integer("begins") > 0):
            self._begin(Point(first, slot.value))
        reached = kernel.variable(first)
        while_going = (lambda: trial.goes_on) if self._layout.freezes else None
        blocks = EdgeBlocks(kernel, self._formula, self._ring, first)
        for n in kernel.loop(first, kernel.integer("last"), while_going):
            start, end = Point(n, slot.value), Point(n + 1, self._ring.after(slot.value))
            self._perturbation.begin_step(start)
            if self._layout.exponents:  # a rescaled past would leave the blocks' sums behind
                self._step(start, end)
            else:
                self._step(*blocks.covering(start, end, self._reads_edges_at_the_end()))
            self._perturbation.end_step(end)
            reached.value, slot.value = end.n, end.slot
        if self._layout.freezes:
            with kernel.when(~trial.goes_on.any()):
                self._recorder.fill_after(Point(reached.value, slot.value))
        self._perturbation.end(Point(reached.value, slot.value))
        trial.save()
        return kernel.compile()

    def _reads_edges_at_the_end(self) -> bool:
        """Return whether each step does. A point that no block covers sums its edges in turn."""
        read = [x for event in self._equation.events for x in event.expressions]
        read += [x.followed for x in self._layout.statistics]
        return self._drift.reads_ahead or bool(leaves(read, Coupled, inside=True))

    def _moment(self, trial: Trial, point: Point, from_left: bool = False) -> Moment:
        return Moment(trial, self._time(point.n), trial.state, (self._past, point), from_left)

    def _at_each_node(
        self, point: Point, roots: Sequence[Expr], from_left: bool = False
    ) -> Iterator[Moment]:
        # A delay that vanishes reads the diffusion that its own step keeps.
        reads_own_step = any(("b", *entry) in self._ring.columns for entry in self._formula.b)
        moment = partial(self._moment, point=point, from_left=from_left)
        return at_each_node(self._trial, moment, () if reads_own_step else roots)

    def _vector(self, trial: Trial, which: int) -> Memory:
        return self._passing.part(trial.node, self._equation.dimension).part(which)

    def _pass_on(self, trial: Trial, which: int, values: Sequence[Value]) -> None:
        for i, value in enumerate(values):
            self._vector(trial, which)[i] = value

    def _passed(self, trial: Trial, which: int) -> list[Value]:
        return [self._vector(trial, which)[i] for i in range(self._equation.dimension)]

    def _begin(self, point: Point) -> None:
        if not self._formula.scheme.is_augmented:  # whose look-ups give no row a weight
            self._ring.clear()
        trial = self._trial
        trial["failure"], trial["tamed"], trial["stops"] = 0.0, 0.0, 0.0
        trial["stopped_at"] = math.nan
        self._perturbation.begin()
        for node in trial.nodes():
            initial = map(self._moment(node, point), self._equation.initial)
            for i, value in reflected(node, dict(enumerate(initial))).items():
                node[i] = value
            for statistic in self._layout.statistics:
                clear_statistic(node, statistic)
        if starts_at_rest(self._equation):
            for node in trial.nodes():
                for slot in self._kernel.loop(0, self._ring.rows):
                    self._keep_node(node, slot, before=True, after=True)
        else:
            self._keep(point, before=True, after=True)
        if self._equation.events:
            for node in trial.nodes():
                events = Events(self._moment(node, point), self._recorder.fire)
                events.begin()
                self._commit(node, events.state)
            self._settle(point)
        self._recorder.arrive(point, point)

    def _step(self, start: Point, end: Point) -> None:
        self._past.prefetch(start)
        for now in self._at_each_node(start, [*self._formula.vector, *self._drift_if_corrected]):
            self._take_formula(now, start)
        if self._drift.reads_ahead:
            self._keep(end, before=True, after=True)
            for now in self._at_each_node(end, self._drift_if_corrected, from_left=True):
                self._finish_drift(now, start)
        self._keep(end, before=True, after=True)
        if self._equation.events:
            self._fire_events(start, end)
        elif self._layout.follows_jumps:
            self._recorder.follow(start, end, may_jump=True)
        may_jump = self._equation.events or self._layout.follows_jumps
        self._recorder.arrive(end if may_jump else start, end)

    def _at_start(self, node: Trial, start: Point) -> Moment:
        return Moment(node, self._time(start.n), self._passed(node, _START), (self._past, start))

    def _fire_events(self, start: Point, end: Point) -> None:
        others = None
        if seen_by_other_nodes(self._equation):
            others = NetworkNoise(self._kernel, self._equation)
            for node in self._trial.nodes():
                step = self._kernel.integer("first_point") + start.n
                others.prepare(self._at_start(node, start), step)
        for node in self._trial.nodes():
            now = reached = self._moment(node, end)
            if self._equation.bounds:  # a path that was reflected has touched the wall
                passed = enumerate(self._passed(node, _REACHED))
                reached = replace(now, state=[clipped(node, i, x) for i, x in passed])
            events = Events(now, self._recorder.fire)
            self._commit(node, events.after_step(self._at_start(node, start), reached, others))
            self._pass_on(node, _AFTER_JUMPS, events.state)
        self._keep(end, before=True)
        self._recorder.follow(start, end, may_jump=True)
        for node in self._trial.nodes():
            self._commit(node, self._passed(node, _AFTER_JUMPS))
        self._settle(end)

    def _settle(self, point: Point) -> None:
        """Keep the state after the jumps, which may set off what watches it from elsewhere."""
        self._keep(point, after=True)
        if not watches_the_past(self._equation):
            return
        kernel, trial = self._kernel, self._trial
        fired = kernel.variable(trial.goes_on)
        for _ in kernel.loop(0, MAX_CASCADE, lambda: fired.value):
            lanes = fired.value & (trial["stops"] < 1.0)
            fired.value &= ~fired.value
            for node in trial.nodes():
                events = Events(
                    replace(self._moment(node, point), lanes=lanes), self._recorder.fire
                )
                fired.value |= events.set_off()
                self._commit(node, events.state)
            self._keep(point, after=True)
        trial.fail(fired.value, Failure.ENDLESS_EVENTS)

    def _take_formula(self, now: Moment, point: Point) -> None:
        formula, equation, node = self._formula, self._equation, now.trial
        row = self._ring.row(point.slot, node.node)
        # These come first, since a delay that vanishes reads them in this very step.
        for entry, expr in formula.b.items():
            if ("b", *entry) in self._ring.columns:
                self._ring.keep(row, ("b", *entry), now(expr))
        for component, expr in enumerate(formula.reused, equation.dimension):
            self._ring.keep(row, component, now(expr))
        result = now.all_of(formula.vector)
        if self._exponential:
            result = self._exponential.times(self._kernel, point.n, result)
        self._recorder.begin_step(now)
        if equation.events:
            self._pass_on(node, _START, now.state)
        if self._drift.solves:  # the state stays, as the first guess and for very short delays
            self._pass_on(node, _KNOWN, result)
            return
        if self._drift.corrects:
            half = (self._time(point.n + 1) - now.time) * 0.5
            drift = map(now, self._drift_if_corrected)
            self._pass_on(node, _KNOWN, [y - a * half for y, a in zip(result, drift, strict=True)])
        self._commit(node, result, reflect=True)

    def _finish_drift(self, now: Moment, start: Point) -> None:
        node = now.trial
        known, h = self._passed(node, _KNOWN), now.time - self._time(start.n)
        if self._drift.solves:
            result = solved(now, known, h)
        else:
            drift = map(now, self._drift_if_corrected)
            result = [y + a * (h * 0.5) for y, a in zip(known, drift, strict=True)]
        self._commit(node, result, reflect=True)

    def _commit(self, node: Trial, state: Sequence[Value], reflect: bool = False) -> None:
        values = dict(enumerate(state))
        if reflect and self._equation.bounds and self._equation.events:
            self._pass_on(node, _REACHED, state)
        for i, value in (reflected(node, values) if reflect else values).items():
            if may_fail(self._equation, self._formula.scheme):
                value = (node["failure"] > 0.0).select(math.nan, value)
            node[i] = node.goes_on.select(value, node[i]) if self._layout.can_stop else value

    def _keep(self, point: Point, before: bool = False, after: bool = False) -> None:
        for node in self._trial.nodes():
            self._keep_node(node, point.slot, before, after)
        if self._equation.network:
            self._ring.repeat(point.slot)

    def _keep_node(self, node: Trial, slot: Value, before: bool, after: bool) -> None:
        row = self._ring.row(slot, node.node)
        for i, value in enumerate(node.state):
            for key in [("before", i)] * before + [i] * after:
                self._ring.keep(row, key, value)
