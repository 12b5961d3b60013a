"""The sum of a coupling over the edges into a node. Edges are data: one loop serves them all.

Where the mesh is evenly spaced as far back as the longest delay, an edge's delay is one offset in
the ring and one fraction. Elsewhere, and in a changing history, each edge searches for its time.

A term that is affine in the source's states, as most are, needs only their weighted sums. Each
edge then costs one multiplication for each of its two rows, and `edge_blocks` sums the long ones.
"""

import functools
from collections.abc import Callable

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.expressions.graph import ZERO, Expr, largest_parts
from sddecore.expressions.leaves import EdgeLength, Source, State
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Index, Memory
from sddecore.jit.native import Arguments
from sddecore.jit.values import Value
from sddecore.kernels.edge_blocks import first_edges, in_tiers, long_edges, sides
from sddecore.kernels.past import Past
from sddecore.kernels.ring import Point, affine_term, ring_columns, rows_of_a_node
from sddecore.kernels.trial import Trial
from sddecore.meshes import mesh
from sddecore.meshes.discretisation import Run
from sddecore.meshes.windows import BLOCKS
from sddecore.models.equation import Equation

_SUMS_IN_FLIGHT = 4  # each addition waits for the last one to the same sum

Evaluator = Callable[[Expr], Value]
Adder = Callable[[Value, Value], Value]  # from an edge and the sum so far
SourceState = Callable[[Value, int], Value]  # from an edge and a component


def network_tables(equation: Equation) -> Arguments:
    if not equation.network:
        return {}
    tables = {"node_values": np.ascontiguousarray(equation.network.values)}
    for index, coupling in enumerate(equation.couplings):
        columns = {
            name: getattr(coupling, name) for name in ("first", "source", "weight", "length")
        }
        columns["delay"] = coupling.delays()
        targets = np.repeat(np.arange(equation.nodes), np.diff(coupling.first))
        columns["degree"] = np.bincount(targets, coupling.weight, equation.nodes).astype(float)
        tables |= {f"edge_{name}{index}": np.ascontiguousarray(x) for name, x in columns.items()}
    return tables


def edge_tables(run: Run, ring_length: int, in_blocks: bool) -> Arguments:
    equation, step = run.formula.equation, run.mesh.longest_step
    tables: Arguments = {}
    slack, columns = mesh.slack(equation.end_time) / step, len(ring_columns(run.formula))
    lookup, rows = run.formula.scheme.lookup, rows_of_a_node(run.formula, ring_length)
    for index, coupling in enumerate(equation.couplings):
        steps = np.minimum(coupling.delays() / step, ring_length - 2)
        for from_left in sides(run.formula):
            back = np.floor(steps + slack) + 1 if from_left else np.ceil(steps - slack)
            theta = np.where(abs(steps - np.rint(steps)) <= slack, float(from_left), back - steps)
            offsets = (coupling.source * float(rows) - back) * columns
            own = {"back": back.astype(np.int32), "offset": offsets.astype(np.int32)}
            if lookup.share and affine_term(run.formula, coupling):
                later = coupling.weight * np.where(theta >= 1, 1.0, lookup.share(theta))
                own["pair"] = np.column_stack([coupling.weight - later, later])
                order, firsts = in_tiers(coupling.first, back * in_blocks)
                own = {name: x[order] for name, x in own.items()} | {"firsts": firsts}
            else:
                own["theta"] = theta
            tables |= {f"edge_{name}{index}{from_left}": x for name, x in own.items()}
    return tables


def starts_at_rest(equation: Equation) -> bool:
    """Return whether a network's history is X(0) throughout, so its ring can begin full."""
    is_continuous = equation.initial == equation.history.expressions and not equation.bounds
    return bool(equation.couplings) and is_continuous


def evenly_spaced(run: Run, recent: Floats, times: Floats, reach: float) -> Indices:
    """Return whether the offsets hold at each point. `recent` goes back beyond the reach."""
    slack, step = mesh.slack(run.mesh.end_time), run.mesh.longest_step
    uneven = np.cumsum(abs(np.diff(recent, prepend=recent[0] - step) - step) > slack)
    since = np.searchsorted(recent, times - reach - slack) - 1
    is_even = uneven[np.maximum(since, 0)] == uneven[np.searchsorted(recent, times)]
    if not (starts_at_rest(run.formula.equation) and reach <= run.mesh.end_time):
        is_even &= since >= 0
    return is_even.astype(np.int32)


def coupled(
    past: Past,
    trial: Trial,
    point: Point,
    index: int,
    from_left: bool,
    of_node: Evaluator,
    at: Value | None = None,
    test: Expr | None = None,
) -> Value:
    """Return a coupling's sum at a point, or `at` an earlier time in the step that leads there.

    `of_node` evaluates what is the same for all the edges into the node. A `test` takes the place
    of the term, and the sum is then above 0 if the test is on any edge.
    """
    kernel, ring, coupling = trial.kernel, past.ring, trial.equation.couplings[index]
    sources, first = kernel.indices(f"edge_source{index}"), kernel.indices(f"edge_first{index}")
    term = coupling.term if test is None else test
    # A branch must not be the first to evaluate something that is used after it.
    shared = largest_parts([term], lambda x: isinstance(x, Source | EdgeLength))
    known = {part: of_node(part) for part in shared}
    if affine := affine_term(past.formula, coupling):
        constant = of_node(affine.constant)
        slopes = {i: of_node(slope) for i, slope in affine.slopes.items()}

    def add_up(add: Adder, in_flight: int = _SUMS_IN_FLIGHT, starts: Memory = first) -> Value:
        start, stop = starts[trial.node], starts[trial.node + 1]
        sums = [kernel.variable(0.0) for _ in range(in_flight)]
        rounds = (stop - start) >> (in_flight.bit_length() - 1)
        for turn in kernel.loop(0, rounds):
            for position, total in enumerate(sums):
                total.value = add(start + turn * in_flight + position, total.value)
        for edge in kernel.loop(start + rounds * in_flight, stop) if in_flight > 1 else ():
            sums[0].value = add(edge, sums[0].value)
        return functools.reduce(Value.__add__, (total.value for total in sums))

    def add_term(state: SourceState, edge: Value, total: Value) -> Value:
        def leaf(expr: Expr) -> Value:
            if isinstance(expr, EdgeLength):
                return kernel.table(f"edge_length{index}")[edge]
            assert isinstance(expr, Source)
            if isinstance(expr.inner, State):
                return state(edge, expr.inner.component)
            return trial.at(sources[edge]).steady_only(expr.inner)

        value = emitter(kernel, leaf, known)(term)
        weight = kernel.table(f"edge_weight{index}")[edge]
        return (weight if test is None else abs(weight)).fma(value, total)

    def undelayed(edge: Value, component: int) -> Value:
        return ring.read(ring.row(point.slot, sources[edge]), component)

    def rows(edge: Value) -> tuple[Value, Value]:
        start = ring.row_of_edge(point.slot, index, from_left, edge)
        return start, start + ring.width

    def by_offset(edge: Value, component: int) -> Value:
        theta = kernel.table(f"edge_theta{index}{from_left}")[edge]
        return past.blend(rows(edge), component, theta, from_left)

    def add_pair(component: int, edge: Value, total: Value) -> Value:
        (start, end), pair = rows(edge), kernel.table(f"edge_pair{index}{from_left}", 2)
        total = pair[edge, 0].fma(ring.read(start, component), total)
        return pair[edge, 1].fma(ring.read_before(end, component), total)

    def by_search(edge: Value, component: int) -> Value:
        time = past.noise.time(point.n) if at is None else at
        time -= kernel.table(f"edge_delay{index}")[edge]
        return past.searched(trial.at(sources[edge]), point, time, component, at is None, from_left)

    def weighted(component: int) -> Value:
        add = functools.partial(add_pair, component)
        which = index, from_left, component

        def of_tier(tier: Index) -> Value:
            return add_up(add, starts=first_edges(kernel, past.formula, which, tier))

        if point.in_blocks is not None:
            long = long_edges(kernel, past.formula, which, point, kernel.index(trial.node))
            return long + of_tier(len(BLOCKS))
        total = kernel.variable(0.0)
        for tier in kernel.loop(0, len(BLOCKS) + 1):
            total.value += of_tier(tier)
        return total.value

    def on_an_even_mesh() -> list[Value]:
        if not affine:
            return [add_up(functools.partial(add_term, by_offset))]
        total = constant * kernel.table(f"edge_degree{index}")[trial.node]
        for component, slope in slopes.items():
            total = slope.fma(weighted(component), total)
        return [(first[trial.node] < first[trial.node + 1]).select(total, 0.0)]

    searching = functools.partial(add_term, by_search)
    if at is not None:
        return add_up(searching, 1)
    if coupling.delay is ZERO:
        return add_up(functools.partial(add_term, undelayed))
    if affine and test is not None:  # its tables give only the sums of rows
        return add_up(searching, 1)
    is_even = kernel.indices("evenly_spaced")[point.n] > 0
    return kernel.choose(is_even, on_an_even_mesh, lambda: [add_up(searching, 1)])[0]
