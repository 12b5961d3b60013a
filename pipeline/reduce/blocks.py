"""The sums over one block of trials, and the sum of those sums."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from posixpath import basename
from typing import Any

from pipeline.planning.plan import Plan
from pipeline.planning.sharding import Sharding
from pipeline.planning.sizing import power_of_two_below
from pipeline.reduce.errors import add_up_errors
from sddecore.arrays import Array
from sddecore.engine import Block, Record

_BLOCK_BYTES, _BLOCK_TRIALS = 2**24, 2**18


@dataclass
class Reduction:
    """The totals of consecutive trials. `sums` has whatever `+` can merge."""

    sums: dict[str, Any] = field(default_factory=dict)
    faults: dict[str, Array] = field(default_factory=dict)  # by record
    mended: list[str] = field(default_factory=list)

    def add(self, later: Reduction) -> None:
        add_to(self.sums, later.sums)
        add_to(self.faults, later.faults)


def add_to(totals: dict[str, Any], more: Mapping[str, Any]) -> None:
    for name, value in more.items():
        totals[name] = totals[name] + value if name in totals else value


def reduced_records(plan: Plan, group: str) -> list[Record]:
    return [x for x in plan.records if x.group == group and x.is_reduced]


def reduced_variables(plan: Plan, group: str) -> list[str]:
    return [name for name in plan.variables_in(group) if plan.record_of[name].is_reduced]


def blocks_of(plan: Plan, group: str, sharding: Sharding, trials: int) -> Iterator[range]:
    """Return the blocks. They do not follow the shard size, so neither do the summary's bits."""
    times = plan.times_in[group]
    held = min(sharding.times or times, times)
    trial_bytes = math.prod(sharding.box) * sum(
        plan.bytes_of(name) // times * held
        if plan.record_of[name].is_series
        else plan.bytes_of(name)
        for name in reduced_variables(plan, group)
    )
    size = power_of_two_below(min(_BLOCK_BYTES / trial_bytes, _BLOCK_TRIALS))
    return (range(start, min(start + size, trials)) for start in range(0, trials, size))


def add_up(plan: Plan, group: str, span: int, block: Block) -> Reduction:
    """Return the totals of a block, whose variables are named from the case's group."""
    values = {basename(name): x for name, x in block.values.items()}
    totals = Reduction(add_up_errors(values) if plan.case.settings.reference and not group else {})
    for record in reduced_records(plan, group):
        if record.is_series or not span:
            totals.sums |= record.add_up(block._replace(values=values))
            if (faults := record.faults_of_trials(values)) is not None:
                totals.faults[record.name] = faults
    return totals
