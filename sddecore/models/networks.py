"""Reads what makes a model a network: its couplings' terms and delays, and its shared noises."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sddecore.errors import InputError, blame, shown
from sddecore.expressions.delays import LONGEST_DELAY, NEGLIGIBLE
from sddecore.expressions.graph import Expr, leaves, walk
from sddecore.expressions.grid import Axis, SweepGrid
from sddecore.expressions.horizon import Horizon
from sddecore.expressions.kinds import STEADY
from sddecore.expressions.leaves import (
    Coupled,
    EdgeLength,
    Input,
    Source,
    State,
    StateAt,
    Time,
)
from sddecore.expressions.scope import of_source
from sddecore.models.data import needs_nodes
from sddecore.models.equation import Equation
from sddecore.models.naming import Names
from sddecore.models.parts import Coupling, Network

_DELAYS_TRIED = 20_000_000  # over all edges and points of a sweep


def read_network(table: dict[str, Any], noises: list[Any], names: Names) -> Network | None:
    """Return the network of a table whose data has been read."""
    nodes = names.scope.nodes
    for j, noise in enumerate(noises):
        if not isinstance(is_shared := noise.get("shared", False), bool):
            raise InputError(f"model.noise[{j}].shared = {shown(is_shared)}: write true or false.")
        if "shared" in noise and not nodes:
            raise needs_nodes(f"model.noise[{j}].shared")
    if not nodes:
        return None
    columns = list(names.node_values.values())
    return Network(
        nodes=nodes,
        labels=tuple(table["nodes"]) if isinstance(table["nodes"], list) else None,
        values=np.column_stack(columns) if columns else np.empty((nodes, 0)),
        shared=tuple(noise.get("shared", False) for noise in noises),
        couplings=tuple(_coupling(name, x, names) for name, x in names.couplings.items()),
        value_names=tuple(names.node_values),
    )


def _coupling(name: str, table: dict[str, Any], names: Names) -> Coupling:
    key, edges = f"model.coupling.{name}", table["edges"]
    if "length" in edges:
        names.free_name("length", f"{key}, whose edges have lengths")
    own = names.scope.known
    edge_names = {f"source.{x}": of_source(value) for x, value in own.items() if _is_own(value)}
    scope = names.scope.including(
        edge_names | ({} if "length" in own else {"length": EdgeLength()})
    )
    delay = scope.expression(table.get("delay", 0), f"{key}.delay", ("edge", "swept"))
    term = scope.expression(
        table["term"], f"{key}.term", ("time", "state", *STEADY, "input", "edge")
    )
    names.scope.terms = scope.terms
    if "length" not in edges and leaves([delay, term], EdgeLength):
        raise InputError(
            f"{key} uses length, but its edges have none. Add the matrix lengths beside weights, "
            "or the column length to edges."
        )
    coupling = Coupling(
        name=name,
        first=np.searchsorted(edges["target"], np.arange(scope.nodes + 1, dtype=np.int32)).astype(
            np.int32
        ),
        source=edges["source"],
        weight=edges["weight"],
        length=edges["length"] if "length" in edges else np.zeros(len(edges["weight"])),
        delay=delay,
        term=term,
    )
    with blame(f"{key}.delay", table.get("delay", 0)):
        if leaves([delay], Source):
            raise InputError("a delay may depend on length and parameters, but not on the source.")
        _over_edges(coupling, scope.horizon.grid).refuse(
            lambda x: ~((x >= 0) & (x <= LONGEST_DELAY)),
            [delay],
            "the delay is negative or not finite",
            f"Give every edge a delay from 0 to {LONGEST_DELAY:g}.",
        )
    return coupling


def _is_own(value: Expr) -> bool:
    """Return whether a source has this too. Numbers count, since a case may make them differ."""
    return not isinstance(value, Time | Input | Coupled)


def _over_edges(coupling: Coupling, grid: SweepGrid) -> SweepGrid:
    """Return the grid with an axis for the lengths, or in a huge sweep a sample with its ends."""
    lengths = coupling.length
    most = max(_DELAYS_TRIED // len(grid.within([coupling.delay])), 16)
    if len(lengths) > most:
        lengths = np.sort(lengths)[np.linspace(0, len(lengths) - 1, most).round().astype(int)]
    return grid.extended(Axis("length", lengths, {EdgeLength(): lengths}))


def delay_range(coupling: Coupling, grid: SweepGrid) -> tuple[float, float]:
    """Return the shortest and the longest delay of any edge, at any point of the sweep."""
    least, most = np.inf, 0.0
    for batch in _over_edges(coupling, grid).batches([coupling.delay]):
        delays = batch.at()(coupling.delay)
        least, most = min(least, delays.min()), max(most, delays.max())
    return float(least), float(most)


def sent_components(coupling: Coupling) -> Iterator[int]:
    """Yield the states that the term reads at the source."""
    for source in leaves([coupling.term], Source):
        if isinstance(source.inner, State):
            yield source.inner.component


def check_stratonovich(equation: Equation, horizon: Horizon) -> None:
    """Check that couplings in the noise read only the past, which adds no Ito drift."""
    for leaf in leaves(equation.diffusion_entries, Coupled):
        coupling = equation.couplings[leaf.index]
        is_present = any(
            isinstance(x, StateAt) or (isinstance(x, State) and not x.delay)
            for x in walk([coupling.term])
        )
        shortest, _ = delay_range(coupling, horizon.grid)
        is_instant = shortest <= NEGLIGIBLE * equation.end_time
        if is_present or (is_instant and list(sent_components(coupling))):
            raise InputError(
                f"model.calculus = 'stratonovich': the noise holds the coupling {coupling.name}, "
                "which can read a state with no delay. That combination is not supported. Write "
                "the model in Ito's form, or give every state in the term a delay."
            )
