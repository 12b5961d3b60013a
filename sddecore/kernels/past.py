"""How a kernel reads delayed states and the delayed diffusion."""

import functools
from collections.abc import Sequence

from sddecore.expressions.delays import Lag
from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import Measured, PastDiffusion, State, Time
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Kernel
from sddecore.jit.values import LANES, Value
from sddecore.kernels.lags import Look, lags_of, recomputes_diffusion
from sddecore.kernels.noise import Noise
from sddecore.kernels.ring import Point, Ring
from sddecore.kernels.searching import search, series_at
from sddecore.kernels.trapezoid import RunningSums
from sddecore.kernels.trial import Trial
from sddecore.kernels.walls import reflected
from sddecore.meshes import mesh
from sddecore.schemes.formula import Formula
from sddecore.schemes.rules import Bracket

_SAME_TIME = 64  # slacks


def _off_the_line(theta: Value, between: Value, start: Value, end: Value) -> Value:
    return between - start - theta * (end - start)


class Past:
    def __init__(self, kernel: Kernel, formula: Formula, sums: RunningSums) -> None:
        self._kernel, self.formula, self._lags = kernel, formula, lags_of(formula)
        self.ring, self.noise = Ring(kernel, formula), Noise(kernel, formula, sums)
        self._reads = dict(self._lags.reads)
        self._columns = {look: column for column, look in enumerate(self._reads)}
        self.slack = mesh.slack(formula.equation.end_time)

    def prefetch(self, point: Point) -> None:
        if self._kernel.width > LANES:  # only a program that stays in the cache has so many
            return
        ahead = point._replace(n=self.noise.ahead(point.n))
        self.noise.prefetch(ahead.n, self.formula.vector)
        steps = (self._back(ahead, look).at_least(0) for look in self._reads)
        self.ring.prefetch([point.slot, *(self.ring.earlier(point.slot, x) for x in steps)])

    def blend(
        self,
        rows: tuple[Value, Value],
        component: int,
        theta: Value,
        from_left: bool,
        bridges: Sequence[Value] = (),
    ) -> Value:
        """Apply the look-up rule between two rows of the ring."""
        start, end = self.ring.read(rows[0], component), self.ring.read_before(rows[1], component)
        value = self.formula.scheme.lookup.formula(Bracket(start, end, theta, bridges))
        return (theta >= 1.0).select(end, value) if from_left else value

    def _back(self, point: Point, look: Look) -> Value:
        return self._kernel.indices("back", len(self._reads))[point.n, self._columns[look]]

    def tabulated(self, trial: Trial, point: Point, look: Look) -> dict[int, Value]:
        """The components that are read at a time which the tables hold."""
        components, back = self._reads[look], self._back(point, look)
        values = self._kernel.choose(
            back < 0,
            lambda: self._tabulated_history(trial, point, look),
            lambda: [self._between(trial, point, look, back, i) for i in components],
        )
        return dict(zip(components, values, strict=True))

    def _tabulated_history(self, trial: Trial, point: Point, look: Look) -> list[Value]:
        kernel, history = self._kernel, self._lags.history
        parts = history.shared_parts(self._reads[look])
        start = kernel.indices("history_starts")[self._columns[look]]
        table = kernel.table("history").part(start, len(parts))
        known = {part: table[point.n, column] for column, part in enumerate(parts)}
        value = emitter(kernel, trial.steady_only, known)
        return [value(history.expressions[component]) for component in self._reads[look]]

    def _between(self, trial: Trial, point: Point, look: Look, back: Value, i: int) -> Value:
        kernel, ring, noise = self._kernel, self.ring, self.noise
        slot = ring.earlier(point.slot, back)
        start, end = ring.row(slot, trial.node), ring.row(ring.after(slot), trial.node)
        theta = kernel.table("weights", len(self._reads))[point.n, self._columns[look]]
        bridges = []
        for j in self.formula.equation.noises if self.formula.scheme.lookup.reads_noise else ():
            if ("b", j, i) in ring.columns:
                p, rows = point.n - back + kernel.integer("behind"), kernel.indices("recent_rows")
                three = noise.row(point.n, look.lag), rows[p], rows[p + 1]
                bridge = _off_the_line(theta, *(noise.W(j, trial.node, row) for row in three))
                if look.from_left and isinstance(look.lag, Expr):
                    # Where the look-back jumps, the path has W only at the time that it jumps to.
                    gap = _off_the_line(theta, *(kernel.table("path_times")[row] for row in three))
                    bridge = (abs(gap) <= _SAME_TIME * self.slack).select(bridge, 0.0)
                bridges.append(ring.read(start, ("b", j, i)) * bridge)
        value = self.blend((start, end), i, theta, look.from_left, bridges)
        return reflected(trial, {i: value})[i] if bridges else value

    def searched(
        self, trial: Trial, point: Point, time: Value, i: int, is_shared: bool, from_left: bool
    ) -> Value:
        """Return a component at a time that no table holds, which is not after the point's."""
        kernel, ring = self._kernel, self.ring
        nudge = -self.slack if from_left else self.slack
        is_history = time < -nudge

        def in_ring() -> list[Value]:
            p, start, end = search(kernel, "recent", time + nudge, is_shared)
            back = (point.n + kernel.integer("behind") - p).at_least(0).at_most(ring.length - 1)
            slot = ring.earlier(point.slot, back)
            theta = (time - start > nudge).select((time - start) / (end - start), 0.0)
            theta = (end - time <= -nudge).select(1.0, theta) if from_left else theta
            rows = ring.row(slot, trial.node), ring.row(ring.after(slot), trial.node)
            return [self.blend(rows, i, theta, from_left)]

        def history() -> list[Value]:
            return [self._history(trial, time.at_most(0.0), i, is_shared)]

        if is_shared:
            return kernel.choose(is_history.lane(0), history, in_ring)[0]
        (earlier,) = kernel.choose(is_history, history, lambda: [0.0])
        (later,) = kernel.choose(~is_history, in_ring, lambda: [0.0])
        return time.is_nan().select(time, is_history.select(earlier, later))

    def _history(self, trial: Trial, time: Value, component: int, is_shared: bool) -> Value:
        history = self.formula.equation.history

        def leaf(expr: Expr) -> Value:
            if isinstance(expr, Measured):
                assert history.values is not None
                columns = history.values.shape[1]
                return series_at(self._kernel, "measured", columns, expr.column, time, is_shared)
            return time if isinstance(expr, Time) else trial.steady_only(expr)

        return emitter(self._kernel, leaf)(history.expressions[component])

    def diffusion(
        self, trial: Trial, point: Point, lag: Lag, once_delayed: dict[int, Value]
    ) -> dict[PastDiffusion, Value]:
        """Return b one lag ago, which is zero in the history because that has no noise."""
        entries = [x for x in self.formula.past_diffusions if x.lag == lag]
        back, ring = self._back(point, Look(lag)), self.ring

        def later() -> list[Value]:
            if recomputes_diffusion(self.formula):
                return self._recomputed(trial, point, lag, entries, once_delayed)
            row = ring.row(ring.earlier(point.slot, back), trial.node)
            return [ring.read(row, ("b", x.noise, x.component)) for x in entries]

        values = self._kernel.choose(back < 0, lambda: [0.0] * len(entries), later)
        return dict(zip(entries, values, strict=True))

    def _recomputed(
        self,
        trial: Trial,
        point: Point,
        lag: Lag,
        entries: Sequence[PastDiffusion],
        once_delayed: dict[int, Value],
    ) -> list[Value]:
        @functools.cache
        def states(delay: float) -> dict[int, Value]:
            return self.tabulated(trial, point, Look(lag, further=delay)) if delay else once_delayed

        def leaf(expr: Expr) -> Value:
            if isinstance(expr, State):
                return states(expr.delay)[expr.component]
            is_time = isinstance(expr, Time)
            return self.noise.earlier_time(point.n, lag) if is_time else trial.steady_only(expr)

        value = emitter(self._kernel, leaf)
        return [value(self.formula.equation.b[x.noise][x.component, 0]) for x in entries]
