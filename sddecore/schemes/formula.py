"""One step of one scheme for one equation, and what it needs from the Wiener path and the past."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from sddecore.expressions.graph import ZERO, Expr, apply, leaves
from sddecore.expressions.leaves import PastDiffusion, State, Trapezoid
from sddecore.expressions.matrix import Matrix
from sddecore.models.equation import Equation
from sddecore.schemes.integrals import Refined, Simple
from sddecore.schemes.names import Scheme
from sddecore.schemes.reuse import reusing
from sddecore.schemes.steppers import STEPPERS, drift_move


@dataclass(frozen=True, eq=False)
class Formula:
    equation: Equation
    scheme: Scheme
    vector: list[Expr]
    exponent: Matrix
    b: dict[tuple[int, int], Expr]  # by noise and component
    reused: tuple[Expr, ...]  # further components of the state; see `reuse`
    integrals: list[Trapezoid]
    past_diffusions: list[tuple[float, int, int]]  # delay, noise, component
    shifts: tuple[float, ...]  # the delays tau for which W(t_n - tau) is read
    is_tamed: Expr  # 1 in a step that taming changes, and otherwise 0


@functools.lru_cache(maxsize=64)
def formula(equation: Equation, scheme: Scheme) -> Formula:
    rule = Simple() if scheme.simple else Refined()
    step = STEPPERS[scheme.stepper].formula(equation, rule, scheme.tamed)
    vector = step.vector.column(equation.dimension)
    b = {(j, row): x for j in equation.noises for (row, _), x in equation.b[j].entries.items()}
    is_tamed = apply(">", drift_move(equation.a), 1) if scheme.tamed else ZERO
    reused: tuple[Expr, ...] = ()
    if scheme.lookup in ("augmented", "left"):
        reused, rewritten = reusing(vector, equation.dimension)
        vector, b = list(map(rewritten, vector)), {at: rewritten(x) for at, x in b.items()}
        is_tamed = rewritten(is_tamed)
    past_diffusions = [x.fields for x in leaves(vector, PastDiffusion)]
    shifts = {delay for delay, _, _ in past_diffusions}
    if scheme.lookup == "bridge":
        noisy = {row for _, row in b}
        shifts |= {x.delay for x in leaves(vector, State) if x.delay and x.component in noisy}
    return Formula(
        equation=equation,
        scheme=scheme,
        vector=vector,
        exponent=step.exponent,
        b=b,
        reused=reused,
        integrals=leaves([*vector, *step.exponent.entries.values()], Trapezoid),
        past_diffusions=past_diffusions,
        shifts=tuple(sorted(shifts)),
        is_tamed=is_tamed,
    )
