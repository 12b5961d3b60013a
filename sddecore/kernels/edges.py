"""The sum of a coupling over the edges into a node. Edges are data: one loop serves them all.

Where the mesh is evenly spaced as far back as the longest delay, an edge's delay is one offset in
the ring and one fraction. Elsewhere, and in a changing history, each edge searches for its time.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.graph import ZERO, Expr
from sddecore.expressions.leaves import EdgeLength, Source, State
from sddecore.jit.emit import emitter
from sddecore.jit.native import Arguments
from sddecore.jit.values import Value
from sddecore.kernels.past import Past
from sddecore.kernels.ring import Point, ring_columns
from sddecore.kernels.trial import Trial
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Run
from sddecore.meshes.reaching import edge_delays
from sddecore.models.equation import Equation

_SUMS_IN_FLIGHT = 4  # each addition waits for the last one to the same sum

SourceState = Callable[[Value, int], Value]  # from an edge and a component


def network_tables(equation: Equation) -> Arguments:
    if not equation.network:
        return {}
    tables = {"node_values": np.ascontiguousarray(equation.network.values)}
    for index, coupling in enumerate(equation.couplings):
        columns = {
            name: getattr(coupling, name) for name in ("first", "source", "weight", "length")
        }
        columns["delay"] = edge_delays(coupling)
        tables |= {f"edge_{name}{index}": np.ascontiguousarray(x) for name, x in columns.items()}
    return tables


def edge_tables(run: Run, ring_length: int) -> Arguments:
    equation, step, tables = run.formula.equation, run.mesh.longest_step, {}
    slack, columns = mesh.slack(equation.end_time) / step, len(ring_columns(run.formula))
    for index, coupling in enumerate(equation.couplings):
        steps = np.minimum(edge_delays(coupling) / step, ring_length - 2)
        for from_left in {False, run.formula.scheme.drift.reads_ahead}:
            back = np.floor(steps + slack) + 1 if from_left else np.ceil(steps - slack)
            theta = np.where(abs(steps - np.rint(steps)) <= slack, float(from_left), back - steps)
            offsets = (coupling.source - back * equation.nodes) * columns
            tables[f"edge_offset{index}{from_left}"] = offsets.astype(np.int32)
            tables[f"edge_theta{index}{from_left}"] = theta
    return tables


def starts_at_rest(equation: Equation) -> bool:
    """Whether a network's history is X(0) throughout, so that the ring can begin full of it."""
    is_continuous = equation.initial == equation.history.expressions and not equation.bounds
    return bool(equation.couplings) and is_continuous


def evenly_spaced(run: Run, recent: Floats, times: Floats, reach: float) -> Indices:
    """For each of these points, whether the offsets hold. `recent` goes back beyond the reach."""
    slack, step = mesh.slack(run.mesh.end_time), run.mesh.longest_step
    uneven = np.cumsum(abs(np.diff(recent, prepend=recent[0] - step) - step) > slack)
    since = np.searchsorted(recent, times - reach - slack) - 1
    is_even = uneven[np.maximum(since, 0)] == uneven[np.searchsorted(recent, times)]
    if not (starts_at_rest(run.formula.equation) and reach <= run.mesh.end_time):
        is_even &= since >= 0
    return is_even.astype(np.int32)


def coupled(
    past: Past, trial: Trial, point: Point, index: int, from_left: bool, known: Mapping[Expr, Value]
) -> Value:
    """`known` has the parts of the term that are the same for all the node's edges."""
    kernel, ring, coupling = trial.kernel, past.ring, trial.equation.couplings[index]
    sources, first = kernel.indices(f"edge_source{index}"), kernel.indices(f"edge_first{index}")

    def term(edge: Value, state: SourceState) -> Value:
        def leaf(expr: Expr) -> Value:
            if isinstance(expr, EdgeLength):
                return kernel.table(f"edge_length{index}")[edge]
            assert isinstance(expr, Source)
            if isinstance(expr.inner, State):
                return state(edge, expr.inner.component)
            return trial.at(sources[edge]).steady_only(expr.inner)

        return emitter(kernel, leaf, known)(coupling.term)

    def add_up(state: SourceState, in_flight: int = _SUMS_IN_FLIGHT) -> list[Value]:
        start, stop = first[trial.node], first[trial.node + 1]
        weights = kernel.table(f"edge_weight{index}")
        sums = [kernel.variable(0.0) for _ in range(in_flight)]
        rounds = (stop - start) >> (in_flight.bit_length() - 1)
        for turn in kernel.loop(0, rounds):
            for position, total in enumerate(sums):
                edge = start + turn * in_flight + position
                total.value = weights[edge].fma(term(edge, state), total.value)
        for edge in kernel.loop(start + rounds * in_flight, stop) if in_flight > 1 else ():
            sums[0].value = weights[edge].fma(term(edge, state), sums[0].value)
        return [functools.reduce(Value.__add__, (total.value for total in sums))]

    def undelayed(edge: Value, component: int) -> Value:
        return ring.read(ring.row(point.slot, sources[edge]), component)

    def by_offset(edge: Value, component: int) -> Value:
        size = ring.length * ring.width
        start = ring.row(point.slot, 0) + kernel.indices(f"edge_offset{index}{from_left}")[edge]
        start = (start < 0).select(start + size, start)
        theta = kernel.table(f"edge_theta{index}{from_left}")[edge]
        return past.blend((start, start + ring.width), component, theta, from_left)

    def by_search(edge: Value, component: int) -> Value:
        time = past.noise.time(point.n) - kernel.table(f"edge_delay{index}")[edge]
        return past.searched(trial.at(sources[edge]), point, time, component, True, from_left)

    if coupling.delay is ZERO:
        return add_up(undelayed)[0]
    is_even = kernel.indices("evenly_spaced")[point.n] > 0
    return kernel.choose(is_even, lambda: add_up(by_offset), lambda: add_up(by_search, 1))[0]
