"""How a case is cut into shards: runs of trials, by boxes of a sweep's points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Array


@dataclass(frozen=True)
class Sharding:
    """Shards count through the boxes first, so that more trials only add numbers.

    A study without a sweep has one point, and one box with no dimensions.
    """

    size: int  # the trials of a shard
    sweep: tuple[int, ...] = ()  # the values of each swept parameter
    box: tuple[int, ...] = ()  # and how many of them a shard has
    times: int | None = None  # the most observation times in a chunk
    carries: bool = False  # a shard saves its carry
    is_asked: bool = False  # the user chose the size, so it stays
    v2_keyed: tuple[str, ...] = ()  # the arrays whose chunks are named 0.0 and not c.0.0
    continues: tuple[str, ...] = ()  # fingerprints of the shorter runs whose carries still serve

    @cached_property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-count // side) for count, side in zip(self.sweep, self.box, strict=True))

    @property
    def boxes(self) -> int:
        return math.prod(self.grid)

    @property
    def points(self) -> int:
        return math.prod(self.sweep)

    def shards(self, trials: int) -> int:
        return -(-trials // self.size) * self.boxes

    def shards_of(self, trials: range, box: int = 0) -> range:
        return range(
            trials.start // self.size * self.boxes + box, self.shards(trials.stop), self.boxes
        )

    def trials_of(self, shard: int, trials: int) -> range:
        first = shard // self.boxes * self.size
        return range(first, min(first + self.size, trials))

    def index_of(self, shard: int) -> tuple[int, ...]:
        """Return the place of its chunks along the trials and the swept dimensions."""
        row, box = divmod(shard, self.boxes)
        return row, *map(int, np.unravel_index(box, self.grid))

    def shard_at(self, index: tuple[int, ...]) -> int:
        shard = index[0]
        for position, count in zip(index[1:], self.grid, strict=False):
            shard = shard * count + position
        return shard

    def region_of(self, shard: int) -> tuple[slice, ...]:
        """Return its box, in the swept dimensions."""
        places = zip(self.index_of(shard)[1:], self.box, self.sweep, strict=True)
        return tuple(slice(i * side, min((i + 1) * side, count)) for i, side, count in places)

    def shape_of(self, shard: int) -> tuple[int, ...]:
        return tuple(x.stop - x.start for x in self.region_of(shard))

    def points_of(self, shard: int) -> Array:
        """Return the numbers of its points in the whole sweep, in the shape of its box."""
        points = np.array(0)
        for part, count in zip(self.region_of(shard), self.sweep, strict=True):
            points = points[..., None] * count + np.arange(part.start, part.stop)
        return points

    def spans(self, times: int) -> list[slice]:
        """Return the observation times of each chunk."""
        most = self.times or times
        return [slice(first, min(first + most, times)) for first in range(0, times, most)]
