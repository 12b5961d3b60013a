"""Sums a network's long edges for a block of steps at once.

An edge whose delay is longer than a block reads only rows of the ring that are final when the block
begins, and those rows lie side by side. So its table entry and its cache lines are fetched once for
all the steps, and a single trial fills its vectors with steps.

Each edge is in the tier of the longest block that it allows, and the last tier goes step by step.
Each step's sum takes the tiers and their edges in the same order, so its bits depend neither on the
lanes nor on where a block begins.
"""

from contextlib import nullcontext

import numpy as np

from sddecore.arrays import Array, Floats, Indices
from sddecore.jit.kernel import Index, Kernel, Memory
from sddecore.jit.native import has_wide_vectors
from sddecore.jit.values import LANES, Value
from sddecore.kernels.ring import Point, Ring, affine_term
from sddecore.meshes.windows import BLOCK, BLOCKS
from sddecore.schemes.formula import Formula

_WIDEST_ROW = 4  # a single trial loads whole rows, and with more columns it would waste too much
_KEPT = 2 * BLOCK  # a step may end in the next block, and still read its start

Sum = tuple[int, bool, int]  # a coupling, whether it is read from the left, and a source component


def sides(formula: Formula) -> list[bool]:
    """Return the values of `from_left` with which a scheme reads its couplings."""
    return sorted({False, formula.scheme.drift.reads_ahead})


def _sums(formula: Formula) -> list[Sum]:
    return [
        (index, from_left, component)
        for index, coupling in enumerate(formula.equation.couplings)
        if (affine := affine_term(formula, coupling))
        for from_left in sides(formula)
        for component in affine.slopes
    ]


def block_sums_size(formula: Formula) -> int:
    return len(_sums(formula)) * formula.equation.nodes * _KEPT


def in_tiers(first: Indices, back: Floats) -> tuple[Array, Indices]:
    """Return a new order of the edges, and where a node's begin in it, as (tier, node).

    `back` is how many rows each edge reads back.
    """
    tiers = sum(back <= steps for steps in BLOCKS)
    before = [np.append(0, np.cumsum(tiers == tier))[first] for tier in range(len(BLOCKS) + 1)]
    starts = np.cumsum([0, *(own[-1] for own in before[:-1])])
    return np.argsort(tiers, kind="stable"), (starts[:, None] + before).astype(np.int32)


def first_edges(kernel: Kernel, formula: Formula, which: Sum, tier: Index) -> Memory:
    return kernel.indices(f"edge_firsts{which[0]}{which[1]}", formula.equation.nodes + 1).part(tier)


def _block_of(kernel: Kernel, formula: Formula, which: Sum, place: Value) -> Memory:
    """Return one sum's values in the block that holds this place, as (node, step)."""
    row = _sums(formula).index(which) * 2 + (place >> (BLOCK.bit_length() - 1))
    return kernel.lanes("block_sums", formula.equation.nodes * BLOCK).part(row, BLOCK)


def long_edges(kernel: Kernel, formula: Formula, which: Sum, point: Point, node: Value) -> Value:
    """Return the sum over the long edges into a node, from the block that holds the point."""
    assert point.in_blocks is not None
    return _block_of(kernel, formula, which, point.in_blocks)[node, point.in_blocks & (BLOCK - 1)]


class EdgeBlocks:
    """Keeps the sums ahead of the steps, in one call of a kernel that begins at `first`."""

    def __init__(self, kernel: Kernel, formula: Formula, ring: Ring, first: Value) -> None:
        self._kernel, self._formula, self._ring, self._first = kernel, formula, ring, first
        self._next = kernel.variable(first)

    def covering(self, start: Point, end: Point, reads_end: bool) -> tuple[Point, Point]:
        """Sum any block that the step enters, and return its points with their places there."""
        if not _sums(self._formula):
            return start, end
        kernel, last = self._kernel, end if reads_end else start
        for _ in kernel.loop(0, 2, lambda: self._next.value <= last.n):
            n = self._next.value
            slot = (n > start.n).select(end.slot, start.slot)
            for tier, steps in enumerate(BLOCKS):
                with kernel.when((self._place(n) & (steps - 1)) < 1):
                    for which in _sums(self._formula):
                        self._add_up(which, tier, slot, self._place(n))
            self._next.value = n + BLOCKS[-1]
        end = end._replace(in_blocks=self._place(end.n)) if reads_end else end
        return start._replace(in_blocks=self._place(start.n)), end

    def _place(self, n: Value) -> Value:
        return (n - self._first) & (_KEPT - 1)

    def _add_up(self, which: Sum, tier: int, slot: Value, place: Value) -> None:
        """Add a tier's edges to the sums of a block. The first tier begins the sums."""
        kernel, ring, (index, from_left, _) = self._kernel, self._ring, which
        sums = _block_of(kernel, self._formula, which, place)
        first = first_edges(kernel, self._formula, which, tier)
        pair = kernel.table(f"edge_pair{index}{from_left}", 2)
        in_a_vector = BLOCKS[tier] if kernel.width == 1 and ring.width <= _WIDEST_ROW else 1
        spacing = ring.width if in_a_vector > 1 else 1
        lanes = in_a_vector * spacing * kernel.width
        for node in kernel.loop(0, self._formula.equation.nodes):
            with kernel.when(first[node] < first[node + 1]) if tier else nullcontext():
                for steps in _in_registers(range(0, BLOCKS[tier], in_a_vector), lanes):
                    totals = [kernel.variable(kernel.floats(0.0).tiled(lanes)) for _ in steps]
                    for edge in kernel.loop(first[node], first[node + 1]):
                        row = ring.row_of_edge(slot, index, from_left, edge, BLOCKS[tier])
                        earlier, later = (pair[edge, side].tiled(lanes) for side in (0, 1))
                        for step, total in zip(steps, totals, strict=True):
                            a, b = self._ends(row + step * ring.width, which, lanes)
                            total.value += later.fma(b, earlier * a)
                    for step, total in zip(steps, totals, strict=True):
                        own = total.value.shuffled(range(0, lanes, spacing))
                        at = node, (place & (BLOCK - 1)) + step
                        sums[at] = sums.side_by_side(at, own.lanes) + own if tier else own

    def _ends(self, row: Value, which: Sum, lanes: int) -> tuple[Value, Value]:
        """Return the source's state at the start and at the end of the step that an edge reads."""
        ring, component = self._ring, which[2]
        start = ring.entries.side_by_side(row + ring.columns[component], lanes)
        if ring.width == self._kernel.width == 1 and lanes >= LANES and has_wide_vectors():
            # A second load would straddle the same cache lines, and that is slow.
            last = ring.entries[row + lanes].tiled(lanes)
            return start, start.shuffled(range(1, lanes + 1), then=last)
        end = row + (ring.width + ring.column_before(component))
        return start, ring.entries.side_by_side(end, lanes)


def _in_registers(steps: range, lanes: int) -> list[range]:
    """Return the steps in groups whose sums take up half of the registers at most."""
    together = max((128 if has_wide_vectors() else 32) // max(lanes, LANES), 1)
    return [steps[i : i + together] for i in range(0, len(steps), together)]
