"""The distributions of `[model.random]`, each a function of one standard normal draw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, suggestion
from sddecore.expressions.printer import number_text
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree

_ARGUMENTS = {"normal": "mean, sd", "uniform": "low, high", "lognormal": "mean of log, sd of log"}


@dataclass(frozen=True)
class Distribution:
    kind: str
    first: float
    second: float

    @classmethod
    def read(cls, text: object, scope: Scope) -> Distribution:
        tree = syntax_tree(text)
        if tree.op != "call":
            raise InputError('expected a distribution, such as "normal(1, 0.1)".')
        if tree.data not in _ARGUMENTS:
            raise InputError(f"unknown distribution. {suggestion(tree.data, _ARGUMENTS)}")
        usage = f"Write {tree.data}({_ARGUMENTS[tree.data]})."
        if len(tree.args) != 2:
            raise InputError(f"expected two arguments. {usage}")
        first, second = (scope.resolve(argument).data for argument in tree.args)
        if tree.data == "uniform" and second < first:
            raise InputError(f"high is below low. {usage}")
        if tree.data != "uniform" and second < 0:
            raise InputError(f"the standard deviation is negative. {usage}")
        return cls(tree.data, first, second)

    def from_normal(self, draws: Floats) -> Floats:
        if self.kind == "uniform":
            from scipy.special import ndtr  # slow to import, and seldom needed

            return np.asarray(self.first + (self.second - self.first) * ndtr(draws))
        with np.errstate(over="ignore"):
            values = self.first + self.second * draws
            return np.exp(values) if self.kind == "lognormal" else values

    def __str__(self) -> str:
        return f"{self.kind}({number_text(self.first)}, {number_text(self.second)})"
