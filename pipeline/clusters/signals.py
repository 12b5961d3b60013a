"""Holds back Ctrl-C and its like during steps that must not be left half done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal takes effect on leaving. A process started inside begins with them blocked."""
    held: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        # A mask covers one thread only, and Python runs a handler whichever thread was signalled.
        for number in STOPPING:
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda caught, _: held.append(caught))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
