"""The levels that a case could have, with what each would cost."""

import functools
import math
from dataclasses import replace

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.planning.sizing import Cost, choose_sharding, power_of_two_below
from pipeline.study.checking import Case, CheckedStudy, check_study, level_study, naming_case
from pipeline.study.estimates import MOST_LEVELS
from sddecore.engine import Refinement, may_hide_a_switch, refinement_of, with_straight_lookup
from sddecore.errors import InputError
from sddecore.frontend import with_more_nodes

_FEWEST_TRIALS, _MOST_FIRST_TRIALS = 256, 8192
_FIRST_SECONDS = 0.004  # for a level's first trials, where that is more than the fewest
# The first round looks at far finer steps than most estimates use. Coarse steps can agree with
# each other only because they all miss a pulse, a short delay or a fast oscillation.
_FIRST_LEVELS, _FEWEST_FIRST_LEVELS, _MOST_FIRST_LEVELS = 10, 6, 14
_LOOKING_SECONDS, _MOST_FIRST_SECONDS = 10.0, 600.0
_MOST_BYTES = 2**30
_SHORT_SHARD_SECONDS, _SHORT_SHARDS = 0.15, 16


class Hierarchy:
    """The levels of one case.

    They refine their meshes where the model changes quickly, and give each integral the nodes that
    its kernel needs. Without `refines` they do neither, as in a store of an earlier release.
    """

    def __init__(self, case: Case, refines: bool = True) -> None:
        self.case, self.refines = case, refines
        self._needed = refinement_of(case.model.equation, [*case.payoffs.values()])
        self._refinement = self._needed if refines else Refinement()
        self._simulated = _with_nodes(case, 1) if refines else case
        self.scheme = self._simulated.settings.schemes[0]
        self._points = len(case.model.equation.points)
        self._costs = functools.cache(self._count)

    def study(self, level: int, trials: int = 1) -> CheckedStudy:
        return level_study(self._simulated, level, trials, self._refinement)

    def plan(self, level: int) -> Plan:
        return Plan(self.study(level).cases[""])

    @property
    def forcing_level(self) -> int:
        """Return the first level whose difference from the last shows all that time alone does."""
        level, times = self._needed
        if times and not self.refines:  # then the step itself must be as short as each feature
            return max(level, self._needed.even_level(self.step(0)))
        return level + (len(self._needed.times_at(level + 1, self.step(0))) > len(times))

    def compared(self, level: int) -> tuple[Plan, Plan]:
        """Return the plans of a level and of its control, which differs in what all levels share.

        No level reveals the error of a quadrature rule, nor that of a mesh which is not refined.
        Straight look-ups keep both plans on one Wiener path, whatever their delays.
        """
        scheme = with_straight_lookup(self.scheme)

        def plan(case: Case, refinement: Refinement) -> Plan:
            case = replace(case, settings=replace(case.settings, schemes=(scheme,)))
            return Plan(level_study(case, level, 1, refinement).cases[""])

        return plan(self._simulated, self._refinement), plan(self._control, self._needed)

    @property
    def has_control(self) -> bool:
        return self._control is not self.case or self._refinement.times != self._needed.times

    @functools.cached_property
    def _control(self) -> Case:
        try:
            return _with_nodes(self.case, 2)
        except InputError:  # the model cannot hold that many terms
            return _with_nodes(self.case, 1 / 2)

    @functools.cached_property
    def may_hide_a_switch(self) -> bool:
        equation, payoffs = self.case.model.equation, [*self.case.payoffs.values()]
        return self._refinement.times != self._needed.times or may_hide_a_switch(equation, payoffs)

    def step(self, level: int) -> float:
        return self.case.model.equation.end_time / 2**level

    def seconds(self, level: int) -> float:
        """Return the counted cost of a trial, at all points of a sweep."""
        return self._costs(level)[0].seconds * self._points

    def stored_bytes(self, level: int) -> int:
        return self._costs(level)[0].bytes * self._points

    def sharding(self, level: int, trials: int, asked: object) -> Sharding:
        """Return short shards while trials are few, since a last shard that grows is done again."""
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
        wanted = max(_FIRST_LEVELS, self.forcing_level)
        while top < wanted or (top < _MOST_FIRST_LEVELS and self.step(top) > shortest / 2):
            if not self.allows(top + 1, _LOOKING_SECONDS):
                break
            top += 1
        return range(1, top + 1)

    def allows(self, level: int, seconds: float = _MOST_FIRST_SECONDS) -> bool:
        """Return whether this level's first trials fit in these seconds and a worker's memory."""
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


def _with_nodes(case: Case, factor: float) -> Case:
    """Return the case with `factor` times the nodes that the kernels of its integrals need."""
    changes = with_more_nodes(case.model, case.table["payoffs"], factor)
    try:
        return check_study(case.table | changes).cases[""] if changes else case
    except InputError as error:
        raise InputError(
            "model: an estimate needs more nodes to resolve the kernels of the integrals, and "
            f"with those, {error} Narrower limits need fewer nodes."
        ) from None
