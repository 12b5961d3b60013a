"""Holds the drift rules, which say how a step takes the drift a.

Each says what stands for a(t_n, Y_n) in the stepper's formula, and how the step is then finished.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from sddecore.expressions.graph import ZERO, Expr, apply
from sddecore.expressions.matrix import Matrix
from sddecore.schemes.integrals import h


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
