"""Feeds tasks to dask through a window, so that neither it nor the driver holds them all."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from distributed import Client, as_completed

T = TypeVar("T")

_SMALLEST_WINDOW = 32
_TASKS_PER_THREAD = 4  # enough of a queue for an adaptive cluster to see that it should grow


def results(
    client: Client, task: Callable[..., T], calls: Iterable[tuple[Any, ...]], in_order: bool = False
) -> Iterator[tuple[tuple[Any, ...], T]]:
    """Each call's arguments with its result, as they finish or in the order of the calls.

    A finished task is released at once. Held, it would be computed again when its worker left.
    """
    waiting = enumerate(calls)
    running: dict[Any, tuple[int, tuple[Any, ...]]] = {}
    early: dict[int, tuple[tuple[Any, ...], T]] = {}
    finished = as_completed(loop=client.loop)
    window = delivered = 0
    try:
        while True:
            if delivered % _SMALLEST_WINDOW == 0:
                window = max(_SMALLEST_WINDOW, _TASKS_PER_THREAD * sum(client.nthreads().values()))
            while len(running) + len(early) < window and (call := next(waiting, None)):
                future = client.submit(task, *call[1], pure=False, priority=-call[0])
                running[future] = call
                finished.add(future)
            if not running:
                return
            future = next(finished)
            position, arguments = running.pop(future)
            early[position if in_order else delivered] = arguments, future.result()
            future.release()
            while delivered in early:
                yield early.pop(delivered)
                delivered += 1
    finally:
        for future in running:
            future.release()
