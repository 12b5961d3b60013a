"""Starts, restarts and stops a `worker_group` as a child of this process."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pipeline.clusters.orders import Orders
from pipeline.clusters.signals import uninterrupted

WORKER_GROUP = "pipeline.clusters.worker_group"
_RESTARTS = 10


class ChildGroup:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._orders: Orders | None = None
        self._restarts = 0

    def start(self) -> None:
        """It imports its libraries while it waits for orders."""
        with uninterrupted():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", WORKER_GROUP],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                bufsize=0,
                env=os.environ | {"PYTHONPATH": _search_path()},
            )

    def give(self, orders: Orders) -> None:
        assert self._process and self._process.stdin
        self._orders = orders
        with suppress(BrokenPipeError):  # `status` tells of it
            self._process.stdin.write(orders.line().encode())

    def status(self, wait: bool = False) -> int | None:
        """The exit status, once it has ended by itself. If it was killed, it is started again."""
        while True:
            assert self._process and self._orders
            status = self._process.wait() if wait else self._process.poll()
            if status in (None, 0, 1) or self._restarts == _RESTARTS:
                return status
            self._restarts += 1
            self.stop()
            self.start()
            self.give(self._orders)

    def stop(self) -> None:
        if self._process:
            with uninterrupted(), self._process:
                self._process.terminate()


def _search_path() -> str:
    """This process's, so that the workers import the same code."""
    return os.pathsep.join(map(str, sys.path))


@contextmanager
def child_group() -> Iterator[ChildGroup]:
    group = ChildGroup()
    try:
        group.start()
        yield group
    finally:
        group.stop()
