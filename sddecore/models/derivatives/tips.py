"""Keeps the tip of a norm visible in a tangent, where the watch for ties would not find it.

The tangent of sqrt(path_mean(x^2)) at x = 0 is 0/0, and once the run is over both means are plain
zeros. The tangent of sqrt(x^2 + p^2) at p = 0 folds to 0 before the run. In both we write in a term
that is always 0, but that does not vanish beside the tip.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sddecore.expressions.derivative import partials
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply, leaves, rebuilt, walk
from sddecore.expressions.leaves import Coupled, Input, NodeSum, PathStatistic, Size, State, StateAt
from sddecore.expressions.ties import radicands_in
from sddecore.models.equation import Equation

_OF_A_STEP = Coupled | StateAt | Input | Size  # a statistic cannot always read their tangents


@dataclass
class Tips:
    equation: Equation  # with the shift in it
    shift: Expr
    is_moved: Callable[[Expr], bool]
    at_rest: Callable[[Expr], Expr]
    tangent: Callable[[Expr], Expr]  # of a leaf

    def by_the_shift(self, slope: Expr) -> Expr:
        """Return the slope by the shift, with that as a 0 that does not fold."""
        kept = radicands_in(self.at_rest(slope))
        for radicand in (x for x in radicands_in(slope) if self.shift in walk([x])):
            at_rest = self.at_rest(radicand)
            if at_rest not in kept and at_rest.constant is None:
                return Fold(rebuilt, {self.shift: apply("tip", at_rest, ONE)})(slope)
        return slope

    def of_statistics(self, leaf: Expr, slope: Expr) -> Expr:
        """Return what to add to the tangent of a leaf that holds statistics, under a root."""
        held = self.at_rest(leaf) if leaves([leaf], PathStatistic, inside=True) else None
        radicands = [x for x in radicands_in(slope) if held in walk([x])] if held else []
        if not radicands or (curvature := self._of_leaf(leaf, True)) is ZERO:
            return ZERO
        return sum((apply("tip", x, curvature) for x in radicands), ZERO)

    def _curvature(self, expr: Expr, looks_into_states: bool) -> Expr:
        """Return the second derivative, as if the states moved in straight lines."""
        total = ZERO
        for leaf, slope in partials(expr, self.is_moved).items():
            for other, second in partials(slope, self.is_moved).items():
                total += self.at_rest(second) * self.tangent(leaf) * self.tangent(other)
            is_linear = slope.constant is not None
            total += self.at_rest(slope) * self._of_leaf(leaf, looks_into_states and is_linear)
        return total

    def _of_leaf(self, leaf: Expr, looks_into_states: bool) -> Expr:
        match leaf:
            case NodeSum(body):
                inner = self._curvature(body, looks_into_states)
                return inner if inner is ZERO else NodeSum(inner)
            case PathStatistic():
                own, inner = self.at_rest(leaf), self._curvature(leaf.followed, looks_into_states)
                assert isinstance(own, PathStatistic)
                if inner is ZERO:
                    return ZERO
                if leaf.kind == "min":  # the other times may be far from the tip
                    return own.changed(carried=inner)
                return own.changed(kind="mean", followed=inner)
            case State(i, 0.0) if looks_into_states:  # it may add up squares
                drift = self.equation.a[i, 0]
                sources = [drift, *(x.changes[i] for x in self.equation.events if i in x.changes)]
                if not any(isinstance(x, _OF_A_STEP) for x in walk(sources, inside=True)):
                    return sum((self._curvature(x, False) for x in sources), ZERO)
        return ZERO
