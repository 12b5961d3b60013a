"""Judges from a few trials whether a step resolves a model, whatever the payoffs happen to show.

Steps far longer than the model's own time scale can scramble a phase, fill the space between two
walls, damp a fast state or allow one firing a step, and give one wrong payoff at every such step.
Paths are compared only over short stretches, since those of a chaotic model part at any step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions import leaves as leaf
from sddecore.expressions.derivative import gradient
from sddecore.expressions.graph import Expr, Fold, evaluator, leaves, walk
from sddecore.expressions.operations import COMPARISONS
from sddecore.jit.values import LANES
from sddecore.kernels.symptoms import Symptom
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Discretisation
from sddecore.meshes.grids import ListedMesh
from sddecore.models.derivatives.extending import without_derivatives
from sddecore.models.equation import Equation
from sddecore.records.advice import symptom_counts
from sddecore.runtime.cost import trial_seconds
from sddecore.runtime.program import Program, lanes_for
from sddecore.runtime.simulator import Simulator

PROBE_TRIALS = 32
_STRETCH, _STARTS = 4, (0.0, 0.19, 0.43, 0.71, 1.0)  # in longer steps, and shares of the run
_FINE, _COARSE = 0, 1  # the runs; each later one is coarse, but for one stretch
_MOST_NODES, _MOST_NUMBERS, _LINEARISED_TRIALS = 64, 2**22, 8

_SCRAMBLED = 0.3  # a mean square in units of the spread, to which no trial adds more than 1
_OF_THE_RANGE = 0.1  # the spread of a state that varies more over time than between trials
_SHIFTED = 0.3  # of the distance from a threshold
_SATURATED = 1.6  # a count doubles if it is one a step, and grows by sqrt(2) at a rough crossing
_HIDDEN_VARIANCE = 1e-4
_SATURATING = ("tanh", "erf", "erfc", "atan", "exp")


class Fault(IntEnum):
    """The reason why a step does not resolve a model. Stores hold these numbers."""

    NONE = 0
    PATHS = 1
    DAMPING = 2
    EVENTS = 3
    THRESHOLD = 4
    FORCING = 5


FAULT_WORDS = {
    Fault.PATHS: "halving the step changes the paths within a few steps",
    Fault.DAMPING: "the scheme damps a fast motion that the model has",
    Fault.EVENTS: "an event fires as soon as the step allows",
    Fault.THRESHOLD: "halving the step moves a quantity far towards or from its threshold",
    Fault.FORCING: "an input or a function of time changes within a step",
}


class Verdict(NamedTuple):
    """What a probe found at each point of a sweep."""

    fault: Array  # (point,)
    symptoms: Array  # (point, event, symptom): how many of its trials showed each


class Probe:
    """Runs the two steps of `meshes`, of which the second is twice the first, on the same noise."""

    def __init__(self, meshes: Discretisation, payoffs: Sequence[Expr]) -> None:
        if meshes.given.variations or meshes.neighbours:  # a step resolves them if it does the path
            plain, payoffs = without_derivatives(meshes.given, payoffs)
            meshes = Discretisation(plain, meshes.settings, whole=True)
        self._equation = equation = meshes.equation.written_from or meshes.equation
        self._payoffs, self._parts = payoffs, _Parts(equation, payoffs)
        fine, coarse = meshes.runs
        self._scheme, self._step = meshes.settings.schemes[0], fine.mesh.longest_step
        fine_times, coarse_times = fine.mesh.times, coarse.mesh.times
        steps = round(equation.end_time / self._step / 2)
        length = max(min(_STRETCH, steps // 4), 1)
        starts = np.rint(np.array(_STARTS) * (steps - length)).astype(int)
        marks = (starts[:, None] + [0, 1, length]) * 2 * self._step
        marks = coarse_times[mesh.locate(coarse_times, marks.ravel())].reshape(marks.shape)
        self._times = np.unique(marks)
        self._starts, self._seconds, self._stops = self._times.searchsorted(marks).T
        runs = [fine, coarse]
        for start, _, stop in marks[1:]:
            inside = fine_times[(fine_times > start) & (fine_times < stop)]
            times = np.union1d(coarse_times, mesh.absent(coarse_times, inside))
            runs.append(replace(coarse, mesh=ListedMesh(times)))
        # A statistic of each node is judged by its mean over the nodes.
        outer = leaves(payoffs, leaf.PathStatistic)
        self._statistics = leaves(payoffs, leaf.PathStatistic, inside=True)
        followed = [x if x in outer else leaf.NodeSum(x) / equation.nodes for x in self._statistics]
        lanes = lanes_for(meshes.equation, LANES)
        self._program = Program(meshes, runs, self._times, followed, None, lanes)
        self._simulator = Simulator(self._program)

    @property
    def seconds(self) -> float:
        """Return the counted cost at one point of a sweep."""
        return PROBE_TRIALS * trial_seconds(self._program)

    @np.errstate(all="ignore")
    def verdict(self, seed: int, points: Floats) -> Verdict:
        """Run the trials at these points of the sweep, and judge them."""
        equation, simulator = self._equation, self._simulator
        size = len(self._program.stages) * len(self._times) * equation.nodes * equation.dimension
        together = max(_MOST_NUMBERS // (size * PROBE_TRIALS), 1)
        trials = min(max(_MOST_NUMBERS // size, 1), PROBE_TRIALS)
        found = []
        for some in np.split(points, range(together, len(points), together)):
            parts = [
                self._simulate(simulator, seed, range(PROBE_TRIALS)[first : first + trials], some)
                for first in range(0, PROBE_TRIALS, trials)
            ]
            *arrays, symptoms = map(np.concatenate, zip(*parts, strict=True))
            sample = _Sample(equation, self._times, some, self._statistics, *arrays)
            found.append((self._judge(sample), symptoms_by_point(symptoms[:, :, _FINE])))
        return Verdict(*map(np.concatenate, zip(*found, strict=True)))

    def _simulate(
        self, simulator: Simulator, seed: int, trials: range, points: Floats
    ) -> list[Floats]:
        """Return the arrays of a `_Sample`, and then the events' symptoms."""
        outcome = simulator.run(seed, trials.start, len(trials), points=points)
        nodes, runs = self._equation.nodes, len(self._program.stages)

        def shaped(values: Floats, *axes: int) -> Floats:
            whole = values.reshape(len(trials), len(points), *axes, values.shape[-1])
            return whole[..., :: _stride(nodes), :].copy()

        return [
            shaped(outcome.state, runs, len(self._times), nodes),
            shaped(outcome.random, 1, 1, nodes),
            shaped(outcome.event_count, runs, 1, nodes),
            shaped(outcome.event_time, runs, 1, nodes),
            shaped(outcome.payoff.swapaxes(1, 2), runs, 1, 1),
            shaped(outcome.event_symptom, runs, 1, nodes),
        ]

    def _judge(self, sample: _Sample) -> Array:
        checks = {
            Fault.EVENTS: self._crowded_events(sample),
            Fault.DAMPING: self._damped_modes(sample),
            Fault.PATHS: self._scrambled_paths(sample),
            Fault.THRESHOLD: self._shifted_margins(sample),
        }
        fails = [np.any([np.zeros(len(sample.points)), *x], axis=0) for x in checks.values()]
        return np.select(fails, list(checks), Fault.NONE).astype(np.uint8)

    def _local_errors(self, values: Floats) -> Floats:
        """Return what halving a stretch's steps changes, as (trial, point, stretch, node)."""
        refined = [_FINE, *range(2, 1 + len(self._stops))]
        return np.asarray(values[:, :, refined, self._stops] - values[:, :, _COARSE, self._stops])

    def _scrambled_paths(self, sample: _Sample) -> Iterator[Array]:
        for i in self._parts.components:
            state = sample(leaf.State(i))
            yield _is_large(self._local_errors(state), _spread(state)[:, None])
        for phase in _phases([*self._parts.dynamics, *self._payoffs]):
            yield _is_large(np.sin(self._local_errors(sample(phase)) / 2), 0.35)
        for phase in _phases(self._parts.dynamics):  # a step must not pass over a whole turn
            values = sample(phase)[:, :, _FINE]
            yield _is_large(values[:, :, self._seconds] - values[:, :, self._starts], 2.0)

    def _crowded_events(self, sample: _Sample) -> Iterator[Array]:
        for e in self._parts.events:
            if self._equation.events[e].condition:
                count = sample(leaf.EventCount(e))[:, :, :, -1].mean(axis=-1)
                excess = count[:, :, _FINE] - _SATURATED * count[:, :, _COARSE]
                yield excess.mean(axis=0) > 2 * excess.std(axis=0) / math.sqrt(PROBE_TRIALS)
                first = sample(leaf.EventFirst(e))[:, :, _FINE, -1]
                yield ((first > 0) & (first < self._step)).mean(axis=(0, 2)) > 3 / 4

    def _shifted_margins(self, sample: _Sample) -> Iterator[Array]:
        """A payoff that is flat where the trials are hides how far they still have to move."""
        followed = [x.followed for x in self._statistics]
        at_the_end = [*self._payoffs, *(x.body for x in leaves(self._payoffs, leaf.NodeSum))]
        for roots, times in ((at_the_end, [-1]), ([*self._parts.dynamics, *followed], slice(None))):
            for margin, unit in _margins(roots):
                values = sample(margin)
                fine, coarse = (values[:, :, run][:, :, times] for run in (_FINE, _COARSE))
                shift = (fine - coarse).mean(axis=(2, 3))
                shown = abs(shift.mean(axis=0)) - 2 * shift.std(axis=0) / math.sqrt(PROBE_TRIALS)
                distance = np.sqrt((fine**2).mean(axis=(0, 2, 3)))
                yield shown > _SHIFTED * (distance + unit + 0.01 * _spread(values).max(axis=-1))

    def _damped_modes(self, sample: _Sample) -> Iterator[Array]:
        """These schemes stay stable at any step, by damping whatever the step cannot follow."""
        equation, rows, h = self._equation, self._parts.components, self._step

        def linearised(entries: dict[tuple[int, int], Expr], columns: Sequence[int]) -> Floats:
            """Return the drift's Jacobian, as (trial, point, time, node, row, column)."""
            shape = sample(leaf.TIME)[:_LINEARISED_TRIALS, :, _FINE, self._stops].shape
            matrix = np.zeros((*shape, len(rows), len(columns)))
            for (i, j), entry in entries.items():
                if i in rows and j in columns:
                    values = sample(entry)[:_LINEARISED_TRIALS, :, _FINE, self._stops]
                    matrix[..., rows.index(i), columns.index(j)] = values
            return np.where(np.isfinite(matrix), matrix, 0.0)

        def mostly(holds: Array) -> Array:
            return np.asarray((holds.any(axis=-1).mean(axis=0) > 1 / 2).any(axis=-1).mean(-1) > 0.3)

        if rows and self._scheme.stepper.has_exponential and equation.A0.entries:
            rates = np.linalg.eigvals(linearised(equation.A0.entries, rows))
            is_driven = any(x.entries for x in (equation.f, *equation.g))
            yield mostly(h * rates.real < -1) & is_driven
        if not (rows and self._scheme.drift.solves):
            return
        jacobian: dict[tuple[int, int], Expr] = {}
        for (i, _), entry in equation.a.entries.items():
            for state, slope in gradient(entry).items():
                if getattr(state, "delay", 0.0) < h:
                    key = i, state.component
                    jacobian[key] = jacobian[key] + slope if key in jacobian else slope
        rates, modes = np.linalg.eig(linearised(jacobian, rows))
        lost_growth = rates.real + np.log(abs(1 - h * rates)) / h
        is_lost = lost_growth > np.maximum(abs(rates.real), 1 / equation.end_time) / 2
        yield is_lost.any(axis=-1).mean(axis=(0, 2, 3)) > 1 / 2
        noise = {(i, j): x for j, b in enumerate(equation.b) for (i, _), x in b.entries.items()}
        driving = (abs(np.linalg.pinv(modes) @ linearised(noise, equation.noises)) ** 2).sum(-1)
        of_modes = np.where(h * rates.real < -1, driving / (-2 * rates.real), 0.0)
        variance = (abs(modes) ** 2 * of_modes[..., None, :]).sum(axis=-1)
        spreads = np.stack([_spread(sample(leaf.State(i))) for i in rows], axis=-1)
        yield mostly(variance > _HIDDEN_VARIANCE * spreads[:, None] ** 2)


def symptoms_by_point(symptoms: Array) -> Array:
    """Return counts of trials as (point, event, symptom), from (trial, point, ..., event)."""
    if not symptoms.size:
        return np.zeros((symptoms.shape[1], 0, len(Symptom)), int)
    return np.stack([symptom_counts(x) for x in symptoms.swapaxes(0, 1)])


def events_behind(equation: Equation, payoff: Expr) -> Array:
    """Return, for each event, whether the payoff depends on it."""
    return np.isin(range(len(equation.events)), _Parts(equation, [payoff]).events)


def _stride(nodes: int) -> int:
    """Some evenly spaced nodes stand for a large network."""
    return -(-nodes // _MOST_NODES)


def _spread(values: Floats) -> Floats:
    """Return the scale of a quantity at the shorter step, as (point, node)."""
    fine = values[:, :, _FINE]
    of_means = _OF_THE_RANGE * np.ptp(fine.mean(axis=0), axis=1)
    rounding = 1e-9 * abs(fine).max(axis=(0, 2))
    return np.asarray(np.maximum(np.maximum(fine.std(axis=0).max(axis=1), of_means), rounding))


def _is_large(changes: Floats, scale: Any) -> Array:
    """Return whether changes, as (trial, point, stretch, node), are large in any stretch."""
    squares = np.fmin(np.where(changes == 0, 0.0, changes / scale) ** 2, 1.0)
    return np.asarray((squares.mean(axis=(0, 3)) > _SCRAMBLED).any(axis=1))


def _varies() -> Fold[bool]:
    """Return a test of whether an expression depends on a trial's path."""
    of_path = leaf.State | leaf.StateAt | leaf.PayoffLeaf | leaf.Source
    return Fold(lambda expr, args: any(args) or isinstance(expr, of_path))


def _phases(roots: Sequence[Expr]) -> set[Expr]:
    """Return the angles of the periodic functions of the state."""
    varies = _varies()
    return {
        x.args[0] for x in walk(roots, inside=True) if x.op in ("sin", "cos", "tan") and varies(x)
    }


def _margins(roots: Sequence[Expr]) -> Iterator[tuple[Expr, float]]:
    """Yield each quantity beyond whose zero a function is flat, with the width of its rise."""
    varies = _varies()
    for expr in filter(varies, walk(roots)):
        if expr.op in (*COMPARISONS, "max", "min"):
            if not any(x.op in COMPARISONS for x in expr.args):  # as in `and` and `or`
                yield expr.args[0] - expr.args[1], 0.0
        elif expr.op in (*_SATURATING, "sign", "side"):
            yield expr.args[0], float(expr.op in _SATURATING)


class _Parts:
    """The components, events and expressions of an equation on which some payoffs depend."""

    def __init__(self, equation: Equation, payoffs: Sequence[Expr]) -> None:
        moves: dict[int, list[Expr]] = {i: [] for i in range(equation.dimension)}
        for matrix in (equation.a, *equation.b):
            for (i, _), entry in matrix.entries.items():
                moves[i].append(entry)
        for e, event in enumerate(equation.events):
            for i, change in event.changes.items():
                moves[i] += [change, leaf.EventCount(e)]
        stops = [leaf.EventCount(e) for e, event in enumerate(equation.events) if event.stops]
        components, events, seen = set[int](), set[int](), set[Expr]()
        self.dynamics: list[Expr] = []
        pending = [*payoffs, *stops]
        while pending:
            reached, pending = list(walk(pending, skip=seen, inside=True)), []
            seen.update(reached)
            for x in reached:
                if isinstance(x, leaf.State | leaf.StateAt):
                    components.add(x.component)
                    pending += moves[x.component]
                elif isinstance(x, leaf.EventCount | leaf.EventFirst):
                    events.add(x.event)
                    event = equation.events[x.event]
                    pending += event.expressions
                    pending += [leaf.EventCount(event.sequel.leader)] if event.sequel else []
                elif isinstance(x, leaf.Coupled):
                    pending.append(equation.couplings[x.index].term)
            self.dynamics += pending
        self.components, self.events = sorted(components), sorted(events)


class _Sample:
    """Gives any expression as (trial, point, run, time, node), from what the trials recorded.

    A delayed state is read without its delay, and an edge's source is the neighbouring node. The
    results serve only as quantities to compare between steps.
    """

    def __init__(
        self,
        equation: Equation,
        times: Floats,
        points: Floats,
        statistics: Sequence[Expr],
        *arrays: Floats,
    ) -> None:
        self._equation, self._times, self.points = equation, times[:, None], points
        self._state, self._random, self._count, self._first, followed = arrays
        self._statistics = dict(zip(statistics, np.moveaxis(followed, -1, 0), strict=True))
        self._nodes = np.arange(0, equation.nodes, _stride(equation.nodes))

    def __call__(self, expr: Expr) -> Floats:
        return np.broadcast_to(evaluator(self._of_leaf)(expr), self._state.shape[:-1])

    def _of_leaf(self, x: Expr) -> Any:
        equation = self._equation
        match x:
            case leaf.State() | leaf.StateAt():
                return self._state[..., x.component]
            case leaf.Time():
                return self._times
            case leaf.Parameter():
                return self.points[:, x.index, None, None, None]
            case leaf.Random():
                return self._random[..., list(equation.random).index(x.name)]
            case leaf.Input():
                return equation.inputs[x.index].at(self(x.time), 0)
            case leaf.Node():
                return self._nodes
            case leaf.NodeValue() if equation.network:
                return equation.network.values[self._nodes, x.column]
            case leaf.Source():
                return np.roll(self(x.inner), 1, axis=-1)
            case leaf.NodeSum():
                return self(x.body).mean(axis=-1, keepdims=True) * equation.nodes
            case leaf.EventCount():
                return self._count[..., x.event]
            case leaf.EventFirst():
                return np.nan_to_num(self._first[..., x.event], nan=equation.end_time)
        return self._statistics.get(x, 0.0)
