"""Feeds tasks to dask through a window, so that neither it nor the driver holds them all."""

from __future__ import annotations

import asyncio
import errno
import queue
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.clusters.fitness import Needs, check_workers, gate
from pipeline.clusters.supply import Pool, recent_advances
from pipeline.clusters.watchdog import Watchdog
from pipeline.errors import OutOfMemory, RunError
from pipeline.progress import Progress
from sddecore.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future, KilledWorker

T = TypeVar("T")

_SMALLEST_WINDOW = 32
_TASKS_PER_THREAD = 4  # enough of a queue for an adaptive cluster to see that it should grow
# Far more than walltimes and failing nodes take from one task, which a new worker retries first.
_DEATHS_THAT_BLAME_THE_TASK = 12
_LONGEST_COLLECTION = 300
_RESUME = "Finished trials are safe: run the same command again."


@dataclass(eq=False)
class _TaskCall:
    """One call of the task, through all the tries that it takes."""

    position: int
    arguments: tuple[Any, ...]
    deaths: int = 0
    uncollected: float = 0  # seconds for which it has been finished, yet its result has not come


@dataclass(frozen=True)
class Workers:
    """The workers that serve one store. Without a pool, this process does their work."""

    pool: Pool | None
    store: str
    progress: Progress

    def map(
        self, task: Callable[..., T], calls: Iterable[tuple[Any, ...]], in_order: bool = True
    ) -> Iterator[tuple[tuple[Any, ...], T]]:
        """Yield each call's arguments with its result."""
        return results(self.pool, task, calls, in_order, store=self.store, progress=self.progress)


def results(
    pool: Pool | None,
    task: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    in_order: bool = False,
    *,
    store: str | None = None,
    progress: Progress | None = None,
) -> Iterator[tuple[tuple[Any, ...], T]]:
    """Yield each call's arguments with its result, as they finish or in the order of the calls.

    No worker runs a task unless it has this process's versions and sees the `store`.
    A finished task is released at once. Held, it would be computed again when its worker left.
    Without a pool, the tasks run in this process.
    """
    if pool is None:
        yield from _results_here(task, calls)
        return
    from distributed import KilledWorker

    client, waiting = pool.client, (_TaskCall(*call) for call in enumerate(calls))
    running: dict[_TaskCall, Future[Any]] = {}
    keys: set[str] = set()
    early: dict[int, tuple[tuple[Any, ...], T]] = {}
    finished: queue.SimpleQueue[tuple[_TaskCall, Any]] = queue.SimpleQueue()
    needs, run_if_fit, delivered = Needs(store), gate(), 0

    def submit(call: _TaskCall) -> None:
        key = f"{getattr(task, '__name__', 'task')}-{uuid.uuid4().hex}"
        sealed = needs.seal(task, *call.arguments)
        with _scheduler_answering(client):
            running[call] = client.submit(run_if_fit, *sealed, key=key, priority=-call.position)
            keys.add(key)
            assert client.loop
            client.loop.add_callback(_collect, running[call], call, finished)

    progress = progress or Progress(shown=False)
    vet_workers(pool, progress, needs)
    with progress.waiting(None) as wait, _releasing(running):
        watchdog = Watchdog(pool, progress, wait)
        while True:
            window = max(_SMALLEST_WINDOW, _TASKS_PER_THREAD * watchdog.threads)
            while len(running) + len(early) < window and (call := next(waiting, None)):
                submit(call)
            if not running:
                return
            with _scheduler_answering(client):
                watchdog.look(keys, delivered)
            try:
                call, outcome = finished.get(timeout=watchdog.pause)
            except queue.Empty:
                _count_uncollected(running, watchdog.pause)
                continue
            keys.remove(str(running[call].key))
            running.pop(call).release()
            if isinstance(outcome, KilledWorker):
                _count_deaths(client, call, outcome, progress)
                submit(call)
                continue
            early[call.position if in_order else delivered] = call.arguments, _value(outcome)
            wait.subject = None  # the caller's time is no wait for a task
            while delivered in early:
                yield early.pop(delivered)
                delivered += 1
            wait.restart()


def _results_here(
    task: Callable[..., T], calls: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[tuple[Any, ...], T]]:
    """Run the tasks on dask's synchronous scheduler, which needs no socket and no thread."""
    from dask.local import get_sync

    for arguments in calls:
        try:
            outcome: Any = None, get_sync({"task": (partial(task, *arguments),)}, "task")
        except Exception as error:
            outcome = error
        yield arguments, _value(outcome)


@contextmanager
def _releasing(running: Mapping[_TaskCall, Future[Any]]) -> Iterator[None]:
    try:
        yield
    finally:
        for future in running.values():
            future.release()


def vet_workers(
    pool: Pool | None, progress: Progress | None = None, needs: Needs | None = None
) -> None:
    """Raise RunError if a worker is unfit. If one hangs, each is left to its first task."""
    if pool is None or pool.supply:  # a run's own workers are all alike, so the first task tells
        return
    verdicts: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def check() -> None:
        try:
            check_workers(pool.client, needs or Needs())
            verdicts.put(None)
        except Exception as error:
            verdicts.put(error)

    threading.Thread(target=check, daemon=True).start()  # dask would wait for every worker
    progress = progress or Progress(shown=False)
    with (
        progress.waiting("the workers to show their versions") as wait,
        _scheduler_answering(pool.client),
    ):
        watchdog = Watchdog(pool, progress, wait)
        while not watchdog.silent_workers():
            with suppress(queue.Empty):
                if error := verdicts.get(timeout=watchdog.pause):
                    raise error
                return
            watchdog.count_silences()


async def _collect(
    future: Future[Any], call: _TaskCall, finished: queue.SimpleQueue[tuple[_TaskCall, Any]]
) -> None:
    try:
        finished.put((call, await future))
    except BaseException as error:  # a task's SystemExit too must reach the driver
        finished.put((call, error))


def _value(outcome: Any) -> Any:
    if isinstance(outcome, RunError | InputError):
        raise outcome
    if isinstance(outcome, MemoryError) or getattr(outcome, "errno", None) == errno.ENOMEM:
        said = f" ({outcome})" if str(outcome) else ""
        raise OutOfMemory(f"a worker ran out of memory{said}.") from outcome
    if isinstance(outcome, CancelledError | asyncio.CancelledError):
        raise RunError(f"the dask scheduler was lost, or cancelled the tasks. {_RESUME}")
    if isinstance(outcome, BaseException):
        raise RunError(
            f"a task failed on a worker: {type(outcome).__name__}: {outcome}. {_RESUME}"
        ) from outcome
    fault, value = outcome
    if fault:
        raise RunError(fault)
    return value


def _count_deaths(
    client: Client, call: _TaskCall, killed: KilledWorker, progress: Progress
) -> None:
    with _scheduler_answering(client):
        advanced = any(key == killed.task for _, key in recent_advances(client))
    call.deaths = 0 if advanced else call.deaths + killed.allowed_failures + 1
    if call.deaths >= _DEATHS_THAT_BLAME_THE_TASK:
        raise OutOfMemory(
            f"{call.deaths} workers in a row died on the same task, most likely for lack of memory."
        )
    progress.note("Several workers have died on the same task. Trying it again.")


def _count_uncollected(running: Mapping[_TaskCall, Future[Any]], seconds: float) -> None:
    """End the run if a result stays away, since dask would ask for it for ever in silence."""
    for call, future in running.items():
        call.uncollected += seconds * (future.status == "finished")
        if call.uncollected > _LONGEST_COLLECTION:
            raise RunError(
                "a worker has finished a task, but the scheduler cannot fetch the result. A "
                "firewall may keep it from connecting to the workers' nodes. Start the run inside "
                "a job, or use a job array (--part). Finished trials are safe."
            )


@contextmanager
def _scheduler_answering(client: Client) -> Iterator[None]:
    try:
        if client.status != "running":
            raise ConnectionError(f"the client is {client.status}")
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise RunError(f"the dask scheduler was lost ({error}). {_RESUME}") from error
