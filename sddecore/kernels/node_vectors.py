"""Fills a single trial's vectors with the nodes of its network.

What a formula reads, such as a delayed state or a sum over edges, is gathered for some nodes in
turn. Its arithmetic is then done for a vector of them at once. Lanes never affect each other, so
the bits are those that each node would get alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from sddecore.expressions.graph import Expr, Number, is_short, walk
from sddecore.expressions.leaves import Parameter, StepLength, Time
from sddecore.jit.evaluate import emitter
from sddecore.jit.values import LANES, Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.trial import Trial

_TOGETHER = 16 * LANES  # nodes; a vector read just after its lanes were written would wait for them
_MOST_COLUMNS = 128  # they are on the stack
_COSTLY = 20  # operations in a function such as exp

_SameForAll = Number | Parameter | Time | StepLength


def at_each_node(
    trial: Trial, moment: Callable[[Trial], Moment], roots: Sequence[Expr]
) -> Iterator[Moment]:
    """Loop over the nodes, each with its moment, which may already know the roots.

    The loop's body must not change what the roots of a later node read.
    """
    kernel, nodes, graph = trial.kernel, trial.equation.nodes, list(walk(roots))
    gathered = [x for x in graph if not (x.args or isinstance(x, _SameForAll))]
    gathered.sort(key=lambda x: type(x).__name__)
    computed = [x for x in dict.fromkeys(roots) if x.args]
    columns = {x: i for i, x in enumerate([*gathered, *computed])}
    work = sum(1 if is_short(x) else _COSTLY for x in graph if x.args)
    pays = kernel.width == 1 and nodes >= LANES and 2 * len(columns) < work
    # A look-back that fails spoils the later nodes of its step, and only those.
    if not pays or len(columns) > _MOST_COLUMNS or trial.equation.max_delay is not None:
        yield from map(moment, trial.nodes())
        return

    table = kernel.local(len(columns), _TOGETHER)
    for group in kernel.loop(0, -(-nodes // _TOGETHER)):
        first = group * _TOGETHER
        count = (nodes - first).at_most(_TOGETHER)
        for _, alike in groupby(gathered, type):  # a short loop keeps its addresses in registers
            own = list(alike)
            for i in kernel.loop(0, count):
                now = moment(trial.at(first + i))
                for leaf in own:
                    table[columns[leaf], i] = now(leaf)
        for i in kernel.loop(count, (count + (LANES - 1)) & -LANES):
            for leaf in gathered:
                table[columns[leaf], i] = table[columns[leaf], 0]
        for vector in kernel.loop(0, (count + (LANES - 1)) >> (LANES.bit_length() - 1)):
            now, i = moment(trial), vector * LANES
            known: dict[Expr, Value] = {
                x: now(x).tiled(LANES) for x in graph if isinstance(x, _SameForAll)
            }
            known |= {x: table.side_by_side((columns[x], i), LANES) for x in gathered}
            value = emitter(kernel, known.__getitem__, known)
            for root in computed:
                table[columns[root], i] = value(root)
        for i in kernel.loop(0, count):
            known = {x: table[column, i] for x, column in columns.items()}
            yield replace(moment(trial.at(first + i)), known=known)
