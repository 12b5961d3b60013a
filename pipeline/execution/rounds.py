"""A run is a series of rounds, and a round has the workers store the shards that it lacks.

A plain run has one round, which is fixed in advance. An estimate chooses each from the last.
"""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from pipeline.clusters.supply import Pool
from pipeline.execution.dispatch import Workers
from pipeline.execution.jobs import Job, jobs_of
from pipeline.execution.memory import Need
from pipeline.execution.shards import run_shard
from pipeline.progress import Progress
from pipeline.store.files import Files
from pipeline.store.layout import Nodes
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally


class Part(NamedTuple):
    """One of `parts` jobs that share a study: it takes every `parts`th shard."""

    number: int = 0
    parts: int = 1


class Quota:
    """The first trials of a store that a round wants, or one part's share of them."""

    def __init__(self, store: Snapshot, trials: int, part: Part | None = None) -> None:
        self.store, self._tally, self._wanted = store, Tally(store), (trials, *(part or Part()))
        self.total, self.missing = self._tally.share(*self._wanted)

    def shards(self) -> Iterator[tuple[Job, int]]:
        """Yield the shards that are still to be computed."""
        jobs = jobs_of(self.store)
        return ((jobs[case], shard) for case, shard in self._tally.pending(*self._wanted))


class Round(NamedTuple):
    """The trials to store before a run looks at its results."""

    title: str | None  # of its progress bar, unless it is too quick for one
    quotas: Sequence[Quota]


class StudyRun(ABC):
    """One kind of run. Making it checks the study and any existing store, and changes nothing."""

    is_finished: bool  # the existing store has all that was asked for
    is_small = False  # starting workers would take longer than the work

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """Yield what the user should know before it starts."""

    @abstractmethod
    def need(self) -> Need:
        """Return a worker's peak memory, as far as it is known."""

    @abstractmethod
    def begin(self, files: Files, overwrite: bool) -> Snapshot:
        """Create the store or make room in it, and return its root."""

    @abstractmethod
    def rounds(self, workers: Workers) -> Iterator[Round]:
        """Yield each round. Its trials are stored before the next is asked for."""

    @abstractmethod
    def finish(self, workers: Workers) -> Nodes | None:
        """Store the summary, or return it if the store cannot keep it.

        Raise ShardsMerged if another run has undone some of the work, so that it must begin again.
        """


def simulate(workers: Workers, title: str | None, quotas: Sequence[Quota]) -> None:
    """Store the shards that a round lacks."""
    total, missing = sum(x.total for x in quotas), sum(x.missing for x in quotas)
    if not missing:
        return
    stores = {x.store.files.location: x.store for x in quotas}
    is_long = any(x.carries for store in stores.values() for x in store.shardings.values())
    progress, pool = workers.progress if title else Progress(shown=False), workers.pool
    with progress.stage(title or "", total, total - missing) as advance:
        counter = _TrialCounter(advance, stores)
        with counter.listening(pool) if is_long and pool else nullcontext() as topic:
            calls = ((job, shard, topic) for quota in quotas for job, shard in quota.shards())
            for (job, shard, _), _ in workers.map(run_shard, calls, in_order=False):
                counter.reach(job.location, job.case, shard, 1.0)


class _TrialCounter:
    """Counts what each shard has gained since it was last heard of, in trials.

    A long shard says how far it has got through dask's events.
    """

    def __init__(self, advance: Callable[[float], None], stores: dict[str, Snapshot]) -> None:
        self._advance, self._stores, self._lock = advance, stores, threading.Lock()
        self._fractions: dict[tuple[str, str, int], float] = {}
        self._topic: str | None = None

    def reach(self, location: str, case: str, shard: int, fraction: float) -> None:
        with self._lock:
            gain = fraction - self._fractions.get((location, case, shard), 0.0)
            if gain > 0:
                if self._topic:  # a late event must not count a finished shard again
                    self._fractions[location, case, shard] = fraction
                self._advance(gain * self._stores[location].trials_in_shard(case, shard))

    @contextmanager
    def listening(self, pool: Pool) -> Iterator[str]:
        def hear(event: tuple[float, Any]) -> None:
            self.reach(*event[1])

        self._topic = topic = f"progress-{uuid.uuid4().hex}"
        client: Any = pool.client
        client.subscribe_topic(topic, hear)
        try:
            yield topic
        finally:
            with suppress(Exception):  # the scheduler may be gone, which dispatch reports
                client.unsubscribe_topic(topic)
