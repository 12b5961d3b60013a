"""What derivatives add to an equation, in a form that depends on neither a step nor a numbering."""

from dataclasses import dataclass
from typing import NamedTuple

from sddecore.arrays import Floats
from sddecore.expressions.graph import Expr, leaves
from sddecore.expressions.leaves import StateAt, Tangent


class MovedDelay(NamedTuple):
    """A look-back whose time a parameter moves."""

    delay: Expr | None  # if it is constant in time, and the same for all nodes
    is_in_noise: bool
    jumping: tuple[int, ...]  # the components that it reads, and that may jump


class TangentRow(NamedTuple):
    """A row is the equation of one tangent. Its tuples run over the drift and the noises."""

    linear: tuple[dict[Expr, Expr], ...]  # the entries of A, by the state or tangent of a column
    functions: tuple[Expr, ...]
    history: Expr
    initial: Expr
    changes: dict[int, Expr]  # by event
    moved: tuple[MovedDelay, ...]
    parameter: Expr | None  # its value, if all nodes and trials of a point share it

    @property
    def expressions(self) -> list[Expr]:
        linear = [x for row in self.linear for entry in row.items() for x in entry]
        return [*linear, *self.functions, self.history, self.initial, *self.changes.values()]


class EdgeSum(NamedTuple):
    """An edge sum is a part of a coupling's tangent, over the same edges."""

    term: Expr
    delay: Expr
    scale: Expr  # of each edge's weight


@dataclass(frozen=True, eq=False)
class Variations:
    """The variations are the tangents that a run needs. Their times may hold the step's length."""

    rows: dict[Tangent, TangentRow]
    sums: dict[Tangent, tuple[EdgeSum, ...]]
    reads: tuple[Tangent, ...]  # those that the results read at an earlier time
    exponents_from: tuple[float, ...] = ()  # the time of each lyapunov
    fixed: tuple[Floats, bool] | None = None  # the arguments of `with_fixed_delays`, once called

    @property
    def expressions(self) -> list[Expr]:
        of_edges = [x for parts in self.sums.values() for part in parts for x in part]
        return [*(x for row in self.rows.values() for x in row.expressions), *of_edges]

    @property
    def moved_in_noise(self) -> list[str]:
        """Return the parameters that move a delay of the noise."""
        return [x.by for x, row in self.rows.items() if any(y.is_in_noise for y in row.moved)]

    @property
    def look_backs(self) -> list[StateAt]:
        """Those that are still swept. A gain of 0 leaves its term only in the tangent."""
        return [] if self.fixed else leaves(self.expressions, StateAt, inside=True)
