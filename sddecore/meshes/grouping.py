"""Divides a sweep into groups of points that can share their meshes and tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.delays import holds_only, is_shared, swept_delay
from sddecore.expressions.graph import leaves
from sddecore.expressions.leaves import Parameter, StateAt, Time
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.names import Scheme


@dataclass(frozen=True, eq=False)
class PointGroup:
    points: Array  # rows of Equation.points
    _swept: Equation
    fixes_delays: bool

    def equation_of(self, trial: int) -> Equation:
        """Return the equation that a trial runs. Only a delay of its own makes that differ."""
        if not (trial and self.fixes_delays):
            return self.equation
        return self._fixed(trial)

    @cached_property
    def equation(self) -> Equation:
        return self._fixed(0) if self.fixes_delays else self._swept

    def _fixed(self, trial: int) -> Equation:
        swept = self._swept
        _, (point,) = swept.pairs(np.array([trial]), swept.points[self.points[:1]])
        return swept.with_fixed_delays(point, only_foreseen=bool(swept.along))


def point_groups(equation: Equation, settings: Settings) -> list[PointGroup]:
    """Return one group if each lane can follow its own delays, or else one for each delay."""
    columns = equation.delay_parameters
    # With events, tables are the faster way on a grid, where many points share a delay.
    prefers_tables = equation.events and not equation.along
    if not columns or not (prefers_tables or mesh_columns(equation, settings.all_schemes)):
        return [PointGroup(np.arange(len(equation.points)), equation, False)]
    return [PointGroup(rows, equation, True) for rows in equal_rows(equation.points[:, columns])]


def equal_rows(values: Floats) -> list[Array]:
    """Return the indices of each distinct row, in the order of its first appearance."""
    if (values == values[0]).all():
        return [np.arange(len(values))]
    kinds = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1), key=lambda x: x[0])


def mesh_columns(equation: Equation, schemes: Iterable[Scheme]) -> list[int]:
    """Return the parameters that decide the meshes or the tables, so that lanes must share them."""
    columns = equation.delay_parameters
    return [] if not columns or all(_lanes_suffice(equation, x) for x in schemes) else columns


def _lanes_suffice(equation: Equation, scheme: Scheme) -> bool:
    """Return whether a look-up in each lane gives what the plain study of that point would."""
    if scheme.is_augmented or scheme.lookup.reads_noise or scheme.drift.solves:
        return False
    if equation.moves_switches:
        return False
    if scheme.stepper.has_integrals and leaves(equation.diffusion_entries, StateAt):
        return False
    if equation.network or (equation.events and _events_need_delays(equation)):
        return False
    return all(
        is_shared(x.time) or swept_delay(x.time) or not holds_only(x.time, Time, Parameter)
        for x in equation.look_backs
    )


def _events_need_delays(equation: Equation) -> bool:
    """Return whether a swept delay decides when an event is looked for, or adds to the mesh."""
    timed = [x for x in equation.events if equation.is_foreseen(x)]
    watched = [x for event in equation.events for x in event.expressions]
    watched += equation.diffusion_entries if timed else []
    timing = [x for event in timed for x in event.timing]
    return bool(leaves([*leaves(watched, StateAt, inside=True), *timing], Parameter, inside=True))
