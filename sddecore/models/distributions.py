"""The distributions of `[model.random]`, each a function of one standard normal draw."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sddecore.errors import InputError, blame, suggestion
from sddecore.expressions.graph import Expr, apply
from sddecore.expressions.parser import Call
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree

_ARGUMENTS = {"normal": "mean, sd", "uniform": "low, high", "lognormal": "mean of log, sd of log"}


@dataclass(frozen=True)
class Distribution:
    kind: str
    first: Expr
    second: Expr

    @classmethod
    def read(cls, text: object, scope: Scope) -> Distribution:
        tree = syntax_tree(text)
        if not isinstance(tree, Call):
            raise InputError('expected a distribution, such as "normal(1, 0.1)".')
        if tree.name not in _ARGUMENTS:
            raise InputError(f"unknown distribution. {suggestion(tree.name, _ARGUMENTS)}")
        usage = f"Write {tree.name}({_ARGUMENTS[tree.name]})."
        if len(tree.args) != 2:
            raise InputError(f"expected two arguments. {usage}")
        first, second = (scope.resolve(argument, ["swept"]) for argument in tree.args)
        if tree.name == "uniform":
            scope.horizon.grid.refuse(np.less, [second, first], "high is below low", usage)
        else:
            fault = "the standard deviation is negative"
            scope.horizon.grid.refuse(lambda deviation: deviation < 0, [second], fault, usage)
        return cls(tree.name, first, second)

    def of(self, normal: Expr) -> Expr:
        """Return the variable, from a standard normal draw."""
        if self.kind == "uniform":
            share = apply("erfc", normal * -math.sqrt(0.5)) * 0.5
            return self.first + (self.second - self.first) * share
        value = self.first + self.second * normal
        return apply("exp", value) if self.kind == "lognormal" else value

    @property
    def written(self) -> Expr:
        """Return the form that the printer takes."""
        return Call(self.kind, (self.first, self.second))


def read_distributions(
    written: Mapping[str, object], key: str, scope: Scope
) -> dict[str, Distribution]:
    distributions = {}
    for name, text in written.items():
        with blame(f"{key}.{name}", text):
            distributions[name] = Distribution.read(text, scope)
    return distributions
