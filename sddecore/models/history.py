"""The state before time 0: expressions in t and the random variables, or measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, largest_parts, leaves
from sddecore.expressions.leaves import TIME, Measured, Steady
from sddecore.expressions.printer import to_text
from sddecore.jit.evaluate import evaluate_exactly, interpolate_exactly


@dataclass(frozen=True, eq=False)
class History:
    """One expression for each state. A Measured leaf joins a column of `values` by lines."""

    expressions: tuple[Expr, ...]
    times: Floats | None = None
    values: Floats | None = None

    @classmethod
    def measured(cls, times: Floats, values: Floats) -> History:
        return cls(tuple(map(Measured, range(values.shape[1]))), times, values)

    def shared_parts(self, components: Sequence[int]) -> list[Expr]:
        """Return the largest subexpressions that change with time but not with the trial."""
        roots = [self.expressions[component] for component in components]
        return largest_parts(roots, without=lambda leaf: isinstance(leaf, Steady))

    def tabulate(self, parts: Sequence[Expr], times: Floats) -> Floats:
        """Return the shared parts at these times, as (time, part)."""
        table = self.unchecked(parts, times)
        for column, part in enumerate(parts):
            bad = ~np.isfinite(table[:, column])
            if bad.any():
                raise _not_finite(part, f"at t = {times[bad][0]:g}")
        return table

    def unchecked(self, parts: Sequence[Expr], times: Floats) -> Floats:
        """Return the shared parts at these times, finite or not."""
        known: dict[Expr, Floats] = {TIME: times}
        for leaf in leaves(parts, Measured):
            assert self.times is not None and self.values is not None
            known[leaf] = interpolate_exactly(times, self.times, self.values[:, leaf.column])
        table = np.empty((len(times), len(parts)))
        for column, part in enumerate(parts):  # one at a time, to hold few arrays at once
            [table[:, column]] = evaluate_exactly([part], known)
        return table


def _not_finite(part: Expr, when: str) -> InputError:
    return InputError(
        f"model.history: {to_text(part)[:80]!r} is not finite {when}. "
        "Make it finite from minus the longest delay to 0."
    )
