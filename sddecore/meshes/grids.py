"""Meshes that can be read a stretch at a time. A fixed grid never holds all its points."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from sddecore.arrays import Floats
from sddecore.meshes import mesh

_CHUNK, _IN_CACHE = 2**18, 2**14
_SAMPLES, _SAMPLE = 8, 2**11  # stretches of a long mesh, and the points in each


class Mesh(ABC):
    end_time: float
    longest_step: float

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def span(self, start: float, stop: float) -> tuple[int, Floats]:
        """Return the points from `start` to `stop`, to rounding, and the index of the first."""

    @abstractmethod
    def most_within(self, duration: float) -> int:
        """Return a bound on the points in any stretch of time of this length."""

    @abstractmethod
    def squared_steps(self, times: Floats) -> Floats:
        """Return the sum of (step / end_time)^2 up to each of these points."""

    def is_even(self, start: float, stop: float) -> bool:
        """Return whether the steps between these times are known to be all of one length."""
        return False

    @property
    def times(self) -> Floats:
        if len(self) > mesh.MAX_POINTS:
            raise mesh.MeshTooLarge(
                f"the whole path has {len(self):,} points, and at most {mesh.MAX_POINTS:,} can be "
                "held at once. Observe fewer times, or use a longer step."
            )
        return self.span(0.0, self.end_time)[1]

    def same_as(self, other: Mesh) -> bool:
        return len(self) == len(other) and all(
            np.array_equal(self.span(start, stop)[1], other.span(start, stop)[1])
            for start, stop in self.stretches()
        )

    def stretches(self) -> list[tuple[float, float]]:
        """Return spans of a moderate size that cover the mesh."""
        ends = np.linspace(0, self.end_time, len(self) // _CHUNK + 2).tolist()
        return list(zip(ends, ends[1:], strict=False))  # noqa: RUF007 (a list is wanted)

    def samples(self) -> list[tuple[float, float]]:
        """Return a few short spans from the start to the end, which cover only a short mesh."""
        if len(self) <= _SAMPLES * _SAMPLE:
            return self.stretches()
        length = self.end_time * _SAMPLE / len(self)
        return [(x, x + length) for x in np.linspace(0, self.end_time - length, _SAMPLES).tolist()]


class ListedMesh(Mesh):
    def __init__(self, times: Floats) -> None:
        self._times, self.end_time = times, float(times[-1])
        self.longest_step = float(np.diff(times).max())

    def __len__(self) -> int:
        return len(self._times)

    def span(self, start: float, stop: float) -> tuple[int, Floats]:
        found = within(self._times, start, stop, mesh.resolution(self.end_time))
        return found.start, self._times[found]

    def most_within(self, duration: float) -> int:
        return most_within(self._times, duration)

    def squared_steps(self, times: Floats) -> Floats:
        running = np.cumsum((np.diff(self._times, prepend=0.0) / self.end_time) ** 2)
        return running[mesh.locate(self._times, times)]


class Grid(Mesh):
    """Every `stride`th multiple of a step, with 0, end_time and some special times."""

    def __init__(self, end_time: float, step: float, stride: int, special: Floats) -> None:
        self.end_time, self.longest_step = end_time, step * stride
        self._step, self._stride, self._tolerance = step, stride, mesh.resolution(end_time)
        self._last = mesh.last_multiple(self.longest_step, end_time)
        self._latest: tuple[tuple[float, float], tuple[int, Floats]] | None = None
        extras, moved = [], []
        for times in np.split(special, range(_IN_CACHE, len(special), _IN_CACHE)):
            nearest = self.multiples(np.minimum(np.rint(times / self.longest_step), self._last))
            is_extra = np.abs(nearest - times) > self._tolerance
            extras.append(times[is_extra])
            moved.append(times[~is_extra & (nearest != times)])
        # A special time that differs from a multiple only by rounding takes its place.
        self.extras, self._moved = np.concatenate(extras), np.concatenate(moved)

    def multiples(self, counts: Floats) -> Floats:
        times = mesh.times_step(counts * self._stride if self._stride > 1 else counts, self._step)
        return np.minimum(times, self.end_time, out=times)

    def is_even(self, start: float, stop: float) -> bool:
        return not len(self.extras[within(self.extras, start, stop, self._tolerance)])

    def __len__(self) -> int:
        return self._last + 1 + len(self.extras)

    def span(self, start: float, stop: float) -> tuple[int, Floats]:
        latest = self._latest  # a window asks for the same span several times
        if latest is None or latest[0] != (start, stop):
            self._latest = latest = (start, stop), self._span(start, stop)
        return latest[1]

    def _span(self, start: float, stop: float) -> tuple[int, Floats]:
        width, tolerance = self.longest_step, self._tolerance
        first = min(max(math.ceil((start - tolerance) / width), 0), self._last + 1)
        last = min(math.floor((stop + tolerance) / width), self._last)
        times = self.multiples(np.arange(first, last + 1.0))
        if len(times) and len(
            moved := self._moved[within(self._moved, times[0], times[-1], tolerance)]
        ):
            times[np.rint(moved / width).astype(np.int64) - first] = moved
        found = within(self.extras, start, stop, tolerance)
        if len(extras := self.extras[found]):
            times = np.insert(times, np.searchsorted(times, extras), extras)
        return first + found.start, times

    def most_within(self, duration: float) -> int:
        steps = math.ceil(min(duration, self.end_time) / self.longest_step)
        return min(steps + 2 + most_within(self.extras, duration), len(self))

    def squared_steps(self, times: Floats) -> Floats:
        # Between these points there are only whole steps, or a single shorter one.
        below = np.floor(self.extras / self.longest_step)
        near = self.multiples(np.concatenate([below, below + 1]))
        points = np.unique(np.concatenate([times, self.extras, near]))
        gaps = np.diff(points, prepend=0.0) / self.end_time
        running = np.cumsum(gaps * np.minimum(gaps, self.longest_step / self.end_time))
        return running[np.searchsorted(points, times)]

    @cached_property
    def ends_on_a_multiple(self) -> bool:
        return not (len(self.extras) and self.extras[-1] == self.end_time)


def within(times: Floats, start: float, stop: float, tolerance: float) -> slice:
    first = int(times.searchsorted(start - tolerance))
    return slice(first, int(times.searchsorted(stop + tolerance, "right")))


def most_within(times: Floats, duration: float) -> int:
    duration *= 1 + 2.0**-40
    if len(times) > _IN_CACHE:  # most long lists are evenly spaced, and one pass shows that
        most = int(times.searchsorted(times[0] + duration, "right"))
        if not (times[most:] <= times[:-most] + duration).any():
            return most
    most = 0
    for first in range(0, len(times), _CHUNK):
        starts = times[first : first + _CHUNK]
        stops = np.searchsorted(times, starts + duration, "right")
        most = max(most, int((stops - np.arange(first, first + len(starts))).max()))
    return most
