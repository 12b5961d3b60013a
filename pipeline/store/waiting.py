"""How the store waits: it tries again only a few times, and says what a long wait is for."""

import contextlib
import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from time import monotonic, sleep
from typing import TypeVar

T = TypeVar("T")

# Seconds before each attempt, at most. Losing a race once or twice is usual, and costs no wait.
PAUSES = 0, 0, 0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 2
SILENT_SECONDS = 5.0
_jitter = random.SystemRandom()  # forked workers must not keep step


def pause(seconds: float) -> None:
    """Sleep for at most this long."""
    if seconds:
        sleep(seconds * _jitter.uniform(0.5, 1))


def retried(attempt: Callable[[], T | None], failure: Callable[[], Exception]) -> T:
    """Return the first result that is not None."""
    for seconds in PAUSES:
        pause(seconds)
        if (result := attempt()) is not None:
            return result
    raise failure()


def say(message: str) -> None:
    """Print on standard error. From a dask task, the driver prints it too."""
    getattr(sys.modules.get("distributed"), "print", print)(message, file=sys.stderr, flush=True)


class _Watchdog:
    """A thread that speaks for calls that block. It runs only while there are such calls."""

    def __init__(self) -> None:
        self._waits: dict[object, tuple[float, str]] = {}
        self._lock, self._is_running = threading.Lock(), False

    @contextlib.contextmanager
    def watching(self, message: str) -> Iterator[None]:
        with self._lock:
            self._waits[wait := object()] = monotonic(), message
            must_start, self._is_running = not self._is_running, True
        try:
            if must_start:
                with contextlib.suppress(RuntimeError):  # no thread is to be had
                    threading.Thread(target=self._run, name="sdde-waits", daemon=True).start()
            yield
        finally:
            with self._lock:
                self._waits.pop(wait, None)

    def _run(self) -> None:
        while True:
            sleep(SILENT_SECONDS / 10)
            with self._lock:
                now = monotonic()
                late = [x for x, (since, _) in self._waits.items() if now - since > SILENT_SECONDS]
                messages = {self._waits.pop(wait)[1] for wait in late}
                self._is_running = is_needed = bool(self._waits)
            for message in messages:
                say(message)
            if not is_needed:
                return


_watchdogs: dict[int, _Watchdog] = {}  # by process, since a fork does not copy threads


def announced(message: str) -> contextlib.AbstractContextManager[None]:
    """Return a context that prints the message once, if its body takes long."""
    if (process := os.getpid()) not in _watchdogs:
        _watchdogs[process] = _Watchdog()
    return _watchdogs[process].watching(message)
