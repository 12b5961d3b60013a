"""`--allocation`: rank 0 drives the run and hosts the scheduler, and the other ranks work.

The ranks meet before the study is even read. From then on the workers only follow the scheduler,
and so they leave however rank 0 ends: with bad input, with nothing to do, or killed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from pipeline.clusters.cpus import given_cpus
from pipeline.clusters.credentials import Credentials
from pipeline.clusters.launching import child_group
from pipeline.clusters.orders import Orders
from pipeline.clusters.ranks import Rank
from pipeline.clusters.supply import FAILED_GROUP, FixedSupply, Pool
from pipeline.errors import RunError

_TELLING_SECONDS = 5


@contextmanager
def leading_pool(rank: Rank, workers: int | None) -> Iterator[Pool]:
    from pipeline.clusters.hosting import EVERY_INTERFACE, hosted

    with ExitStack() as stack:
        message = ""
        try:
            credentials, each = Credentials.new(), _workers_of_a_rank(workers)
            client, scheduler = stack.enter_context(hosted(EVERY_INTERFACE, credentials))
            orders = Orders(scheduler.address, each, credentials)
            message = orders.line()
        finally:
            rank.broadcast(message)
        group = stack.enter_context(child_group()) if each > 1 else None
        if group:  # one CPU is for the scheduler
            group.give(replace(orders, processes=each - 1))
        yield Pool(client, FixedSupply(scheduler, each * rank.count - 1, group, rank.count - 1))


def work(rank: Rank, workers: int | None) -> int:
    """Until the run is over. The exit status is 0 unless these workers could not take part."""
    with child_group() as group:
        if not (message := rank.broadcast("")):
            return 0
        orders = replace(Orders.read(message), processes=_workers_of_a_rank(workers))
        group.give(orders)
        if failure := group.failure(wait=True):
            _tell_rank_0(orders, failure)
            raise RunError(f"the workers of rank {rank.index} cannot start. They said:{failure}")
    return 0


def _tell_rank_0(orders: Orders, failure: str) -> None:
    """Or, if every rank failed, it would go on waiting for them."""
    from distributed import Client

    from pipeline.clusters.guarding import RunSecurity

    options = {"security": RunSecurity(orders.credentials), "timeout": _TELLING_SECONDS}
    with suppress(OSError), Client(orders.scheduler, **options) as client:
        client.log_event(FAILED_GROUP, failure)


def _workers_of_a_rank(asked: int | None) -> int:
    return asked or given_cpus(shared_with_other_ranks=True)
