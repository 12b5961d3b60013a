"""`--cluster FILE`: the scheduler here, and workers in jobs that it submits to a batch system."""

from __future__ import annotations

import itertools
import math
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.clusters.batch import WorkerJob, cancel, site_clashes, withheld_variables
from pipeline.clusters.credentials import JOBS_FILE, JOBS_FOLDER, Credentials, Orders, keep_written
from pipeline.clusters.node import require
from pipeline.clusters.settings import JobSettings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.supply import (
    ConnectedWorker,
    Pool,
    failure_of_workers,
    recent_advances,
    scheduler_of,
)
from pipeline.clusters.systems import SYSTEMS, JobState
from pipeline.clusters.worker_group import last_lines
from pipeline.errors import RunError
from pipeline.progress import Progress
from sddecore.errors import InputError, shown, suggestion
from sddecore.wording import counted

if TYPE_CHECKING:
    from distributed import Client

_FRUITLESS_JOBS = 3  # each submitted after the last had ended: many lost at once count as one
_SURPLUS_SECONDS = _REJOIN_SECONDS = _LONGEST_QUERY_PAUSE = _REFUSAL_PAUSE = 60
_SUBMITTED_AT_ONCE = 4
_LONGEST_CONFUSION = 3600  # seconds for which the batch system may give no usable answer


def check_this_node(settings: JobSettings) -> None:
    """Raise InputError unless this node has all that the settings need."""
    require("--cluster", "jobqueue", "dask_jobqueue")
    if settings.interface:
        _address_of(settings.interface)
    if not shutil.which(submit := SYSTEMS[settings.scheduler].submit):
        raise InputError(
            f"scheduler = {shown(settings.scheduler)}: there is no {submit} command here. Run on "
            "a node that can submit jobs, or name the batch system that this one has."
        )


@contextmanager
def jobqueue_pool(settings: JobSettings, progress: Progress) -> Iterator[Pool]:
    """Host a scheduler, and give a pool whose workers come from jobs."""
    from pipeline.clusters.hosting import EVERY_INTERFACE, hosted

    host = _address_of(settings.interface) if settings.interface else EVERY_INTERFACE
    if not settings.tls:
        progress.note("Warning: tls = false is ignored, since anyone could then run code as you.")
    for warning in site_clashes(settings):
        progress.note(warning)
    credentials = Credentials.new()
    with hosted(host, credentials) as client:
        address, numbers = scheduler_of(client), itertools.count(1)
        secrets = withheld_variables(settings)
        orders = Orders(address, settings.cores, credentials, settings.lifetime, secrets)
        with _shared(orders) as path:
            supply = JobSupply(
                client,
                settings,
                lambda: WorkerJob(settings, f"job-{next(numbers)}", path),
                lambda: keep_written(path, orders.line()),
                progress,
            )
            try:
                progress.note(f"The scheduler is at {address}; workers log to {path.parent}.")
                with progress.waiting("the batch system to accept a job"):
                    supply.submit()  # so that a refusal comes before the store is touched
                yield Pool(client, supply, settings.memory // settings.cores)
            finally:
                with progress.waiting("the batch system to cancel the jobs"):
                    supply.cancel_all()


@contextmanager
def _shared(orders: Orders) -> Iterator[Path]:
    """Put the orders in a private folder, which also takes the logs. A failure keeps those."""
    with ExitStack() as stack:
        try:
            with uninterrupted():
                folder = Path(tempfile.mkdtemp(prefix=JOBS_FOLDER, dir=Path.cwd()))
                removal = stack.enter_context(ExitStack())
                removal.callback(shutil.rmtree, folder, ignore_errors=True)
            path = folder / JOBS_FILE
            keep_written(path, orders.line())
        except OSError as error:
            raise InputError(
                f"--cluster cannot write to the working directory ({error.strerror}). Run from a "
                "folder that you can write to and that all nodes share."
            ) from None
        try:
            yield path
        except RunError:
            path.unlink(missing_ok=True)
            if any(folder.glob("*.log")):
                removal.pop_all()
            raise


def _address_of(interface: str) -> str:
    import psutil

    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }
    if interface not in addresses:
        raise InputError(
            f"interface = {shown(interface)}: this node has no such network interface. "
            f"{suggestion(interface, addresses)}"
        )
    return addresses[interface]


@dataclass(eq=False)
class _TrackedJob:
    """A submitted job, and what has been seen of it."""

    job: WorkerJob
    work_before: tuple[int, float]  # of the run, when it was submitted
    fruitless_before: int
    last_busy: float = field(default_factory=time.monotonic)
    is_connected: bool = False
    last_connected: float | None = None
    last_queried: float = 0
    confused_since: float | None = None


class JobSupply:
    """Keeps as many worker jobs in the queue as the open tasks can use.

    dask's own Adaptive never learns of a job that ends before it connects, nor replaces a lost job
    that had several processes, so a run would wait for ever.
    """

    def __init__(
        self,
        client: Client,
        settings: JobSettings,
        new_job: Callable[[], WorkerJob],
        keep_orders: Callable[[], None],
        progress: Progress,
    ) -> None:
        self._client, self._settings = client, settings
        self._new_job, self._keep_orders, self._progress = new_job, keep_orders, progress
        self._jobs: list[_TrackedJob] = []
        self._work, self._fruitless = (0, 0.0), 0
        self._last_change = self._last_query = self._refused_until = 0.0
        self._news = self._cause = ""
        self.capacity = settings.cores * settings.max_jobs

    def submit(self) -> None:
        job = self._new_job()
        with uninterrupted():
            job.submit()
            self._jobs.append(_TrackedJob(job, self._work, self._fruitless))
        self._last_change = time.monotonic()
        self._progress.note(f"Submitted worker job {job.id}.")

    def cancel_all(self) -> None:
        self._drop(self._jobs)

    def tend(self, workers: list[ConnectedWorker], unfinished: int, finished: int) -> str:
        self._count_work(finished)
        with suppress(OSError):  # a job that then lacks them says so
            self._keep_orders()
        self._note_workers(workers)
        self._query_one_of([x for x in self._jobs if not x.is_connected], idle=not workers)
        wanted = min(math.ceil(unfinished / self._settings.cores), self._settings.max_jobs)
        idle_since = time.monotonic() - _SURPLUS_SECONDS
        idle = [x for x in reversed(self._jobs) if x.last_busy < idle_since]
        self._drop(idle[: max(len(self._jobs) - wanted, 0)])
        if self._fruitless < _FRUITLESS_JOBS:
            self._grow_to(wanted)
        elif not workers:
            raise failure_of_workers(
                f"{self._fruitless} worker jobs in a row did no work. {self._cause}"
            )
        return f"{counted(len(self._jobs), 'job')} submitted{self._news}"

    def _count_work(self, finished: int) -> None:
        """Update the run's work: the tasks finished, and when one last saved its progress."""
        advances = recent_advances(self._client)
        work = self._work[0] + finished, advances[-1][0] if advances else 0
        if work != self._work:
            self._work, self._fruitless = work, 0

    def _note_workers(self, workers: list[ConnectedWorker]) -> None:
        now = time.monotonic()
        connected = {x.name.partition("/")[0] for x in workers}
        busy = {x.name.partition("/")[0] for x in workers if x.tasks}
        for entry in self._jobs:
            entry.is_connected = entry.job.name in connected
            if entry.is_connected:
                entry.last_connected = now
            if entry.job.name in busy:
                entry.last_busy = now

    def _query_one_of(self, absent: list[_TrackedJob], idle: bool) -> None:
        """Ask about one job, less often while nothing changes: a site shares its batch system."""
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
        self._act_on(entry, entry.job.state(), idle)

    def _act_on(self, entry: _TrackedJob, state: JobState, idle: bool) -> None:
        job, now = entry.job, time.monotonic()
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

    def _ended(self, entry: _TrackedJob, state: str = "") -> None:
        self._drop([entry])
        self._last_change, self._news = time.monotonic(), ""
        self._progress.note(f"Worker job {entry.job.id} has ended.")
        if (entry.work_before, entry.fruitless_before) == (self._work, self._fruitless):
            self._count_fruitless(_cause_of_failure(entry, state))

    def _grow_to(self, wanted: int) -> None:
        for _ in range(min(wanted - len(self._jobs), _SUBMITTED_AT_ONCE)):
            if time.monotonic() < self._refused_until:
                return
            try:
                self.submit()
            except RunError as refusal:  # a limit on queued jobs, or an outage
                self._refused_until = time.monotonic() + _REFUSAL_PAUSE
                self._progress.note(f"Will try again: {refusal}")
                if not self._jobs:
                    self._count_fruitless(str(refusal))

    def _count_fruitless(self, cause: str) -> None:
        self._fruitless, self._cause = self._fruitless + 1, cause

    def _drop(self, entries: list[_TrackedJob]) -> None:
        if entries:
            cancel([x.job for x in entries])
            self._jobs = [x for x in self._jobs if x not in entries]


def _cause_of_failure(entry: _TrackedJob, state: str) -> str:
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
