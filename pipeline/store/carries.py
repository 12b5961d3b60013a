"""A long shard's checkpoint. It lies in the folder of `state`, where zarr looks only for chunks."""

import hashlib
import io
import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.errors import DamagedData
from pipeline.store.documents import join
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array, Floats

CARRY_NAME = re.compile(r"carry-[0-9]+")
_LAYOUT = 1  # Raise it when the engine orders a carry otherwise. Older carries are then not used.
_ENGINE, _CHECKSUM_BYTES = "engine.", 32


@dataclass(frozen=True)
class Carry:
    """A long shard's checkpoint, with the observations that do not yet fill a chunk."""

    engine: dict[str, Array]
    spans: int  # that lie before `states`, and are stored
    states: Floats  # (pair, run, time, ...)
    seconds: Floats  # (task, step)


def carry_key(case: str, shard: int) -> str:
    return join(case, "state", f"carry-{shard}")


def encoded_carry(store: Snapshot, case: str, shard: int, carry: Carry) -> dict[str, bytes]:
    owner = _owner(store, case, shard, store.metadata[case]["attributes"]["fingerprint"])
    arrays: dict[str, Any] = {_ENGINE + name: values for name, values in carry.engine.items()}
    arrays |= {"states": carry.states, "seconds": carry.seconds}
    arrays |= {"owner": np.array(owner), "spans": np.array(carry.spans)}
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
        for span in range(int(arrays["spans"])):
            store.read_shard(case, shard, timed, store.trials_of(case, shard).stop, span)
    except DamagedData:
        return None
    engine = {k.removeprefix(_ENGINE): x for k, x in arrays.items() if k.startswith(_ENGINE)}
    return Carry(engine, int(arrays["spans"]), arrays["states"], arrays["seconds"])


def _arrays(content: bytes) -> dict[str, Array]:
    archive, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    if hashlib.sha256(archive).digest() != checksum:
        raise DamagedData("a carry is missing or damaged")
    with np.load(io.BytesIO(archive)) as arrays:
        return dict(arrays)


def _owner(store: Snapshot, case: str, shard: int, fingerprint: str) -> str:
    """Return the text that ties a carry to its study and its trials."""
    trials = store.trials_of(case, shard)
    return json.dumps([_LAYOUT, fingerprint, shard, trials.start, trials.stop])
