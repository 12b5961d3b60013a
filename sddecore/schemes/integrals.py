"""Writes the two rules for iterated Ito integrals over a step, as expressions.

I(i, j, tau) = integral over s of (W_i(s - tau) - W_i(t_n - tau)) dW_j(s)
"""

from abc import ABC, abstractmethod

from sddecore.expressions.graph import ZERO, Expr
from sddecore.expressions.leaves import CLOCK, Increment, Overlap, StepLength, Trapezoid
from sddecore.schemes.lags import Lag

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
