"""The pool of a run's workers: what is known of them, and what replaces those that are lost."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from pipeline.errors import OutOfMemory, RunError

if TYPE_CHECKING:
    from distributed import Client

_ADVANCES = "sdde-advance"  # the topic of dask's events
_SHORTAGE = re.compile(r"out.of.memory|MemoryError|allocate memory|oom.kill|MEMLIMIT", re.I)


@dataclass(frozen=True)
class ConnectedWorker:
    """What the scheduler knows of a worker at one moment."""

    address: str
    name: str
    threads: int
    last_heartbeat: float
    tasks: list[str]  # the keys of those that it has been given


def connected_workers(client: Client) -> list[ConnectedWorker]:
    """Ask the scheduler for its workers. Its own tables change in another thread."""
    tasks: Any = client.processing()
    identity: Any = client.scheduler_info(n_workers=-1) or {}
    return [
        ConnectedWorker(
            address, str(x["name"]), x["nthreads"], x["last_seen"], tasks.get(address, [])
        )
        for address, x in identity.get("workers", {}).items()
    ]


def scheduler_of(client: Client) -> str:
    """Return the address of the client's scheduler."""
    assert client.cluster
    return client.cluster.scheduler_address


class Supply(Protocol):
    """The source of the workers that a run starts itself."""

    capacity: int  # the most workers that it would start

    def tend(self, workers: list[ConnectedWorker], unfinished: int, finished: int) -> str | None:
        """Replace lost workers, given the tasks now open and those finished since the last call.

        It raises RunError if no worker will come. It returns what they are waiting for, unless
        that is only their usual start.
        """


@dataclass(frozen=True)
class Pool:
    """The workers that a run's tasks go to."""

    client: Client
    supply: Supply | None = None  # None if somebody else started them
    memory_each: int | None = None  # in bytes, where it is known
    # By address, each worker's last heartbeat and the seconds for which it has been the last.
    silences: dict[str, tuple[float, float]] = field(default_factory=dict, compare=False)


# Starts or joins a cluster. It is called only once the input is checked and there is work to do.
Connect = Callable[[], AbstractContextManager[Pool]]


def failure_of_workers(message: str) -> RunError:
    """Return the error that fits the words of the workers or the batch system in the message."""
    return (OutOfMemory if _SHORTAGE.search(message) else RunError)(message)


def note_advance() -> None:
    """Tell the run that this task has saved progress. Outside a dask worker it does nothing."""
    if "distributed" not in sys.modules:  # a small run does without it
        return
    from distributed import get_worker

    with suppress(ValueError):
        worker = get_worker()
        worker.log_event(_ADVANCES, worker.get_current_task())


def recent_advances(client: Client) -> tuple[tuple[float, Any], ...]:
    """Return the time and the task's key for each saving of progress, oldest first."""
    return client.get_events(_ADVANCES)
