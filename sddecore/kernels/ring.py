"""The ring that holds a trial's recent past: a row for each mesh point, as far back as is read.

Each node has a ring of its own, after which its first rows are repeated, so that an edge finds the
rows of a block of steps side by side. Where there are many edges, the whole ring is repeated, and
none of them wraps around.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

from sddecore.expressions.derivative import Affine, as_affine
from sddecore.expressions.graph import ZERO, leaves
from sddecore.expressions.leaves import Source, State
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import LANES, Value
from sddecore.kernels.lags import lags_of, recomputes_diffusion
from sddecore.kernels.noise import MOST_PREFETCHES, PREFETCH_STEPS
from sddecore.meshes.windows import BLOCK
from sddecore.models.parts import Coupling
from sddecore.schemes.formula import Formula

_BEYOND_THE_CACHE, _EDGES_AHEAD = 10_000, 64  # nodes, and how far ahead their rows are fetched
_DENSE = 16  # edges into a node; with fewer, the memory matters more than the wrapping

Length = TypeVar("Length", int, Value)


def affine_term(formula: Formula, coupling: Coupling) -> Affine | None:
    """Return the parts of a delayed term that needs only weighted sums of the sources' rows."""
    is_weighted = formula.scheme.lookup.share and coupling.delay is not ZERO
    return as_affine(coupling.term) if is_weighted else None


def _is_repeated(formula: Formula) -> bool:
    delayed = (x for x in formula.equation.couplings if x.delay is not ZERO)
    edges = sum(len(x.source) for x in delayed)
    return edges >= _DENSE * formula.equation.nodes


def rows_of_a_node(formula: Formula, length: Length) -> Length:
    spare = BLOCK + 1 if formula.equation.couplings else 1
    return length * (1 + _is_repeated(formula)) + spare


class Point(NamedTuple):
    """A point of the scheme's mesh."""

    n: Value  # in the window
    slot: Value  # its row of the ring
    in_blocks: Value | None = None  # its place among the sums of long edges, if they cover it


@functools.lru_cache(maxsize=64)
def ring_columns(formula: Formula) -> dict[Hashable, int]:
    """One node's: each component that is read back, its value before a jump, and entries of b."""
    equation = formula.equation
    read = {x.component for x in formula.look_ups}
    read |= {component for _, components in lags_of(formula).reads for component in components}
    sources = leaves([coupling.term for coupling in equation.couplings], Source)
    read |= {x.inner.component for x in sources if isinstance(x.inner, State)}
    jumping = read & {component for event in equation.events for component in event.changes}
    kept = set()
    if not recomputes_diffusion(formula):
        kept = {(x.noise, x.component) for x in formula.past_diffusions}
    if formula.scheme.lookup.reads_noise:
        kept |= {(j, row) for j, row in formula.b if row in read}
    keys = [*sorted(read), *(("before", i) for i in sorted(jumping))]
    return {key: i for i, key in enumerate([*keys, *(("b", *entry) for entry in sorted(kept))])}


class Ring:
    def __init__(self, kernel: Kernel, formula: Formula) -> None:
        self._kernel, self.columns = kernel, ring_columns(formula)
        self.width, self._nodes = len(self.columns), formula.equation.nodes
        self.length = kernel.integer("ring_length")
        self._is_repeated, self._couplings = _is_repeated(formula), formula.equation.couplings
        self.rows = rows_of_a_node(formula, self.length)
        self.entries = kernel.lanes("ring")

    def clear(self) -> None:
        """A weight of zero must not meet a NaN that an earlier trial left."""
        for entry in self._kernel.loop(0, self.rows * (self._nodes * self.width)):
            self.entries[entry] = 0.0

    def earlier(self, slot: Value, points: Value) -> Value:
        slot -= points
        return (slot < 0).select(slot + self.length, slot)

    def after(self, slot: Value) -> Value:
        return (slot + 1 < self.length).select(slot + 1, 0)

    def row(self, slot: Value, node: Index) -> Value:
        """Return the entry at which a node's columns begin."""
        return (self.rows * node + slot) * self.width

    def row_of_edge(
        self, slot: Value, index: int, from_left: bool, edge: Value, steps: int = 1
    ) -> Value:
        """Return the row of its source in which an edge's delay ends, on an even mesh.

        The caller reads the rows of this many `steps` from there.
        """
        if self._nodes >= _BEYOND_THE_CACHE:  # the processor cannot foresee a later edge's source
            later = (edge + _EDGES_AHEAD).at_most(len(self._couplings[index].source) - 1)
            row = self._row_of_edge(slot, f"{index}{from_left}", later)
            for step in (*range(0, steps, LANES), steps):  # a single trial's cache lines
                self.entries.prefetch(row + step * self.width)
        return self._row_of_edge(slot, f"{index}{from_left}", edge)

    def _row_of_edge(self, slot: Value, table: str, edge: Value) -> Value:
        start = self.row(slot + self.length, 0)
        if not self._is_repeated:
            wraps = slot < self._kernel.indices(f"edge_back{table}")[edge]
            start = wraps.select(start, self.row(slot, 0))
        return start + self._kernel.indices(f"edge_offset{table}")[edge]

    def read(self, row: Value, key: Hashable) -> Value:
        return self.entries[row + self.columns[key]]

    def column_before(self, component: int) -> int:
        """Return the column of a component's value before any jump at a point."""
        return self.columns.get(("before", component), self.columns[component])

    def read_before(self, row: Value, component: int) -> Value:
        return self.entries[row + self.column_before(component)]

    def keep(self, row: Value, key: Hashable, value: Value) -> None:
        """Unless nothing reads it."""
        if key in self.columns:
            self.entries[row + self.columns[key]] = value

    def repeat(self, slot: Value) -> None:
        with self._kernel.when(slot + self.length < self.rows):
            for node in self._kernel.loop(0, self._nodes):
                first, last = self.row(slot, node), self.row(slot + self.length, node)
                for column in range(self.width):
                    self.entries[last + column] = self.entries[first + column]

    def prefetch(self, slots: list[Value]) -> None:
        """On a fine mesh the past outgrows the cache."""
        if self._nodes == 1 and len(slots) * self.width <= MOST_PREFETCHES:
            for slot in slots:
                self.entries.part(0, self.width).prefetch(slot + PREFETCH_STEPS)
