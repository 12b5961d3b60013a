"""The noise of a step as the conditions of a network see it, where several nodes see the same.

Each Wiener process gets one further normal draw in each step. A condition takes the combination of
these that its own noise is, so nodes that watch the same noise find the same crossings.
"""

from collections.abc import Hashable, Iterator

from sddecore.expressions.graph import Expr, largest_parts
from sddecore.expressions.leaves import EdgeLength, Source
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.normals import EVENT_CHANNELS, draw
from sddecore.kernels.trial import Trial
from sddecore.models.conditions import Exposure, noises_of_components, seen_by_other_nodes
from sddecore.models.equation import Equation


def channels_of_an_event(equation: Equation) -> int:
    return 1 + max((len(event.random) for event in equation.events), default=0)


def event_channel(equation: Equation, node: Index, event: int, k: int) -> Index:
    """Return where an event draws its clock, for k = 0, or its kth size."""
    return node + (EVENT_CHANNELS + (event * channels_of_an_event(equation) + k) * equation.nodes)


def _columns(equation: Equation) -> dict[Hashable, int]:
    keys: list[Hashable] = [(name, j) for name in ("normal", "sum") for j in equation.noises]
    keys += [(j, i) for i, noises in noises_of_components(equation).items() for j in noises]
    return {key: column for column, key in enumerate(keys)}


def network_noise_size(equation: Equation) -> int:
    return len(_columns(equation)) * equation.nodes if seen_by_other_nodes(equation) else 0


class NetworkNoise:
    def __init__(self, kernel: Kernel, equation: Equation) -> None:
        assert equation.network
        self._kernel, self._equation, self._shared = kernel, equation, equation.network.shared
        self._columns = _columns(equation)
        self._table = kernel.lanes("network_noise", len(self._columns))

    def _place(self, name: str, node: Index, j: Hashable) -> tuple[Index, int]:
        assert isinstance(j, int)
        return 0 if self._shared[j] else node, self._columns[name, j]

    def prepare(self, start: Moment, step: Value) -> None:
        """Keep one node's draws for the step of this number, and its diffusion at the start."""
        equation, node = self._equation, start.trial.node
        for j, b in enumerate(equation.b):
            place = self._place("normal", node, j)
            channel = event_channel(equation, place[0], len(equation.events), j)
            self._table[place] = draw(self._kernel, "normal", channel, step)
            for (i, _), entry in b.entries.items():
                self._table[node, self._columns[j, i]] = start(entry)

    def normal(self, trial: Trial, j: Hashable) -> Value:
        return self._table[self._place("normal", trial.node, j)]

    def variance_and_normal(self, start: Moment, exposed: Exposure) -> tuple[Value, Value]:
        """Return a margin's rate of variance, and the draw for the noise that makes it fall."""
        table, kernel = self._table, self._kernel
        for node, j, shock in self._shocks(start, exposed):
            table[self._place("sum", node, j)] += shock
        variance, covariance = kernel.variable(0.0), kernel.variable(0.0)
        for node, j, _ in self._shocks(start, exposed):
            total = table[place := self._place("sum", node, j)]
            table[place] = 0.0  # so that a process which comes twice counts once
            variance.value += total * total
            covariance.value += total * table[self._place("normal", node, j)]
        return variance.value, -covariance.value / variance.value.intrinsic("sqrt")

    def _shocks(self, start: Moment, exposed: Exposure) -> Iterator[tuple[Index, int, Value]]:
        """Yield each way in which a node's Wiener process moves a margin, inside loops on edges."""
        kernel, trial, noises = self._kernel, start.trial, noises_of_components(self._equation)
        for j, shock in exposed.shocks.items():
            yield trial.node, j, start(shock)
        for k, outer, by_own, by_source in exposed.inflows:
            slopes, first = (
                [*by_own.values(), *by_source.values()],
                kernel.indices(f"edge_first{k}"),
            )
            shared = largest_parts(slopes, lambda x: isinstance(x, Source | EdgeLength))
            known = {x: start(x) for x in (*shared, outer)}
            for edge in kernel.loop(first[trial.node], first[trial.node + 1]):
                source = kernel.indices(f"edge_source{k}")[edge]

                def leaf(expr: Expr, edge: Value = edge, k: int = k, node: Value = source) -> Value:
                    if isinstance(expr, Source):
                        return trial.at(node).steady_only(expr.inner)
                    return kernel.table(f"edge_length{k}")[edge]

                value = emitter(kernel, leaf, known)
                weight = known[outer] * kernel.table(f"edge_weight{k}")[edge]
                at_once = (kernel.table(f"edge_delay{k}")[edge] > 0.0).select(0.0, weight)
                for node, factor, by in (
                    (trial.node, weight, by_own),
                    (source, at_once, by_source),
                ):
                    for i, slope in by.items():
                        for j in noises[i]:
                            diffusion = self._table[node, self._columns[j, i]]
                            yield node, j, factor * value(slope) * diffusion
