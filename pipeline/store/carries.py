"""A long shard's checkpoint. It lies in the folder of `state`, where zarr looks only for chunks."""

import hashlib
import io
import json
import re
from dataclasses import dataclass
from posixpath import dirname
from typing import Any

import numpy as np

from pipeline.errors import DamagedData
from pipeline.store.documents import join
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array, Floats

CARRY_NAME = re.compile(r"carry-[0-9]+")
_LAYOUT = 1  # Raise it when the engine orders a carry otherwise. Older carries are then not used.
_ENGINE, _SPANS, _SERIES, _CHECKSUM_BYTES = "engine.", "spans.", "series.", 32
_FORMAT_2_KEYS = {_SPANS: "spans", _SERIES + "state": "states"}


@dataclass(frozen=True)
class Carry:
    """A long shard's checkpoint, with the samples that do not yet fill a chunk."""

    engine: dict[str, Array]
    spans: dict[str, int]  # by group: how many lie before `series`, and are stored
    series: dict[str, Array]  # by record, as (pair, run, time, ...)
    seconds: Floats  # (task, step)


def carry_key(case: str, shard: int) -> str:
    return join(case, "state", f"carry-{shard}")


def encoded_carry(store: Snapshot, case: str, shard: int, carry: Carry) -> dict[str, bytes]:
    owner = _owner(store, case, shard, store.metadata[case]["attributes"]["fingerprint"])
    arrays: dict[str, Any] = {_ENGINE + name: values for name, values in carry.engine.items()}
    arrays |= {_SPANS + group: np.array(count) for group, count in carry.spans.items()}
    arrays |= {_SERIES + name: values for name, values in carry.series.items()}
    arrays |= {"owner": np.array(owner), "seconds": carry.seconds}
    arrays = {_FORMAT_2_KEYS.get(key, key): values for key, values in arrays.items()}
    np.savez(archive := io.BytesIO(), **arrays)
    archive.write(hashlib.sha256(archive.getvalue()).digest())
    return {carry_key(case, shard): archive.getvalue()}


def read_carry(store: Snapshot, case: str, shard: int) -> Carry | None:
    """Return the shard's carry, if it is for these trials and it and its spans are sound."""
    own = store.metadata[case]["attributes"]["fingerprint"]
    owners = [_owner(store, case, shard, x) for x in (own, *store.shardings[case].continues)]
    try:
        arrays = _arrays(store.files.read(carry_key(case, shard)) or b"")
        if str(arrays["owner"]) not in owners:
            return None
        timed = [name for name in store.trial_arrays(case) if store.time_axis(case, name)]
        spans = {group: int(count) for group, count in _part(arrays, _SPANS).items()}
        for group, count in spans.items():
            names = [name for name in timed if dirname(name) == group]
            for span in range(count):
                store.read_shard(case, shard, names, store.trials_of(case, shard).stop, span)
    except DamagedData:
        return None
    return Carry(_part(arrays, _ENGINE), spans, _part(arrays, _SERIES), arrays["seconds"])


def _part(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)}


def _arrays(content: bytes) -> dict[str, Array]:
    archive, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    if hashlib.sha256(archive).digest() != checksum:
        raise DamagedData("a carry is missing or damaged")
    with np.load(io.BytesIO(archive)) as arrays:
        return dict(arrays) | {key: arrays[stored] for key, stored in _FORMAT_2_KEYS.items()}


def _owner(store: Snapshot, case: str, shard: int, fingerprint: str) -> str:
    """Return the text that ties a carry to its study and its trials."""
    trials = store.trials_of(case, shard)
    return json.dumps([_LAYOUT, fingerprint, shard, trials.start, trials.stop])
