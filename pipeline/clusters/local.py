"""Worker processes on this machine, listening on loopback only."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.clusters.credentials import Credentials, Orders
from pipeline.clusters.node import given_cpus, given_memory
from pipeline.clusters.supply import FixedSupply, Pool, scheduler_of
from pipeline.clusters.worker_group import child_group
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
