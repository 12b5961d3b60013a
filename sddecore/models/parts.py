"""What an Equation may have beside its coefficients: inputs, events and a network."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sddecore.arrays import Array, Floats, Indices
from sddecore.errors import InputError
from sddecore.expressions.delays import NEGLIGIBLE
from sddecore.expressions.graph import Expr, Number, leaves, number
from sddecore.expressions.leaves import EdgeLength, Parameter
from sddecore.expressions.printer import Vocabulary, to_text
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.models.distributions import Distribution
from sddecore.wording import shortened

MAX_TIMES = 1_000_000


@dataclass(frozen=True, eq=False)
class Series:
    """A series is a measured input. Its values are joined by straight lines, unless held."""

    name: str
    times: Floats  # at least two
    values: Floats  # (time, 1 or nodes), C-contiguous
    is_held: bool = False  # each value holds until the next time, and the last for ever

    @property
    def starts(self) -> Floats:
        """Return the times from which each row counts. A held row begins a few roundings early."""
        return self.times - abs(self.times) * 2.0**-50 if self.is_held else self.times

    def rows_at(self, times: Floats) -> Array:
        """Return the last row that has begun at each time, or else the first."""
        return np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)

    def at(self, times: Floats, column: int) -> Floats:
        """Return a column's values at these times, to rounding."""
        values = self.values[:, column]
        return values[self.rows_at(times)] if self.is_held else np.interp(times, self.times, values)


@dataclass(frozen=True)
class Schedule:
    """The key `at`. It goes beyond end_time, so that a longer run has the same schedule."""

    entries: tuple[Expr, ...]  # of swept parameters
    keys: tuple[str, ...] | None  # which of every, from and to they are, unless it is a list

    def text(self, names: Vocabulary) -> str:
        written = [to_text(x, names) for x in self.entries]
        if self.keys is None:
            return "t = " + shortened(", ".join(written), 200)
        given = dict(zip(self.keys, written, strict=True))
        return "times " + ", ".join(
            f"{x} {given[x]}" for x in ("from", "to", "every") if x in given
        )

    def times(self, values: Sequence[float], end_time: float) -> Floats:
        """Return the times that fall in the run, for these values of the entries."""
        slack = NEGLIGIBLE * end_time
        if self.keys is None:
            times = np.array(sorted(x for x in values if x <= end_time + slack))
        else:
            given = dict(zip(self.keys, values, strict=True))
            if given["every"] <= 0:
                raise InputError("`every` is not positive. Use a value above 0.")
            start, stop = given["from"], min(given.get("to", end_time), end_time)
            gaps = max((stop + slack - start) / given["every"], -1)
            if gaps >= MAX_TIMES:
                raise InputError(f"that is more than {MAX_TIMES:,} times. Use fewer.")
            times = start + np.arange(math.floor(gaps) + 1) * given["every"]
        if len(times) and times[0] < -slack:
            raise InputError(f"a time is negative. Use times from 0 to end_time = {end_time:g}.")
        for time in times[1:][np.diff(times) <= 2 * slack][:1]:
            raise InputError(f"the time {time:.15g} comes twice. Give each time once.")
        return np.where(times <= slack, 0.0, np.where(times >= end_time - slack, end_time, times))


class Sequel(NamedTuple):
    """The keys `after`, `delay` and `max_pending`."""

    leader: int  # the event that it follows
    delay: Expr  # the same throughout a trial, so firings arrive in the order in which they left
    max_pending: int
    value: float | None = None  # of a swept delay, at the point whose mesh has the firings


@dataclass(frozen=True, eq=False)
class Event:
    """An event has exactly one of `times`, `condition`, `rate` and `sequel`."""

    name: str
    times: Floats | None  # sorted, from 0 to end_time; if they are swept, those of one point
    condition: Expr | None  # of comparisons: `and` is min, `or` is max, and a chain is a product
    rate: Expr | None
    changes: dict[int, Expr]  # by component
    random: dict[str, Distribution]  # its sizes, in order of name
    stops: bool
    schedule: Schedule | None = None
    rearm: Expr | None = None
    repeats: bool = False
    sequel: Sequel | None = None

    @property
    def conditions(self) -> list[Expr]:
        return [x for x in (self.condition, self.rearm) if x]

    @property
    def expressions(self) -> list[Expr]:
        """All that may read the state."""
        return [x for x in (*self.conditions, self.rate, *self.changes.values()) if x]

    @property
    def timing(self) -> list[Expr]:
        """Return what its given times or its delay are computed from."""
        delay = []
        if sequel := self.sequel:
            delay = [sequel.delay if sequel.value is None else number(sequel.value)]
        return [*self.schedule.entries] if self.schedule else delay

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Self:
        return replace(
            self,
            condition=self.condition and rewrite(self.condition),
            rearm=self.rearm and rewrite(self.rearm),
            rate=self.rate and rewrite(self.rate),
            changes={component: rewrite(x) for component, x in self.changes.items()},
        )

    def retimed(self, with_values: Callable[[Expr], Expr], end_time: float) -> Self:
        """Return the event with one point's values in its given times or its delay."""
        fixed = tuple(map(with_values, self.timing))
        if self.sequel:
            return replace(self, sequel=self.sequel._replace(value=fixed[0].constant))
        assert self.schedule
        times = self.schedule.times([x.value for x in fixed if isinstance(x, Number)], end_time)
        return replace(self, times=times, schedule=replace(self.schedule, entries=fixed))


@dataclass(frozen=True, eq=False)
class Coupling:
    """The edges into node i are `first[i]:first[i + 1]`, sorted by source."""

    name: str
    first: Indices
    source: Indices
    weight: Floats
    length: Floats
    delay: Expr  # of the edge's length and swept parameters
    term: Expr

    def delays(self) -> Floats:
        """Return each edge's delay. A swept parameter counts as 1 until its value is put in."""
        values: dict[Expr, Floats | float] = dict.fromkeys(leaves([self.delay], Parameter), 1.0)
        delays = evaluate_exactly([self.delay], values | {EdgeLength(): self.length})[0]
        return np.array(np.broadcast_to(delays, self.source.shape))


@dataclass(frozen=True, eq=False)
class Network:
    nodes: int
    labels: tuple[str, ...] | None
    values: Floats  # (node, column)
    shared: tuple[bool, ...]  # for each noise, whether all nodes have the same
    couplings: tuple[Coupling, ...]
    value_names: tuple[str, ...] = ()  # of the columns of `values`
