"""Every mesh that a study needs, built once and shared by all its trials.

path mesh (where W is drawn)  >=  refined mesh (the trapezoids' nodes)  >=  each scheme's mesh
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions.delays import Lag, is_shared, lag_of
from sddecore.expressions.derivative import depends_on_state
from sddecore.expressions.graph import Expr
from sddecore.meshes import mesh
from sddecore.meshes.grids import Grid, ListedMesh, Mesh
from sddecore.meshes.observing import special_times
from sddecore.meshes.reaching import Reach
from sddecore.meshes.sampling import off_grid
from sddecore.meshes.settings import Settings
from sddecore.meshes.windows import Windows
from sddecore.models.derivatives.extending import extended
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula, formula, reads_in
from sddecore.schemes.names import Scheme, as_run, check_support
from sddecore.schemes.rules import Refined, Simple
from sddecore.schemes.steppers import MILSTEIN
from sddecore.wording import step_text

_USEFUL_COARSENING = 1.4
_OFF_GRID = (
    "the Wiener path is needed between the multiples of refined_step ({why}), and those random "
    "numbers depend on end_time"
)


@dataclass(frozen=True, eq=False)
class Run:
    """One scheme at one step."""

    formula: Formula
    mesh: Mesh
    substeps: int


class Discretisation:
    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        whole: bool = False,
        room: float = 1.0,
        is_sketch: bool = False,
    ) -> None:
        """Lay out the meshes, in one window if `whole`. Swept delays may grow `room` times.

        A sketch only samples the delays that vary, so it tells what a run costs, but cannot run.
        """
        self.is_sketch = is_sketch and not whole
        self.settings, self._of_references = settings, 2 * settings.refined_step
        self.is_augmented = any(scheme.is_augmented for scheme in settings.all_schemes)
        self._meshes: dict[tuple[object, ...], Mesh] = {}
        family = self._take(equation.original)
        self._served = [x for member in family for x in member._equations.values()]
        self._special = functools.reduce(
            mesh.merged, (special_times(x.equation, settings.observe) for x in family)
        )
        self.refined = self._mesh(self.is_augmented, 1, self.equation)
        for member in family:
            member._served, member._special = self._served, self._special
            member.refined = self.refined
            member._plan_runs(room)
        runs = [run for member in family for run in member.runs + member.references]
        self.windows = Windows(
            self.equation,
            self.refined,
            settings.refined_step,
            substeps=[run.substeps for run in self.runs + self.references],
            copies=self._copies(runs),
            reach=self.reach,
            whole=whole or self.is_augmented,
        )
        for member in family:
            member.windows = self.windows

    def _take(self, equation: Equation) -> list[Discretisation]:
        """Take the equation, and return this with a copy for each neighbour. All share one path."""
        settings, self.given = self.settings, equation
        # A derivative by a delay reads one step to either side, so each step has its own equation.
        steps = [*settings.steps, *[self._of_references] * bool(settings.reference)]
        self._equations = {step: self._as_run(step) for step in steps}
        self.equation = self._equations[max(steps)]
        self.neighbours = {shift: copy.copy(self) for shift in equation.neighbours}
        others = (self.neighbours[shift]._take(x) for shift, x in equation.neighbours.items())
        return [self, *itertools.chain(*others)]

    def _plan_runs(self, room: float) -> None:
        settings = self.settings
        self.reach = Reach(self.equation, self.refined, room, self.is_sketch)
        self.runs = [
            self._run(scheme, round(step / settings.refined_step), step=step)
            for scheme in settings.schemes
            for step in settings.steps
        ]
        self.references = self._references(settings.reference) if settings.reference else []

    @property
    def is_windowed(self) -> bool:
        return self.windows.count > 1

    @functools.cached_property
    def path(self) -> Floats:
        """All the times at which W is drawn. Only a short run can list them."""
        return self.windows.whole_path()

    @functools.cached_property
    def path_points(self) -> int:
        """Their number. For a long run with shifted copies, which may coincide, it is rough."""
        return self.windows.points

    def _as_run(self, step: float) -> Equation:
        equation, schemes = extended(self.given, step), self.settings.all_schemes
        for scheme in schemes:
            check_support(equation, scheme, "scheme")
        return as_run(equation, schemes)

    def _mesh(self, is_augmented: bool, substeps: int, equation: Equation) -> Mesh:
        served = self._served if substeps == 1 else [equation]
        delays = sorted({delay for x in served for delay in x.delays}) if is_augmented else []
        key = is_augmented, substeps, *delays
        if key not in self._meshes:
            self._meshes[key] = self._new_mesh(substeps, delays)
        return self._meshes[key]

    def _new_mesh(self, substeps: int, delays: list[float]) -> Mesh:
        end_time, refined_step = self.equation.end_time, self.settings.refined_step
        special = self._special
        if substeps in self.settings.extra_times:
            special = np.union1d(special, mesh.absent(special, self.settings.extra_times[substeps]))
        for sampled in self.settings.sampled.values():  # a sample on the grid changes no bit
            special = mesh.merged(special, off_grid(sampled, substeps * refined_step, end_time))
        if not self.is_augmented:
            return Grid(end_time, refined_step, substeps, special)
        times = mesh.augmented(delays, end_time, substeps * refined_step, special)
        if self._meshes:  # the refined mesh is there, and decides how each time is rounded
            nodes = mesh.locate(self.refined.times, times)
            times = self.refined.times[nodes[np.diff(nodes, prepend=-1) > 0]]
        return ListedMesh(times)

    def _run(self, scheme: Scheme, substeps: int, simple: bool = False, step: float = 0.0) -> Run:
        """Return a scheme's run. Only one that is no reference has a `step`."""
        equation = self._equations[step or self._of_references]
        scheme_mesh = self._mesh(scheme.is_augmented, substeps, equation)
        # With no nodes inside a step, the trapezoid rule is the simple rule.
        if (simple or len(scheme_mesh) == len(self.refined)) and scheme.stepper.has_integrals:
            scheme = replace(scheme, simple=True)
        return Run(formula(equation, scheme), scheme_mesh, substeps)

    def _copies(self, runs: list[Run]) -> list[tuple[Lag, Mesh]]:
        """Return each lag at which some scheme reads W, with the mesh that it shifts."""
        if self.is_augmented:
            return []
        entries = [x for equation in self._served for x in equation.diffusion_entries]
        in_noise = set(map(lag_of, reads_in(entries)))
        needs = (
            # For a delay in the noise the whole grid is shifted, whatever the step, so that
            # runs at different steps see one path.
            (lag, self.refined if lag in in_noise else run.mesh)
            for run in runs
            for lag in run.formula.shifts
        )
        return list(dict.fromkeys(needs))

    def _references(self, scheme: Scheme) -> list[Run]:
        """Return the reference, and a coarser one whose distance from it shows its error."""
        fine = self._run(scheme, 1)
        # A delay that is an odd multiple of refined_step fills the mesh of twice that step in.
        for substeps in (2, 4, 8, 16, 32, 64):
            coarse = self._run(scheme, substeps, simple=True)
            ratios = self._coarsening(fine, coarse)
            if not (ratios[np.isfinite(ratios)] < _USEFUL_COARSENING).any():
                return [fine, coarse]
        return [fine, self._run(scheme, 2, simple=True)]

    def _coarsening(self, fine: Run, coarse: Run) -> Floats:
        """Return the ratio of the sums of squared steps, up to each observation time."""
        times = self.settings.observe
        with np.errstate(invalid="ignore"):
            return np.asarray(coarse.mesh.squared_steps(times) / fine.mesh.squared_steps(times))

    def reference_error_scale(self) -> Floats:
        """Return the reference's error over its distance from the coarser reference, at each time.

        At order 1/2, the squared error follows the sum of squared steps, which is R times larger
        on the coarser mesh, and the two references differ by just the extra part. At order 1, the
        scale lies between 1/(R - 1), for a bias, and 1/sqrt(R^2 - 1), for independent errors, and
        we take their geometric mean. It is NaN where the two meshes are too alike to tell.
        """
        ratio = self._coarsening(*self.references)
        extra = np.where(ratio > 1.1, ratio - 1, np.nan)
        if self.reference_order < 1:
            scale = extra**-self.reference_order
        else:
            scale = extra**-0.75 * (extra + 2) ** -0.25
        return np.where(self.settings.observe == 0, 0.0, scale)

    @property
    def reference_order(self) -> float:
        """How the reference's error falls with refined_step: 1/2 if it misses noise terms."""
        equation, stepper = self.equation, self.references[0].formula.scheme.stepper
        leaders = {x.sequel.leader for x in equation.events if x.sequel}
        acting = [x for e, x in enumerate(equation.events) if x.changes or x.stops or e in leaders]
        triggers = [x for event in acting for x in (event.condition, event.rate) if x]
        if equation.g and any(map(depends_on_state(), triggers)):
            return 0.25  # an error of h^(1/2) changes the whole path with that probability
        is_rough = equation.bounds or any(event.times is None for event in equation.events)
        is_rough = is_rough or not all(is_shared(x.time) for x in equation.look_backs)
        if (is_rough and equation.g) or formula(equation, Scheme(MILSTEIN)).integrals:
            return 0.5
        if stepper.has_integrals:
            return 1.0
        if stepper.completed_by is None:
            return 0.5
        own, complete = (
            step(equation, rule, equation.a).vector.entries
            for step, rule in ((stepper.formula, Simple()), (stepper.completed_by, Refined()))
        )
        return 1.0 if own == complete else 0.5


def why_not_continued(shorter: Discretisation, longer: Discretisation) -> str | None:
    """Return why the longer run of a study does not begin with the shorter's trials, or None."""
    end_time, step = shorter.equation.end_time, shorter.settings.refined_step
    tolerance = longer.windows.tolerance
    if shorter.is_augmented:
        return "an augmented mesh depends on end_time"
    if step != longer.settings.refined_step:
        return f"the default refined_step depends on end_time; give it as {step_text(step, True)}"
    for run, other in zip(
        shorter.runs + shorter.references, longer.runs + longer.references, strict=True
    ):
        if (run.substeps, run.formula.scheme) != (other.substeps, other.formula.scheme):
            return f"the longer run would take the steps of {run.formula.scheme} in another way"
        assert isinstance(run.mesh, Grid) and isinstance(other.mesh, Grid)
        if not run.mesh.ends_on_a_multiple:
            length = step_text(run.mesh.longest_step)
            return f"its end_time is not a whole number of steps of {length}"
        extras = other.mesh.extras[other.mesh.extras <= end_time]
        if len(extras) != len(run.mesh.extras) or (abs(extras - run.mesh.extras) > tolerance).any():
            return "the two runs observe other times between their steps"
    for time in (x.time for x in shorter.equation.look_backs if is_shared(x.time)):
        kept_from = max(end_time - shorter.reach.of(time) - step, 0.0)
        if kept_from and (earliest := longer.reach.earliest(time, end_time)) < kept_from:
            return f"the longer run looks back to t = {earliest:g}, and the carry is not that long"
    if not shorter.equation.noises:
        return None
    lags = [lag for run in longer.runs + longer.references for lag in run.formula.shifts]
    delays = [lag for lag in lags if not isinstance(lag, Expr)]
    if len(delays) < len(lags) or any(abs(math.remainder(x, step)) > tolerance for x in delays):
        return _OFF_GRID.format(why="for a delay that is not such a multiple")
    assert isinstance(longer.refined, Grid)
    extras = longer.refined.extras
    if np.any(extras <= end_time + max(delays, default=0.0)):
        return _OFF_GRID.format(why=f"for the time {extras[0]:g}")
    return None
