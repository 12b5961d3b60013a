"""Holds the steppers, as formulas for one step from t_n to t_n + h.

`X` is the state at t_n, `dW(j)` a Wiener increment, and `I(i, j, tau)` the iterated integral whose
inner integrator is W_i delayed by tau. Indices count from 0, so the paper's A_j is `A[j - 1]`.
`a` is the drift as the scheme's drift rule takes it.
The formulas are expression graphs: a term that is zero for a model is never computed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sddecore.expressions.delays import Lag, is_shared
from sddecore.expressions.leaves import PastDiffusion
from sddecore.expressions.matrix import Matrix, commutator, total
from sddecore.models.equation import Equation
from sddecore.schemes.rules import IntegralRule, dW, h


class Step(NamedTuple):
    """The next state is exp(exponent) @ vector."""

    vector: Matrix
    exponent: Matrix = Matrix()


def euler_maruyama(eq: Equation, I: IntegralRule, a: Matrix) -> Step:
    """X + a h + sum_j b_j dW_j"""
    return Step(eq.X + total([a * h, *(eq.b[j] * dW(j) for j in eq.noises)]))


def milstein(eq: Equation, I: IntegralRule, a: Matrix) -> Step:
    """Euler-Maruyama + sum_ij (A_j + grad g_j) b_i I_ij + the delayed terms"""
    present = total(_along_noise(eq.A[j] + eq.jacobians[j][0], eq.b, I, j) for j in eq.noises)
    return Step(euler_maruyama(eq, I, a).vector + (present + _delayed_terms(eq, I)))


def magnus_euler_maruyama(eq: Equation, I: IntegralRule, a: Matrix) -> Step:
    """exp(Omega_1) {X + (f - sum_j A_j g_j) h + sum_j g_j dW_j}

    Omega_1 = (A_0 - sum_j A_j^2 / 2) h + sum_j A_j dW_j
    """
    drift = eq.f - total(eq.A[j] @ eq.g[j] for j in eq.noises)
    return Step(
        eq.X + total([drift * h, *(eq.g[j] * dW(j) for j in eq.noises)]),
        total([magnus_drift(eq) * h, *(eq.A[j] * dW(j) for j in eq.noises)]),
    )


def magnus_milstein(eq: Equation, I: IntegralRule, a: Matrix) -> Step:
    """exp(Omega_2) {MEM's bracket + sum_ij (grad g_j b_i - A_i g_j) I_ij + the delayed terms}

    Omega_2 = Omega_1 + sum_{i<j} [A_i, A_j] (I_ji - I_ij) / 2, where i also takes time, with A_0
    """
    first_order = magnus_euler_maruyama(eq, I, a)
    linear = [i for i in eq.noises if eq.A[i]]
    present = total(_along_noise(eq.jacobians[j][0], eq.b, I, j) for j in eq.noises) - total(
        eq.A[i] @ eq.g[j] * I(i, j) for i in linear for j in eq.noises if eq.g[j]
    )
    areas = total(
        [commutator(eq.A0, eq.A[j]) * I.time_area(j) for j in linear]
        + [commutator(eq.A[i], eq.A[j]) * I.area(i, j) for i in linear for j in linear if i < j]
    )
    return Step(
        first_order.vector + (present + _delayed_terms(eq, I)), first_order.exponent + areas
    )


def magnus_drift(eq: Equation) -> Matrix:
    return eq.A0 - total(A @ A for A in eq.A) * 0.5


def _delayed_terms(eq: Equation, I: IntegralRule) -> Matrix:
    """sum_k sum_ij (grad_{tau_k} g_j) b_i(t_n - tau_k) I_ij^{tau_k}"""
    past = functools.cache(lambda tau: [_past_diffusion(eq, i, tau) for i in eq.noises])
    return total(
        _along_noise(jacobian, past(tau), I, j, tau)
        for j in eq.noises
        for tau, jacobian in eq.jacobians[j].items()
        if tau and is_shared(tau)  # where trials look back to different times, no order is claimed
    )


def _past_diffusion(eq: Equation, i: int, tau: Lag) -> Matrix:
    """Return b_i(t_n - tau). The look-up rule supplies it, and makes it zero while t_n < tau."""
    return Matrix({at: PastDiffusion(tau, i, at[0]) for at in eq.b[i].entries})


def _along_noise(
    jacobian: Matrix, b: Sequence[Matrix], I: IntegralRule, j: int, tau: Lag = 0.0
) -> Matrix:
    """jacobian @ sum_i b_i I_ij"""
    read = {(column, 0) for _, column in jacobian.entries}
    return jacobian @ total(
        b_i * I(i, j, tau) for i, b_i in enumerate(b) if read & b_i.entries.keys()
    )


StepFormula = Callable[[Equation, IntegralRule, Matrix], Step]


class Stepper(NamedTuple):
    name: str
    formula: StepFormula
    has_integrals: bool = False  # the iterated ones, which give order 1
    has_exponential: bool = False  # then it takes the drift in its own way, and ignores `a`
    completed_by: StepFormula | None = None  # it has order 1 for a model where this adds nothing
    # It evaluates the model only at the start of the step. Any other needs a network written out,
    # since the loop over the edges sums a coupling there alone.
    has_one_stage: bool = False


EULER_MARUYAMA = Stepper("em", euler_maruyama, completed_by=milstein, has_one_stage=True)
MILSTEIN = Stepper("milstein", milstein, has_integrals=True, has_one_stage=True)
STEPPERS = [
    EULER_MARUYAMA,
    MILSTEIN,
    Stepper("mem", magnus_euler_maruyama, has_exponential=True, completed_by=magnus_milstein),
    Stepper("mm", magnus_milstein, has_integrals=True, has_exponential=True),
]
