"""Holds the rules that complete a stepper: for iterated integrals, the drift and look-ups.

I(i, j, tau) = integral over s of (W_i(s - tau) - W_i(t_n - tau)) dW_j(s)

A drift rule says what stands for a(t_n, Y_n) in the formula, and how the step is then finished.
A look-up rule says how a scheme reads the state Y(s) between two mesh points.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sddecore.arrays import Floats
from sddecore.expressions.delays import Lag
from sddecore.expressions.graph import ZERO, Expr, apply
from sddecore.expressions.leaves import CLOCK, Increment, Overlap, StepLength, Trapezoid
from sddecore.expressions.matrix import Matrix
from sddecore.jit.values import Value

h = StepLength()


def dW(j: int, tau: Lag = 0.0) -> Expr:
    """Return the increment of W_j(t - tau) over the step."""
    return Increment(j, tau)


def one_trapezoid(i: int, j: int, tau: Lag) -> Expr:
    """Return the integral over a step that is not subdivided."""
    product = dW(i, tau) * dW(j) if tau else dW(min(i, j)) * dW(max(i, j))
    if i != j:
        return product * 0.5
    # Ito's correction, for the time that the two increments share.
    return (product - (Overlap(tau) if tau else h)) * 0.5


class IntegralRule(ABC):
    @abstractmethod
    def __call__(self, i: int, j: int, tau: Lag = 0.0) -> Expr: ...

    @abstractmethod
    def area(self, i: int, j: int) -> Expr:
        """Return (I_ji - I_ij) / 2, for i < j."""

    @abstractmethod
    def time_area(self, j: int) -> Expr:
        """Return (I_j0 - I_0j) / 2, where 0 is time."""


class Simple(IntegralRule):
    """This rule takes the step's own increments, which gives order 1/2 where areas matter."""

    def __call__(self, i: int, j: int, tau: Lag = 0.0) -> Expr:
        return one_trapezoid(i, j, tau)

    def area(self, i: int, j: int) -> Expr:
        return ZERO

    def time_area(self, j: int) -> Expr:
        return ZERO


class Refined(IntegralRule):
    """This rule sums trapezoids over the refined mesh. I_ij + I_ji = dW_i dW_j halves the work."""

    def __call__(self, i: int, j: int, tau: Lag = 0.0) -> Expr:
        if tau or i < j:
            return Trapezoid(tau, i, j)
        return one_trapezoid(j, j, 0.0) if i == j else dW(j) * dW(i) - self(j, i)

    def area(self, i: int, j: int) -> Expr:
        return one_trapezoid(i, j, 0.0) - self(i, j)

    def time_area(self, j: int) -> Expr:
        return h * dW(j) * 0.5 - self(CLOCK, j)


def _norm(drift: Matrix) -> Expr:
    sizes = [apply("abs", entry) for entry in drift.entries.values()]
    norm = functools.reduce(functools.partial(apply, "max"), sizes or [ZERO])
    if len(sizes) > 1:  # scaled by the largest entry, so that no square overflows
        scale = 1 / apply("max", norm, 1e-300)
        norm *= apply("sqrt", sum(((size * scale) ** 2 for size in sizes), ZERO))
    return norm


def tame(drift: Matrix) -> Matrix:
    """Return a / max(1, h |a|), which moves the state by at most 1 in a step.

    Unlike a / (1 + h |a|), it adds no error to a step that needs no taming.
    """
    return drift * (1 / apply("max", 1, h * _norm(drift)))


def is_tamed(drift: Matrix) -> Expr:
    """Return 1 in a step that taming changes, and otherwise 0."""
    return apply(">", h * _norm(drift), 1)


class Drift(NamedTuple):
    suffix: str
    at_start: Callable[[Matrix], Matrix] = lambda a: a
    is_changed: Callable[[Matrix], Expr] | None = None  # marks a step whose drift is not a
    corrects: bool = False  # from the step's result Y*, it adds (a(t_n+1, Y*) - a(t_n, Y_n)) h/2
    solves: bool = False  # from the step's result Z, it solves Y = Z + a(t_n+1, Y) h

    @property
    def reads_ahead(self) -> bool:
        return self.corrects or self.solves


EXPLICIT = Drift("")
DRIFTS = [
    EXPLICIT,
    Drift("tamed", tame, is_changed=is_tamed),
    Drift("heun", corrects=True),
    Drift("implicit", lambda a: Matrix(), solves=True),
]


class Bracket(NamedTuple):
    """A bracket holds what is known around s = t_p + theta (t_p+1 - t_p)."""

    start: Value  # Y_p
    end: Value  # Y_p+1, before any jump there
    theta: Value
    # For each noise, b_j(t_p) [W_j(s) - W_j(t_p) - theta (W_j(t_p+1) - W_j(t_p))]
    bridges: Sequence[Value] = ()


def left(y: Bracket) -> Value:
    """Return Y_p."""
    return y.start


def linear(y: Bracket) -> Value:
    """Return Y_p + theta (Y_p+1 - Y_p)."""
    return y.start + y.theta * (y.end - y.start)


def bridge(y: Bracket) -> Value:
    """Return the straight line, and the noise that it leaves out."""
    return sum(y.bridges, linear(y))


class Lookup(NamedTuple):
    suffix: str
    formula: Callable[[Bracket], Value]
    is_augmented: bool = False  # the mesh has every t_n - tau, so theta is always 0
    interpolates: bool = False  # it reads more than `start`
    reads_noise: bool = False  # it reads `bridges`
    recomputes_diffusion: bool = False  # b(s) comes from looked-up states, and is not b(t_p)
    # If the rule is a weighted mean, the weight of `end` from theta. It only speeds networks up.
    share: Callable[[Floats], Floats] | None = None


AUGMENTED = Lookup("", left, is_augmented=True)
LINEAR = Lookup("li", linear, interpolates=True, recomputes_diffusion=True, share=lambda x: x)
LEFT = Lookup("left", left, recomputes_diffusion=True, share=lambda x: 0 * x)
BRIDGE = Lookup("bridge", bridge, interpolates=True, reads_noise=True)
LOOKUPS = [AUGMENTED, LINEAR, LEFT, BRIDGE]
