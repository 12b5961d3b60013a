"""Whether stored trials are those that computing them again gives.

A store of our own arithmetic must agree bit for bit. In any other, last bits may differ, and a
chaotic model or a jump in a payoff can make much of them. So a large difference is held against
such a store only if nudging the model's own last bits changes the trial far less.
"""

from collections import Counter
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from itertools import filterfalse

import numpy as np

from pipeline.execution.engine import Engine
from pipeline.planning.plan import Plan
from pipeline.store.inspection import has_our_arithmetic
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array, Floats
from sddecore.frontend import nudged

# All are relative to the size that a value has reached so far, so no unit matters.
_LAST_BITS = 2.0**-30
_NUDGE = 2.0**-46
_MARGIN = 2.0**8  # how much further than the nudges another arithmetic may move a value
_UNPREDICTABLE = 2.0**-16  # a trial that the nudges move this far could go anywhere next
_NUDGED_PAIRS = 2


class Agreement(IntEnum):
    EXACT = 0
    LAST_BITS = 1
    MAGNIFIED = 2  # a larger difference, which last bits can cause in this trial
    DIFFERENT = 3


OTHER_ARITHMETIC = (
    "The store was begun by a release that rounds some functions differently, so its last bits "
    "may differ from ours. That is not damage."
)
_WORDS = {
    Agreement.EXACT: "with the same bits",
    Agreement.LAST_BITS: "with other last bits",
    Agreement.MAGNIFIED: "with a larger difference that this model can grow from last bits",
}


def in_words(trials: Counter[Agreement]) -> str:
    """Return the end of a sentence about recomputed trials, of which none is DIFFERENT."""
    if trials[Agreement.EXACT] == trials.total():
        return f"the {trials.total():,} that were recomputed agree bit for bit."
    kinds = (f"{trials[kind]:,} {words}" for kind, words in _WORDS.items() if trials[kind])
    return f"{trials.total():,} were recomputed: {', '.join(kinds)}. {OTHER_ARITHMETIC}"


class Comparison:
    """Judges the stored values of some trials of a case, given in ascending order."""

    def __init__(self, store: Snapshot, case: str, trials: Array) -> None:
        self._store, self._case, self._trials = store, case, trials

    def __call__(
        self, name: str, stored: Array, fresh: Array, at: tuple[int | slice, ...] = ()
    ) -> Array:
        """Return each trial's Agreement. The arrays hold `variable[trials, *at]`."""
        verdicts = np.where(_same(stored, fresh), Agreement.EXACT, Agreement.DIFFERENT)
        if verdicts.any() and not has_our_arithmetic(self._store):
            distance = _distance(stored, fresh, self._time_axis(name))
            verdicts[(verdicts > 0) & (distance <= _LAST_BITS)] = Agreement.LAST_BITS
            unexplained = verdicts == Agreement.DIFFERENT
            if unexplained.any() and not self._is_drawn(name):
                whole = np.array([of_trial[at] for of_trial in self._reach(name)])
                reach = whole[tuple(map(slice, fresh.shape))]  # less what the nudged study adds
                verdicts[unexplained & (distance <= reach)] = Agreement.MAGNIFIED
        return verdicts.reshape(len(fresh), -1).max(axis=1)

    @cached_property
    def _plan(self) -> Plan:
        return self._store.plan(self._case)

    def _is_drawn(self, name: str) -> bool:
        """Return whether no step has a part in the variable, so that none magnifies last bits."""
        return self._plan.record_of[name].run_axis is None

    def _time_axis(self, name: str) -> int | None:
        """Return the place of a variable's times, counted from its last axis."""
        along = self._plan.variables[name].dimensions
        return next((i - len(along) for i, x in enumerate(along) if x.endswith("time")), None)

    def _reach(self, name: str) -> Floats:
        """Return how far last bits can move each value of a variable."""
        spreads = self._spreads
        # All the nudged runs may land on one side of a jump by chance, so what leads to it counts:
        # the paths, and the arguments of jumps, which the nudged study adds along the first axis.
        cause: Floats | float = 0.0
        for path in self._plan.variables[name].follows:
            largest = spreads[path].max(axis=tuple(range(self._time_axis(path) or 0, 0)))
            added = tuple(range(1, 1 + spreads[name].ndim - largest.ndim))
            cause = np.maximum(cause, np.expand_dims(largest, added))
        if self._plan.variables[name].follows and (shape := self._plan.shape(name)):
            jumps = spreads[name][:, shape[0] :]
            cause = np.maximum(cause, jumps.max(axis=1, initial=0.0, keepdims=True))
        is_predictable = np.maximum(spreads[name], cause) < _UNPREDICTABLE
        return np.where(is_predictable, _MARGIN * spreads[name], np.inf)

    @cached_property
    def _spreads(self) -> dict[str, Floats]:
        """Return how far apart opposite nudges move each value, or an earlier one of its path."""
        spreads: dict[str, Floats] = {}
        for seed in range(_NUDGED_PAIRS):
            up, down = (self._nudged_values(size, seed) for size in (_NUDGE, -_NUDGE))
            for name in filterfalse(self._is_drawn, up):
                spread = _distance(up[name], down[name], axis := self._time_axis(name))
                if axis:
                    spread = np.maximum.accumulate(spread, axis=axis)
                spreads[name] = np.maximum(spreads.get(name, 0.0), spread)
        return spreads

    def _nudged_values(self, size: float, seed: int) -> dict[str, Array]:
        case = self._store.case(self._case)
        equation, payoffs = nudged(case.model.equation, case.payoffs, size, seed)
        observe = np.union1d(case.settings.observe, equation.end_time)  # payoffs are taken there
        case = replace(
            case,
            model=replace(case.model, equation=equation),
            settings=replace(case.settings, observe=observe),
            payoffs=payoffs,
        )
        first, last = int(self._trials[0]), int(self._trials[-1])
        engine = Engine(Plan(case, self._store.version), self._store.study.seed)
        values, _ = engine.simulate(range(first, last + 1))
        return {name: x[self._trials - first] for name, x in values.items()}


def _same(a: Array, b: Array) -> Array:
    return (a == b) | (np.isnan(a) & np.isnan(b))


def _distance(a: Array, b: Array, time_axis: int | None) -> Floats:
    """Return the distance over the largest size of b so far, or infinity if only one is finite."""
    size = np.where(np.isfinite(b), abs(b.astype(float)), 0.0)
    if time_axis:
        size = np.maximum.accumulate(size, axis=time_axis)
    with np.errstate(all="ignore"):
        distance = abs(a.astype(float) - b) / size
    return np.where(_same(a, b), 0.0, np.where(np.isnan(distance), np.inf, distance))
