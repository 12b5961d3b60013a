"""Which shards are stored: one pass over the marks, and one listing of each variable."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pipeline.errors import DamagedData
from pipeline.store.documents import join
from pipeline.store.snapshot import Snapshot, trials_marked
from sddecore.arrays import Array


class Tally:
    """The stored trials of each shard. They count if its mark is sound and all its chunks exist.

    In the sums, a trial counts once for each point of a sweep.
    """

    def __init__(self, store: Snapshot) -> None:
        self._store = store
        scans = {case: _scan(store, case) for case in store.shardings}
        self._marked = {case: marked for case, (marked, _) in scans.items()}
        self._counts = {case: counts for case, (_, counts) in scans.items()}

    def marked(self, case: str) -> Iterator[int]:
        """Yield the shards that have a mark, whether it is sound and true or not."""
        return map(int, self._marked[case])

    def done_in(self, case: str, shard: int) -> int:
        return int(self._counts[case][shard : shard + 1].sum())

    def counts(self, case: str) -> Array:
        """Return the stored trials of each shard, up to the last that has a mark."""
        return self._counts[case]

    def done(self, case: str) -> int:
        sharding, counts = self._store.shardings[case], self._counts[case]
        return sum(
            int(counts[box :: sharding.boxes].sum()) * math.prod(sharding.shape_of(box))
            for box in range(min(sharding.boxes, len(counts)))
        )

    def covers(self, trials: int) -> bool:
        """Return whether the first `trials` of every case are stored."""
        return next(self.pending(trials), None) is None

    def share(self, trials: int, part: int = 0, parts: int = 1) -> tuple[int, int]:
        """Return how many trials a part's shards have, and how many are still to be computed."""
        total = finished = 0
        for case, share in self._shares(trials, part, parts):
            sharding = self._store.shardings[case]
            for shards in (
                share[i :: sharding.boxes] for i in range(min(sharding.boxes, len(share)))
            ):
                points, size = math.prod(sharding.shape_of(shards[0])), sharding.size
                shortfall = size - len(self._store.trials_of(case, shards[-1]))
                is_done = self._are_done(case, shards, trials)
                last_is_done = len(is_done) == len(shards) and bool(is_done[-1])
                total += points * (size * len(shards) - shortfall)
                finished += points * (size * int(is_done.sum()) - shortfall * last_is_done)
        return total, total - finished

    def pending(self, trials: int, part: int = 0, parts: int = 1) -> Iterator[tuple[str, int]]:
        """Yield the case and index of each of a part's shards that is not done."""
        for case, shards in self._shares(trials, part, parts):
            is_done = self._are_done(case, shards, trials)
            yield from ((case, shards[i]) for i in np.flatnonzero(~is_done))
            yield from ((case, shard) for shard in shards[len(is_done) :])

    def _shares(self, trials: int, part: int, parts: int) -> Iterator[tuple[str, range]]:
        """Yield a part's shards in each case. The count runs across cases, to share evenly."""
        before = 0
        for case, sharding in self._store.shardings.items():
            shards = range(sharding.shards(trials))
            yield case, shards[(part - before) % parts :: parts]
            before += len(shards)

    def _are_done(self, case: str, shards: range, trials: int) -> Array:
        """Return whether each of these shards is done, up to the last that is marked."""
        counts, sharding = self._counts[case], self._store.shardings[case]
        known = np.arange(shards.start, min(shards.stop, len(counts)), shards.step)
        firsts = known // sharding.boxes * sharding.size
        return np.asarray(counts[known] >= np.minimum(sharding.size, trials - firsts))


def _scan(store: Snapshot, case: str) -> tuple[Array, Array]:
    """Return the shards with a mark, and the stored trials of each up to the last of those."""
    pairs = _marks(store, case) if store.is_laid_out else ()
    marks = np.fromiter(chain.from_iterable(pairs), np.int64).reshape(-1, 2)
    counts = np.zeros(marks[:, 0].max(initial=-1) + 1, np.int64)
    counts[marks[:, 0]] = marks[:, 1]
    # Listed after the marks, since a chunk is written before its mark.
    for name in store.trial_arrays(case) if len(counts) else ():
        indices = map(store.chunks(case, name).index_of, store.files.names(join(case, name)))
        found = np.fromiter((store.shard_at(case, name, x) for x in indices if x), np.int64)
        chunks = np.bincount(found[found < len(counts)], minlength=len(counts))
        counts *= chunks == store.spans_in(case, name)
    return np.sort(marks[:, 0]), counts


def _marks(store: Snapshot, case: str) -> Iterator[tuple[int, int]]:
    chunks, full = store.chunks(case, "done"), None
    for name, content in store.files.read_folder(join(case, "done")):
        if (index := chunks.index_of(name)) is None:
            continue
        shard = store.shard_at(case, "done", index)
        if content == full:  # full marks are all the same bytes
            yield shard, len(store.trials_of(case, shard))
            continue
        try:
            marks = chunks.decode(index, content)
        except DamagedData:
            yield shard, 0
        else:
            full = content if marks.shape == chunks.chunk_shape and marks.all() else full
            yield shard, trials_marked(marks)
