"""Divides a sweep into groups of points that can share their meshes and tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sddecore.arrays import Array
from sddecore.expressions.graph import leaves
from sddecore.expressions.leaves import Parameter, StateAt, Time
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.lags import holds_only, is_shared, swept_delay
from sddecore.schemes.names import Scheme


@dataclass(frozen=True, eq=False)
class PointGroup:
    points: Array  # rows of Equation.points
    _swept: Equation
    _fixes_delays: bool

    @cached_property
    def equation(self) -> Equation:
        if not self._fixes_delays:
            return self._swept
        return self._swept.with_fixed_delays(self._swept.points[self.points[0]])


def point_groups(equation: Equation, settings: Settings) -> list[PointGroup]:
    """One group where each lane can follow its own delays, and otherwise one for each delay."""
    columns = equation.delay_parameters
    if not columns or all(_lanes_suffice(equation, scheme) for scheme in settings.all_schemes):
        return [PointGroup(np.arange(len(equation.points)), equation, False)]
    kinds = np.unique(equation.points[:, columns], axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    return [PointGroup(points, equation, True) for points in sorted(groups, key=lambda x: x[0])]


def _lanes_suffice(equation: Equation, scheme: Scheme) -> bool:
    """Whether a look-up in each lane gives what the plain study of that point would."""
    if scheme.is_augmented or scheme.lookup.reads_noise or scheme.drift.solves:
        return False
    if scheme.stepper.has_integrals and leaves(equation.diffusion_entries, StateAt):
        return False
    return not (equation.network or equation.events) and all(
        is_shared(x.time) or swept_delay(x.time) or not holds_only(x.time, Time, Parameter)
        for x in equation.look_backs
    )
