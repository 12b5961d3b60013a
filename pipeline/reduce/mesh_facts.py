"""What a summary needs to know of the meshes, which may differ from point to point of a sweep."""

import numpy as np

from pipeline.planning.plan import Plan
from sddecore.arrays import Array, Floats
from sddecore.engine import Discretisation


class MeshFacts:
    """The first axis of each array runs over the given points."""

    def __init__(self, plan: Plan, points: Array) -> None:
        groups, self._group = np.unique(plan.group_of[points], return_inverse=True)
        settings = plan.case.settings
        lengths, own, scales, orders = [], [], [], []
        for meshes in map(plan.meshes_of, map(int, groups)):
            lengths.append(
                np.reshape([len(x.mesh) for x in meshes.runs], (-1, len(settings.steps)))
            )
            if settings.reference:
                own.append(_has_own_mesh(meshes))
                scales.append(meshes.reference_error_scale())
                orders.append(meshes.reference_order)
        self.mesh_points: Array = np.array(lengths)[self._group]
        self._own, self._scales, self._orders = map(np.array, (own, scales, orders))

    @property
    def has_own_mesh(self) -> Array:
        return np.asarray(self._own[self._group])

    @property
    def reference_order(self) -> Floats:
        return np.asarray(self._orders[self._group])

    def reference_error_scale(self, times: slice) -> Floats:
        return np.asarray(self._scales[:, times][self._group])


def _has_own_mesh(meshes: Discretisation) -> Array:
    """Return, as (scheme, step), whether a mesh differs from that of each shorter step."""
    steps = meshes.settings.steps
    own = np.zeros((len(meshes.runs) // len(steps), len(steps)), dtype=bool)
    for scheme in range(len(own)):
        in_order = [meshes.runs[scheme * len(steps) + step].mesh for step in np.argsort(steps)]
        own[scheme, np.argsort(steps)] = [
            not any(map(mesh.same_as, in_order[:i])) for i, mesh in enumerate(in_order)
        ]
    return own
