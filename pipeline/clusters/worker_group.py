"""The program that keeps a group of dask workers running on one node.

It imports the libraries once and forks each worker, which spares a shared file system and replaces
a killed worker at once. Its orders come from a file, in a batch job, or else on standard input,
and then it ends when that closes: no worker outlives a driver, even a killed one.
"""

import argparse
import gc
import importlib
import itertools
import math
import mmap
import multiprocessing
import os
import signal
import sys
import time
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from pipeline.clusters.cpus import ONE_THREAD
from pipeline.clusters.key_files import read_when_written
from pipeline.clusters.launching import ending
from pipeline.clusters.orders import Orders
from pipeline.clusters.signals import uninterrupted

_TASK_MODULES = ("pipeline.clusters.fitness", "pipeline.execution.reducing")
_TERMINATING = (signal.SIGTERM, signal.SIGHUP)
_PAUSES = (0, 0, 0.5, 1, 2)  # before a worker starts, by how many in a row have died at their start
_SETTLED_SECONDS, _ORDERS_SECONDS = 60, 5


def main() -> int:
    started = time.monotonic()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the driver to act on
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _TERMINATING)
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("orders", nargs="?", type=Path)
    parser.add_argument("--name", default=f"{os.uname().nodename}-{os.getpid()}")
    given, _ = parser.parse_known_args()  # dask-jobqueue adds options meant for `dask worker`

    os.environ.update(ONE_THREAD)
    gc.disable()
    for module in (*_TASK_MODULES, "pipeline.clusters.worker"):
        importlib.import_module(module)
    gc.freeze()  # or each worker's collector would copy the pages that they share
    gc.enable()

    line = (
        read_when_written(given.orders, _ORDERS_SECONDS) if given.orders else sys.stdin.readline()
    )
    if not line:
        if given.orders:
            _say(f"Cannot read {given.orders}: the run is over, or this node does not share it.")
        return 0
    orders = Orders.read(line)
    os.environ.update(orders.environment | dict(os.environ))
    retirement = started + (orders.lifetime or math.inf)
    return _keep_running(orders, given.name, retirement, in_job=bool(given.orders))


@dataclass(eq=False)
class _Slot:
    """The place of one worker, and of those that replace it."""

    process: BaseProcess | None = None
    start: float = 0  # when the present one started, or the next is to
    failures: int = 0  # in a row
    took_a_task: mmap.mmap = field(default_factory=lambda: mmap.mmap(-1, 1))  # set by the worker

    def fork(self, orders: Orders, name: str, retirement: float, logged: bool) -> None:
        from pipeline.clusters.worker import serve

        self.start, self.took_a_task[0] = time.monotonic(), False
        arguments = orders, name, retirement, logged, self.took_a_task
        process = multiprocessing.get_context("fork").Process(target=serve, args=arguments)
        with uninterrupted():
            process.start()
            self.process = process

    def schedule_next(self, status: int) -> bool:
        """False if it gives up. A death during a task is for the driver to count."""
        now = time.monotonic()
        settled = self.took_a_task[0] or now - self.start > _SETTLED_SECONDS
        self.failures = 0 if settled else self.failures + 1
        if self.failures == len(_PAUSES):
            _say(
                f"A worker died at its start {self.failures} times in a row, last {ending(status)}."
            )
            return False
        self.start = now + _PAUSES[self.failures]
        return True


def _keep_running(orders: Orders, name: str, retirement: float, in_job: bool) -> int:
    from pipeline.clusters.worker import CANNOT_START, RUN_IS_OVER

    slots = [_Slot() for _ in range(orders.processes)]
    serial, failed = itertools.count(), False
    lifeline = [] if in_job else [sys.stdin.fileno()]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while slots := [x for x in slots if x.process or time.monotonic() < retirement]:
            for slot in slots:
                if not slot.process and slot.start <= time.monotonic():
                    slot.fork(orders, f"{name}/{next(serial)}", retirement, in_job)
            pause = min((x.start - time.monotonic() for x in slots if not x.process), default=None)
            ready = wait([*(x.process.sentinel for x in slots if x.process), *lifeline], pause)
            if any(descriptor in ready for descriptor in lifeline):
                return 0
            for slot in list(slots):
                if slot.process and slot.process.sentinel in ready:
                    slot.process.join()
                    status, slot.process = slot.process.exitcode or 0, None
                    if status in (RUN_IS_OVER, CANNOT_START) or not slot.schedule_next(status):
                        slots.remove(slot)
                        failed |= status != RUN_IS_OVER
        return int(failed)
    except KeyboardInterrupt:
        return 128 + signal.SIGTERM
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        survivors = [x.process for x in slots if x.process]
        for survivor in survivors:
            survivor.kill()  # the store is safe against a kill at any moment
        for survivor in survivors:
            survivor.join()


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


if __name__ == "__main__":
    os._exit(main())  # unloading the libraries would only make the driver wait
