"""Worker processes on this machine, listening on loopback only."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.clusters.cpus import given_cpus, given_memory
from pipeline.clusters.credentials import Credentials
from pipeline.clusters.launching import child_group
from pipeline.clusters.orders import Orders
from pipeline.clusters.supply import FixedSupply, Pool
from sddecore.frontend import as_whole_number


def worker_count(asked: object) -> int:
    """By default, one worker for each CPU that this process may use."""
    return given_cpus() if asked is None else as_whole_number(asked, "workers", 1, 4096)


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    with child_group() as group:
        # Only now, so that this process and the workers import dask at the same time.
        from pipeline.clusters.hosting import LOOPBACK, hosted

        credentials = Credentials.new()
        with hosted(LOOPBACK, credentials) as (client, scheduler):
            try:
                group.give(Orders(scheduler.address, workers, credentials))
                supply = FixedSupply(scheduler, workers, group)
                yield Pool(client, supply, given_memory() // workers)
            finally:
                group.stop()  # first, or it would replace the workers that the scheduler closes
