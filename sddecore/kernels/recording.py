"""Emits what a trial leaves behind as it runs: its statistics, its stop and its records."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace

from sddecore.expressions.delays import is_shared, swept_delay
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import NodeSum, PathStatistic, StateAt
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.past import Past
from sddecore.kernels.record import Record, Workspace
from sddecore.kernels.ring import Point
from sddecore.kernels.statistics import extend_statistic, innermost_first, is_counted
from sddecore.kernels.trial import Trial
from sddecore.models.equation import Equation


def sample_size(record: Record, equation: Equation) -> int:
    expressions, is_by_node = record.sampled(equation)
    return len(expressions) * (equation.nodes if is_by_node else 1)


class Recorder:
    def __init__(self, trial: Trial, past: Past, records: Sequence[Record]) -> None:
        self._trial, self._past = trial, past
        self._kernel, self._layout, self._time = trial.kernel, trial.layout, past.noise.time
        self._records = [(x, Workspace(trial.kernel, i)) for i, x in enumerate(records)]

    def begin_step(self, start: Moment) -> None:
        for record, own in self._records:
            record.on_step(own, start, self._past.formula)

    def fire(self, event: int, before: Moment, seen: Moment) -> None:
        """`before` is the path at the time of the firing, and `seen` is what its `set` sees."""
        equation = self._trial.equation
        for record, own in self._records:
            record.on_firing(own, event, before)
            if record.event == event:
                self._use(before, record.sampled(equation)[0])
        self._use(seen, list(equation.events[event].changes.values()))

    def _use(self, moment: Moment, expressions: Sequence[Expr], at_each_node: bool = False) -> None:
        expressions = [NodeSum(x) if at_each_node else x for x in expressions]
        for record, own in self._records:
            record.on_use(own, moment, expressions)

    def follow(self, start: Point, end: Point, may_jump: bool = False) -> None:
        """Extend the statistics to the state as it is, at `end`."""
        trial, time = self._trial, self._time(end.n)
        span = time if start is end else self._time(start.n), time
        from_left = may_jump and not trial.equation.couplings  # as for events
        for statistics in innermost_first(self._layout.statistics):
            now = Moment(trial, time, trial.state, (self._past, end), from_left, may_jump)
            fallible = list(filter(self._can_fail, statistics))
            self._extend([x for x in statistics if x not in fallible], now, span, may_jump)
            for statistic in fallible:  # a look-back is at fault only where its value is used
                lanes = is_counted(trial, statistic, time, may_jump)
                own = replace(now, lanes=lanes, outlasts_a_stop=True)
                self._extend([statistic], own, span, may_jump)

    def _can_fail(self, statistic: PathStatistic) -> bool:
        """Return whether it has a look-back that the kernel must check."""
        terms = [x.term for x in self._trial.equation.couplings_in([statistic])]
        reads = leaves([statistic, *terms], StateAt, inside=True)
        return not all(is_shared(x.time) or swept_delay(x.time) for x in reads)

    def _extend(
        self, statistics: list[PathStatistic], now: Moment, span: tuple[Value, Value], jumps: bool
    ) -> None:
        of_nodes: list[PathStatistic] = []
        dated = (x for x in statistics if x.every and x.kind == "mean" and not jumps)
        taken = {x: self._trial["dates", x] for x in dated}
        for statistic in statistics:
            if self._trial.equation.network and self._layout.is_of_each_node(statistic):
                of_nodes.append(statistic)
            else:
                extend_statistic(self._trial, statistic, now, span, jumps)
        if of_nodes:
            for node in now.across_nodes(y for x in of_nodes for y in x.inner_expressions):
                for statistic in of_nodes:
                    extend_statistic(node.trial, statistic, node, span, jumps)
        for statistic, earlier in taken.items():
            lanes = self._trial["dates", statistic] > earlier
            self._use(replace(now, lanes=lanes), [statistic.followed], statistic in of_nodes)

    def arrive(self, start: Point, end: Point) -> None:
        trial = self._trial
        self.follow(start, end)
        for record, own in self._records:
            if len(record.times):
                row = self._kernel.indices(f"rows{own.number}")[end.n]
                with self._kernel.when(row >= 0):
                    self._sample(record, own, end, row)
        if self._layout.can_stop:
            stops_now = trial.goes_on & (trial["stops"] > 0.0)
            trial["stopped_at"] = stops_now.select(self._time(end.n), trial["stopped_at"])

    def fill_after(self, point: Point) -> None:
        """Fill in the window's later samples of each series, once all lanes have stopped."""
        kernel = self._kernel
        for record, own in self._records:
            if record.is_series and len(record.times):
                seen = kernel.indices(f"rows_up_to{own.number}")[point.n]
                size = sample_size(record, self._trial.equation)
                for row in kernel.loop(seen, kernel.integer(f"sample_count{own.number}")):
                    if record.outlasts_a_stop:
                        self._sample(record, own, point, row)
                    else:
                        for column in kernel.loop(0, size):
                            own.samples[row * size + column] = math.nan

    def _now(self, point: Point) -> Moment:
        return Moment(self._trial, self._time(point.n), self._trial.state, (self._past, point))

    def _is_sound(self) -> Value:
        """Return where the trial has not diverged, which a sample such as x > 0 would hide."""
        is_sound = self._kernel.variable(self._trial["failure"] < 1.0)
        for node in self._trial.nodes():
            is_sound.value = functools.reduce(
                operator.and_, map(Value.is_finite, node.state), is_sound.value
            )
        return is_sound.value

    def _sample(self, record: Record, own: Workspace, point: Point, row: Value) -> None:
        trial = self._trial
        expressions, is_by_node = record.sampled(trial.equation)
        samples = own.samples.part(row * sample_size(record, trial.equation) * record.is_series)
        now = self._now(point)
        lanes = trial.goes_on if record.outlasts_a_stop else trial.goes_on & self._is_sound()
        for node in now.across_nodes(expressions) if is_by_node else [now]:
            for column, expr in enumerate(expressions):
                value = node(expr)
                if not record.outlasts_a_stop:
                    value = lanes.select(value, math.nan)
                samples[node.trial.node * len(expressions) + column] = value
        self._use(replace(now, lanes=lanes), expressions, is_by_node)
        record.on_sample(own, self._kernel.integer(f"first_sample{own.number}") + row, lanes)
