"""The Ito equation with the solution that an equation has in Stratonovich's calculus."""

import functools
from dataclasses import replace

from sddecore.errors import InputError
from sddecore.expressions.delays import NEGLIGIBLE, delay_of
from sddecore.expressions.derivative import depends_on_state
from sddecore.expressions.graph import Expr, apply, leaves, substituted
from sddecore.expressions.leaves import TIME, StateAt
from sddecore.expressions.matrix import Matrix, total
from sddecore.expressions.printer import to_text
from sddecore.models.equation import Equation


def in_ito_form(equation: Equation) -> Equation:
    """Return the Ito equation, whose drift gains half of sum_j (A_j + grad g_j) b_j.

    A delayed state has no covariation with the present noise, so it counts only where its delay
    is 0.
    """
    for leaf in leaves(equation.diffusion_entries, StateAt):
        if depends_on_state()(leaf.time):
            raise InputError(
                f"model.calculus = 'stratonovich': the noise holds "
                f"{to_text(leaf, equation.vocabulary)[:80]}, whose delay depends on the state, "
                "and Stratonovich's integral is not defined for it. Write the model in Ito's form."
            )
    A, g, b = equation.A, equation.g, equation.b
    linear = total(x @ x for x in A)
    rest = total(A[j] @ g[j] + _by_present_state(equation, j) @ b[j] for j in equation.noises)
    return replace(equation, A0=equation.A0 + linear * 0.5, f=equation.f + rest * 0.5)


def _by_present_state(equation: Equation, noise: int) -> Matrix:
    jacobians, negligible = equation.jacobians[noise], NEGLIGIBLE * equation.end_time
    # The delay of x(floor(t)) is 0 only for an instant, which adds nothing to an integral.
    just_after = substituted({TIME: TIME + 32 * negligible})
    parts = [jacobians[0]]
    for time, jacobian in jacobians.items():
        if isinstance(time, Expr):
            vanishes = apply("<=", just_after(delay_of(time)), negligible)
            parts.append(jacobian.rewritten(functools.partial(apply, "only_if", vanishes)))
    return total(parts)
