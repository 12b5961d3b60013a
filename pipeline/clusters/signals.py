"""Turns Ctrl-C, SIGTERM and a lost terminal into an orderly stop, which some steps hold back.

Windows has neither SIGHUP nor signal masks, so each is used only where it exists.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

HAS_POSIX_SIGNALS = hasattr(signal, "pthread_sigmask")
_STOPPING = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]
_REPEAT_SECONDS = 0.2


class _Stopped(KeyboardInterrupt):
    """A stop. Python would kill itself on exit if a plain interrupt passed through `exec`."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """On a signal, unwind the stack, which stops workers and jobs, and exit with 128 + it."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        if not _unwinding():
            raise _Stopped

    def repeat_if_swallowed(unraisable: Any) -> None:
        """Send the signal again, since an exception in a finaliser goes no further."""
        if not isinstance(unraisable.exc_value, _Stopped):
            return report(unraisable)
        timer = threading.Timer(_REPEAT_SECONDS, _signal_main_thread, received[:1])
        timer.daemon = True
        timer.start()

    # Under nohup, a lost terminal stays ignored.
    numbers = [x for x in _STOPPING if x.name != "SIGHUP" or signal.getsignal(x) != signal.SIG_IGN]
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
    """Tell whether a stop is under way, which a second Ctrl-C must not cut short."""
    error = sys.exception()
    while error and not isinstance(error, _Stopped):
        error = error.__context__
    return error is not None


def _signal_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # which also ends a wait of that thread
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold the signals back until the block ends. A process started in it has them blocked."""
    held: list[int] = []
    try:
        with ExitStack() as stack:
            # A mask covers one thread, and Python runs a handler whichever thread was signalled.
            if threading.current_thread() is threading.main_thread():
                for number in _STOPPING:
                    if callable(signal.getsignal(number)):
                        handler = signal.signal(number, lambda caught, _: held.append(caught))
                        stack.callback(signal.signal, number, handler)
            if HAS_POSIX_SIGNALS and sys.platform != "win32":  # the second is for mypy
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


def leave_ctrl_c_to_the_driver() -> None:
    """Make a process that was started inside `uninterrupted` ignore Ctrl-C and heed the rest."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if HAS_POSIX_SIGNALS and sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
