"""Worker processes that start with the run. Those of a local run listen on loopback only."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pipeline.clusters.credentials import Credentials, Orders
from pipeline.clusters.node import given_cpus, given_memory
from pipeline.clusters.supply import ConnectedWorker, Pool, failure_of_workers, scheduler_of
from pipeline.clusters.worker_group import OUTAGE_SECONDS, ChildGroup, child_group
from pipeline.errors import RunError
from sddecore.frontend import as_whole_number


def worker_count(asked: object) -> int:
    """Return the number asked for, or else one for each CPU that this process may use."""
    return given_cpus() if asked is None else as_whole_number(asked, "workers", 1, 4096)


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    """Start a scheduler and that many workers, and give their pool."""
    with child_group() as group:
        # Only now, so that this process and the workers import dask at the same time.
        from pipeline.clusters.hosting import LOOPBACK, hosted

        credentials = Credentials.new()
        with hosted(LOOPBACK, credentials) as client:
            try:
                group.give(Orders(scheduler_of(client), workers, credentials))
                supply = FixedSupply(workers, group)
                yield Pool(client, supply, given_memory() // workers)
            finally:
                group.stop()  # first, or it would replace the workers that the scheduler closes


@dataclass
class FixedSupply:
    """Workers that were started with the run, and so have no queue to wait in."""

    capacity: int
    group: ChildGroup | None  # those on this node
    other_groups: int = 0
    other_failures: Callable[[], list[str]] = list
    _any_joined: bool = False
    _missing_since: float | None = None

    def tend(self, workers: list[ConnectedWorker], unfinished: int, finished: int) -> str | None:
        if self.group:
            self.group.restart_if_killed()
        if workers or finished:
            self._any_joined, self._missing_since = True, None
            return None
        failures = self.other_failures()
        if self.group and (failure := self.group.failure()):
            failures.append(failure)
        if len(failures) >= self.other_groups + bool(self.group):
            raise failure_of_workers("the worker processes cannot start. They said:" + failures[-1])
        is_cut_off = self._any_joined and self.other_groups
        self._missing_since = self._missing_since or time.monotonic()
        if time.monotonic() - self._missing_since > OUTAGE_SECONDS:
            advice = (
                "The network or their nodes may be down. Finished trials are safe."
                if is_cut_off
                else "Mend any error shown above, or try fewer workers."
            )
            raise RunError(f"no worker has joined for {OUTAGE_SECONDS // 60} minutes. {advice}")
        if self.group and self.group.restarts:
            return "they were killed, and are starting again"
        return "they were lost, and come back if the network does" if is_cut_off else None
