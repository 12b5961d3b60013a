"""The copies of the command that `srun` or `mpirun` started, and one message from rank 0 to all."""

import os
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pipeline.clusters.cpus import number_in
from pipeline.clusters.extras import require
from pipeline.clusters.key_files import (
    RANKS_FILE,
    RANKS_FOLDER,
    keep_written,
    make_private,
    read_when_written,
)
from pipeline.errors import RunError
from sddecore.errors import InputError

_MEETING_SECONDS = 300
_SHARED_FOLDER = "Run from a folder that you can write to and that all nodes share."


@dataclass(frozen=True)
class Rank:
    index: int
    count: int
    broadcast: Callable[[str], str]  # every rank calls it once, and gets what rank 0 gave


def launched_index() -> int:
    """This process's rank according to the environment; 0 if it has none."""
    return max(map(number_in, ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")))


def this_rank() -> Rank:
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
    """The folder is private, and is gone once every rank has read it."""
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
