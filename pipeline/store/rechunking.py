"""Gives a store other chunks: those for many more trials, for more points or for a longer run.

Zarr has two ways to name an array's chunks. An array whose chunks change their meaning goes over
to the other, so the old chunks stay whole until the root changes, and are nobody's after that.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from posixpath import basename, dirname
from typing import Any

import numpy as np

from pipeline.errors import DamagedData
from pipeline.planning.sharding import Sharding
from pipeline.store.carries import CARRY_NAME
from pipeline.store.destination import is_chunk
from pipeline.store.documents import join, with_shardings, with_study
from pipeline.store.layout import SECONDS
from pipeline.store.lengthening import longer_cases
from pipeline.store.more_rows import has_more_rows
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from sddecore.arrays import Array

_WORTH_MERGING = 4  # so a grown store has at most twice the shards of one begun at its size
_MOST_REPEATED = 0.01  # of the trials that are added
_TIMES = "time", "mesh_time"


def rechunked_attributes(
    stored: Snapshot, study: CheckedStudy, wanted: Mapping[str, Sharding]
) -> dict[str, Any] | None:
    """Return the root's attributes for this run, if it needs other chunks than the store's."""
    if longer := longer_cases(stored.study, study):
        changed = {case: _lengthened(stored, case, wanted[case]) for case in longer}
        return with_study(stored.attributes, study, stored.shardings | changed)
    if has_more_rows(stored.study, study):
        changed = {case: _with_more_rows(stored, case, wanted[case]) for case in wanted}
        return with_study(stored.attributes, study, changed)
    if stored.version == 1 or study.trials <= stored.trials or not stored.is_laid_out:
        return None
    larger = [case for case, old in stored.shardings.items() if _is_larger(wanted[case], old)]
    tally, changed = Tally(stored) if larger else None, {}
    for case in larger:
        old, size = stored.shardings[case], wanted[case].size
        assert tally
        dropped = (
            tally.counts(case).sum() - _trials_before_gaps(old, size, tally.counts(case)).sum()
        )
        if dropped <= _MOST_REPEATED * (study.trials - stored.trials) * old.boxes:
            changed[case] = replace(
                old, size=size, v2_keyed=_switched_keys(old, _sharded_arrays(stored, case))
            )
    return with_shardings(stored.attributes, stored.shardings | changed) if changed else None


def _is_larger(new: Sharding, old: Sharding) -> bool:
    is_alike = (new.box, new.times, new.carries) == (old.box, old.times, old.carries)
    is_free = not (new.is_asked or old.is_asked)
    return is_alike and is_free and new.size >= _WORTH_MERGING * old.size


def _lengthened(stored: Snapshot, case: str, wanted: Sharding) -> Sharding:
    old = stored.shardings[case]
    names = [*_sharded_arrays(stored, case), *_coordinates(stored, case)]
    if not old.carries:  # its trials are computed again, so the shards may suit the longer run
        return replace(wanted, v2_keyed=_switched_keys(old, names))
    kept = {x for x in stored.trial_arrays(case) if stored.spans_in(case, x) > 1}
    fingerprint = stored.metadata.get(case, {}).get("attributes", {}).get("fingerprint", "")
    v2_keyed = _switched_keys(old, [name for name in names if name not in kept])
    return replace(old, v2_keyed=v2_keyed, continues=(*old.continues, fingerprint))


def _with_more_rows(stored: Snapshot, case: str, wanted: Sharding) -> Sharding:
    old, labels = stored.shardings[case], _coordinates(stored, case)
    if wanted.sweep == old.sweep:
        fingerprint = stored.metadata.get(case, {}).get("attributes", {}).get("fingerprint", "")
        return replace(old, continues=(*old.continues, fingerprint))
    if old.box[0] == old.sweep[0] and wanted.box[0] >= _WORTH_MERGING * old.box[0]:
        # Its few points cost less to compute again than boxes as small as theirs would.
        return replace(wanted, v2_keyed=_switched_keys(old, _sharded_arrays(stored, case) + labels))
    v2_keyed = _switched_keys(old, [SECONDS, *labels] * stored.is_laid_out)
    return replace(old, sweep=wanted.sweep, v2_keyed=v2_keyed, continues=())


def _sharded_arrays(store: Snapshot, case: str) -> list[str]:
    return [*store.trial_arrays(case), "done"] if store.is_laid_out else []


def _coordinates(store: Snapshot, case: str) -> list[str]:
    """Return the coordinates that can grow in the case's groups of trials, but `trial` itself."""
    groups = dict.fromkeys(map(dirname, store.trial_arrays(case)))
    own = (basename(k) for k, x in store.metadata.items() if x.get("dimension_names") == ["point"])
    growing = dict.fromkeys([*_TIMES, *own])
    names = (join(group, name) for group in groups for name in growing)
    return [
        x for x in names if join(case, x) in store.metadata and x not in store.trial_arrays(case)
    ]


def _switched_keys(old: Sharding, names: list[str]) -> tuple[str, ...]:
    return tuple(sorted(set(old.v2_keyed) ^ set(names)))


def _trials_before_gaps(old: Sharding, size: int, counts: Array) -> Array:
    """Return, for each merged shard, how many stored trials come before its first gap."""
    parts = size // old.size
    counts = np.pad(counts, (0, -len(counts) % (parts * old.boxes))).reshape(-1, parts, old.boxes)
    gaps_before: Array = np.cumsum(counts < old.size, axis=1) - (counts < old.size)
    return np.asarray((counts * (gaps_before == 0)).sum(axis=1).ravel())


def merged_chunks(stored: Snapshot, target: Snapshot) -> Iterator[dict[str, bytes]]:
    """Yield the stored trials as the target's chunks. Each mark follows its data."""
    tally = Tally(stored)
    for case, new in target.shardings.items():
        if (old := stored.shardings[case]) != new:
            for shard, count in enumerate(_trials_before_gaps(old, new.size, tally.counts(case))):
                with suppress(DamagedData):  # unmarked, it is computed again
                    yield from _merged(stored, target, case, shard, int(count)) if count else ()


def _merged(
    stored: Snapshot, target: Snapshot, case: str, shard: int, count: int
) -> Iterator[dict[str, bytes]]:
    trials, sharding = target.trials_of(case, shard)[:count], target.shardings[case]
    parts = stored.shards_of(case, trials, shard % sharding.boxes)
    for name in stored.trial_arrays(case):
        for span in range(stored.spans_in(case, name)):
            read = [stored.read_shard(case, x, [name], trials.stop, span)[name] for x in parts]
            values = np.sum(read, axis=0) if name == SECONDS else np.concatenate(read)
            yield target.encoded(case, name, shard, values, span)
    yield target.encoded(case, "done", shard, np.ones((count, *sharding.shape_of(shard)), bool))


def unused_chunks(store: Snapshot) -> list[str]:
    """Return the chunks whose kind of key their array does not use, as a rechunking leaves."""
    return [
        join(case, name, file)
        for case, sharding in store.shardings.items()
        for name in (*_sharded_arrays(store, case), *_coordinates(store, case))
        if store.version > 1
        for file in store.files.names(join(case, name))
        if file.startswith("c") == (name in sharding.v2_keyed)
        and is_chunk(store.files, join(case, name, file))
    ]


def outgrown_carries(stored: Snapshot, target: Snapshot) -> list[str]:
    """Return the carries of the shards that were merged."""
    return [
        join(case, "state", file)
        for case, old in stored.shardings.items()
        if old.carries and old.size != target.shardings[case].size
        for file in filter(CARRY_NAME.fullmatch, stored.files.names(join(case, "state")))
    ]
