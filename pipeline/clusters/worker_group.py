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
import multiprocessing
import os
import signal
import sys
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from pipeline.clusters.cpus import ONE_THREAD
from pipeline.clusters.orders import Orders
from pipeline.clusters.signals import uninterrupted

_TASK_MODULES = ("pipeline.clusters.fitness", "pipeline.execution.reducing")
_TERMINATING = (signal.SIGTERM, signal.SIGHUP)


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

    line = given.orders.read_text() if given.orders else sys.stdin.readline()
    if not line:
        return 0
    orders = Orders.read(line)
    retirement = started + (orders.lifetime or math.inf)
    return _keep_running(orders, given.name, retirement, in_job=bool(given.orders))


def _keep_running(orders: Orders, name: str, retirement: float, in_job: bool) -> int:
    from pipeline.clusters import worker

    running: dict[int, BaseProcess] = {}
    serial, wanted, status = itertools.count(), orders.processes, 0
    lifeline = [] if in_job else [sys.stdin.fileno()]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while True:
            while len(running) < wanted and time.monotonic() < retirement:
                arguments = orders, f"{name}/{next(serial)}", retirement, in_job
                process = multiprocessing.get_context("fork").Process(
                    target=worker.serve, args=arguments
                )
                with uninterrupted():
                    process.start()
                    running[process.sentinel] = process
            if not running:
                return status
            ready = wait([*running, *lifeline])
            if any(descriptor in ready for descriptor in lifeline):
                return 0
            for ended in [running.pop(x) for x in list(running) if x in ready]:
                ended.join()
                if ended.exitcode in (worker.RUN_IS_OVER, worker.CANNOT_START):
                    wanted -= 1
                    status |= ended.exitcode == worker.CANNOT_START
    except KeyboardInterrupt:
        return 128 + signal.SIGTERM
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        for survivor in running.values():
            survivor.kill()  # the store is safe against a kill at any moment
        for survivor in running.values():
            survivor.join()


if __name__ == "__main__":
    os._exit(main())  # unloading the libraries would only make the driver wait
