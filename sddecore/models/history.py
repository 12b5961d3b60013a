"""The state before time 0: expressions in t and the random variables, or measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.graph import Expr, Fold, evaluate, node, walk
from sddecore.expressions.printer import to_text


@dataclass(frozen=True, eq=False)
class History:
    """One expression for each state. A `measured` leaf joins a column of `values` by lines."""

    expressions: tuple[Expr, ...]
    times: Floats | None = None
    values: Floats | None = None

    @classmethod
    def measured(cls, times: Floats, values: Floats) -> History:
        columns = range(values.shape[1])
        return cls(tuple(node("measured", data=column) for column in columns), times, values)

    def shared_parts(self, components: Sequence[int]) -> list[Expr]:
        """The largest subexpressions that change with time but are the same in every trial."""
        roots = [self.expressions[component] for component in components]
        is_random: Fold[bool] = Fold(lambda expr, args: expr.op == "random" or any(args))
        candidates = roots + [arg for expr in walk(roots) if is_random(expr) for arg in expr.args]
        return [
            part for part in dict.fromkeys(candidates) if not (is_random(part) or part.is_number)
        ]

    def tabulate(self, parts: Sequence[Expr], times: Floats) -> Floats:
        """The shared parts at these times, as (time, part)."""

        def leaf(expr: Expr) -> Floats:
            if expr.op == "time":
                return times
            assert self.times is not None and self.values is not None
            return np.interp(times, self.times, self.values[:, expr.data])

        table = np.empty((len(times), len(parts)))
        for column, part in enumerate(parts):
            table[:, column] = evaluate(part, leaf)
            bad = ~np.isfinite(table[:, column])
            if bad.any():
                raise InputError(
                    f"model.history: {to_text(part)[:80]!r} is not finite at "
                    f"t = {times[bad][0]:g}. Make it finite from minus the longest delay to 0."
                )
        return table
