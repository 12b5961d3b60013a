"""`--allocation`: rank 0 drives the run and hosts the scheduler, and the other ranks work.

The ranks meet before the study is even read, and each then keeps one idle connection to rank 0.
An outage leaves an idle connection as it was, while the end of rank 0 closes it. So a rank can tell
when to wait for the network, and when to leave.
"""

from __future__ import annotations

import asyncio
import os
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from pipeline.clusters.credentials import (
    RANKS_FILE,
    RANKS_FOLDER,
    Credentials,
    Orders,
    keep_written,
    make_private,
    read_when_written,
)
from pipeline.clusters.local import FixedSupply
from pipeline.clusters.node import given_cpus, number_in, require
from pipeline.clusters.supply import Pool, scheduler_of
from pipeline.clusters.worker_group import child_group
from pipeline.errors import RunError
from pipeline.progress import Progress
from sddecore.errors import InputError

_MEETING_SECONDS, _CONNECT_SECONDS, _LOOK_SECONDS = 300, 30, 1
_LEAST_STAY_SECONDS = 10  # for which rank 0 waits to tell a late rank that there is nothing to do
_RUN_IS_OVER = b"."
_SHARED_FOLDER = "Run from a folder that you can write to and that all nodes share."


@dataclass(frozen=True)
class Rank:
    """One of the copies of the command that `srun` or `mpirun` started."""

    index: int
    count: int
    broadcast: Callable[[str], str]  # every rank calls it once, and gets what rank 0 gave


@contextmanager
def leading_pool(rank: Rank, workers: int | None, progress: Progress) -> Iterator[Pool]:
    """Host the scheduler on rank 0, and give a pool of all the ranks' workers."""
    from pipeline.clusters.hosting import EVERY_INTERFACE, hosted

    with ExitStack() as stack:
        message = ""
        try:
            credentials, each = Credentials.new(), _workers_of_a_rank(workers)
            client = stack.enter_context(hosted(EVERY_INTERFACE, credentials))
            others = _OtherRanks(rank.count)
            port = client.sync(others.listen, EVERY_INTERFACE, credentials)
            stack.callback(client.sync, others.dismiss)
            orders = Orders(scheduler_of(client), each, credentials, leader_port=port)
            message = orders.line()
        finally:
            with progress.waiting("the other ranks to start"):
                rank.broadcast(message)
        others.met = time.monotonic()
        group = stack.enter_context(child_group()) if each > 1 else None
        if group:  # one CPU is for the scheduler
            group.give(replace(orders, processes=each - 1))
        yield Pool(
            client, FixedSupply(each * rank.count - 1, group, rank.count - 1, others.failures)
        )


def work(rank: Rank, workers: int | None, progress: Progress) -> int:
    """Run this rank's workers until the run is over, or raise RunError if they cannot take part."""
    with child_group(tells_of_outages=True) as group:
        with progress.waiting("rank 0 to start"):
            message = rank.broadcast("")
        if not message:
            return 0
        orders = replace(Orders.read(message), processes=_workers_of_a_rank(workers))
        with progress.waiting(f"rank {rank.index} to connect to rank 0"):
            leader = _Leader(orders, rank.index)
        with closing(leader):
            group.give(orders)
            while not leader.wait_for_end(_LOOK_SECONDS):
                group.restart_if_killed()
                if (failure := group.failure()) and not leader.wait_for_end(_LOOK_SECONDS):
                    leader.tell(failure)
                    raise RunError(
                        f"the workers of rank {rank.index} cannot work. They said:{failure}"
                    )
    return 0


def _workers_of_a_rank(asked: int | None) -> int:
    return asked or given_cpus(shared_with_other_ranks=True)


class _OtherRanks:
    """Rank 0's end of the idle connections. Its coroutines run in the scheduler's thread."""

    def __init__(self, count: int) -> None:
        self.met: float | None = None  # when all ranks had their orders
        self._count = count
        self._connections: dict[int, asyncio.StreamWriter] = {}
        self._failures: dict[int, str] = {}

    async def listen(self, host: str, credentials: Credentials) -> int:
        """Start to accept ranks that have the run's key, and return the port."""
        context = credentials.context(listening=True)
        self._server = await asyncio.start_server(self._hear, host, 0, ssl=context, backlog=4096)
        return self._server.sockets[0].getsockname()[1]

    async def _hear(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, asyncio.CancelledError), closing(writer):
            index = int(await reader.readline())
            self._connections[index] = writer
            if failure := await reader.read():
                self._failures[index] = failure.decode(errors="replace")

    def failures(self) -> list[str]:
        """Return the words of each rank that will bring no workers."""
        is_late = self.met is not None and time.monotonic() - self.met > 1.5 * _CONNECT_SECONDS
        absent = [x for x in range(1, self._count) if is_late and x not in self._connections]
        unheard = [
            f"\n  Rank {x} has not connected to rank 0. Is there a firewall?" for x in absent
        ]
        return unheard + list(self._failures.copy().values())

    async def dismiss(self) -> None:
        """Tell every rank that the run is over."""
        deadline = self.met + _LEAST_STAY_SECONDS if self.met else 0
        while len(self._connections) < self._count - 1 and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        self._server.close()
        for writer in self._connections.values():
            if not writer.is_closing():
                writer.write(_RUN_IS_OVER)
                writer.close()


class _Leader:
    """Another rank's end of its idle connection to rank 0."""

    def __init__(self, orders: Orders, index: int) -> None:
        self._place = urlsplit(orders.scheduler).hostname or "", orders.leader_port or 0
        self._context, self._index = orders.credentials.context(listening=False), index
        try:
            self._connection: socket.socket | None = self._connect(_CONNECT_SECONDS)
        except OSError as error:
            raise RunError(
                f"rank {index} on {socket.gethostname()} cannot connect to rank 0 on "
                f"{self._place[0]}, port {self._place[1]}: {error}. A firewall may be in the way. "
                "A job array (--part) needs no connections."
            ) from None

    def _connect(self, seconds: float) -> socket.socket:
        connection = self._context.wrap_socket(socket.create_connection(self._place, seconds))
        connection.sendall(b"%d\n" % self._index)
        return connection

    def wait_for_end(self, seconds: float) -> bool:
        """Return True if rank 0 ends the run within that time. Raise RunError if it was killed."""
        was_closed = False
        if self._connection:
            try:
                self._connection.settimeout(seconds)
                if self._connection.recv(1) == _RUN_IS_OVER:
                    return True
                was_closed = True
            except TimeoutError:
                return False
            except OSError:  # something on the way has reset it
                pass
            self.close()
        time.sleep(seconds)
        try:
            self._connection = self._connect(_CONNECT_SECONDS)
        except OSError as error:  # the workers set a limit to an outage
            if was_closed and isinstance(error, ConnectionRefusedError):
                raise RunError(f"rank {self._index} stops, because rank 0 was killed.") from None
        return False

    def tell(self, failure: str) -> None:
        """Pass on why the workers failed. If all ranks failed, rank 0 would go on waiting."""
        if self._connection:
            with suppress(OSError):
                self._connection.sendall(failure.encode(errors="replace"))

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


def this_rank() -> Rank:
    """Return this process's place among the copies that `srun` or `mpirun` started."""
    # mpirun may start its helpers with srun, and srun may set PMI's variables: hence the order.
    by_mpirun = os.environ.keys() & {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALRANKID"}
    if not by_mpirun and (count := number_in("SLURM_STEP_NUM_TASKS")):
        index = number_in("SLURM_PROCID")
        rank = Rank(index, count, lambda text: _through_a_file(text, index, count))
    elif by_mpirun or os.environ.keys() & {"PMI_RANK", "PMIX_RANK"}:
        require("--allocation under mpirun", "mpi", "mpi4py")
        rank = _mpi_rank()
    else:
        raise InputError(
            "--allocation: this command was not started by srun or mpirun. Put `srun` or `mpirun` "
            "in front, or leave --allocation out to use this node alone."
        )
    if rank.count < 2:
        raise InputError(
            "--allocation has 1 rank, and needs at least 2: one to lead and one to work. Start "
            "more, as in `srun -n 4` or `mpirun -n 4`. If you did, mpi4py uses another MPI library "
            "than this mpirun."
        )
    return rank


def _mpi_rank() -> Rank:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(f"mpi4py cannot load MPI: {error}. Load your site's MPI module.") from None

    def broadcast(text: str) -> str:
        text = MPI.COMM_WORLD.bcast(text)
        MPI.Finalize()  # the rest is dask's, and a process that uses MPI may not start others
        return text

    return Rank(MPI.COMM_WORLD.Get_rank(), MPI.COMM_WORLD.Get_size(), broadcast)


def _through_a_file(text: str, index: int, count: int) -> str:
    """Broadcast through a private folder, which is gone once every rank has read it."""
    step = "-".join(str(number_in(f"SLURM_{x}")) for x in ("JOB_ID", "STEP_ID", "RESTART_COUNT"))
    path = Path(f"{RANKS_FOLDER}{step}", RANKS_FILE)
    try:
        make_private(path.parent)
        if index:
            if (line := read_when_written(path, _MEETING_SECONDS)) is None:
                raise TimeoutError(f"no word from rank 0 in {path.parent.absolute()}")
            (path.parent / str(index)).mkdir()
            return line
        try:
            _offer(path, text, readers=set(map(str, range(1, count))))
            return text
        finally:
            shutil.rmtree(path.parent, ignore_errors=True)
    except OSError as error:
        raise RunError(f"the ranks cannot meet here: {error}. {_SHARED_FOLDER}") from None


def _offer(path: Path, text: str, readers: set[str]) -> None:
    deadline = time.monotonic() + _MEETING_SECONDS
    while time.monotonic() < deadline:
        keep_written(path, text)
        if readers <= {x.name for x in path.parent.iterdir()}:
            return
        time.sleep(0.1)
    raise TimeoutError(f"no word from every other rank in {path.parent.absolute()}")
