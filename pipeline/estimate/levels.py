"""The levels that a case could have, with what each would cost."""

import functools
import math
from dataclasses import replace

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.planning.sizing import Cost, choose_sharding, power_of_two_below
from pipeline.study.checking import Case, CheckedStudy, level_study, naming_case
from pipeline.study.estimates import MOST_LEVELS
from sddecore.errors import InputError

_FEWEST_TRIALS, _MOST_FIRST_TRIALS = 256, 8192
_FIRST_SECONDS = 0.004  # for a level's first trials, where that is more than the fewest
# The first round looks at far finer steps than most estimates use. Coarse steps can agree with
# each other only because they all miss a pulse, a short delay or a fast oscillation.
_FIRST_LEVELS, _FEWEST_FIRST_LEVELS, _MOST_FIRST_LEVELS = 10, 6, 14
_LOOKING_SECONDS, _MOST_FIRST_SECONDS = 10.0, 600.0
_MOST_BYTES = 2**30
_SHORT_SHARD_SECONDS, _SHORT_SHARDS = 0.15, 16


class Ladder:
    def __init__(self, case: Case) -> None:
        self.case, self.scheme = case, case.settings.schemes[0]
        self._points = len(case.model.equation.points)
        self._costs = functools.cache(self._count)

    def study(self, level: int, trials: int = 1) -> CheckedStudy:
        return level_study(self.case, level, trials)

    def plan(self, level: int) -> Plan:
        return Plan(self.study(level).cases[""])

    def step(self, level: int) -> float:
        return self.case.model.equation.end_time / 2**level

    def seconds(self, level: int) -> float:
        """The counted cost of a trial, at all points of a sweep."""
        return self._costs(level)[0].seconds * self._points

    def stored_bytes(self, level: int) -> int:
        return self._costs(level)[0].bytes * self._points

    def sharding(self, level: int, trials: int, asked: object) -> Sharding:
        """Shorter than usual while trials are few, since a last shard that grows is done again."""
        cost = self._costs(level)[0]
        usual = choose_sharding(cost, trials, asked)
        short = _SHORT_SHARD_SECONDS / (cost.seconds * math.prod(usual.box))
        size = power_of_two_below(max(short, trials / _SHORT_SHARDS, cost.lanes))
        return usual if usual.is_asked else replace(usual, size=min(usual.size, size))

    def first_trials(self, level: int) -> int:
        affordable = min(_FIRST_SECONDS / self.seconds(level), _MOST_FIRST_TRIALS)
        return max(power_of_two_below(affordable), _FEWEST_TRIALS)

    @property
    def first_levels(self) -> range:
        top, shortest = _FEWEST_FIRST_LEVELS, min(self.case.model.equation.delays, default=math.inf)
        while top < _FIRST_LEVELS or (top < _MOST_FIRST_LEVELS and self.step(top) > shortest / 2):
            if not self.allows(top + 1, _LOOKING_SECONDS):
                break
            top += 1
        return range(1, top + 1)

    def allows(self, level: int, seconds: float = _MOST_FIRST_SECONDS) -> bool:
        """Whether this level's first trials fit in these seconds, and in a worker's memory."""
        most = min(seconds, _MOST_FIRST_SECONDS) / _FEWEST_TRIALS
        if level > MOST_LEVELS or self.seconds(level - 1) > most:
            return False
        try:
            return self.seconds(level) <= most and self._costs(level)[1] <= _MOST_BYTES
        except InputError:  # its meshes or tables are past the engine's limits
            return False

    def _count(self, level: int) -> tuple[Cost, int]:
        with naming_case(self.case.name):
            plan = self.plan(level)
            return plan.cost, plan.survey.memory_bytes
