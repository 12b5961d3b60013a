"""What a trial leaves behind at a mesh point: its statistics, its stop and its observed state."""

from collections.abc import Sequence

from sddecore.expressions.leaves import PathStatistic
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.past import Past
from sddecore.kernels.ring import Point
from sddecore.kernels.statistics import extend_statistic
from sddecore.kernels.trial import Trial


class Recorder:
    def __init__(self, trial: Trial, past: Past, record: Sequence[int]) -> None:
        self._trial, self._past, self._record = trial, past, record
        self._kernel, self._layout, self._time = trial.kernel, trial.layout, past.noise.time

    def follow(self, start: Point, end: Point, may_jump: bool = False) -> None:
        """Extends the statistics to the state as it is, at `end`."""
        trial = self._trial
        now = Moment(trial, self._time(end.n), trial.state, (self._past, end))
        span = now.time if start is end else self._time(start.n), now.time
        of_nodes: list[PathStatistic] = []
        for statistic in self._layout.statistics:
            if trial.equation.network and self._layout.is_of_each_node(statistic):
                of_nodes.append(statistic)
            else:
                extend_statistic(trial, statistic, now(statistic.followed), span, may_jump)
        for node in now.across_nodes(x.followed for x in of_nodes) if of_nodes else ():
            for statistic in of_nodes:
                extend_statistic(node.trial, statistic, node(statistic.followed), span, may_jump)

    def arrive(self, start: Point, end: Point) -> None:
        trial = self._trial
        self.follow(start, end)
        if self._layout.can_stop:
            stops_now = trial.goes_on & (trial["stops"] > 0.0)
            trial["stopped_at"] = stops_now.select(self._time(end.n), trial["stopped_at"])
        row = self._kernel.indices("observed_rows")[end.n]
        with self._kernel.when(row >= 0):
            self._observe(row)

    def observe_after(self, point: Value) -> None:
        """Fills the window's later observations with the state as it is."""
        seen = self._kernel.indices("observed_up_to")[point]
        for row in self._kernel.loop(seen, self._kernel.integer("observations")):
            self._observe(row)

    def _observe(self, row: Value) -> None:
        observed = self._kernel.lanes("observed", self._trial.equation.nodes * len(self._record))
        for node in self._trial.nodes():
            for column, component in enumerate(self._record):
                observed[row, node.node * len(self._record) + column] = node[component]
