"""The ring that holds a trial's recent past: a row for each mesh point, as far back as is read.

Each node has a ring of its own, after which its first row is repeated, so that an edge finds its
two rows side by side. In a dense network the whole ring is repeated, and no edge wraps around.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

from sddecore.expressions.graph import ZERO, leaves
from sddecore.expressions.leaves import Source, State
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.values import Value
from sddecore.kernels.lags import lags_of, recomputes_diffusion
from sddecore.kernels.noise import MOST_PREFETCHES, PREFETCH_STEPS
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula

_DENSE = 16  # edges into a node; with fewer, the memory matters more than the wrapping

Length = TypeVar("Length", int, Value)


def is_repeated(equation: Equation) -> bool:
    delayed = sum(len(x.source) for x in equation.couplings if x.delay is not ZERO)
    return delayed >= _DENSE * equation.nodes


def rows_of_a_node(equation: Equation, length: Length) -> Length:
    return length * (1 + is_repeated(equation)) + 1


class Point(NamedTuple):
    """A point of the scheme's mesh."""

    n: Value  # in the window
    slot: Value  # its row of the ring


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
        self.is_repeated = is_repeated(formula.equation)
        self._rows = rows_of_a_node(formula.equation, self.length)
        self.entries = kernel.lanes("ring")

    def clear(self) -> None:
        """A weight of zero must not meet a NaN that an earlier trial left."""
        for entry in self._kernel.loop(0, self._rows * (self._nodes * self.width)):
            self.entries[entry] = 0.0

    def earlier(self, slot: Value, points: Value) -> Value:
        slot -= points
        return (slot < 0).select(slot + self.length, slot)

    def after(self, slot: Value) -> Value:
        return (slot + 1 < self.length).select(slot + 1, 0)

    def row(self, slot: Value, node: Index) -> Value:
        """The entry at which a node's columns begin."""
        return (self._rows * node + slot) * self.width

    def read(self, row: Value, key: Hashable) -> Value:
        return self.entries[row + self.columns[key]]

    def read_before(self, row: Value, component: int) -> Value:
        """The value before any jump at this point."""
        key = "before", component
        return self.read(row, key if key in self.columns else component)

    def keep(self, row: Value, key: Hashable, value: Value) -> None:
        """Unless nothing reads it."""
        if key in self.columns:
            self.entries[row + self.columns[key]] = value

    def repeat(self, slot: Value) -> None:
        with self._kernel.when(slot + self.length < self._rows):
            for node in self._kernel.loop(0, self._nodes):
                first, last = self.row(slot, node), self.row(slot + self.length, node)
                for column in range(self.width):
                    self.entries[last + column] = self.entries[first + column]

    def prefetch(self, slots: list[Value]) -> None:
        """On a fine mesh the past outgrows the cache."""
        if self._nodes == 1 and len(slots) * self.width <= MOST_PREFETCHES:
            for slot in slots:
                self.entries.part(0, self.width).prefetch(slot + PREFETCH_STEPS)
