"""A run's workers, and how the dispatcher looks after their source where the run owns it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from pipeline.errors import RunError

if TYPE_CHECKING:
    from distributed import Client, Scheduler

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


@dataclass
class FixedSupply:
    """Workers that were started with the run, and so have no queue to wait in."""

    scheduler: Scheduler
    capacity: int
    exit_status: Callable[[], int | None] = lambda: None  # of the process that keeps them all
    _last_seen: float = field(default_factory=time.monotonic)

    def tend(self, unfinished: int, finished: int) -> str | None:
        status = self.exit_status()
        if self.scheduler.workers or finished:
            self._last_seen = time.monotonic()
            return None
        waited = time.monotonic() - self._last_seen
        if status is not None or waited > _PATIENCE_SECONDS:
            raise RunError(
                "the worker processes cannot start, or keep being killed. Mend any error shown "
                "above, or try fewer workers."
            )
        return "they are slow to start" if waited > _SLOW_START_SECONDS else None
