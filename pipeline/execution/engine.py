"""A case, planned and compiled: the values that a shard stores, a span of the times at a time."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from itertools import product
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pipeline.planning import timing
from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.store.carries import Carry
from sddecore.arrays import Array, Floats
from sddecore.engine import Record, SharedCode, Simulator, lanes_for

_KEPT_BYTES = 2**25  # of the tables and buffers of other groups than the one in use
_MOST_KEPT = 64
_ONLY_POINT = np.array(0)


class Piece(NamedTuple):
    """Arrays as (trial, *box, ...), each of which fills one chunk of a shard."""

    span: int
    values: dict[str, Array]


class Engine:
    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self.seed, self.case = plan, seed, plan.case
        self._simulators: OrderedDict[tuple[int, ...], tuple[Simulator, int]] = OrderedDict()
        self._code = SharedCode()
        self._skeleton = lru_cache(maxsize=1)(partial(plan.skeleton, seed=seed))

    @property
    def memory_bytes(self) -> int:
        return sum(size for _, size in self._simulators.values())

    def simulator(self, group: int, pairs: int, trial: int = 0) -> Simulator:
        key = group, lanes_for(self.plan.equation, pairs), trial * bool(self.plan.trial_delays)
        kept = self._simulators
        if key not in kept:
            while self.memory_bytes > _KEPT_BYTES or len(kept) > _MOST_KEPT:
                kept.popitem(last=False)
            program = self._code.lend(self.plan.program_of(*key))
            kept[key] = Simulator(program), program.memory_bytes
            if skeleton := self._skeleton(group):
                skeleton.bound(program.lanes)
        kept.move_to_end(key)
        return kept[key][0]

    def simulate(
        self, trials: range, points: Array = _ONLY_POINT
    ) -> tuple[dict[str, Array], Floats]:
        """Return each variable as (trial, *points.shape, ...), and the seconds as (task, step)."""
        plan, flat = self.plan, points.ravel()
        groups, values, seconds = plan.group_of[flat], {}, timing.no_seconds(self.case)
        for group, numbers in product(np.unique(groups), plan.alike(trials)):
            own = np.flatnonzero(groups == group)
            simulator = self.simulator(int(group), len(numbers) * len(own), int(numbers[0]))
            begun = perf_counter()
            outcome = simulator.run_pairs(
                self.seed,
                *plan.equation.pairs(numbers, plan.equation.points[flat[own]]),
                keep_wiener="wiener" in plan.variables,
                steer=self._skeleton(int(group)),
            )
            started = perf_counter()
            for name, variable in plan.variables.items():
                record = plan.record_of[name]
                found = record.cut(variable, outcome[record.name])
                found = found.reshape(len(numbers), len(own), *plan.shape(name))
                if found.shape[:2] == (len(trials), len(flat)):
                    values[name] = found
                else:
                    shape = len(trials), len(flat), *plan.shape(name)
                    whole = values.setdefault(name, np.empty(shape, variable.dtype))
                    whole[np.ix_(numbers - trials.start, own)] = found
            outcome.seconds.output += perf_counter() - started
            seconds += timing.seconds_by_task(self.case, outcome.seconds, perf_counter() - begun)
        shapes = {name: (len(trials), *points.shape, *plan.shape(name)) for name in values}
        return {name: x.reshape(shapes[name]) for name, x in values.items()}, seconds

    def spans_of(self, values: dict[str, Array], sharding: Sharding) -> Iterator[Piece]:
        """Yield what `simulate` gave, cut as the store has it."""
        plan, pieces = self.plan, defaultdict[int, dict[str, Array]](dict)
        for name, array in values.items():
            if (record := plan.record_of[name]).is_series:
                axis = 1 + len(sharding.box) + plan.variables[name].dimensions.index("time")
                for number, span in enumerate(sharding.spans(len(record.times))):
                    pieces[number][name] = array[(*[slice(None)] * axis, span)]
            else:
                pieces[0][name] = array
        return map(Piece._make, pieces.items())

    def pieces(self, sharding: Sharding, shard: int, trials: range) -> Iterator[Piece]:
        """Yield these trials at the points of a shard, from the start."""
        if sharding.carries:
            run = LongRun(self, sharding, shard, trials, None)
            while not run.is_over:
                yield from run.advance()
        else:
            yield from self.spans_of(self.simulate(trials, sharding.points_of(shard))[0], sharding)


class LongRun:
    """Trials that advance together, window by window, and hold one span of each series."""

    def __init__(
        self, engine: Engine, sharding: Sharding, shard: int, trials: range, carry: Carry | None
    ) -> None:
        plan, points = engine.plan, sharding.points_of(shard)
        self._plan, self._shape = plan, (len(trials), *points.shape)
        self._span_length = sharding.times or max(plan.times_in.values())
        assert len(plan.alike(trials)) == 1
        group = int(plan.group_of[points.flat[0]])
        simulator = engine.simulator(group, len(trials) * points.size, trials.start)
        self._passage = simulator.begin(
            engine.seed,
            trials.start,
            len(trials),
            points=plan.equation.points[points.ravel()],
            carry=carry.engine if carry else None,
        )
        self._held = {x: list[Array]() for x in plan.records if x.is_series}
        self._spans = {x.group: 0 for x in self._held}  # those that are stored
        self.seconds, self._spent, self.is_over = timing.no_seconds(plan.case), 0.0, False
        if carry:
            self._spans, self.seconds = carry.spans, carry.seconds
            for record, held in self._held.items():
                # A longer run may not sample the time at which the shorter one ended.
                held.append(carry.series[record.name][:, :, : self._unstored(record)])

    @property
    def fraction(self) -> float:
        return float(self._passage.fraction)

    @property
    def last_spans(self) -> dict[str, int]:
        """Return the last whole span that has been given, for one variable of each series."""
        names = {record: name for name, record in self._plan.record_of.items()}
        return {names[x]: self._spans[x.group] - 1 for x in self._held if self._spans[x.group]}

    def _unstored(self, record: Record) -> int:
        return self._passage.samples(record) - self._spans[record.group] * self._span_length

    def advance(self) -> list[Piece]:
        """Take one window, and return the spans that it completes."""
        if not self._passage.finished:
            started = perf_counter()
            series = self._passage.advance()
            self._spent += perf_counter() - started
            for record, held in self._held.items():
                if series[record.name].size or not held:
                    held.append(series[record.name])
        pieces = [piece for group in self._spans for piece in self._spans_of(group)]
        if self._passage.finished:
            started = perf_counter()
            outcome, self.is_over = self._passage.outcome(), True
            self._spent += perf_counter() - started
            pieces.append(Piece(0, self._variables(outcome)))
        return pieces

    def _spans_of(self, group: str) -> Iterator[Piece]:
        """Yield the spans that are complete. The last one is still held, for a longer run."""
        records = [x for x in self._held if x.group == group]
        while self._unstored(records[0]) > self._span_length:
            span = {}
            for record in records:
                span[record.name], rest = np.split(self._samples(record), [self._span_length], 2)
                self._held[record] = [rest]
            yield Piece(self._spans[group], self._variables(span))
            self._spans[group] += 1
        if self._passage.finished:
            last = {x.name: self._samples(x) for x in records}
            yield Piece(self._spans[group], self._variables(last))

    def carry(self) -> Carry:
        own = timing.seconds_by_task(self._plan.case, self._passage.seconds, self._spent)
        series = {x.name: self._samples(x) for x in self._held}
        return Carry(self._passage.carry(), dict(self._spans), series, self.seconds + own)

    def _samples(self, record: Record) -> Array:
        held = self._held[record]
        if len(held) > 1:
            held[:] = [np.concatenate(held, axis=2)]
        return held[0]

    def _variables(self, recorded: Mapping[str, Array]) -> dict[str, Array]:
        """Return the variables of these records, whose series may have any number of times."""
        values = {}
        for name, variable in self._plan.variables.items():
            if (record := self._plan.record_of[name]).name in recorded:
                shape = list(self._plan.shape(name))
                if record.is_series:
                    shape[variable.dimensions.index("time")] = recorded[record.name].shape[2]
                found = record.cut(variable, recorded[record.name])
                values[name] = found.reshape(*self._shape, *shape)
        return values
