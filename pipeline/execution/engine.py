"""A case, planned and compiled: the values that a shard stores, a span of the times at a time."""

from collections import OrderedDict
from collections.abc import Iterator
from functools import lru_cache, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pipeline.planning import timing
from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.store.carries import Carry
from sddecore.arrays import Array, Floats
from sddecore.engine import Outcome, Simulator, lanes_for

_KEPT_BYTES = 2**25  # of the tables and buffers of other groups than the one in use
_ONLY_POINT = np.array(0)


class Piece(NamedTuple):
    """Arrays as (trial, *box, ...). Those with no times come once, in the last piece."""

    span: int
    values: dict[str, Array]


class Engine:
    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self.seed, self.case = plan, seed, plan.case
        self._simulators: OrderedDict[tuple[int, int], tuple[Simulator, int]] = OrderedDict()
        self._skeleton = lru_cache(maxsize=1)(partial(plan.skeleton, seed=seed))

    @property
    def memory_bytes(self) -> int:
        return sum(size for _, size in self._simulators.values())

    def simulator(self, group: int, pairs: int) -> Simulator:
        key, kept = (group, lanes_for(self.plan.equation, pairs)), self._simulators
        if key not in kept:
            while self.memory_bytes > _KEPT_BYTES:
                kept.popitem(last=False)
            program = self.plan.program_of(*key)
            kept[key] = Simulator(program), program.memory_bytes
            if skeleton := self._skeleton(group):
                skeleton.bound(program.lanes)
        kept.move_to_end(key)
        return kept[key][0]

    def simulate(
        self, trials: range, points: Array = _ONLY_POINT
    ) -> tuple[dict[str, Array], Floats]:
        """Each variable as (trial, *points.shape, ...), and the seconds as (task, step)."""
        plan, flat = self.plan, points.ravel()
        groups, values, seconds = plan.group_of[flat], {}, timing.no_seconds(self.case)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            simulator, begun = self.simulator(int(group), len(trials) * len(own)), perf_counter()
            outcome = simulator.run(
                self.seed,
                trials.start,
                len(trials),
                points=plan.equation.points[flat[own]],
                keep_wiener="wiener" in plan.variables,
                steer=self._skeleton(int(group)),
            )
            started = perf_counter()
            for name, variable in plan.variables.items():
                found = variable.values(outcome).reshape(len(trials), len(own), *plan.shape(name))
                if len(own) == len(flat):
                    values[name] = found
                else:
                    shape = len(trials), len(flat), *plan.shape(name)
                    values.setdefault(name, np.empty(shape, variable.dtype))[:, own] = found
            outcome.seconds.output += perf_counter() - started
            seconds += timing.seconds_by_task(self.case, outcome.seconds, perf_counter() - begun)
        shapes = {name: (len(trials), *points.shape, *plan.shape(name)) for name in values}
        return {name: x.reshape(shapes[name]) for name, x in values.items()}, seconds

    def spans_of(self, values: dict[str, Array], sharding: Sharding) -> Iterator[Piece]:
        """What `simulate` gave, cut as the store has it."""
        spans, variables = sharding.spans(len(self.case.settings.observe)), self.plan.variables
        for number, span in enumerate(spans):
            piece = dict(values) if number == len(spans) - 1 else {}
            for name in (name for name in values if variables[name].is_timed):
                axis = 1 + len(sharding.box) + variables[name].dimensions.index("time")
                piece[name] = values[name][(*[slice(None)] * axis, span)]
            yield Piece(number, piece)

    def pieces(self, sharding: Sharding, shard: int, trials: range) -> Iterator[Piece]:
        """These trials at the points of a shard, from the start."""
        if sharding.carries:
            run = LongRun(self, sharding, shard, trials, None)
            while not run.is_over:
                yield from run.advance()
        else:
            yield from self.spans_of(self.simulate(trials, sharding.points_of(shard))[0], sharding)


class LongRun:
    """Trials that advance together, window by window, and hold one span of their observations."""

    def __init__(
        self, engine: Engine, sharding: Sharding, shard: int, trials: range, carry: Carry | None
    ) -> None:
        plan, points = engine.plan, sharding.points_of(shard)
        self._plan, self._shape = plan, (len(trials), *points.shape)
        self._span_length = sharding.times or len(plan.case.settings.observe)
        simulator = engine.simulator(int(plan.group_of[points.flat[0]]), len(trials) * points.size)
        self._passage = simulator.begin(
            engine.seed,
            trials.start,
            len(trials),
            points=plan.equation.points[points.ravel()],
            carry=carry.engine if carry else None,
        )
        self._spans, self._held, self._spent = 0, list[Floats](), 0.0
        self.seconds, self.is_over = timing.no_seconds(plan.case), False
        if carry:
            self._spans, self.seconds = carry.spans, carry.seconds
            # A longer run may not observe the time at which the shorter one ended.
            self._held = [carry.states[:, :, : self._unstored]]

    @property
    def fraction(self) -> float:
        return float(self._passage.fraction)

    @property
    def _unstored(self) -> int:
        return int(self._passage.observed) - self._spans * self._span_length

    def advance(self) -> list[Piece]:
        """Take one window, and give the spans that it completes."""
        if not self._passage.finished:
            started = perf_counter()
            _, states = self._passage.advance()
            self._spent += perf_counter() - started
            if states.size or not self._held:
                self._held.append(states.copy())
        pieces = []
        while self._unstored > self._span_length:  # the last span stays, for a longer run
            span, rest = np.split(self._states(), [self._span_length], axis=2)
            pieces.append(Piece(self._spans, self._timed(span)))
            self._spans, self._held = self._spans + 1, [rest]
        if self._passage.finished:
            started = perf_counter()
            outcome, self.is_over = self._passage.outcome(), True
            self._spent += perf_counter() - started
            pieces.append(Piece(self._spans, self._timed(self._states()) | self._untimed(outcome)))
        return pieces

    def carry(self) -> Carry:
        own = timing.seconds_by_task(self._plan.case, self._passage.seconds, self._spent)
        return Carry(self._passage.carry(), self._spans, self._states(), self.seconds + own)

    def _states(self) -> Floats:
        if len(self._held) > 1:
            self._held = [np.concatenate(self._held, axis=2)]
        return self._held[0]

    def _timed(self, states: Floats) -> dict[str, Array]:
        values = {}
        for name, variable in self._plan.variables.items():
            if variable.runs is not None:
                shape = list(self._plan.shape(name))
                shape[variable.dimensions.index("time")] = states.shape[2]
                values[name] = states[:, variable.runs].reshape(*self._shape, *shape)
        return values

    def _untimed(self, outcome: Outcome) -> dict[str, Array]:
        return {
            name: variable.values(outcome).reshape(*self._shape, *self._plan.shape(name))
            for name, variable in self._plan.variables.items()
            if not variable.is_timed
        }
