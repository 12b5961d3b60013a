"""Watches for derivatives that grow until their mean and its standard error mean nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import ZERO
from sddecore.kernels.moment import Moment
from sddecore.kernels.record import BY_RUN, Ending, Record, Variable, Workspace
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula

_EVERY = 16  # steps between two looks
_EVEN_POWERS = 0x5555_5555_5555_5555  # of two
# A tangent has exploded if it has grown this much since a quarter to a half of the run, which no
# low power of time does, and says that a thousandth of the parameter moves the state by its size.
_GROWTH, _ELASTICITY = 100.0, 1000.0
_TANGENT, _STATE, _PARAMETER, _EARLIER, _COLUMNS = 0, 1, 2, 3, 5


class Explosions(Record):
    """Whether a derivative along the path exploded. No rule here depends on units."""

    name, dtype = "derivative_exploded", "bool"

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        rows = equation.variations.rows if equation.variations else {}
        # For each tangent by a parameter: its component, that of its state, and the parameter.
        self._watched: list[tuple[Any, ...]] = [
            (i, tangent.inner.fields[0], row.parameter)
            for i, (tangent, row) in enumerate(rows.items(), equation.dimension)
            if tangent.by
        ]
        self._size = equation.dimension + len(rows)
        self.kept = _COLUMNS * len(self._watched)

    def _firsts(self, formula: Formula) -> range:
        return range(0, formula.equation.dimension, self._size)  # of nodes that are written out

    def on_step(self, own: Workspace, start: Moment, formula: Formula) -> None:
        if not self._watched:
            return
        assert start.place
        kernel, step = own.kernel, own.kernel.integer("first_point") + start.place[1].n
        with kernel.when((step & (_EVERY - 1)) < 1):
            now = Moment(start.trial, start.time, start.state)
            slot = ((step & _EVEN_POWERS) > 0).select(kernel.index(_EARLIER), _EARLIER + 1)
            for k, (tangent, state, parameter) in enumerate(self._watched):
                kept = own.kept.part(k * _COLUMNS)
                for first in self._firsts(formula):
                    for column, i in ((_TANGENT, tangent), (_STATE, state)):
                        kept[column] = abs(now.state[first + i]).at_least(kept[column])
                kept[_PARAMETER] = abs(now(parameter or ZERO))
                with kernel.when((step & (step - 1)) < 1):  # the two slots take turns
                    kept[slot] = kept[_TANGENT]

    @np.errstate(all="ignore")
    def read(self, end: Ending, kept: Floats) -> Array | None:
        if not self._watched:
            return None
        kept = kept.reshape(end.pairs, -1, _COLUMNS)

        def largest(which: int) -> Floats:
            parts = (
                abs(end.of_nodes([first + x[which] for x in self._watched])).max(axis=1)
                for first in self._firsts(end.formula)
            )
            return np.asarray(np.max([kept[..., which], *parts], axis=0))

        tangent, state, parameter = largest(_TANGENT), largest(_STATE), kept[..., _PARAMETER]
        earlier = kept[..., _EARLIER:].min(axis=-1)
        has_grown = (earlier > 0) & (tangent > _GROWTH * earlier)
        is_steep = (parameter == 0) | (parameter * tangent > _ELASTICITY * state)
        exploded = (has_grown & is_steep) | ~np.isfinite(tangent)
        return np.asarray(exploded.any(axis=1) & (end.columns("results", np.array(0)) == 0))

    def variables(self) -> dict[str, Variable]:
        variable = Variable(BY_RUN, "a derivative along the path exploded", 3, "bool")
        return {self.name: variable} if self._watched else {}

    def faults(self, values: Mapping[str, Array]) -> Array:
        exploded = values[self.name]
        return np.array([exploded.reshape(len(exploded), -1).any(axis=1).sum()])

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        return explosion_warnings(int(faults[0]), pairs)


def explosion_warnings(count: int, trials: int) -> list[str]:
    warning = (
        f"A derivative along the path exploded in {count:,} of {trials:,} trials, as it does where "
        "a model is chaotic or a slope is infinite. Neither the mean of diff(f, p) nor its "
        "standard error can then be trusted. Write diff(f, p, width), or shorten the run."
    )
    return [warning] if count else []
