"""`np.interp` over time, which becomes an input of the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count, pairwise
from typing import Any

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, Number, number, operation, walk
from sddecore.expressions.parser import MAX_LENGTH, Call, Name
from sddecore.expressions.printer import number_text
from sddecore.models.naming import Names
from sddecore.models.tracing.values import Traced, TracedArray, Untraceable, objects, tree_of
from sddecore.reading.stored_arrays import digest, frozen

_MOST_WRITTEN_OUT = 10_000
# A series stays a sum of ramps wherever that text fits, since stores know their models by it.
MOST_RAMPS = _MOST_WRITTEN_OUT
_TIME = Name("t")


class Interpolations:
    """Collects the series that a model's functions interpolate, as its `inputs` table."""

    def __init__(self, names: Names, most_ramps: int) -> None:
        self._names, self._most_ramps = names, most_ramps
        self._by_digests: dict[tuple[str, str], str] = {}
        self.inputs: dict[str, dict[str, Floats]] = {}
        self.has_ramps = False  # whether one was left as ramps only because it is short

    @contextmanager
    def collecting(self) -> Iterator[None]:
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def read(self, x: Any, xp: Any, fp: Any) -> Any:
        trees = [tree_of(entry) for entry in objects(x).flat]
        if not all(map(self._is_a_time, trees)) or any(map(_is_traced, (xp, fp))):
            return None
        if len(xp) <= self._most_ramps and _least_text(xp, fp) <= MAX_LENGTH:
            self.has_ramps = True
            return None
        times, values = frozen(xp), frozen(fp)
        taken = [*self._by_digests.values()]
        free = (f"interp{i}" for i in count(1))
        name = next(x for x in free if x not in self._names.scope and x not in taken)
        name = self._by_digests.setdefault((digest(times), digest(values)), name)
        self.inputs[name] = {"time": times, "values": values}
        entries = [Traced(Call(name, (self._within(tree, times),))) for tree in trees]
        return objects(entries).reshape(objects(x).shape)[()]

    def _is_a_time(self, tree: Expr) -> bool:
        """Return whether it depends on nothing but t and constants."""
        constants = self._names.parameters
        return not any(
            isinstance(x, Call)
            or (
                isinstance(x, Name)
                and x is not _TIME
                and not isinstance(constants.get(x.name), Number)
            )
            for x in walk([tree])
        )

    def _within(self, time: Expr, times: Floats) -> Expr:
        """Return the time clipped to the ends, beyond which np.interp keeps its value."""
        if time is _TIME and times[0] <= 0 and times[-1] >= self._names.end_time:
            return time
        return operation("min", operation("max", time, number(times[0])), number(times[-1]))


_active: ContextVar[Interpolations | None] = ContextVar("interpolations", default=None)


def as_input(x: Any, xp: Any, fp: Any) -> Any:
    """Return the result of `np.interp`, or None if it has to be written out."""
    result = active.read(x, xp, fp) if (active := _active.get()) else None
    if result is None and not _is_traced(fp) and np.count_nonzero(np.diff(fp)) > _MOST_WRITTEN_OUT:
        raise Untraceable(
            f"np.interp with {len(fp):,} points can go only over time, in a drift, a noise or an "
            'event. Use fewer points or, for a history, history={"time": ..., "values": ...}.'
        )
    return result


def _least_text(xp: Any, fp: Any) -> int:
    """Count the characters of the ramps without slopes, to spare tracing what cannot fit."""
    ramps = zip(pairwise(map(number_text, xp)), pairwise(fp), strict=False)
    return sum(
        len(f"+(min(max(t, {a}), {b}) - {a})") for (a, b), (low, high) in ramps if low != high
    )


def _is_traced(points: Any) -> bool:
    if isinstance(points, np.ndarray) and points.dtype != object:
        return False
    return any(isinstance(x, Traced | TracedArray) for x in points)
