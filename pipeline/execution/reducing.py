"""Reduces a store's trials a tile at a time: a box of the sweep, over a span of the times."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from pipeline.errors import DamagedData, RunError
from pipeline.execution.dispatch import Workers
from pipeline.execution.jobs import Job, jobs_of
from pipeline.execution.shards import run_shard
from pipeline.planning.plan import Plan
from pipeline.reduce.blocks import Reduction, add_up, blocks_of, reduced_variables
from pipeline.reduce.summary import Summary
from pipeline.store import lifecycle
from pipeline.store.layout import SECONDS, Nodes
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array
from sddecore.engine import Block


class Tile(NamedTuple):
    job: Job
    group: str
    box: int
    span: int


def reduce(workers: Workers, store: Snapshot, trials: int) -> Nodes:
    """Return the summaries of the first `trials`. Their largest arrays go straight to the store."""
    summaries, progress = Nodes(), workers.progress
    write = partial(lifecycle.write_ahead, store) if trials == store.trials else _unstorable(store)
    with progress.stage("Reducing", store.trials_in_all(trials)) as advance:
        for name, job in jobs_of(store).items():
            plan = store.plan(name)
            summary = Summary(plan, job.sharding, trials, summaries, write)
            tiles = list(_tiles(plan, job))
            calls = (
                (tile, block, trials)
                for tile in tiles
                for block in blocks_of(plan, tile.group, job.sharding, trials)
            )
            reduced = workers.map(reduce_block, calls)
            for tile, parts in groupby(reduced, key=lambda result: result[0][0]):
                reduction, points = Reduction(), job.sharding.points_of(tile.box).size
                for (_, block, _), totals in parts:
                    for damage in totals.mended:
                        progress.note(f"{damage}; its shard was computed again.")
                    reduction.add(totals)
                    advance(len(block) * points * job.sharding.boxes / len(tiles))
                summary.add(tile.group, tile.box, tile.span, reduction)
            summary.finish()
    return summaries


def _tiles(plan: Plan, job: Job) -> Iterator[Tile]:
    for group, times in plan.times_in.items():
        spans = job.sharding.spans(times or 1) if reduced_variables(plan, group) else []
        for box, span in product(range(job.sharding.boxes), range(len(spans))):
            yield Tile(job, group, box, span)


def _unstorable(store: Snapshot) -> Callable[[Mapping[str, bytes]], None]:
    def refuse(_: Mapping[str, bytes]) -> None:
        raise RunError(
            "those first trials are stored, but their summary is too large to hold in memory, and "
            f"a store keeps only that of all its trials. Run with --trials {store.trials}."
        )

    return refuse


def reduce_block(tile: Tile, block: range, trials: int) -> Reduction:
    job, mended = tile.job, list[str]()
    plan, has_seconds = job.snapshot().plan(job.case), not (tile.group or tile.span)
    names = reduced_variables(plan, tile.group) + [SECONDS] * has_seconds
    values = read_trials(job, names, block, tile.box, tile.span, mended.append)
    seconds = {"seconds": values.pop(SECONDS).sum(axis=0)} if has_seconds else {}
    swept = len(job.sharding.box)
    by_point = {k: x.reshape(len(block), -1, *x.shape[1 + swept :]) for k, x in values.items()}
    totals = add_up(plan, tile.group, tile.span, Block(by_point, block, trials))
    return Reduction(totals.sums | seconds, totals.faults, mended)


def read_trials(
    job: Job,
    names: list[str],
    trials: range,
    box: int = 0,
    span: int = 0,
    on_damage: Callable[[str], None] = lambda _: None,
) -> dict[str, Array]:
    """Return each variable as (trial, *box, ...). A damaged shard is computed again.

    The seconds have a row for each shard that begins among these trials.
    """
    store, pieces = job.snapshot(), []
    for shard in store.shards_of(job.case, trials, box):
        try:
            values = store.read_shard(job.case, shard, names, trials.stop, span)
        except DamagedData as damage:
            on_damage(str(damage))
            run_shard(job, shard)
            values = store.read_shard(job.case, shard, names, trials.stop, span)
        skipped = max(0, trials.start - store.trials_of(job.case, shard).start)
        pieces.append({name: x[skipped:] for name, x in values.items()})
    job.snapshot()  # which raises if the chunks may have been another study's
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
