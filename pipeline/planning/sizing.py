"""Chooses a sharding from what a trial costs, and refuses what is too large to store."""

import math
from dataclasses import dataclass

from pipeline.planning.sharding import Sharding
from pipeline.wording import size_text
from sddecore.errors import InputError
from sddecore.frontend import as_whole_number

MAX_SHARD_BYTES, MAX_TRIAL_BYTES, MAX_STORE_BYTES = 2**30, 2**40, 2**50
MAX_STORED_TRIALS = 10**11  # the driver alone writes their numbers, before any trial runs
TRIAL_CHUNK_BYTES = 2**21  # of one trial in one chunk, for all the points of a box
_USUAL_SHARD_BYTES, _USUAL_SHARD_TRIALS = 2**24, 2**18
_BOX_SECONDS, _BOX_POINTS, _BOX_GROUPS = 0.25, 2**14, 16
_SECONDS_WORTH_A_CARRY, _SECONDS_FOR_EACH_CARRIED_BYTE, _SECONDS_WORTH_ANY_CARRY = 0.01, 2e-7, 2.0
_USUAL_CARRIED_BYTES = 2**27
_COPIES_OF_A_CARRY, _WINDOW_BYTES = 4, 2**19
_STORE_LESS = "Observe fewer times, or list fewer states in simulation.record."


@dataclass(frozen=True)
class Cost:
    """Of one trial at one point of a sweep."""

    seconds: float
    series: tuple[tuple[int, int], ...]  # how many times each has, and its bytes at one of them
    other_bytes: int
    lanes: int  # so many cost no more than one
    carry_bytes: int | None  # if it runs in windows
    sweep: tuple[int, ...]
    grouping: tuple[int, ...]  # the swept dimensions along which each value needs its own tables
    trials_differ: bool = False  # each trial needs its own tables too

    @property
    def bytes(self) -> int:
        return self.bytes_within(None)

    def bytes_within(self, times: int | None) -> int:
        """Return the bytes with no more than this many times of each series."""
        return sum(min(n, times or n) * size for n, size in self.series) + self.other_bytes

    @property
    def is_long(self) -> bool:
        """Whether its output needs spans of time, or a carry saves more than it takes to store."""
        if self.carry_bytes is None:
            return False
        worth = max(_SECONDS_WORTH_A_CARRY, self.carry_bytes * _SECONDS_FOR_EACH_CARRIED_BYTE)
        return (
            self.seconds >= min(worth, _SECONDS_WORTH_ANY_CARRY) or self.bytes > TRIAL_CHUNK_BYTES
        )

    @property
    def running_bytes(self) -> int:
        """Return its memory in a long shard, beside the output."""
        return _COPIES_OF_A_CARRY * (self.carry_bytes or 0) + _WINDOW_BYTES

    def held_bytes(self, sharding: Sharding) -> int:
        """Return the output that a worker holds for one trial of a shard."""
        times = sharding.times if sharding.carries else None
        return math.prod(sharding.box) * self.bytes_within(times)


def choose_sharding(cost: Cost, trials: int, asked: object) -> Sharding:
    """All but the size follows from the study alone, so that more trials change nothing else."""
    _check_output(cost, trials)
    carries = cost.is_long
    box = _box(cost, carries)
    at_a_time = math.prod(box) * sum(size for _, size in cost.series)
    times = max(1, TRIAL_CHUNK_BYTES // at_a_time)
    single = Sharding(1, cost.sweep, box, times, carries)
    if carries and cost.trials_differ:  # a carry is that of one set of tables
        size = 1
    elif asked is None:
        size = _usual_size(cost, single, trials)
    else:
        size = as_whole_number(asked, "shard_size", 1, 2**26)
    if (held := size * cost.held_bytes(single)) > MAX_SHARD_BYTES:
        raise InputError(
            f"shard_size = {size:,}: a shard would hold {held / 2**30:.1f} GiB, and the limit is "
            "1. Use a smaller shard size, or store less of each trial."
        )
    return Sharding(size, cost.sweep, box, times, carries, is_asked=asked is not None)


def _check_output(cost: Cost, trials: int) -> None:
    points = math.prod(cost.sweep)
    if (one := points * cost.bytes) > MAX_TRIAL_BYTES:
        where = f" at the sweep's {points:,} points" if cost.sweep else ""
        raise InputError(
            f"simulation.observe: one trial{where} would store {size_text(one)}, and the limit is "
            f"{size_text(MAX_TRIAL_BYTES)}. {_STORE_LESS}"
        )
    if trials > MAX_STORED_TRIALS:
        raise InputError(
            f"trials = {trials:,}: they would store {size_text(trials * one)}, and a store holds "
            f"at most {MAX_STORED_TRIALS:,} trials. Use fewer or, for a payoff's value, give a "
            "tolerance in their place."
        )
    if trials * one > MAX_STORE_BYTES:
        raise InputError(
            f"trials = {trials:,}: they would store {size_text(trials * one)}, and the limit is "
            f"{size_text(MAX_STORE_BYTES)}. Use fewer. {_STORE_LESS}"
        )


def _box(cost: Cost, carries: bool) -> tuple[int, ...]:
    """Enough points to fill the lanes, and few enough that one trial is shared among workers."""
    fits = min(_BOX_SECONDS / cost.seconds, TRIAL_CHUNK_BYTES / cost.bytes, _BOX_POINTS)
    if carries:
        fits = min(fits, _USUAL_CARRIED_BYTES / cost.running_bytes)
    box, room = [1] * len(cost.sweep), int(fits)
    if cost.lanes * (cost.running_bytes if carries else cost.bytes) <= MAX_SHARD_BYTES:
        room = max(room, cost.lanes)
    for axis in reversed([x for x in range(len(box)) if x not in cost.grouping]):
        side = room - room % cost.lanes if room > cost.lanes else max(room, 1)
        box[axis] = cost.sweep[axis] if cost.sweep[axis] <= room else side
        room //= box[axis]
    # A carry is that of one group, and points of different groups share no lanes.
    room = 1 if carries else min(int(fits) // math.prod(box), _BOX_GROUPS)
    for axis in reversed(cost.grouping):
        box[axis] = max(1, min(cost.sweep[axis], room))
        room //= box[axis]
    return tuple(box)


def _usual_size(cost: Cost, single: Sharding, trials: int) -> int:
    """A shard takes about a second, and up to a minute in a very large study.

    That keeps the work that a failure loses small, and the scheduler's load and the number of
    files moderate. It is a power of two, so shards do not straddle the reductions' blocks.
    """
    points, held = math.prod(single.box), cost.held_bytes(single)
    seconds = min(max(math.sqrt(trials * single.points * cost.seconds) / 20, 1), 60)
    fits = min(seconds / (points * cost.seconds), _USUAL_SHARD_BYTES / held)
    if single.carries:
        fits = min(fits, _USUAL_CARRIED_BYTES / (points * cost.running_bytes))
        held += points * cost.running_bytes
    sharing = points // math.prod(single.box[axis] for axis in cost.grouping)
    least = cost.lanes // math.gcd(cost.lanes, sharing) if sharing < 4 * cost.lanes else 1
    least = least if least * held <= MAX_SHARD_BYTES and not cost.trials_differ else 1
    return power_of_two_below(min(max(fits, least), _USUAL_SHARD_TRIALS))


def power_of_two_below(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(limit)))
