"""Defines the leaves of resolved expressions, other than numbers.

A pass over leaves matches on one of the unions at the end and finishes with `assert_never`, so
that mypy names each pass that a further leaf must join.
"""

import math
from typing import Literal

from sddecore.expressions.graph import Expr

CLOCK = -1  # as the inner integrator of a Trapezoid: W(t) = t


class Time(Expr):
    pass


class State(Expr):
    """This reads a component, a constant delay ago."""

    component: int
    delay: float = 0.0


class StateAt(Expr):
    """This is any other look-back. A swept delay that is constant in time is `TIME - delay`."""

    component: int
    time: Expr


class Random(Expr):
    name: str


class Parameter(Expr):
    """This reads a swept parameter, by its column of `Equation.points`. Others are numbers."""

    index: int
    is_swept = True


class Measured(Expr):
    """This reads a column of a measured history, at the history's time."""

    column: int


class Input(Expr):
    """This reads `Equation.inputs[index]`, at a time that only t and swept parameters decide."""

    index: int
    time: Expr


class Size(Expr):
    """This is a random size of the event whose changes hold it."""

    name: str


class Node(Expr):
    """This is the node's number, from 0."""


class NodeValue(Expr):
    """This reads the node's entry in a column of `Network.values`."""

    column: int


class Coupled(Expr):
    """This is the sum of `Network.couplings[index]` over the edges into the node."""

    index: int


class Source(Expr):
    """This is a leaf of an edge's source, in a coupling's term. A state is one edge delay old."""

    inner: Expr


class EdgeLength(Expr):
    pass


class StepLength(Expr):
    pass


class Overlap(Expr):
    """The overlap is how much of the step also lies in the step's image one lag before."""

    lag: float | Expr


class Increment(Expr):
    """This is the change of W over the step. A lag is a constant delay, or a look-back's time."""

    noise: int
    lag: float | Expr = 0.0


class Trapezoid(Expr):
    """This is an iterated integral over the step that is summed over the refined mesh."""

    lag: float | Expr
    inner: int
    outer: int

    @property
    def family(self) -> str:
        return "delayed" if self.lag else "time" if self.inner == CLOCK else "cross"


class PastDiffusion(Expr):
    """This is an entry of b, one lag before the step. It is zero in the noiseless history."""

    lag: float | Expr
    noise: int
    component: int


class PathStatistic(Expr):
    """This sums up `followed` from `start` to `stop`, which is infinite for end_time.

    It takes only dates, if `every` is their distance. The value at one date is a mean over it.
    """

    kind: Literal["mean", "max", "min"]
    followed: Expr
    start: float
    stop: float
    every: float  # 0 for all times, and infinite for one date
    carried: Expr | None = None  # then it is this, at the time of the maximum or the minimum

    @property
    def is_one_date(self) -> bool:
        return self.every == math.inf


class EventCount(Expr):
    event: int


class EventFirst(Expr):
    """This is the time of the first firing, or end_time if there is none."""

    event: int


class NodeSum(Expr):
    body: Expr


class Tangent(Expr):
    """A tangent is the derivative of a state or a coupling. It becomes a state before a run."""

    inner: Expr
    by: str


class Lyapunov(Expr):
    """This is the rate at which a perturbation grows, from a time to end_time."""

    start: float


class Shifted(Expr):
    """A payoff of the model in which a parameter has this amount added, on the same noise."""

    by: str
    amount: float
    payoff: tuple[Expr]  # boxed, since its leaves are those of another equation


TIME = Time()

Steady = Random | Parameter | Node | NodeValue  # these stay as they are throughout a trial
ModelLeaf = (
    Time | State | StateAt | Steady | Measured | Input | Size | Coupled | Source | EdgeLength
)
StepLeaf = StepLength | Overlap | Increment | Trapezoid | PastDiffusion
PayoffLeaf = PathStatistic | EventCount | EventFirst | NodeSum | Lyapunov | Shifted
NamedLeaf = ModelLeaf | PayoffLeaf | Tangent  # those that a study can write


def is_delayed(expr: Expr) -> bool:
    """Return whether a node reads a state at an earlier time."""
    return isinstance(expr, StateAt) or (isinstance(expr, State) and expr.delay > 0)
