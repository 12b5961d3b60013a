"""Starts, restarts and stops a `worker_group` as a child of this process."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from pipeline.clusters.orders import Orders
from pipeline.clusters.signals import uninterrupted

WORKER_GROUP = "pipeline.clusters.worker_group"
_RESTARTS = 10
_LAST_LINES, _LONGEST_LINE = 10, 500


class ChildGroup:
    def __init__(self, errors: IO[str]) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._orders: Orders | None = None
        self._errors = errors  # its standard error
        self.restarts = 0

    def start(self) -> None:
        """It imports its libraries while it waits for orders."""
        with uninterrupted():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", WORKER_GROUP],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                bufsize=0,
                env=os.environ | {"PYTHONPATH": _search_path()},
            )

    def give(self, orders: Orders) -> None:
        assert self._process and self._process.stdin
        self._orders = orders
        with suppress(BrokenPipeError):  # `failure` tells of it
            self._process.stdin.write(orders.line().encode())

    def failure(self, wait: bool = False) -> str | None:
        """What went wrong, once it has given up. If it was killed, it is started again."""
        while True:
            assert self._process and self._orders
            status = self._process.wait() if wait else self._process.poll()
            if not status:
                return None
            if status == 1:
                return last_lines(self.unread_errors())
            if self.restarts == _RESTARTS:
                last = f"Their parent process ended {_RESTARTS + 1} times, last {ending(status)}."
                return last_lines(self.unread_errors() + last)
            self.restarts += 1
            self.stop()
            self.start()
            self.give(self._orders)

    def unread_errors(self) -> str:
        self._errors.seek(0)
        text = self._errors.read()
        self._errors.truncate(0)
        return text

    def stop(self) -> None:
        if self._process:
            with uninterrupted(), self._process:
                self._process.terminate()


def ending(status: int) -> str:
    """How a process ended."""
    if status == -signal.SIGKILL:
        return "by SIGKILL, which is what the system sends when it is out of memory"
    if status < 0:
        return f"by signal {-status} ({signal.strsignal(-status)})"
    return f"with exit status {status}"


def last_lines(text: str) -> str:
    """Indented, to follow a message."""
    lines = text.strip().splitlines()[-_LAST_LINES:] or ["(nothing)"]
    return "".join(f"\n  {line[:_LONGEST_LINE]}" for line in lines)


def _search_path() -> str:
    """This process's, so that the workers import the same code."""
    return os.pathsep.join(map(str, sys.path))


@contextmanager
def child_group() -> Iterator[ChildGroup]:
    with tempfile.TemporaryFile("a+", errors="replace") as errors:
        group = ChildGroup(errors)
        try:
            group.start()
            yield group
        finally:
            group.stop()
            if text := group.unread_errors():
                with suppress(OSError):  # the terminal may be gone
                    print(last_lines(text).replace("\n", "The workers said:\n", 1), file=sys.stderr)
