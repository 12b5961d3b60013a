"""Measures the growth of a perturbation, and keeps it within the range of floating point.

Its size is its largest entry over all states and nodes, and over the past that the model reads.
The past is rescaled with the present, by a power of two, so the rescaling changes no digit.
"""

import functools
import math

from sddecore.expressions.delays import swept_delay
from sddecore.expressions.graph import Expr, apply
from sddecore.expressions.leaves import Lyapunov, State
from sddecore.jit.evaluate import SHORT_OPERATIONS, emitter
from sddecore.jit.values import Value
from sddecore.kernels.past import Past
from sddecore.kernels.ring import Point
from sddecore.kernels.trial import Trial
from sddecore.models.derivatives.linearising import PERTURBATION

_DOUBLINGS = 256  # in one rescaling
_LARGE, _SMALL = 2.0**_DOUBLINGS, 2.0**-_DOUBLINGS

_larger = SHORT_OPERATIONS["max"]


def exponent(trial: Trial, leaf: Lyapunov) -> Value:
    """Return the rate of growth, at end_time."""
    # A perturbation that is 0 stays so, and has the exponent -inf from any later time too.
    ratio = trial["size"].compare("==", 0.0).select(0.0, trial["size"] / trial["size", leaf])
    growth = emitter(trial.kernel, lambda _: ratio)(apply("log", State(0)))
    growth += (trial["doublings"] - trial["doublings", leaf]) * math.log(2)
    return growth / (trial.kernel.table("end_time")[0] - trial["since", leaf])


class Perturbation:
    """The perturbation's part of a step. It emits no code unless a payoff has `lyapunov`."""

    def __init__(self, trial: Trial, past: Past) -> None:
        self._trial, self._past, self._kernel = trial, past, trial.kernel
        self._exponents = trial.layout.exponents
        self._components = [i for i, by in trial.equation.tangents.items() if by == PERTURBATION]

    def begin(self) -> None:
        if self._exponents:
            self._trial["doublings"] = 0.0

    def begin_step(self, start: Point) -> None:
        """Take the size at the last mesh point that is not after an exponent's time."""
        trial, time = self._trial, self._past.noise.time
        for leaf in self._exponents:
            since = leaf.start + self._past.slack
            with self._kernel.when((time(start.n) <= since) & (time(start.n + 1) > since)):
                trial["size", leaf], trial["since", leaf] = self._size(start), time(start.n)
                trial["doublings", leaf] = trial["doublings"]

    def end_step(self, end: Point) -> None:
        if not self._exponents:
            return
        present = self._present()
        is_large, is_small = present > _LARGE, (present < _SMALL) & (present > 0.0)
        with self._kernel.when(is_large | is_small):
            is_small &= self._size(end) < _LARGE * _LARGE  # or else its past would overflow
            self._rescale(is_large.select(_SMALL, is_small.select(_LARGE, 1.0)))
            change = is_large.select(float(_DOUBLINGS), is_small.select(-float(_DOUBLINGS), 0.0))
            self._trial["doublings"] += change

    def end(self, point: Point) -> None:
        if self._exponents:
            self._trial["size"] = self._size(point)

    def _present(self) -> Value:
        size = self._kernel.variable(0.0)
        for node in self._trial.nodes():
            entries = (abs(node[i]) for i in self._components)
            size.value = functools.reduce(_larger, entries, size.value)
        return size.value

    def _size(self, point: Point) -> Value:
        kernel, ring = self._kernel, self._past.ring
        size, (step, delay) = kernel.variable(self._present()), self._step_and_delay()
        rows = (kernel.integer("first_point") + point.n + 1).at_most(ring.length - 1)
        kept = [i for i in self._components if i in ring.columns]
        for back in kernel.loop(1, rows) if kept else ():
            is_read = back.to_float() * step <= delay + self._past.slack
            for node in self._trial.nodes():
                row = ring.row(ring.earlier(point.slot, back), node.node)
                entries = (abs(ring.read(row, i)) for i in kept)
                larger = functools.reduce(_larger, entries, size.value)
                size.value = is_read.select(larger, size.value)
        return size.value

    def _step_and_delay(self) -> tuple[Value, Value]:
        """The ring's length depends on the other points of a sweep, and a lane's delay does not."""
        table, trial = self._kernel.table("step_and_reach"), self._trial
        swept: list[Expr | None] = [swept_delay(x.time) for x in trial.equation.look_backs]
        delays = map(emitter(self._kernel, trial.steady_only), filter(None, swept))
        return table[0], functools.reduce(_larger, delays, table[1])

    def _rescale(self, factor: Value) -> None:
        ring, equation = self._past.ring, self._trial.equation
        for node in self._trial.nodes():
            for i in self._components:
                node[i] *= factor
        components = {key: key[-1] if isinstance(key, tuple) else key for key in ring.columns}
        keys = [key for key, i in components.items() if i in self._components]
        rows = ring.rows * equation.nodes
        for row in self._kernel.loop(0, rows) if keys else ():
            for key in keys:
                ring.keep(row * ring.width, key, ring.read(row * ring.width, key) * factor)
