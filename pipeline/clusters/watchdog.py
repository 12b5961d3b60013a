"""Keeps an eye on the workers while a run waits for them, and gives up on those that hang.

A worker sends heartbeats from a thread of its own, so one that is busy with a long shard is not
silent. dask's own limit on silence is five minutes, and it also counts a pause of the scheduler.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Collection
from typing import Any

from pipeline.clusters.supply import ConnectedWorker, Pool, connected_workers
from pipeline.progress import Progress, Wait
from sddecore.wording import counted, printable

_SUSPECT_SECONDS, _HUNG_SECONDS = 10, 30  # of silence
_LOOK_SECONDS = 0.5
_WORKERS_A_SECOND = 200  # whose heartbeats a scheduler takes; it slows them to keep to this


class Watchdog:
    """Looks at a pool's workers a few times a second, and keeps the subject of a wait true."""

    def __init__(self, pool: Pool, progress: Progress, wait: Wait) -> None:
        self._pool, self._progress, self._wait = pool, progress, wait
        self._looked, self._delivered = -math.inf, 0
        self._workers: list[ConnectedWorker] = []
        self._reason: str | None = None  # why there are none
        self._hangs: Counter[str] = Counter()  # by the key of the task
        self.threads = pool.supply.capacity if pool.supply else 0  # present or to come

    @property
    def pause(self) -> float:
        """Return the seconds between two looks, which is about the time between two heartbeats."""
        return _LOOK_SECONDS + len(self._workers) / _WORKERS_A_SECOND

    def silent_workers(self) -> list[ConnectedWorker]:
        """Return those that have sent no heartbeat for suspiciously long."""
        return [x for x in self._workers if self._silence(x) >= _SUSPECT_SECONDS]

    def _silence(self, worker: ConnectedWorker) -> float:
        return self._pool.silences[worker.address][1]

    def count_silences(self) -> None:
        """Find out which workers there are, and for how long each has been silent."""
        self._workers = connected_workers(self._pool.client)
        now, silences = time.monotonic(), self._pool.silences
        # Time in which this process was itself stopped does not count.
        elapsed = min(now - self._looked, 4 * self.pause) if self._looked > -math.inf else 0
        elapsed *= min(1, 2 / self.pause)  # a large cluster's heartbeats are rarer
        self._looked, before = now, silences.copy()
        silences.clear()
        for worker in self._workers:
            heartbeat, seconds = before.get(worker.address, (None, 0))
            is_silent = heartbeat == worker.last_heartbeat
            silences[worker.address] = worker.last_heartbeat, (seconds + elapsed) * is_silent
            if is_silent and seconds < _SUSPECT_SECONDS <= seconds + elapsed:
                self._progress.note(
                    f"Waiting for the worker {printable(worker.name)}, which has not answered for "
                    f"{_SUSPECT_SECONDS} s."
                )

    def look(self, keys: Collection[str], delivered: int) -> None:
        """Look after the workers, given the open tasks and the number of results so far."""
        wait, supply = self._wait, self._pool.supply
        if time.monotonic() - self._looked >= self.pause:
            with self._progress.waiting("the dask scheduler to answer"):
                self.count_silences()
                self._drop_hung_workers(keys)
            self.threads = max(self.threads, sum(x.threads for x in self._workers))
            self._reason = "none has joined the scheduler"
            if supply:
                with self._progress.waiting("the batch system to answer"):
                    self._reason = supply.tend(
                        self._workers, len(keys), delivered - self._delivered
                    )
            self._delivered = delivered
        if self._workers:
            silent = len(self.silent_workers())
            wait.subject = (
                f"{counted(len(keys), 'task')} on {counted(len(self._workers), 'worker')}"
            )
            wait.reason = f"no answer from {counted(silent, 'worker')}" if silent else ""
        else:
            wait.subject, wait.reason = "workers", self._reason or "they are slow to start"
            if self._reason and not wait.was_announced:
                wait.announce()

    def _drop_hung_workers(self, keys: Collection[str]) -> None:
        """Have the scheduler remove each hung worker that holds a task or a result of this run."""
        client = self._pool.client
        suspects = [x for x in self._workers if self._silence(x) >= _HUNG_SECONDS]
        results: Any = client.has_what() if suspects else {}
        hung = []
        for worker in suspects:
            held = {*worker.tasks, *results.get(worker.address, ())}.intersection(keys)
            # A task that itself silences its workers gets twice as long each time, and so ends.
            if held and self._silence(worker) >= _HUNG_SECONDS * 2 ** max(
                self._hangs[x] for x in held
            ):
                self._hangs.update(held)
                hung.append(worker.address)
                self._progress.note(
                    f"Gave up on the worker {printable(worker.name)}. Its tasks go to others."
                )

        # It is nested so that it travels whole, since the scheduler may lack this package.
        async def drop(addresses: list[str], dask_scheduler: Any) -> None:
            await dask_scheduler.restart_workers(
                addresses, timeout=10, wait_for_workers=False, on_error="return", stimulus_id="hung"
            )

        if hung:
            client.run_on_scheduler(drop, hung)
