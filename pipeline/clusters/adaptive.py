"""Keeps as many worker jobs in the queue as the open tasks can use.

dask's own Adaptive never learns of a job that ends before it connects, nor replaces a lost job
that had several processes, so a run would wait for ever.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pipeline.clusters.advances import recent_advances
from pipeline.clusters.batch import WorkerJob, cancel
from pipeline.clusters.launching import last_lines
from pipeline.clusters.settings import Settings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.supply import failure_of_workers
from pipeline.clusters.systems import State
from pipeline.errors import RunError
from pipeline.progress import Progress
from sddecore.wording import counted

if TYPE_CHECKING:
    from distributed import Scheduler

_FRUITLESS_JOBS = 3  # each submitted after the last had ended: many lost at once count as one
_SURPLUS_SECONDS = _REJOIN_SECONDS = _LONGEST_QUERY_PAUSE = _REFUSAL_PAUSE = 60
_SUBMITTED_AT_ONCE = 4
_LONGEST_CONFUSION = 3600  # seconds for which the batch system may give no usable answer


@dataclass(eq=False)
class _Entry:
    job: WorkerJob
    work_before: tuple[int, float]  # of the run, when it was submitted
    fruitless_before: int
    last_busy: float = field(default_factory=time.monotonic)
    last_connected: float | None = None
    last_queried: float = 0
    confused_since: float | None = None


class JobSupply:
    def __init__(
        self,
        scheduler: Scheduler,
        settings: Settings,
        new_job: Callable[[], WorkerJob],
        keep_orders: Callable[[], None],
        progress: Progress,
    ) -> None:
        self._scheduler, self._settings = scheduler, settings
        self._new_job, self._keep_orders, self._progress = new_job, keep_orders, progress
        self._entries: list[_Entry] = []
        self._work, self._fruitless = (0, 0.0), 0
        self._last_change = self._last_query = self._refused_until = 0.0
        self._news = self._cause = ""
        self.capacity = settings.cores * settings.max_jobs

    def submit(self) -> None:
        job = self._new_job()
        with uninterrupted():
            job.submit()
            self._entries.append(_Entry(job, self._work, self._fruitless))
        self._last_change = time.monotonic()
        self._progress.note(f"Submitted worker job {job.id}.")

    def cancel_all(self) -> None:
        self._drop(self._entries)

    def tend(self, unfinished: int, finished: int) -> str:
        self._count_work(finished)
        with suppress(OSError):  # a job that then lacks them says so
            self._keep_orders()
        absent = self._take_attendance()
        self._query_one_of(absent)
        wanted = min(math.ceil(unfinished / self._settings.cores), self._settings.max_jobs)
        idle_since = time.monotonic() - _SURPLUS_SECONDS
        idle = [x for x in reversed(self._entries) if x.last_busy < idle_since]
        self._drop(idle[: max(len(self._entries) - wanted, 0)])
        if self._fruitless < _FRUITLESS_JOBS:
            self._grow_to(wanted)
        elif not self._scheduler.workers:
            raise failure_of_workers(
                f"{self._fruitless} worker jobs in a row did no work. {self._cause}"
            )
        return f"{counted(len(self._entries), 'job')} submitted{self._news}"

    def _count_work(self, finished: int) -> None:
        """The run's work is the tasks finished, and when one last saved its progress."""
        advances = recent_advances(self._scheduler)
        work = self._work[0] + finished, advances[-1][0] if advances else 0
        if work != self._work:
            self._work, self._fruitless = work, 0

    def _take_attendance(self) -> list[_Entry]:
        """The jobs that have no worker connected."""
        now, workers = time.monotonic(), list(self._scheduler.workers.values())
        connected = {str(x.name).partition("/")[0] for x in workers}
        busy = {str(x.name).partition("/")[0] for x in workers if x.processing}
        for entry in self._entries:
            if entry.job.name in connected:
                entry.last_connected = now
            if entry.job.name in busy:
                entry.last_busy = now
        return [x for x in self._entries if x.job.name not in connected]

    def _query_one_of(self, absent: list[_Entry]) -> None:
        """Less often the longer nothing changes, since a whole site shares the batch system."""
        now = time.monotonic()
        for entry in list(absent):
            if entry.last_connected and now - entry.last_connected > _REJOIN_SECONDS:
                absent.remove(entry)
                self._ended(entry)
        change = max([self._last_change, *(x.last_connected or 0 for x in absent)])
        if not absent or now - self._last_query < min(
            1 + (now - change) / 10, _LONGEST_QUERY_PAUSE
        ):
            return
        entry = min(absent, key=lambda x: (x.last_queried, -x.fruitless_before))
        self._last_query = entry.last_queried = now
        self._act_on(entry, entry.job.state())

    def _act_on(self, entry: _Entry, state: State) -> None:
        job, now, idle = entry.job, time.monotonic(), not self._scheduler.workers
        entry.confused_since = None if state.understood else entry.confused_since or now
        if state.ended:
            self._ended(entry, state.text)
        elif state.hopeless and idle:
            raise RunError(
                f"worker job {job.id} can never start: {state.text}. Ask for less in the --cluster "
                "file, or for another queue or account."
            )
        elif entry.confused_since:
            self._news = f"; asked about job {job.id}, the batch system said: {state.text}"
            if idle and now - entry.confused_since >= _LONGEST_CONFUSION:
                raise RunError(f"no worker has come for an hour{self._news}")
        elif state.text:
            self._news = f"; job {job.id} is {state.text}"

    def _ended(self, entry: _Entry, state: str = "") -> None:
        self._drop([entry])
        self._last_change, self._news = time.monotonic(), ""
        self._progress.note(f"Worker job {entry.job.id} has ended.")
        if (entry.work_before, entry.fruitless_before) == (self._work, self._fruitless):
            self._count_fruitless(_post_mortem(entry, state))

    def _grow_to(self, wanted: int) -> None:
        for _ in range(min(wanted - len(self._entries), _SUBMITTED_AT_ONCE)):
            if time.monotonic() < self._refused_until:
                return
            try:
                self.submit()
            except RunError as refusal:  # a limit on queued jobs, or an outage
                self._refused_until = time.monotonic() + _REFUSAL_PAUSE
                self._progress.note(f"Will try again: {refusal}")
                if not self._entries:
                    self._count_fruitless(str(refusal))

    def _count_fruitless(self, cause: str) -> None:
        self._fruitless, self._cause = self._fruitless + 1, cause

    def _drop(self, entries: list[_Entry]) -> None:
        if entries:
            cancel([x.job for x in entries])
            self._entries = [x for x in self._entries if x not in entries]


def _post_mortem(entry: _Entry, state: str) -> str:
    job = entry.job
    try:
        log = job.log.read_text(errors="replace")
    except OSError:
        return (
            f"Job {job.id} left no log: it was cancelled in the queue, or its node cannot write "
            f"to {job.log.parent}. Run from a folder that all nodes share."
        )
    advice = (
        "Give the jobs a longer walltime or more memory."
        if entry.last_connected
        else "The workers' Python needs sdde-pipeline, and their node a route to this one: see "
        "python, job_script_prologue and interface in the --cluster file."
    )
    verdict = f" Of job {job.id}, the batch system said: {state}." if state else ""
    return f"{advice}{verdict} The log {job.log} ends:{last_lines(log)}"
