"""A store grows by more points, or by values for more trials, and keeps what it holds.

A chunk is named by its place, so those of the trials stay. The seconds and the carries are named
by their shards, which count through the points first, and so they move.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pipeline.planning.coordinates import columns_of, coordinates_of
from pipeline.store.carries import carry_key, encoded_carry, read_carry
from pipeline.store.documents import join
from pipeline.store.layout import SECONDS, Nodes
from pipeline.store.snapshot import Snapshot
from pipeline.study.checking import Case, CheckedStudy
from pipeline.study.keys import COLUMNS, key_of


def has_more_rows(stored: CheckedStudy, study: CheckedStudy) -> bool:
    """Return whether the study is the stored one, with rows added to its points or its values."""
    if stored.cases.keys() != study.cases.keys() or stored.canonical == study.canonical:
        return False
    return all(_begins_with(study.cases[name], case) for name, case in stored.cases.items())


def changed_rows(stored: CheckedStudy, study: CheckedStudy) -> Iterator[str]:
    """Yield, in words, the first row in which each column differs, or that it is shorter."""
    for case in (x for x in stored.cases if x in study.cases):
        before, now = (x.cases[case].model.equation for x in (stored, study))
        for name in (x for x, along in before.along.items() if now.along.get(x) == along):
            old, new, key = before.swept[name], now.swept[name], key_of(now, name)
            key = f"in cases.{case}, {key}" if case else key
            for row in np.flatnonzero(old[: len(new)] != new[: len(old)])[:1]:
                place = f"row {row}, counted from 0"
                yield f"{key} is {old[row]} in the store, but {new[row]} here ({place})"
            if len(new) < len(old):
                yield f"{key} has {len(old):,} rows in the store, but {len(new):,} here"


def _begins_with(case: Case, stored: Case) -> bool:
    now, before = case.model.equation, stored.model.equation
    rest = (x.canonical | dict.fromkeys(COLUMNS.values()) for x in (case, stored))
    if not before.along or now.along != before.along or dict.__ne__(*rest):
        return False
    labels, rows = coordinates_of(case), columns_of(before, "point")
    return all(
        np.array_equal(now.swept[name][: len(before.swept[name])], before.swept[name])
        for name in before.along
    ) and all(
        np.array_equal(labels[k], x) for k, x in coordinates_of(stored).items() if k not in rows
    )


def moved_chunks(stored: Snapshot, target: Snapshot, nodes: Nodes) -> Iterator[dict[str, bytes]]:
    """Yield what the target needs before its root is written. The old store stays sound."""
    for path in nodes.values:
        if nodes.metadata[path].get("dimension_names") == ["trial"]:
            chunks = target.chunks("", path)
            yield from ({chunks.key(x): nodes.chunk(path, x)} for x in chunks.indices())
    for case in stored.shardings:
        pairs = [(old, new) for old, new in _renumbered(stored, target, case) if new is not None]
        contents = stored.files.read_many(stored.key(case, SECONDS, old) for old, _ in pairs)
        found = zip(pairs, contents, strict=True)
        yield {target.key(case, SECONDS, new): x for (_, new), x in found if x is not None}


def move_carries(stored: Snapshot, target: Snapshot) -> None:
    """Give the carries their new numbers. One that a kill loses only costs a lengthening time."""
    files = stored.files
    for case, sharding in stored.shardings.items():
        for old, new in reversed(list(_renumbered(stored, target, case))):
            is_same = new is not None and stored.trials_of(case, old) == target.trials_of(case, new)
            carry = read_carry(stored, case, old) if sharding.carries and is_same else None
            if carry and new is not None:
                files.write(encoded_carry(target, case, new, carry))
            if sharding.carries and not (carry and new == old):
                files.delete([carry_key(case, old)])
            if new is None:
                files.delete([stored.key(case, "done", old)])


def _renumbered(stored: Snapshot, target: Snapshot, case: str) -> Iterator[tuple[int, int | None]]:
    """Yield each shard's number, and its new one unless it gains points, if the points grow."""
    old, new = stored.shardings[case], target.shardings[case]
    is_kept = replace(new, sweep=old.sweep, v2_keyed=old.v2_keyed, continues=old.continues) == old
    is_grown = (
        math.prod(new.sweep) > math.prod(old.sweep) and join(case, SECONDS) in stored.metadata
    )
    for shard in range(old.shards(stored.trials)) if is_grown else ():
        number = new.shard_at(old.index_of(shard))
        yield shard, number if is_kept and new.shape_of(number) == old.shape_of(shard) else None
