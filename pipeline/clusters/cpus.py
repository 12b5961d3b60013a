"""How many CPUs and how much memory this process may use, and keeping libraries to one thread."""

import os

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
    """An environment variable's value, or 0 if it is not a whole number."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def given_cpus(shared_with_other_ranks: bool = False) -> int:
    """The least of what the affinity mask, the cgroup and the batch job allow."""
    from dask.system import cpu_count

    limits = [cpu_count(), *map(number_in, _JOB_CPUS)]
    if shared_with_other_ranks or number_in("SLURM_STEP_NUM_TASKS") > 1:
        limits.append(number_in("SLURM_CPUS_PER_TASK") or 1)
    return min(limit for limit in limits if limit)


def given_memory() -> int:
    """In bytes: the least of what the machine, the cgroup and a Slurm job allow."""
    from distributed.system import memory_limit

    by_cpu = number_in("SLURM_MEM_PER_CPU") * number_in("SLURM_CPUS_ON_NODE")
    limits = memory_limit(), number_in("SLURM_MEM_PER_NODE") * 2**20, by_cpu * 2**20
    return min(limit for limit in limits if limit)
