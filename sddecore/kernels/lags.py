"""Tables of where each step finds the delayed values whose times all trials share."""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.delays import Lag, is_shared, lag_of
from sddecore.expressions.graph import Expr, leaves, walk
from sddecore.expressions.leaves import Input, State, StateAt
from sddecore.jit.native import Arguments
from sddecore.meshes import mesh
from sddecore.meshes.grids import Mesh
from sddecore.meshes.reaching import is_rising, looked_at
from sddecore.models.equation import Equation
from sddecore.models.history import History
from sddecore.schemes.formula import Formula, own_components, reads_in, with_states


class Look(NamedTuple):
    lag: Lag
    from_left: bool = False  # from the end of a step, so that a jump there has not yet happened
    further: float = 0.0  # a second delay, for a value that the delayed diffusion reads


@dataclass(frozen=True)
class Lags:
    """The components that a formula reads at each look."""

    reads: tuple[tuple[Look, tuple[int, ...]], ...]
    on_mesh: bool
    reads_ahead: bool
    equation: Equation
    reused: tuple[Expr, ...]

    @functools.cached_property
    def history(self) -> History:
        """Return the history of the model's components, and then that of the reused ones."""
        own = self.equation.history
        further = map(with_states(own.expressions.__getitem__), self.reused)
        return replace(own, expressions=(*own.expressions, *further))

    def tables(self, points: Mesh, first: int, times: Floats) -> Arguments:
        """Return the tables for these points of the mesh, which begin at the index `first`.

        For a point and a look, `back` counts the points back to the one at or before the time
        looked at, and `weights` is how far that time is towards the next. `back` is -1 in the
        history, whose values are then at `history_starts[look]`, in the point's row.
        """
        times = times if self.reads_ahead else times[:-1]
        back = np.full((len(times), len(self.reads)), -1, dtype=np.int32)
        weights = np.zeros(
            (0 if self.on_mesh and not self.reads_ahead else len(times), back.shape[1])
        )
        tabulated, slack = [np.empty(0)], mesh.slack(points.end_time)
        is_even = points.is_even(times[0], times[-1])
        for column, (look, components) in enumerate(self.reads):
            is_constant = not isinstance(look.lag, Expr)
            once = looked_at(look.lag, times, look.from_left)
            wanted = once - look.further if look.further else once
            # A time that is on a mesh point counts as just before it, or as just after.
            nudge = np.broadcast_to(-slack if look.from_left else slack, times.shape)
            if look.from_left and isinstance(look.lag, Expr):
                nudge = np.where(is_rising(look.lag, times), -slack, slack)
            is_history = wanted + nudge < 0
            # A twice-delayed value is read only once the outer delay has passed.
            is_read = is_history & (once >= -slack) if look.further else is_history
            tabulated.append(self._history_table(components, wanted, is_read))
            if is_history.all():
                continue
            rows = np.flatnonzero(~is_history) if is_history.any() else slice(None)
            is_regular = is_constant and is_even
            before, theta = self._bracket(points, wanted[rows], nudge[rows], is_regular)
            back[rows, column] = np.arange(first, first + len(times))[rows] - before
            if len(weights):
                weights[rows, column] = theta
        return {
            "back": back,
            "delays": np.array(
                [np.nan if isinstance(x.lag, Expr) else x.lag for x, _ in self.reads]
            ),
            "weights": weights,
            "history": np.concatenate([table.ravel() for table in tabulated]),
            "history_starts": np.cumsum([table.size for table in tabulated], dtype=np.int32),
        }

    def _bracket(
        self, points: Mesh, wanted: Floats, nudge: Floats, is_even: bool
    ) -> tuple[Array, Floats | float]:
        """`is_even` says that the times wanted follow each other by the mesh's step."""
        span = wanted.min() - 2 * points.longest_step, wanted.max() + 2 * points.longest_step
        first, near = points.span(*span)
        if self.on_mesh:
            found = mesh.locate(near, wanted, mesh.resolution(points.end_time))
            return found.astype(np.int64) + (first - int(nudge[0] < 0)), float(nudge[0] < 0)
        row = int(near.searchsorted(wanted[0] + nudge[0], "right")) - 1
        if is_even and points.is_even(*span) and row + len(wanted) < len(near):
            before = np.arange(row, row + len(wanted))
            start, end = near[row:][: len(wanted)], near[row + 1 :][: len(wanted)]
        else:
            before = mesh.at_or_before(near, wanted + nudge)
            start, end = near[before], near.take(before + 1, mode="clip")
        theta = wanted - start
        is_on_point = theta <= nudge
        with np.errstate(all="ignore"):
            theta /= end - start
        theta[is_on_point] = 0.0
        if self.reads_ahead:
            theta[end - wanted <= -nudge] = 1.0
        return before + first, theta

    def _history_table(self, components: tuple[int, ...], times: Floats, is_read: Array) -> Floats:
        rows = np.flatnonzero(is_read)
        if not len(rows):
            return np.empty(0)
        history, times = self.history, np.minimum(times[rows], 0.0)
        parts = history.shared_parts(components)
        table = np.zeros((rows[-1] + 1, len(parts)))
        table[rows] = history.unchecked(parts, times)
        if not np.isfinite(table).all():  # the history's own fault, or a trial that will diverge
            own = own_components(components, self.reused, self.equation.dimension)
            history.tabulate(history.shared_parts(own), times)
        return table


@functools.lru_cache(maxsize=64)
def recomputes_diffusion(formula: Formula) -> bool:
    """Return whether b(t_n - tau) comes from looked-up states, and not from an earlier step."""
    entries = walk(formula.equation.diffusion_entries)
    is_plain = not any(isinstance(x, StateAt | Input) for x in entries)
    return formula.scheme.lookup.recomputes_diffusion and is_plain


@functools.lru_cache(maxsize=64)
def lags_of(formula: Formula) -> Lags:
    equation = formula.equation
    reads: dict[Look, set[int]] = defaultdict(set)
    for read in formula.look_ups:
        reads[Look(lag_of(read))].add(read.component)
    from_left = [x for event in equation.events if event.times is None for x in event.expressions]
    from_left += equation.followed_reads
    if formula.scheme.drift.reads_ahead:
        from_left += [*equation.a.entries.values(), *(x.term for x in equation.couplings)]
    for read in reads_in(from_left):
        if lag := lag_of(read):
            reads[Look(lag, from_left=True)].add(read.component)
    for past in formula.past_diffusions:
        reads.setdefault(Look(past.lag), set())
        if recomputes_diffusion(formula):
            for read in leaves([equation.b[past.noise][past.component, 0]], State):
                reads[Look(past.lag, further=read.delay)].add(read.component)
    shared = tuple((x, tuple(sorted(reads[x]))) for x in reads if is_shared(x.lag))
    return Lags(shared, formula.scheme.is_augmented, formula.reads_ahead, equation, formula.reused)
