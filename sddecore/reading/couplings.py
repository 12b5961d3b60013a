"""Gives the edges of a `[model.coupling.NAME]` table one form, however they were written."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sddecore.arrays import Array, Indices
from sddecore.errors import AccuracyWarning, InputError, shown
from sddecore.reading.data_files import blaming, origin
from sddecore.reading.edge_lists import Edges, column_named, read_edges
from sddecore.reading.matrices import Entries, read_matrix
from sddecore.reading.node_order import NodeOrder
from sddecore.reading.stored_arrays import frozen

_SYNAPTIC = {"pre": "source", "presynaptic": "source", "post": "target", "postsynaptic": "target"}


def edge_table(table: dict[str, Any], key: str, folder: Path, nodes: NodeOrder) -> dict[str, Any]:
    """Return a value for the key `edges`: nonzero weights, in order of target, source, length."""
    if ("edges" in table) == ("weights" in table) or {"edges", "lengths"} <= table.keys():
        raise InputError(
            f"{key}: give either weights, a matrix, with lengths if you have them, or edges, a "
            "list with the columns source, target, weight and length."
        )
    name = "edges" if "edges" in table else "weights"
    if name == "edges":
        edges = read_edges(table["edges"], f"{key}.edges", folder, nodes)
    else:
        edges = _from_matrices(table, key, folder, nodes)
    with blaming(origin(f"{key}.{name}", table[name])):
        order = _order(edges, nodes.count)
    columns = dict(zip(Edges._fields[:4], edges[:4], strict=True))
    return {
        name: frozen(column if order is None else column[order], column.dtype)
        for name, column in columns.items()
        if isinstance(column, np.ndarray)
    } | {"numbered_from": 0}


def _from_matrices(table: dict[str, Any], key: str, folder: Path, nodes: NodeOrder) -> Edges:
    matrices: dict[str, Entries] = {}
    moved = []
    names: list[str] = [x for x in ("weights", "lengths") if x in table]
    for name in names:
        found = read_matrix(table[name], f"{key}.{name}", folder, is_length=name == "lengths")
        with blaming(where := origin(f"{key}.{name}", table[name])):
            # Lengths without labels follow their weights, so they leave no order open.
            is_settled = name == "lengths" and found.labels is None
            positions = nodes.positions(found.size, found.labels, "" if is_settled else where)
        for doubt in _doubts(found):
            _warn(where, doubt)
        if positions is not None:
            found = found._replace(rows=positions[found.rows], columns=positions[found.columns])
            moved.append(name)
        matrices[name] = found
    for name in (x for x, matrix in matrices.items() if moved and matrix.labels is None):
        raise InputError(
            f"{origin(f'{key}.{name}', table[name])}: this has no labels, and those of {moved[0]} "
            "are not in the nodes' order, so its own order is open. Give it labels too."
        )
    weights, lengths = matrices["weights"], matrices.get("lengths")
    source, target = (x.astype(np.int32, copy=False) for x in (weights.columns, weights.rows))
    if lengths is None:
        return Edges(source, target, weights.values, None)
    length = _at(lengths, target, source)
    bare = np.flatnonzero(length == 0)
    if len(bare) and len(one_way := bare[_at(lengths, source[bare], target[bare]) > 0]):
        ends = [
            shown(nodes.labels[x[one_way[0]]]) if nodes.labels else x[one_way[0]]
            for x in (source, target)
        ]
        _warn(
            origin(f"{key}.lengths", table["lengths"]),
            f"the edge from node {ends[0]} to node {ends[1]} has the length 0, though the opposite "
            f"direction has a length ({len(one_way):,} such in all). A triangle is not mirrored, "
            "so give the whole matrix. If you mean 0, give a list of edges.",
        )
    return Edges(source, target, weights.values, length)


def _doubts(matrix: Entries) -> Iterator[str]:
    """Yield the signs that a matrix was not meant as it is read."""
    headings = set(map(column_named, matrix.labels or ()))
    if {"source", "target"} < headings - {""}:
        yield (
            f"the headings {shown(matrix.labels)} are those of a list of edges, but it is read as "
            "a matrix whose nodes have these labels. Give a list under the key edges."
        )
    is_reversed = any(map(str.__eq__, map(_end_named, matrix.axes), ("source", "target")))
    if is_reversed and (_at(matrix, matrix.columns, matrix.rows) != matrix.values).any():
        yield (
            "its axes are named as if a row were a source, but a row is read as a target and a "
            "column as a source, so each edge runs the other way. Transpose it."
        )


def _end_named(axis: str) -> str:
    """Return the end of an edge that a name such as `source_id` begins with, or nothing."""
    word = re.split(r"[\W_]", axis.strip().lower())[0]
    return _SYNAPTIC.get(word) or column_named(word)


def _warn(where: str, doubt: str) -> None:
    # Refusing these, or reading them otherwise, would break studies that ran under a release.
    warnings.warn(f"{where}: {doubt}", AccuracyWarning, stacklevel=2)


def _at(matrix: Entries, rows: Indices, columns: Indices) -> Array:
    places, wanted = (
        _keys(matrix.rows, matrix.columns, matrix.size),
        _keys(rows, columns, matrix.size),
    )
    if not len(places):
        return np.zeros(len(wanted))
    order = np.argsort(places, kind="stable")
    found = order[np.searchsorted(places, wanted, sorter=order).clip(max=len(places) - 1)]
    return np.where(places[found] == wanted, matrix.values[found], 0.0)


def _keys(rows: Indices, columns: Indices, size: int) -> Array:
    return rows.astype(np.int64) * size + columns


def _order(edges: Edges, count: int) -> Array | None:
    """Return the edges to keep, in order, or None if that is how they stand."""
    keys = _keys(edges.target, edges.source, count)
    length = np.broadcast_to(0.0, keys.shape) if edges.length is None else edges.length
    rises = (keys[1:] > keys[:-1]) | ((keys[1:] == keys[:-1]) & (length[1:] > length[:-1]))
    if rises.all() and edges.weight.all():
        return None
    order = np.lexsort((length, keys))
    order = order[edges.weight[order] != 0]
    for i in np.flatnonzero((np.diff(keys[order]) == 0) & (np.diff(length[order]) == 0))[:1]:
        raise InputError(
            f"{edges.place(order[i + 1])}: this edge is also at {edges.place(order[i])}. "
            "List it once, with the sum of the weights if you mean both."
        )
    return order
