"""Where each step finds its delayed values. All searching happens here, once for all trials."""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import State
from sddecore.meshes import mesh
from sddecore.models.equation import Equation
from sddecore.models.history import History
from sddecore.schemes.formula import Formula
from sddecore.schemes.reuse import own_components, with_states

# One delay, or two for a value that the delayed diffusion reads.
Lag = tuple[float, ...]


@dataclass(frozen=True)
class Lags:
    """The components that a formula reads at each lag."""

    reads: tuple[tuple[Lag, tuple[int, ...]], ...]
    on_mesh: bool
    equation: Equation
    reused: tuple[Expr, ...]

    @functools.cached_property
    def history(self) -> History:
        """Of the model's components, and of the reused ones after them."""
        own = self.equation.history
        further = map(with_states(own.expressions.__getitem__), self.reused)
        return replace(own, expressions=(*own.expressions, *further))

    def _history_table(self, components: tuple[int, ...], times: Floats) -> Floats:
        history = self.history
        table = history.unchecked(history.shared_parts(components), times)
        if not np.isfinite(table).all():  # the history's own fault, or a trial that will diverge
            own = own_components(components, self.reused, self.equation.dimension)
            history.tabulate(history.shared_parts(own), times)
        return table

    def tables(self, times: Floats) -> dict[str, Array]:
        """For step n and a lag, `sources` is the mesh point at or before t_n - lag.

        It is -1 in the history, whose values are then at `history_starts[lag]`, in row n.
        `slots` gives each mesh point's place in a ring that is just long enough.
        """
        starts = times[:-1]
        slack = 4 * mesh.resolution(times[-1])
        sources = np.full((len(starts), len(self.reads)), -1, dtype=np.int32)
        weights = np.zeros((0 if self.on_mesh else len(starts), len(self.reads)))
        tabulated, reach = [np.empty(0)], 0
        for column, (lag, components) in enumerate(self.reads):
            wanted = starts - sum(lag)
            first = int(np.searchsorted(wanted, -slack))
            # A twice-delayed value is read only once the outer delay has passed.
            used_from = int(np.searchsorted(starts - lag[0], -slack)) if len(lag) > 1 else 0
            table = self._history_table(components, wanted[used_from:first])
            tabulated.append(np.pad(table, [(first - len(table), 0), (0, 0)]))
            if self.on_mesh:
                before = mesh.locate(times, wanted[first:])
            else:
                before = (
                    np.searchsorted(times, wanted[first:] + slack, "right").astype(np.int32) - 1
                )
                excess = wanted[first:] - times[before]
                weights[first:, column] = (
                    np.where(excess > slack, excess, 0) / np.diff(times)[before]
                )
            sources[first:, column] = before
            reach = max(reach, int((np.arange(first, len(starts)) - before).max(initial=0)))
        return {
            "sources": sources,
            "weights": weights,
            "history": np.concatenate([table.ravel() for table in tabulated]),
            "history_starts": np.cumsum([table.size for table in tabulated], dtype=np.int32),
            "slots": np.arange(len(times), dtype=np.int32) % np.int32(reach + 2),
        }


def recomputes_diffusion(formula: Formula) -> bool:
    """Whether b(t_n - tau) comes from looked-up states, and not from an earlier step."""
    return formula.scheme.lookup in ("li", "left")


@functools.lru_cache(maxsize=64)
def lags_of(formula: Formula) -> Lags:
    reads: dict[Lag, set[int]] = defaultdict(set)
    for component, delay in (x.fields for x in leaves(formula.vector, State)):
        if delay:
            reads[(delay,)].add(component)
    for outer, j, row in formula.past_diffusions:
        reads.setdefault((outer,), set())
        if recomputes_diffusion(formula):
            for component, delay in (
                x.fields for x in leaves([formula.equation.b[j][row, 0]], State)
            ):
                reads[(outer, delay) if delay else (outer,)].add(component)
    ordered = tuple((lag, tuple(sorted(reads[lag]))) for lag in sorted(reads))
    return Lags(ordered, formula.scheme.is_augmented, formula.equation, formula.reused)
