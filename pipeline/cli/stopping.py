"""Turns Ctrl-C, SIGTERM and a lost terminal into an orderly stop."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pipeline.clusters.signals import STOPPING

_REPEAT_SECONDS = 0.2


class _Stopped(KeyboardInterrupt):
    """A subclass, because Python kills itself on exit if a plain one passed through `exec`."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """The stack unwinds, which stops workers and cancels jobs. The status is 128 + the signal."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        if not _unwinding():
            raise _Stopped

    def repeat_if_swallowed(unraisable: Any) -> None:
        """An exception inside a finaliser or a callback goes no further."""
        if not isinstance(unraisable.exc_value, _Stopped):
            return report(unraisable)
        main = threading.main_thread().ident
        timer = threading.Timer(_REPEAT_SECONDS, signal.pthread_kill, (main, received[0]))
        timer.daemon = True
        timer.start()

    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    numbers = [x for x in STOPPING if not (under_nohup and x == signal.SIGHUP)]
    handlers = {number: signal.signal(number, stop) for number in numbers}
    report, sys.unraisablehook = sys.unraisablehook, repeat_if_swallowed
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_IGN if received else handler)
        sys.unraisablehook = report
        if received:  # whatever a library has made of the exception on its way
            sys.exit(128 + received[0])


def _unwinding() -> bool:
    """A second Ctrl-C must not cut short the cleaning up after the first."""
    error = sys.exception()
    while error and not isinstance(error, _Stopped):
        error = error.__context__
    return error is not None
