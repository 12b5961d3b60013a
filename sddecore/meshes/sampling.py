"""The times of an output's samples, of which there may be too many to list."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sddecore.arrays import Floats
from sddecore.meshes import mesh

_CHUNK = 2**16


@dataclass(frozen=True)
class EvenTimes:
    """Evenly spaced times, which are read like a sorted array but take no memory."""

    start: float
    every: float
    count: int
    last: float  # it may differ from the formula by rounding
    nbytes = 0

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> Floats:
        first, stop, _ = part.indices(self.count)
        times = mesh.times_step(np.arange(first, stop, dtype=float), self.every) + self.start
        if first < stop == self.count:
            times[-1] = self.last
        return times

    def searchsorted(self, time: float, side: Literal["left", "right"]) -> int:
        near = int(min(max((time - self.start) / self.every - 2, 0), self.count))
        return near + int(self[near : near + 5].searchsorted(time, side))


Times = Floats | EvenTimes


def in_chunks(times: Times, count: int) -> Iterator[Floats]:
    """Return the first `count` times, a few at a time."""
    return (times[first : min(first + _CHUNK, count)] for first in range(0, count, _CHUNK))


def off_grid(times: Times, step: float, end_time: float) -> Floats:
    """Return the times that are not multiples of the step, to rounding."""

    def distance(values: Floats) -> Floats:
        return np.abs(values - mesh.times_step(np.rint(values / step), step))

    tolerance, found, count = mesh.resolution(end_time), [np.empty(0)], 0
    if isinstance(times, EvenTimes):
        of_start, of_gap, of_last = distance(np.array([times.start, times.every, times.last]))
        if max(of_start + of_gap * len(times), of_last) <= tolerance / 2:
            return found[0]
    for chunk in in_chunks(times, len(times)):
        found.append(chunk[distance(chunk) > tolerance / 2])
        if (count := count + len(found[-1])) > mesh.MAX_POINTS:
            raise mesh.MeshTooLarge(
                f"outputs: more than {mesh.MAX_POINTS:,} samples fall between the steps of "
                f"{step:g}. Make `from` and `every` whole multiples of each step."
            )
    return np.concatenate(found)
