"""What this process has been given: CPUs, memory, scratch space, a rank and optional packages."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
        *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS", "BLOSC_NTHREADS"),
    ),
    "1",
)
# Slurm, PBS Pro, Torque, SGE, LSF. Not every site confines a job to the CPUs that it asked for.
_JOB_CPUS = ("SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")


def number_in(variable: str) -> int:
    """Return an environment variable's value, or 0 if it is not a whole number."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def given_cpus(shared_with_other_ranks: bool = False) -> int:
    """Return the number of CPUs that the affinity mask, the cgroup and the batch job allow."""
    from dask.system import cpu_count

    limits = [cpu_count(), *map(number_in, _JOB_CPUS)]
    if shared_with_other_ranks or number_in("SLURM_STEP_NUM_TASKS") > 1:
        limits.append(number_in("SLURM_CPUS_PER_TASK") or 1)
    return min(limit for limit in limits if limit)


def given_memory() -> int:
    """Return the number of bytes that the machine, the cgroup and a Slurm job allow."""
    from distributed.system import memory_limit

    by_cpu = number_in("SLURM_MEM_PER_CPU") * number_in("SLURM_CPUS_ON_NODE")
    limits = memory_limit(), number_in("SLURM_MEM_PER_NODE") * 2**20, by_cpu * 2**20
    return min(limit for limit in limits if limit)


@contextmanager
def private_scratch() -> Iterator[str]:
    """Give a scratch folder for dask, which imports from it. Others may own its usual one."""
    import dask

    if parent := dask.config.get("temporary-directory", None):
        Path(parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory("", "sdde-", parent, ignore_cleanup_errors=True) as folder:
        yield folder


def launched_index() -> int:
    """Return this process's rank according to the environment, or 0 if it has none."""
    return max(map(number_in, ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")))


def require(purpose: str, extra: str, *modules: str) -> None:
    """Raise an error that says what to install if one of the modules is missing."""
    from sddecore.errors import InputError

    if missing := [name.replace("_", "-") for name in modules if find_spec(name) is None]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}. Install with: pip install "
            f'{" ".join(missing)} (or, in the checkout, pip install ".[{extra}]").'
        )
