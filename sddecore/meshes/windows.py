"""Cuts a run into windows of time, and gives the times at which each needs the Wiener path.

Windows meet at points that every mesh has. No result depends on where they meet.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.delays import Lag, is_shared
from sddecore.expressions.graph import Expr
from sddecore.meshes import mesh
from sddecore.meshes.grids import Grid, Mesh
from sddecore.meshes.reaching import Reach, looked_at
from sddecore.models.equation import Equation

MAX_DRAWS = 2**33  # the counter of the random stream numbers pairs of draws with 32 bits
BLOCKS = 16, 8, 4  # steps whose edges are summed together, so a window holds whole blocks
BLOCK = BLOCKS[0]
_VALUES = 2**15  # of W in a window, for each trial: they stay in the cache
_FIRST_STEPS_IF_STOPPING = 32
_FEW_WINDOWS = 5
_WINDOWS_COUNTED, _WINDOWS_SAMPLED = 16, 4


@dataclass(frozen=True, eq=False)
class Window:
    first: int  # the refined steps before it
    last: int  # the refined steps before its end
    following: int | None  # the same, if a window follows
    start: float
    stop: float
    path: Floats  # the times of W, from as far back as a look-up reads it
    behind: int  # the rows of `path` before `start`
    tolerance: float

    def rows(self, times: Floats, lag: Lag = 0.0) -> Indices:
        """Return the rows of W for these times, or one lag before. Before time 0 it is W(0)."""
        if not lag and len(times) == len(self.path) - self.behind and times[0] == self.start:
            return np.arange(self.behind, len(self.path), dtype=np.int32)
        earlier = looked_at(lag, times)
        return mesh.locate(self.path, np.clip(earlier, self.path[0], self.path[-1]), self.tolerance)


class Windows:
    def __init__(
        self,
        equation: Equation,
        refined: Mesh,
        step: float,
        substeps: Sequence[int],
        copies: Sequence[tuple[Lag, Mesh]],
        reach: Reach,
        whole: bool,
    ) -> None:
        """Choose the windows. `copies` are meshes that a lag shifts, to give more times of W."""
        self._refined, self._copies, self._reach, self._step = refined, copies, reach, step
        self.tolerance = mesh.resolution(equation.end_time)
        self.grid = Grid(equation.end_time, step, 1, np.array([0.0, equation.end_time]))
        self._steps = len(self.grid) - 1
        self.unit = math.lcm(*substeps)
        self.most_points = len(refined) + sum(len(shifted) for _, shifted in copies)
        self.is_long = self.most_points > mesh.MAX_POINTS
        if self.most_points > MAX_DRAWS:
            raise mesh.MeshTooLarge(
                f"the Wiener path is needed at more than {MAX_DRAWS:,} times. Use a longer step "
                "or refined_step, or a shorter end_time."
            )
        longest = max((reach.of(lag) for lag, _ in copies), default=None)
        self._memory = 0 if longest is None else self._whole_units(longest / step + max(substeps))
        self._length = self._steps if whole else self._usual_length(equation, len(substeps))
        stops_early = not whole and any(event.stops for event in equation.events)
        self._shortest = (
            max(self._memory, _FIRST_STEPS_IF_STOPPING) if stops_early else self._length
        )
        self.count = -(-self._steps // self._length) + (self.following(0) is not None) * stops_early
        self.longest = min(self._length, self._steps) * step + 2 * self.tolerance
        self.most_rows = self._most_rows()
        self.most_carried = min(self.most_rows, self._rows_in(self._memory)) if self._memory else 1

    def _whole_units(self, steps: float) -> int:
        return self.unit * max(math.ceil(min(steps, self._steps) / self.unit), 1)

    def _usual_length(self, equation: Equation, runs: int) -> int:
        width = max(equation.noise_columns * (1 + len(self._copies)), equation.nodes, 1)
        width = max(width, equation.nodes * equation.dimension // 8)
        if any(event.stops for event in equation.events):
            width *= 8  # so that many blocks fit in a batch, and share the cost of a short window
        # Work that follows the delay, and not the window, must be spread over enough steps.
        searched = [self._reach.of(x.time) for x in equation.look_backs if not is_shared(x.time)]
        least = max(self._memory, max(searched, default=0.0) / self._step / 8, 2)
        if self._steps <= _FEW_WINDOWS * self._memory and not self.is_long:
            return self._steps  # carrying W between so few windows would cost more than it saves
        steps = max(_VALUES * max(runs // 4, 1) // width, least)
        if equation.couplings:  # twice as long, since it is often run as a single trial
            block = next((x for x in BLOCKS if x * self._step < self._reach.of_edges), 1)
            steps = block * math.ceil(2 * steps / block)
        return self._whole_units(steps)

    def _most_rows(self) -> int:
        """Return a bound on the length of any window's path."""
        steps = self._memory + self._length
        if self.count == 1 and len(self._refined) <= mesh.MAX_POINTS:
            return len(self.at(0).path)
        if self._refined.most_within(steps * self._step) > mesh.MAX_POINTS:
            raise _too_large()
        if (rows := self._rows_in(steps)) > mesh.MAX_POINTS:
            return max(len(window.path) for window in self)  # copies may coincide
        return rows

    def _rows_in(self, steps: int) -> int:
        """Return a bound on the path's rows over this many refined steps."""
        duration = steps * self._step
        rows = self._refined.most_within(duration)
        for lag, shifted in self._copies:
            spread = self._reach.of(lag) if isinstance(lag, Expr) else 0.0
            rows += shifted.most_within(duration + spread)
        return rows

    def following(self, first: int) -> int | None:
        # Where trials may stop, the first windows are short, so that little noise goes unused.
        length = min(self._whole_units(max(self._shortest, first // 2)), self._length)
        return first + length if first + length < self._steps else None

    def time(self, first: int | None) -> float:
        if first is None or first >= self._steps:
            return self.grid.end_time
        return float(self.grid.multiples(np.array([first]))[0])

    def at(self, first: int) -> Window:
        """Return the window that begins after this many refined steps."""
        following = self.following(first)
        since, start, stop = map(self.time, (max(first - self._memory, 0), first, following))
        path = self._path(since, stop)
        behind = int(path.searchsorted(start - self.tolerance))
        return Window(
            first,
            following or self._steps,
            following,
            path[behind],
            path[-1],
            path,
            behind,
            self.tolerance,
        )

    def __iter__(self) -> Iterator[Window]:
        first: int | None = 0
        while first is not None:
            yield (window := self.at(first))
            first = window.following

    @property
    def points(self) -> int:
        """Return the length of the whole path.

        With copies and many windows, it is only about right.
        """
        if not self._copies or self.is_long:
            return self.most_points
        if self.count <= _WINDOWS_COUNTED:
            return len(self.whole_path())
        # The copies may coincide with the grid and with each other, much as they do in a sample.
        firsts = np.linspace(0, self._steps, 2 * _WINDOWS_SAMPLED + 1)[1::2] // self.unit
        windows = [self.at(int(first) * self.unit) for first in firsts]
        own = sum(len(self._refined.span(x.start, x.stop)[1]) - 1 for x in windows)
        return round(len(self._refined) * sum(len(x.path) - 1 - x.behind for x in windows) / own)

    def whole_path(self) -> Floats:
        pieces, count = [np.zeros(1)], 1
        for window in self:
            pieces.append(window.path[window.behind + 1 :])
            if (count := count + len(pieces[-1])) > mesh.MAX_POINTS:
                raise mesh.MeshTooLarge(
                    f"the whole Wiener path has more than {mesh.MAX_POINTS:,} points, which is "
                    "too many to hold at once. Use a longer step, or do without the path."
                )
        return np.concatenate(pieces)

    def _path(self, start: float, stop: float) -> Floats:
        """Return the refined mesh, with the earlier times at which some scheme reads W."""
        refined = self._refined.span(start, stop)[1]
        further, count = [np.empty(0)], len(refined)
        for lag, shifted in self._copies:
            reach = self._reach.of(lag)
            least = 0.0 if isinstance(lag, Expr) else reach
            times = looked_at(lag, shifted.span(start + least, stop + reach)[1])
            inside = times[(times > refined[0]) & (times < refined[-1])]
            further.append(mesh.absent(refined, inside, self.tolerance))
            if (count := count + len(further[-1])) > 3 * mesh.MAX_POINTS:
                raise _too_large()
        if count == len(refined):
            return refined
        try:
            return mesh.merged(refined, np.sort(np.concatenate(further)), self.tolerance)
        except mesh.MeshTooLarge:
            raise _too_large() from None


def _too_large() -> mesh.MeshTooLarge:
    return mesh.MeshTooLarge(
        f"the Wiener path is needed at more than {mesh.MAX_POINTS:,} times at once: the refined "
        "grid over the longest step or delay, and a shifted copy for each delay. Use a longer "
        "refined_step, or fewer delays."
    )
