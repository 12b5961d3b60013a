"""A run's workers, and how the dispatcher looks after their source where the run owns it."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from pipeline.clusters.launching import ChildGroup
from pipeline.errors import OutOfMemory, RunError

if TYPE_CHECKING:
    from distributed import Client, Scheduler

FAILED_GROUP = "sdde-failed-group"  # the topic under which another rank tells the scheduler why
_SHORTAGE = re.compile(r"out.of.memory|MemoryError|allocate memory|oom.kill|MEMLIMIT", re.I)
_SLOW_START_SECONDS, _PATIENCE_SECONDS = 30, 600


class Supply(Protocol):
    capacity: int  # the most workers that it would start

    def tend(self, unfinished: int, finished: int) -> str | None:
        """Called often, with the tasks now open and those finished since last time.

        It replaces lost workers, and raises RunError if none will come. It returns what they are
        waiting for, unless that is only their usual start.
        """


@dataclass(frozen=True)
class Pool:
    """The workers that a run's tasks go to."""

    client: Client
    supply: Supply | None = None  # None if somebody else started them
    memory_each: int | None = None  # in bytes, where it is known


# Starts or joins a cluster. It is called only once the input is checked and there is work to do.
Connect = Callable[[], AbstractContextManager[Pool]]


@dataclass
class FixedSupply:
    """Workers that were started with the run, and so have no queue to wait in."""

    scheduler: Scheduler
    capacity: int
    group: ChildGroup | None  # those on this node
    other_groups: int = 0
    _failure: str | None = None
    _last_seen: float = field(default_factory=time.monotonic)

    def tend(self, unfinished: int, finished: int) -> str | None:
        self._failure = self._failure or (self.group.failure() if self.group else None)
        if self.scheduler.workers or finished:
            self._last_seen = time.monotonic()
            return None
        failures = [text for _, text in self.scheduler.get_events(FAILED_GROUP)]
        failures += [self._failure] if self._failure else []
        if len(failures) >= self.other_groups + bool(self.group):
            raise failure_of_workers("the worker processes cannot start. They said:" + failures[-1])
        waited = time.monotonic() - self._last_seen
        if waited > _PATIENCE_SECONDS:
            raise RunError(
                f"no worker has joined for {_PATIENCE_SECONDS // 60} minutes. Mend any error shown "
                "above, or try fewer workers."
            )
        if self.group and self.group.restarts:
            return "they were killed, and are starting again"
        return "they are slow to start" if waited > _SLOW_START_SECONDS else None


def failure_of_workers(message: str) -> RunError:
    """By the words of the workers or of the batch system that the message quotes."""
    return (OutOfMemory if _SHORTAGE.search(message) else RunError)(message)
