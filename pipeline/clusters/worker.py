"""One dask worker with one thread, in a process forked by `worker_group`."""

import asyncio
import logging
import math
import mmap
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from typing import Any, NoReturn

import dask
from distributed import Worker, WorkerPlugin
from distributed.comm.addressing import get_address_host_port

from pipeline.clusters.guarding import Guarded, RunSecurity
from pipeline.clusters.hosting import DASK_SETTINGS
from pipeline.clusters.orders import Orders

# Exit statuses after which another worker would fare no better.
RUN_IS_OVER, CANNOT_START = 64, 65
_CONNECT_SECONDS, _START_SECONDS = 30, 300
_RESETS, _RESET_PAUSE = 20, 0.1


class _Worker(Guarded, Worker):
    pass


class _FlagsATask(WorkerPlugin):
    def __init__(self, flag: mmap.mmap) -> None:
        self._flag = flag

    def transition(self, *_: Any, **__: Any) -> None:
        self._flag[0] = True


def serve(
    orders: Orders, name: str, retirement: float, logged: bool, took_a_task: mmap.mmap
) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if not logged:
        logging.disable()  # the driver reports what fails, once
    dask.config.set(DASK_SETTINGS)
    loop, status = asyncio.new_event_loop(), 0
    try:
        loop.run_until_complete(_work(orders, name, retirement, _FlagsATask(took_a_task)))
    except ConnectionRefusedError:
        logging.getLogger("distributed").info("Nothing listens at %s.", orders.scheduler)
        status = RUN_IS_OVER
    except Exception as error:
        print(
            f"A worker on {socket.gethostname()} cannot join the scheduler at "
            f"{orders.scheduler}: {(error.__cause__ or error)!r}",
            file=sys.stderr,
            flush=True,
        )
        status = CANNOT_START
    os._exit(status)  # without waiting for a task whose result nobody wants


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(RUN_IS_OVER)


def _own_address_towards(scheduler: str) -> str:
    """The scheduler listened before its address was given out, so a refusal means it has gone."""
    place = get_address_host_port(scheduler)
    for _ in range(_RESETS):
        try:
            with socket.create_connection(place, _CONNECT_SECONDS) as connection:
                return connection.getsockname()[0]
        except ConnectionResetError:  # it may be closing
            time.sleep(_RESET_PAUSE)
    raise ConnectionResetError(f"{_RESETS} connections in a row were reset")


async def _work(orders: Orders, name: str, retirement: float, plugin: WorkerPlugin) -> None:
    worker: Worker = _Worker(
        orders.scheduler,
        name=name,
        nthreads=1,
        host=_own_address_towards(orders.scheduler),
        protocol="tls",
        security=RunSecurity(orders.credentials),
        memory_limit=0,  # results go to the store, so there is nothing to spill
        plugins=(plugin,),
        death_timeout=_START_SECONDS,
        lifetime=None if retirement == math.inf else max(retirement - time.monotonic(), 1),
    )
    starting = asyncio.ensure_future(worker.start())
    while not starting.done():
        await asyncio.wait([starting], timeout=1)
        if not starting.done():
            _own_address_towards(orders.scheduler)  # dask would go on calling one that has gone
    if error := starting.exception():
        await asyncio.sleep(1)
        _own_address_towards(orders.scheduler)  # no error, if the scheduler was closing
        raise error
    await worker.finished()
