"""From the names or numbers at the ends of listed edges to nodes that count from 0."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.reading.data_files import entry_at
from sddecore.reading.node_order import NodeOrder, label_fault, whole_numbers

_NOT_GROUPED = re.compile(r"-?[0-9]+(?:\.[0-9]{1,2})?")  # 1.000 may be a thousand


class WrittenEdges(NamedTuple):
    source: Any  # indices into `names` or, without them, the nodes' numbers
    target: Any
    names: list[str] | None
    numbers: dict[str, Floats]
    place: Callable[[int], str] = entry_at


def edge_ends(
    written: WrittenEdges, nodes: NodeOrder, first: int | None, origin: str, mend: str
) -> tuple[Indices, Indices]:
    source, target, names = written.source, written.target, written.names
    if names is None and first is None and nodes.labels is not None:  # numbers may be labels too
        numbers, codes = np.unique([source, target], return_inverse=True)
        (source, target), names = codes.reshape(2, -1), [f"{x:.15g}" for x in numbers]
    if names is None:
        return _by_number(source, target, written.place, nodes.count, first, mend)

    def place(code: int) -> str:
        return written.place(int(((source == code) | (target == code)).argmax()))

    for code, name in enumerate(names):
        if fault := label_fault(name):
            raise InputError(f"{place(code)}: {fault}")
    values = _as_numbers(names)
    if values is not None and (first is not None or not _are_labels(names, values, nodes)):
        return _by_number(values[source], values[target], written.place, nodes.count, first, mend)
    if nodes.labels is None and len(names) != nodes.count:
        raise InputError(
            f"the edges join {len(names):,} nodes by name ({shown(sorted(names))}), but "
            f"model.nodes gives {nodes.count:,}. Make them agree. If a node has no edges, list "
            'all the names: nodes = ["A", "B", ...].'
        )
    if nodes.labels is None:
        nodes.adopt_sorted(names, origin)
    for code, name in enumerate(names):
        if not nodes.knows([name]):
            raise InputError(f"{place(code)}: {nodes.unknown(name)}")
    positions = nodes.look_up(names)
    return positions[source], positions[target]


def _as_numbers(names: list[str]) -> Floats | None:
    if (whole := whole_numbers(names)) is None and not all(map(_NOT_GROUPED.fullmatch, names)):
        return None
    return np.array(whole or names, float)


def _are_labels(names: list[str], values: Floats, nodes: NodeOrder) -> bool:
    """Whether numbers name the nodes, as 101, 205 and 310 do, and do not count them."""
    return nodes.knows(names) or (len(names) == nodes.count and values.max() > 2 * nodes.count)


def _by_number(
    source: Any, target: Any, place: Callable[[int], str], count: int, first: int | None, mend: str
) -> tuple[Indices, Indices]:
    low, high = np.minimum(source, target), np.maximum(source, target)
    start = first if first is not None else int(low.min(initial=1) > 0)
    is_wrong = (low < start) | (high >= count + start)
    if low.dtype.kind == "f":
        is_wrong |= (low % 1 != 0) | (high % 1 != 0)
    for i in np.flatnonzero(is_wrong)[:1]:
        raise InputError(
            f"{place(i)}: there can be no edge from {source[i]:.15g} to {target[i]:.15g}, because "
            f"the {count:,} nodes have the numbers {start} to {count - 1 + start}. Correct it, or "
            "model.nodes."
        )
    if first is None and start == 1 and len(high) and high.max() < count:
        raise InputError(
            f"no edge has the node 0 or the node {count}, so the nodes could be numbered from 0 or "
            f"from 1. State which: {mend}."
        )
    source, target = (x.astype(np.int32, copy=False) for x in (source, target))
    return (source - 1, target - 1) if start else (source, target)
