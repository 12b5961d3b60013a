"""The look-up rules: how a step reads delayed states and the delayed diffusion inside a kernel."""

import functools
from collections.abc import Callable

from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import TIME, PastDiffusion, State
from sddecore.jit.emit import emitter
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value
from sddecore.kernels.lags import Lag, lags_of, recomputes_diffusion
from sddecore.kernels.noise import MOST_PREFETCHES, PREFETCH_STEPS, StepNoise
from sddecore.schemes.formula import Formula


@functools.lru_cache(maxsize=64)
def kept_diffusions(formula: Formula) -> dict[tuple[int, int], int]:
    """The column of each entry (noise, component) of b that later steps read back."""
    if recomputes_diffusion(formula):
        return {}
    kept = {(j, row) for _, j, row in formula.past_diffusions}
    if formula.scheme.lookup == "bridge":
        delayed = {row for _, rows in lags_of(formula).reads for row in rows}
        kept |= {(j, row) for j, row in formula.b if row in delayed}
    return {entry: column for column, entry in enumerate(sorted(kept))}


class Past:
    """What step n sees of the states and diffusions up to t_n."""

    def __init__(self, kernel: Kernel, formula: Formula, noise: StepNoise, n: Value) -> None:
        self._kernel, self._formula, self._noise, self._n = kernel, formula, noise, n
        self._reads = dict(lags_of(formula).reads)
        self._lag_columns = {lag: column for column, lag in enumerate(self._reads)}
        self._kept = kept_diffusions(formula)
        self._slots = kernel.indices("slots")
        self._width = formula.equation.dimension + len(formula.reused)
        self._states = kernel.lanes("states", self._width)
        self._diffusions = kernel.lanes("diffusions", len(self._kept))
        self._delayed_states = functools.cache(self._look_up)
        self._past_diffusions = functools.cache(self._diffusion)

    def leaf(self, expr: Expr) -> Value:
        if isinstance(expr, State):
            component, delay = expr.fields
            if delay:
                return self._delayed_states((delay,))[component]
            return self._state(self._n, component)
        if isinstance(expr, PastDiffusion):
            delay, j, row = expr.fields
            return self._past_diffusions(delay)[j, row]
        return self._noise.leaf(expr)

    def prefetch(self) -> None:
        """On a fine mesh the past outgrows the cache."""
        if (1 + len(self._reads)) * (self._width + len(self._kept)) <= MOST_PREFETCHES:
            for point in (self._n, *map(self._source, self._reads)):
                slot = self._slots[(point < 0).select(self._n, point)] + PREFETCH_STEPS
                self._states.prefetch(slot)
                self._diffusions.prefetch(slot)

    def keep_state(self, point: Index, state: list[Value]) -> None:
        for component, value in enumerate(state):
            self._states[self._slots[point], component] = value

    def keep_for_later_steps(self, value: Callable[[Expr], Value]) -> None:
        """The diffusion at t_n, and the reused functions of the state."""
        formula, slot = self._formula, self._slots[self._n]
        for entry, column in self._kept.items():
            self._diffusions[slot, column] = value(formula.b[entry])
        for component, expr in enumerate(formula.reused, formula.equation.dimension):
            self._states[slot, component] = value(expr)

    def _state(self, point: Value, component: int) -> Value:
        return self._states[self._slots[point], component]

    def _kept_diffusion(self, point: Value, entry: tuple[int, int]) -> Value:
        return self._diffusions[self._slots[point], self._kept[entry]]

    def _source(self, lag: Lag) -> Value:
        return self._kernel.indices("sources", len(self._reads))[self._n, self._lag_columns[lag]]

    def _look_up(self, lag: Lag) -> dict[int, Value]:
        components, p = self._reads[lag], self._source(lag)
        values = self._kernel.choose(
            p < 0,
            lambda: self._history(lag),
            lambda: [self._between(lag, p, component) for component in components],
        )
        return dict(zip(components, values, strict=True))

    def _history(self, lag: Lag) -> list[Value]:
        kernel, history = self._kernel, lags_of(self._formula).history
        parts = history.shared_parts(self._reads[lag])
        start = kernel.indices("history_starts")[self._lag_columns[lag]]
        table = kernel.table("history").part(start, len(parts))
        known = {part: table[self._n, column] for column, part in enumerate(parts)}
        value = emitter(kernel, self._noise.leaf, known)
        return [value(history.expressions[component]) for component in self._reads[lag]]

    def _between(self, lag: Lag, p: Value, component: int) -> Value:
        """Y(s) for s = t_n - lag in [t_p, t_p+1), with theta = (s - t_p) / (t_p+1 - t_p).

        augmented, left:  Y_p
        li:               Y_p + theta (Y_p+1 - Y_p)
        bridge:           li + sum_j b_j(t_p) [W_j(s) - W_j(t_p) - theta (W_j(t_p+1) - W_j(t_p))]
        """
        rule, W = self._formula.scheme.lookup, self._noise.W
        result = self._state(p, component)
        if rule in ("augmented", "left"):
            return result
        theta = self._kernel.table("weights", len(self._reads))[self._n, self._lag_columns[lag]]
        result += theta * (self._state(p + 1, component) - result)
        if rule == "bridge":
            for j in (j for j, row in self._kept if row == component):
                bridge = W(j, self._n, lag[0]) - W(j, p) - theta * (W(j, p + 1) - W(j, p))
                result += self._kept_diffusion(p, (j, component)) * bridge
        return result

    def _diffusion(self, delay: float) -> dict[tuple[int, int], Value]:
        """b(t_n - delay), which is zero while t_n < delay because the history has no noise."""
        entries = [(j, row) for tau, j, row in self._formula.past_diffusions if tau == delay]
        p = self._source((delay,))
        if recomputes_diffusion(self._formula):
            compute = functools.partial(
                self._recomputed, delay, entries, self._delayed_states((delay,))
            )
        else:
            compute = functools.partial(list, (self._kept_diffusion(p, x) for x in entries))
        values = self._kernel.choose(p < 0, lambda: [0.0] * len(entries), compute)
        return dict(zip(entries, values, strict=True))

    def _recomputed(
        self, outer: float, entries: list[tuple[int, int]], once_delayed: dict[int, Value]
    ) -> list[Value]:
        twice_delayed = functools.cache(self._look_up)

        def leaf(expr: Expr) -> Value:
            if isinstance(expr, State):
                component, delay = expr.fields
                return (twice_delayed((outer, delay)) if delay else once_delayed)[component]
            if expr is TIME:
                time = self._noise.time(self._n) - outer
                return (time > 0.0).select(time, 0.0)
            return self._noise.leaf(expr)

        value = emitter(self._kernel, leaf)
        return [value(self._formula.equation.b[j][row, 0]) for j, row in entries]
