"""The dask task that reads one block of stored trials and reduces it."""

import numpy as np

from pipeline.errors import DamagedData
from pipeline.execution.shards import Job, run_shard
from pipeline.reduce.blocks import Totals, add_up
from pipeline.store.documents import join
from pipeline.store.layout import TIMING
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array


def reduce_block(job: Job, names: list[str], block: range, trials: int) -> Totals:
    totals = Totals()
    add_up(_read_block(job, names, block, totals), block, trials, totals)
    return totals


def _read_block(job: Job, names: list[str], block: range, totals: Totals) -> dict[str, Array]:
    store = job.snapshot()
    pieces, totals.sums["seconds"] = [], 0.0
    for shard in store.shards_of(job.case, block):
        try:
            values, seconds = _read_shard(store, job.case, shard, names, block)
        except DamagedData as damage:
            totals.mended.append(str(damage))
            run_shard(job, shard)
            values, seconds = _read_shard(store, job.case, shard, names, block)
        first = store.trials_of(job.case, shard).start
        pieces.append({name: x[max(0, block.start - first) :] for name, x in values.items()})
        if first in block:
            totals.sums["seconds"] += seconds
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}


def _read_shard(
    store: Snapshot, case: str, shard: int, names: list[str], block: range
) -> tuple[dict[str, Array], Array]:
    values = store.read_shard(case, shard, names, upto=block.stop)
    return values, store.read(case, join(TIMING, "seconds"), shard)[0]
