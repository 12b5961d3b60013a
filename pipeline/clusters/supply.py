"""A run's workers, and how the dispatcher looks after their source where the run owns it."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from pipeline.clusters.worker_group import OUTAGE_SECONDS, ChildGroup
from pipeline.errors import OutOfMemory, RunError

if TYPE_CHECKING:
    from distributed import Client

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


def failure_of_workers(message: str) -> RunError:
    """Return the error that fits the words of the workers or the batch system in the message."""
    return (OutOfMemory if _SHORTAGE.search(message) else RunError)(message)
