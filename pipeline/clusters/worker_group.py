"""A group of dask workers on one node: the program that keeps them running, and its launcher.

On Linux the program imports the libraries once and forks each worker, which spares a shared file
system and replaces a killed worker at once. Elsewhere a fork is unsafe or missing, so it spawns
them. Its orders come from a file, in a batch job, or else on standard input, and then it ends when
that closes: no worker outlives a driver, even a killed one.
"""

from __future__ import annotations

import argparse
import asyncio
import gc
import importlib
import itertools
import logging
import math
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import IO, Any, NoReturn
from urllib.parse import urlsplit

import psutil

from pipeline.clusters.credentials import NotPrivate, Orders, read_when_written
from pipeline.clusters.node import ONE_THREAD, private_scratch
from pipeline.clusters.signals import HAS_POSIX_SIGNALS, leave_ctrl_c_to_the_driver, uninterrupted

WORKER_GROUP = "pipeline.clusters.worker_group"
OUTAGE_SECONDS = 600  # for which workers and scheduler wait for each other

_FORKS = sys.platform == "linux" and hasattr(os, "fork")
_MODULES = ("pipeline.clusters.fitness", "pipeline.execution.reducing", "pipeline.clusters.hosting")
# A spawned worker is killed with its locks open. Python removes them, but would warn of that.
_TIDYING_UP = "ignore:resource_tracker:UserWarning"
_KILL = 9  # SIGKILL. On Windows, which has no such name, any number kills.
_RUN_IS_OVER, _CANNOT_JOIN = 64, 65  # a worker's exit statuses
_STARTED, _JOINED, _TOOK_A_TASK = range(3)  # how far a worker has come
_PAUSES = (0, 0, 0.5, 1, 2)  # before a worker starts, by how many in a row have died at their start
_REJOIN_PAUSE, _SETTLED_SECONDS, _ORDERS_SECONDS, _STOP_SECONDS = 2, 60, 5, 5
_CONNECT_SECONDS, _START_SECONDS = 30, 300
# Even an idle worker uses the processor many times a second, once it has joined.
_HUNG_SECONDS, _HUNG_AT_START_SECONDS = 20, 120
_RESTARTS, _RESETS, _RESET_PAUSE = 10, 20, 0.1
_LAST_LINES, _LONGEST_LINE = 10, 500


class ChildGroup:
    """The program, as a child of this process."""

    def __init__(self, errors: IO[str], tells_of_outages: bool) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._orders: Orders | None = None
        self._errors = errors  # its standard error
        self._output = 2 if tells_of_outages else subprocess.DEVNULL
        self.restarts = 0

    def start(self) -> None:
        """Start it, so that it imports its libraries while it waits for orders."""
        with uninterrupted():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-W", _TIDYING_UP, "-m", WORKER_GROUP],
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=self._errors,
                bufsize=0,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},  # our code
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # no Ctrl-C
            )

    def give(self, orders: Orders) -> None:
        assert self._process and self._process.stdin
        self._orders = orders
        with suppress(OSError):  # it has ended, and `failure` tells of that
            self._process.stdin.write(orders.line().encode())

    def failure(self) -> str | None:
        """Return what went wrong, once it has given up."""
        assert self._process
        if not (status := self._process.poll()):
            return None
        if status == 1:
            return last_lines(self.errors())
        if self.restarts == _RESTARTS:
            last = f"Their parent process ended {_RESTARTS + 1} times, last {_ending(status)}."
            return last_lines(self.errors() + last)
        return None

    def restart_if_killed(self) -> None:
        assert self._process and self._orders
        if self._process.poll() not in (None, 0, 1) and self.restarts < _RESTARTS:
            self.restarts += 1
            self.stop()
            self.start()
            self.give(self._orders)

    def errors(self) -> str:
        self._errors.seek(0)
        return self._errors.read()

    def stop(self) -> None:
        """End it and its workers, even if they hang."""
        if not (process := self._process) or not process.stdin:
            return
        with uninterrupted():
            if HAS_POSIX_SIGNALS:  # on Windows, this would leave it no time to tidy up
                process.terminate()
            process.stdin.close()
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    for child in psutil.Process(process.pid).children(recursive=True):
                        _kill(child.pid)
                _kill(process.pid)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_STOP_SECONDS)


@contextmanager
def child_group(tells_of_outages: bool = False) -> Iterator[ChildGroup]:
    """Start a group, and at the end print whatever it said that no error has quoted."""
    with tempfile.TemporaryFile("a+", errors="replace") as errors:
        group = ChildGroup(errors, tells_of_outages)
        try:
            group.start()
            yield group
        finally:
            group.stop()
            text = group.errors()
            if text and last_lines(text) not in str(sys.exception()):
                with suppress(OSError):  # the terminal may be gone
                    _say(f"The workers said:{last_lines(text)}")


def last_lines(text: str) -> str:
    """Return the end of the text, indented to follow a message."""
    lines = text.strip().splitlines()[-_LAST_LINES:] or ["(nothing)"]
    return "".join(f"\n  {line[:_LONGEST_LINE]}" for line in lines)


def _ending(status: int) -> str:
    if status == -_KILL:
        return "by SIGKILL, which is what the system sends when it is out of memory"
    if status < 0:
        return f"by signal {-status} ({signal.strsignal(-status)})"
    return f"with exit status {status}"


def _kill(pid: int) -> None:
    with suppress(OSError):  # it has ended
        os.kill(pid, _KILL)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@dataclass(frozen=True)
class _Launch:
    """All that a worker process is started with."""

    orders: Orders
    name: str
    retirement: float  # by the monotonic clock
    in_job: bool  # then no driver reports its failures, and none tells it when the run is over
    scratch: str
    is_rejoining: bool = False  # then a failure to join is expected


def main() -> int:
    """Run the group. The exit status is 1 if a worker could not take part."""
    started = time.monotonic()
    leave_ctrl_c_to_the_driver()
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("orders", nargs="?", type=Path)
    parser.add_argument("--name", default=f"{socket.gethostname()}-{os.getpid()}")
    given, _ = parser.parse_known_args()  # dask-jobqueue adds options meant for `dask worker`

    os.environ.update(ONE_THREAD)
    if given.orders:
        try:
            line = read_when_written(given.orders, _ORDERS_SECONDS)
        except NotPrivate as error:
            _say(f"Refusing the orders: {error}.")
            return 1
        if not line:
            _say(f"Cannot read {given.orders}: the run is over, or this node does not share it.")
            return 0
        # fsspec reads its variables as it is imported.
        os.environ.update(Orders.read(line).environment | dict(os.environ))
    if _FORKS:
        _import_libraries()
    if not given.orders and not (line := sys.stdin.readline()):
        return 0
    orders = Orders.read(line or "")
    retirement = started + (orders.lifetime or math.inf)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with private_scratch() as scratch:
            launch = _Launch(orders, given.name, retirement, bool(given.orders), scratch)
            return _Supervisor(launch).run()
    except KeyboardInterrupt:
        return 128 + signal.SIGTERM


def _import_libraries() -> None:
    gc.disable()
    for module in _MODULES:
        importlib.import_module(module)
    gc.freeze()  # or each forked worker's collector would copy the pages that they share
    gc.enable()


class _WorkerSlot:
    """The place of one worker, and of those that replace it."""

    def __init__(self) -> None:
        self._context: Any = multiprocessing.get_context("fork" if _FORKS else "spawn")
        self.process: BaseProcess | None = None
        self.stage = self._context.RawValue("b")  # the worker sets it
        self.start = 0.0  # when the present one started, or the next is to
        self.failures = 0  # in a row
        self._cpu_seconds, self._idle_looks = 0.0, 0

    def launch(self, launch: _Launch) -> None:
        self.start, self.stage.value, self._idle_looks = time.monotonic(), _STARTED, 0
        process = self._context.Process(target=_serve, args=(launch, self.stage))
        with uninterrupted():
            process.start()
            self.process = process

    def kill_if_hung(self) -> None:
        """Look at the worker, once a second. Counting looks leaves out a pause of the node."""
        if not (self.process and self.process.pid):
            return
        with suppress(psutil.Error):
            used = sum(psutil.Process(self.process.pid).cpu_times()[:2])
            self._idle_looks = self._idle_looks + 1 if used == self._cpu_seconds else 0
            self._cpu_seconds = used
        if self._idle_looks == (_HUNG_SECONDS if self.stage.value else _HUNG_AT_START_SECONDS):
            _say(f"A worker hung for {self._idle_looks} s, and was replaced.")
            _kill(self.process.pid)


class _Supervisor:
    """Keeps a worker in each slot, through deaths, hangs and outages of the network."""

    def __init__(self, launch: _Launch) -> None:
        self._launch, self._serial = launch, itertools.count()
        self._slots = [_WorkerSlot() for _ in range(launch.orders.processes)]
        self._has_failed = self._has_joined = False
        self._cut_off: float | None = None  # since when, during an outage

    def run(self) -> int:
        lifeline, next_look = [] if self._launch.in_job else [_end_of_input()], 0.0
        try:
            while self._fill_slots():
                due = min([next_look, *(x.start for x in self._slots if not x.process)])
                sentinels = [x.process.sentinel for x in self._slots if x.process]
                ready = wait([*sentinels, *lifeline], max(due - time.monotonic(), 0))
                if any(x in ready for x in lifeline):
                    return 0
                self._has_joined |= any(x.stage.value for x in self._slots)
                for slot in list(self._slots):
                    if slot.process and slot.process.sentinel in ready:
                        slot.process.join()
                        status, slot.process = slot.process.exitcode or 0, None
                        self._plan_next(slot, status)
                if time.monotonic() >= next_look:
                    next_look = time.monotonic() + 1
                    for slot in self._slots:
                        slot.kill_if_hung()
            return int(self._has_failed)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            survivors = [x.process for x in self._slots if x.process]
            for survivor in survivors:
                if survivor.pid and survivor.is_alive():
                    _kill(survivor.pid)  # the store is safe against a kill at any moment
            for survivor in survivors:
                survivor.join(_STOP_SECONDS)

    def _fill_slots(self) -> bool:
        """Start the workers that are due, and return False once no slot is left."""
        now, launch = time.monotonic(), self._launch
        self._slots = [x for x in self._slots if x.process or now < launch.retirement]
        for slot in self._slots:
            if not slot.process and slot.start <= now:
                name = f"{launch.name}/{next(self._serial)}"
                slot.launch(replace(launch, name=name, is_rejoining=self._may_rejoin()))
        return bool(self._slots)

    def _may_rejoin(self) -> bool:
        """Tell whether a failure to join counts as an outage. A job is replaced instead."""
        return self._has_joined and not self._launch.in_job

    def _plan_next(self, slot: _WorkerSlot, status: int) -> None:
        """Set the start of the slot's next worker, or give the slot up."""
        now, scheduler = time.monotonic(), self._launch.orders.scheduler
        if slot.stage.value:
            self._cut_off = None
        if status == _CANNOT_JOIN and self._may_rejoin():
            if self._cut_off is None:
                self._cut_off = now
                notice = (
                    f"Waiting for the network: {socket.gethostname()} cannot reach {scheduler}."
                )
                with suppress(OSError):
                    print(notice, flush=True)
            if now - self._cut_off < OUTAGE_SECONDS:
                slot.start = now + _REJOIN_PAUSE
                return
            _say(f"The scheduler at {scheduler} was out of reach for {now - self._cut_off:.0f} s.")
        elif status not in (_RUN_IS_OVER, _CANNOT_JOIN):
            # A death during a task is for the driver to count.
            settled = slot.stage.value == _TOOK_A_TASK or now - slot.start > _SETTLED_SECONDS
            slot.failures = 0 if settled else slot.failures + 1
            if slot.failures < len(_PAUSES):
                slot.start = now + _PAUSES[slot.failures]
                return
            _say(
                f"A worker died at its start {slot.failures} times in a row, "
                f"last {_ending(status)}."
            )
        self._slots.remove(slot)
        self._has_failed |= status != _RUN_IS_OVER


def _end_of_input() -> Any:
    """Return something for `wait` that is ready once standard input has closed."""
    if _FORKS:  # which do not mix with threads
        return sys.stdin.fileno()
    reading, writing = multiprocessing.Pipe(duplex=False)  # Windows cannot wait for other pipes
    # On Windows, a new Python can hang while another process is reading its standard input.
    original = os.dup(sys.stdin.fileno())
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())

    def relay() -> None:
        with writing, suppress(OSError):
            os.read(original, 1)

    threading.Thread(target=relay, daemon=True).start()
    return reading


def _serve(launch: _Launch, stage: Any) -> NoReturn:
    """Be one dask worker with one thread."""
    leave_ctrl_c_to_the_driver()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _import_libraries()
    if not launch.in_job:
        logging.disable()  # the driver reports what fails, once
    status = 0
    try:
        asyncio.new_event_loop().run_until_complete(_work(launch, stage))
    except Exception as error:
        # A queued job may well start after its run has ended.
        is_over = launch.in_job and isinstance(error, ConnectionRefusedError)
        if not launch.is_rejoining:
            _say(
                f"A worker on {socket.gethostname()} cannot join the scheduler at "
                f"{launch.orders.scheduler}: {(error.__cause__ or error)!r}"
                + (". The run is over, or a firewall is in the way." if is_over else "")
            )
        status = _RUN_IS_OVER if is_over else _CANNOT_JOIN
    os._exit(status)  # without waiting for a task whose result nobody wants


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(_RUN_IS_OVER)


def _own_address_towards(scheduler: str) -> str:
    """Connect to the scheduler's port, and return the address of this end."""
    address = urlsplit(scheduler)
    for _ in range(_RESETS):
        try:
            with socket.create_connection(
                (address.hostname, address.port or 0), _CONNECT_SECONDS
            ) as connection:
                return connection.getsockname()[0]
        except ConnectionResetError:  # it may be closing
            time.sleep(_RESET_PAUSE)
    raise ConnectionResetError(f"{_RESETS} connections in a row were reset")


async def _work(launch: _Launch, stage: Any) -> None:
    import dask
    from distributed import Worker, WorkerPlugin

    from pipeline.clusters.hosting import DASK_SETTINGS, GuardedWorker, RunSecurity

    class FlagsATask(WorkerPlugin):
        def transition(self, *_: Any, **__: Any) -> None:
            stage.value = _TOOK_A_TASK

    dask.config.set(DASK_SETTINGS)
    orders, lifetime = launch.orders, max(launch.retirement - time.monotonic(), 1)
    worker: Worker = GuardedWorker(
        orders.scheduler,
        name=launch.name,
        nthreads=1,
        host=_own_address_towards(orders.scheduler),
        protocol="tls",
        security=RunSecurity(orders.credentials),
        local_directory=launch.scratch,
        memory_limit=0,  # results go to the store, so there is nothing to spill
        plugins=(FlagsATask(),),
        death_timeout=_START_SECONDS,
        lifetime=None if lifetime == math.inf else lifetime,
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
    stage.value = max(stage.value, _JOINED)
    await worker.finished()


if __name__ == "__main__":
    os._exit(main())  # unloading the libraries would only make the driver wait
