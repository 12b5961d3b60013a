"""Follows a function of time through the run, to check look-backs and rates before it starts.

Samples can miss a brief fault, so the engine still checks every value that it uses.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.delays import LONGEST_DELAY, NEGLIGIBLE, SHORTEST_DELAY, delay_of
from sddecore.expressions.graph import Expr, Fold, walk
from sddecore.expressions.grid import GridPoints, SweepGrid
from sddecore.expressions.kinds import WORDS, Kind
from sddecore.expressions.leaves import TIME, Input

FORESEEN: frozenset[Kind] = frozenset(["time", "swept"])  # known before any trial runs
_ON_THE_GRID: frozenset[Kind] = frozenset(["swept", "node"])
_SAMPLES, _SAMPLES_IN_ALL = (64, 4096), 2_000_000
GOLDEN = 0.6180339887498949
_ZOOMS, _ZOOM = 8, np.linspace(0, 1, 17)


def uneven_fractions(count: int) -> Floats:
    """Return rising numbers from 0 to below 1, so uneven that no period hides between them."""
    return (np.arange(count) + np.arange(count) * GOLDEN % 1) / count


class Least(NamedTuple):
    """This is a function's least value in each row of a batch, or -inf if it is not finite."""

    value: Floats
    time: Floats


class Span(NamedTuple):
    """A span is the stretch of time over which an input has values."""

    origin: str  # its key and file
    first: float
    last: float


@dataclass
class Horizon:
    end_time: float = 1.0
    max_delay: float | None = None
    grid: SweepGrid = field(default_factory=SweepGrid)
    inputs: list[Span] = field(default_factory=list)
    _covered: set[Input] = field(default_factory=set)

    def least(
        self, *roots: Expr, beside: Collection[Expr] = (), width: int = 1
    ) -> Iterator[tuple[GridPoints, Least]]:
        """Yield the roots' least over the run, at each point that they or `beside` tell apart.

        A batch leaves room to evaluate `beside` at `width` times.
        """
        everything = [*roots, *beside]
        varies = TIME in walk(roots)
        samples = self._samples(len(self.grid.within(everything))) if varies else np.zeros(1)
        for batch in self.grid.batches(everything, max(width, len(samples))):
            rows, times = np.arange(batch.rows), np.tile(samples, (batch.rows, 1))
            best = Least(np.full(batch.rows, np.inf), np.zeros(batch.rows))
            for _ in range(1 + _ZOOMS * varies):
                values = np.min([*map(batch.at(times), roots)], axis=0)
                values[~np.isfinite(values)] = -np.inf
                at = values.argmin(axis=1)
                lower = values[rows, at] < best.value
                best.value[lower], best.time[lower] = (
                    values[rows, at][lower],
                    times[rows, at][lower],
                )
                left, right = (times[rows, (at + x).clip(0, times.shape[1] - 1)] for x in (-1, 1))
                times = left[:, None] + (right - left)[:, None] * _ZOOM
            yield batch, best

    def _samples(self, points: int) -> Floats:
        """Return the times at which to try a function. They are closer near 0."""
        count = int(np.clip(_SAMPLES_IN_ALL // points, *_SAMPLES))
        spread = uneven_fractions(count)
        return np.sort([*spread, *np.geomspace(1e-10, 1, count // 4)]) * self.end_time

    def require_finite(self, root: Expr, kinds: Fold[frozenset[Kind]]) -> None:
        """Check at every node and point of the sweep the parts that are numbers there."""
        if not kinds(root) & _ON_THE_GRID:
            return
        nodes = list(walk([root]))
        swept = [x for x in nodes if frozenset() < kinds(x) <= _ON_THE_GRID]
        divisors = {x.args[1] for x in nodes if x.op == "/"}
        refuse = self.grid.refuse
        for divisor in filter(divisors.__contains__, swept):
            refuse(np.logical_not, [divisor], "this divides by zero", "Change the divisor.")
        if computed := [x for x in swept if x.args]:
            refuse(
                lambda *parts: ~np.isfinite(parts).all(axis=0),
                computed,
                "a part of this is not a finite real number",
                "Change it, or that value.",
            )

    def covered(self, leaf: Input) -> Input:
        """Return the leaf, once it is known to read its input only where there are measurements."""
        if leaf in self._covered:
            return leaf
        origin, first, last = self.inputs[leaf.index]
        slack = 1e-9 * self.end_time
        for sign, end in ((1, first), (-1, last)):
            for batch, least in self.least(leaf.time * sign):
                if least.value[row := int(least.value.argmin())] < sign * end - slack:
                    until = "on" if last == np.inf else f"to {last:.10g}"
                    raise InputError(
                        f"{origin} runs from t = {first:.10g} {until}, but it is read at "
                        f"t = {sign * least.value[row] + 0:.10g}{batch.place(row)}. Extend or "
                        "shift it, so that it covers the whole run."
                    )
        self._covered.add(leaf)
        return leaf

    def check_look_back(self, name: str, time: Expr, kinds: frozenset[Kind]) -> None:
        """Refuse a wrong `name(time)` whose delay is not one number."""
        if unforeseen := sorted(kinds - FORESEEN):
            if self.max_delay is None:
                raise InputError(
                    f"the delay of {name} depends on {WORDS[unforeseen[-1]]}, so the model needs "
                    f"its longest value. Add model.max_delay. For a product, write {name}*(...)."
                )
            return
        if "time" not in kinds:
            self.grid.refuse(  # x(-1) is far more often a slip for x(t - 1) than meant
                lambda x: x < 0,
                [time],
                f"{name} is read at a fixed time before 0",
                f"For a delay, write {name}(t - tau). For a value of the history, write the value.",
            )
        delay, slack = delay_of(time), NEGLIGIBLE * self.end_time
        if TIME not in walk([delay]):
            mend = f"Write {name}(t - tau) with tau >= 0."
            fault = f"the delay of {name} is advanced, or negative,"
            self.grid.refuse(lambda x: x < -slack, [delay], fault, mend)
            shortest = SHORTEST_DELAY * self.end_time
            self.grid.refuse(
                lambda x: ((slack < x) & (x < shortest)) | ~(x <= LONGEST_DELAY),
                [delay],
                f"the delay of {name} is lost in rounding or too long",
                f"Use 0, or a delay from {SHORTEST_DELAY:g}*end_time to {LONGEST_DELAY:g}.",
            )
            return
        for batch, least in self.least(delay):
            for row in np.flatnonzero(least.value < -slack)[:1]:
                fault = "not finite"
                if least.value[row] > -np.inf:
                    fault = f"advanced: it is read {-least.value[row]:g} in the future"
                raise InputError(
                    f"the delay of {name} is {fault} at t = {least.time[row]:g}{batch.place(row)}. "
                    f"Write {name}(s) with s <= t throughout the run."
                )
