"""What an Equation may have beside its coefficients: inputs, events and a network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from sddecore.arrays import Floats, Indices
from sddecore.expressions.graph import Expr
from sddecore.models.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Series:
    """A measured input, joined by straight lines."""

    name: str
    times: Floats  # at least two
    values: Floats  # (time, 1 or nodes), C-contiguous


@dataclass(frozen=True, eq=False)
class Event:
    """It has exactly one of `times`, `condition` and `rate`."""

    name: str
    times: Floats | None  # sorted, from 0 to end_time
    condition: Expr | None  # of comparisons: `and` is min, `or` is max, and a chain is a product
    rate: Expr | None
    changes: dict[int, Expr]  # by component
    random: dict[str, Distribution]  # its sizes, in order of name
    stops: bool
    schedule: list[float] | dict[str, float] | None = None  # `at`, also beyond end_time

    @property
    def expressions(self) -> list[Expr]:
        return [x for x in (self.condition, self.rate, *self.changes.values()) if x]

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Self:
        return replace(
            self,
            condition=self.condition and rewrite(self.condition),
            rate=self.rate and rewrite(self.rate),
            changes={component: rewrite(x) for component, x in self.changes.items()},
        )


@dataclass(frozen=True, eq=False)
class Coupling:
    """The edges into node i are `first[i]:first[i + 1]`, sorted by source."""

    name: str
    first: Indices
    source: Indices
    weight: Floats
    length: Floats
    delay: Expr  # of the edge's length and swept parameters
    term: Expr


@dataclass(frozen=True, eq=False)
class Network:
    nodes: int
    labels: tuple[str, ...] | None
    values: Floats  # (node, column)
    shared: tuple[bool, ...]  # for each noise, whether all nodes have the same
    couplings: tuple[Coupling, ...]
    value_names: tuple[str, ...] = ()  # of the columns of `values`
