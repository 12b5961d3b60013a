"""Which shards are stored: one pass over the marks, and one listing of each variable."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from pipeline.errors import DamagedData
from pipeline.store.chunks import CHUNK_NAME
from pipeline.store.documents import join
from pipeline.store.snapshot import Snapshot
from sddecore.arrays import Array


class Tally:
    """A shard counts only if its mark is sound and all its chunks exist."""

    def __init__(self, store: Snapshot) -> None:
        self._store = store
        scans = {case: _scan(store, case) for case in store.shard_sizes}
        self._marked = {case: marked for case, (marked, _) in scans.items()}
        self._counts = {case: counts for case, (_, counts) in scans.items()}

    def marked(self, case: str) -> Iterator[int]:
        """The shards that have a mark, whether it is sound and true or not."""
        return map(int, self._marked[case])

    def done_in(self, case: str, shard: int) -> int:
        return int(self._counts[case][shard : shard + 1].sum())

    def done(self, case: str) -> int:
        return int(self._counts[case].sum())

    def covers(self, trials: int) -> bool:
        """Whether the first `trials` of every case are stored."""
        return next(self.pending(trials), None) is None

    def share(self, trials: int, part: int = 0, parts: int = 1) -> tuple[int, int]:
        """The trials in a part's shards: how many there are, and how many are to be computed."""
        total = finished = 0
        for case, shards in self._shares(trials, part, parts):
            if shards:
                size, last = self._store.shard_sizes[case], shards[-1]
                shortfall = size - len(self._store.trials_of(case, last))
                is_done = self._are_done(case, shards, trials)
                total += size * len(shards) - shortfall
                finished += size * int(is_done.sum())
                finished -= shortfall if len(is_done) == len(shards) and is_done[-1] else 0
        return total, total - finished

    def pending(self, trials: int, part: int = 0, parts: int = 1) -> Iterator[tuple[str, int]]:
        """The case and index of each of a part's shards that is not done."""
        for case, shards in self._shares(trials, part, parts):
            is_done = self._are_done(case, shards, trials)
            yield from ((case, shards[i]) for i in np.flatnonzero(~is_done))
            yield from ((case, shard) for shard in shards[len(is_done) :])

    def _shares(self, trials: int, part: int, parts: int) -> Iterator[tuple[str, range]]:
        """A part's shards in each case. The count runs on across the cases, to share evenly."""
        before = 0
        for case in self._counts:
            shards = self._store.shards_of(case, range(trials))
            yield case, shards[(part - before) % parts :: parts]
            before += len(shards)

    def _are_done(self, case: str, shards: range, trials: int) -> Array:
        """For each of these shards, as far as any is marked."""
        counts, size = self._counts[case], self._store.shard_sizes[case]
        known = np.arange(shards.start, min(shards.stop, len(counts)), shards.step)
        return counts[known] >= np.minimum(size, trials - known * size)


def _scan(store: Snapshot, case: str) -> tuple[Array, Array]:
    """The shards with a mark, and the stored trials of each shard up to the last of those."""
    pairs = _marks(store, case) if store.is_laid_out else ()
    marks = np.fromiter(chain.from_iterable(pairs), np.int64).reshape(-1, 2)
    counts = np.zeros(marks[:, 0].max(initial=-1) + 1, np.int64)
    counts[marks[:, 0]] = marks[:, 1]
    # Listed after the marks, since a chunk is written before its mark.
    for name in store.trial_arrays(case) if len(counts) else ():
        found = np.fromiter(map(_shard_in, store.files.names(join(case, name))), np.int64)
        counts *= np.isin(np.arange(len(counts)), found)
    return np.sort(marks[:, 0]), counts


def _marks(store: Snapshot, case: str) -> Iterator[tuple[int, int]]:
    chunks, full = store.chunks(case, "done"), None
    for name, content in store.files.read_folder(join(case, "done")):
        if not 0 <= (shard := _shard_in(name)) < chunks.count:
            continue
        if content == full:  # full marks are all the same bytes
            yield shard, len(store.trials_of(case, shard))
            continue
        try:
            count = int(chunks.decode(shard, content).sum())
        except DamagedData:
            count = 0
        full = content if count == chunks.rows else full
        yield shard, count


def _shard_in(name: str) -> int:
    match = CHUNK_NAME.fullmatch(name)
    return int(match[1]) if match and match[1] and len(match[1]) < 19 else -1
