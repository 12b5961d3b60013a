"""The state before time 0: expressions in t and the random variables, or measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError
from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import Expr, Fold, Number, apply, leaves, walk
from sddecore.expressions.leaves import TIME, Measured, Steady
from sddecore.expressions.printer import to_text
from sddecore.jit.evaluate import evaluate_exactly, interpolate_exactly

_INSPECTED_DIVISORS = 20  # each is evaluated afresh, so nested ones take quadratic time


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
        """The largest subexpressions that change with time but are the same in every trial."""
        roots = [self.expressions[component] for component in components]
        differs: Fold[bool] = Fold(lambda expr, args: isinstance(expr, Steady) or any(args))
        candidates = roots + [arg for expr in walk(roots) if differs(expr) for arg in expr.args]
        return [
            part
            for part in dict.fromkeys(candidates)
            if not (differs(part) or isinstance(part, Number))
        ]

    def check(self, component: int, delay: float) -> None:
        """A first look at one state's past. Each mesh checks the very times that it reads."""
        times, parts = np.linspace(-delay, 0, 65)[:-1], self.shared_parts([component])
        self.tabulate(parts, times)
        # A mesh point that misses a pole by a rounding would read a huge, finite value.
        for part in parts:
            divisors = [x for x in map(_divisor, walk([part])) if x and not isinstance(x, Number)]
            divisors = divisors[:_INSPECTED_DIVISORS]
            if divisors and not any(expr.op in JUMPS for expr in walk([part])):
                signs = np.sign(self.unchecked(divisors, times))
                for row in np.nonzero(signs[1:] * signs[:-1] < 0)[0][:1]:
                    raise _not_finite(part, f"between t = {times[row]:g} and {times[row + 1]:g}")

    def tabulate(self, parts: Sequence[Expr], times: Floats) -> Floats:
        """The shared parts at these times, as (time, part)."""
        table = self.unchecked(parts, times)
        for column, part in enumerate(parts):
            bad = ~np.isfinite(table[:, column])
            if bad.any():
                raise _not_finite(part, f"at t = {times[bad][0]:g}")
        return table

    def unchecked(self, parts: Sequence[Expr], times: Floats) -> Floats:
        """Likewise, finite or not."""
        known: dict[Expr, Floats] = {TIME: times}
        for leaf in leaves(parts, Measured):
            assert self.times is not None and self.values is not None
            known[leaf] = interpolate_exactly(times, self.times, self.values[:, leaf.column])
        table = np.empty((len(times), len(parts)))
        for column, part in enumerate(parts):  # one at a time, to hold few arrays at once
            [table[:, column]] = evaluate_exactly([part], known)
        return table


def _divisor(expr: Expr) -> Expr | None:
    if expr.op == "tan":
        return apply("cos", *expr.args)
    if expr.op == "^" and isinstance(power := expr.args[1], Number) and power.value < 0:
        return expr.args[0]
    return expr.args[1] if expr.op == "/" else None


def _not_finite(part: Expr, when: str) -> InputError:
    return InputError(
        f"model.history: {to_text(part)[:80]!r} is not finite {when}. "
        "Make it finite from minus the longest delay to 0."
    )
