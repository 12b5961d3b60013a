"""Every mesh that a study needs, built once and shared by all its trials.

path mesh (where W is drawn)  >=  refined mesh (the trapezoids' nodes)  >=  each scheme's mesh
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.meshes import mesh
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula, formula
from sddecore.schemes.names import Scheme
from sddecore.schemes.steppers import STEPPERS

_USEFUL_COARSENING = 1.4


@dataclass(frozen=True, eq=False)
class SchemeMesh:
    nodes: Indices  # in the refined mesh
    times: Floats


@dataclass(frozen=True, eq=False)
class Run:
    """One scheme at one step."""

    formula: Formula
    mesh: SchemeMesh


class Discretisation:
    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.is_augmented = any(scheme.is_augmented for scheme in settings.all_schemes)
        self._meshes: dict[tuple[bool, int], SchemeMesh] = {}
        self.refined = self._times(self.is_augmented, 1)
        self.runs = [
            self._run(scheme, round(step / settings.refined_step))
            for scheme in settings.schemes
            for step in settings.steps
        ]
        self.references = self._references(settings.reference) if settings.reference else []
        self.path = self.refined if self.is_augmented else self._with_shifted_copies()

    def path_rows(self, times: Floats, delay: float = 0.0) -> Indices:
        """Where W(t - delay) is in a drawn path. Before time 0 this is W(0)."""
        return mesh.locate(self.path, np.maximum(times - delay, 0.0))

    def _times(self, is_augmented: bool, substeps: int) -> Floats:
        step = substeps * self.settings.refined_step
        if is_augmented:
            delays = self.equation.delays
            return mesh.augmented(delays, self.equation.end_time, step, self.settings.observe)
        return mesh.fixed(self.equation.end_time, step, self.settings.observe)

    def _mesh(self, is_augmented: bool, substeps: int) -> SchemeMesh:
        key = is_augmented, substeps
        if key == (self.is_augmented, 1):
            nodes = np.arange(len(self.refined), dtype=np.int32)
            return self._meshes.setdefault(key, SchemeMesh(nodes, self.refined))
        if key not in self._meshes:
            nodes = mesh.locate(self.refined, self._times(*key))
            nodes = nodes[np.diff(nodes, prepend=-1) > 0]
            self._meshes[key] = SchemeMesh(nodes, self.refined[nodes])
        return self._meshes[key]

    def _run(self, scheme: Scheme, substeps: int, simple: bool = False) -> Run:
        scheme_mesh = self._mesh(scheme.is_augmented, substeps)
        # With no nodes inside a step, the trapezoid rule is the simple rule.
        undivided = len(scheme_mesh.nodes) == len(self.refined)
        if (simple or undivided) and STEPPERS[scheme.stepper].has_integrals:
            scheme = replace(scheme, simple=True)
        return Run(formula(self.equation, scheme), scheme_mesh)

    def _references(self, scheme: Scheme) -> list[Run]:
        """The reference, and a coarser one whose distance from it shows its error."""
        fine = self._run(scheme, 1)
        # A delay that is an odd multiple of refined_step fills the mesh of twice that step in.
        for substeps in (2, 4, 8, 16, 32, 64):
            coarse = self._run(scheme, substeps, simple=True)
            ratios = self._coarsening(fine, coarse)
            if not (ratios[np.isfinite(ratios)] < _USEFUL_COARSENING).any():
                return [fine, coarse]
        return [fine, self._run(scheme, 2, simple=True)]

    def _coarsening(self, fine: Run, coarse: Run) -> Floats:
        """The ratio of the sums of squared steps, up to each observation time."""
        sums = []
        for times in (fine.mesh.times, coarse.mesh.times):
            running = np.cumsum((np.diff(times, prepend=0.0) / times[-1]) ** 2)
            sums.append(running[mesh.locate(times, self.settings.observe)])
        with np.errstate(invalid="ignore"):
            return np.asarray(sums[1] / sums[0])

    def reference_error_scale(self) -> Floats:
        """The reference's error over its distance from the coarser reference, at each time.

        At order 1/2, the squared error follows the sum of squared steps, which is R times larger
        on the coarser mesh, and the two references differ by just the extra part. At order 1, the
        scale lies between 1/(R - 1), for a bias, and 1/sqrt(R^2 - 1), for independent errors, and
        we take their geometric mean. It is NaN where the two meshes are too alike to tell.
        """
        ratio = self._coarsening(*self.references)
        extra = np.where(ratio > 1.1, ratio - 1, np.nan)
        if self.reference_order == 0.5:
            scale = extra**-0.5
        else:
            scale = extra**-0.75 * (extra + 2) ** -0.25
        return np.where(self.settings.observe == 0, 0.0, scale)

    @property
    def reference_order(self) -> float:
        """How the reference's error falls with refined_step: 1/2 if it misses noise terms."""
        equation, scheme = self.equation, self.references[0].formula.scheme
        if formula(equation, Scheme("milstein")).integrals:
            return 0.5
        if STEPPERS[scheme.stepper].has_integrals:
            return 1.0
        complete = replace(scheme, stepper={"em": "milstein", "mem": "mm"}[scheme.stepper])
        return (
            1.0 if formula(equation, complete).vector == formula(equation, scheme).vector else 0.5
        )

    def _with_shifted_copies(self) -> Floats:
        """The refined grid, with the times t - tau at which some scheme reads W."""
        needs = {
            # For a delay in the noise the whole grid is shifted, whatever the step, so that
            # runs at different steps see one path.
            (delay, None if delay in self.equation.noise_delays else run.mesh)
            for run in self.runs + self.references
            for delay in run.formula.shifts
        }
        too_large = mesh.MeshTooLarge(
            f"the Wiener path is needed at more than {mesh.MAX_POINTS:,} times: the refined grid "
            "and a shifted copy for each delay. Use a longer refined_step, or fewer delays."
        )
        copies, count = [np.empty(0)], len(self.refined)
        for delay, scheme_mesh in needs:
            times = self.refined if scheme_mesh is None else scheme_mesh.times
            copies.append(mesh.absent(self.refined, mesh.shifted(times, delay)))
            count += len(copies[-1])
            if count > 3 * mesh.MAX_POINTS:  # copies may coincide, so merging has the last word
                raise too_large
        try:
            return mesh.merged(self.refined, np.sort(np.concatenate(copies)))
        except mesh.MeshTooLarge:
            raise too_large from None
