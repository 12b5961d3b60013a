"""Worker jobs in each batch system's words. dask-jobqueue writes, submits and cancels them."""

import asyncio
import math
import re
import shlex
import signal
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.clusters.launching import WORKER_GROUP
from pipeline.clusters.settings import Settings
from pipeline.clusters.signals import uninterrupted
from pipeline.errors import RunError

_COMMAND_SECONDS = 120


@dataclass(frozen=True)
class System:
    job_class: str
    submit: str
    query: str  # followed by a job's id
    ended: str  # in the answer to the query. Any other answer, or none, means that it lives.
    hopeless: str = "(?!)"  # likewise, for a job that would wait for ever


SYSTEMS = {
    "slurm": System(
        "slurm.SLURMJob",
        "sbatch",
        "squeue --noheader --states=all '--format=%T (%r)' --jobs",
        r"^(COMPLET|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEM|PREEMPTED|BOOT_FAIL|DEADLINE)"
        r"|Invalid job id",
        # Not PartitionConfig: Slurm also shows it for a moment, before the real reason.
        r"Partition(TimeLimit|NodeLimit)|PerJob|BadConstraints|Invalid(Account|QOS)"
        r"|NeverSatisfied",
    ),
    "pbs": System("pbs.PBSJob", "qsub", "qstat -f", r"job_state = [CF]|Unknown Job|has finished"),
    "sge": System("sge.SGEJob", "qsub", "qstat -j", r"do not exist", r"(?m)^error reason"),
    "lsf": System("lsf.LSFJob", "bsub", "bjobs -noheader -o stat", r"^(DONE|EXIT)|is not found"),
}


class WorkerJob:
    def __init__(self, settings: Settings, name: str, orders: Path) -> None:
        self.name, self.log = name, orders.with_name(f"{name}.log")
        self._system = SYSTEMS[settings.scheduler]
        self._job = _job_class(self._system)(
            shlex.quote(str(orders)),
            name=name,
            job_name="sdde-worker",
            cores=settings.cores,
            processes=settings.cores,
            memory=settings.memory,
            queue=settings.queue,
            python=f"{shlex.quote(settings.python)} -P",
            worker_command=WORKER_GROUP,
            # The shell opens the log, because no directive can quote every path.
            job_script_prologue=[
                f"exec >>{shlex.quote(str(self.log))} 2>&1 || exit",
                *settings.job_script_prologue,
            ],
            **_own_options(settings),
        )

    @property
    def script(self) -> str:
        return self._job.job_script()

    @property
    def id(self) -> str | None:
        return self._job.job_id

    def submit(self) -> None:
        try:
            with uninterrupted():  # or a job might exist whose id nobody knows
                asyncio.run(asyncio.wait_for(self._job.start(), _COMMAND_SECONDS))
        except (RuntimeError, ValueError, OSError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split()) or "no reason given"
            raise RunError(f"{self._system.submit} did not accept a worker job: {said}") from None

    def state(self) -> str:
        """What the batch system says of it."""
        command = [*shlex.split(self._system.query), str(self.id)]
        try:
            answer = subprocess.run(
                command, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS
            )
        except (OSError, subprocess.TimeoutExpired):
            return ""
        return (answer.stdout + answer.stderr).strip()

    def has_ended(self, state: str) -> bool:
        return bool(re.search(self._system.ended, state))

    def is_hopeless(self, state: str) -> bool:
        return bool(re.search(self._system.hopeless, state))

    async def cancel(self) -> None:
        await asyncio.wait_for(self._job.close(), _COMMAND_SECONDS)


def cancel(jobs: Iterable[WorkerJob]) -> None:
    """A job that escapes this ends by itself when it finds no scheduler."""

    async def cancel_all() -> None:
        turns = asyncio.Semaphore(16)

        async def cancel_one(job: WorkerJob) -> None:
            async with turns:
                await job.cancel()

        await asyncio.gather(*map(cancel_one, jobs), return_exceptions=True)

    with uninterrupted():
        asyncio.run(cancel_all())


def _job_class(system: System) -> Any:
    with uninterrupted():
        handler = signal.getsignal(signal.SIGINT)
        import dask_jobqueue

        signal.signal(signal.SIGINT, handler)  # its own would make Ctrl-C exit with status 0
    module, name = system.job_class.split(".")
    return getattr(getattr(dask_jobqueue, module), name)


def _own_options(settings: Settings) -> dict[str, Any]:
    minutes, seconds = divmod(settings.walltime, 60)
    directives = ["-o /dev/null", "-e /dev/null"]
    options: dict[str, Any] = {"walltime": f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"}
    options["account" if settings.scheduler in ("slurm", "pbs") else "project"] = settings.account
    if settings.scheduler == "lsf":
        options["walltime"] = "{:02}:{:02}".format(*divmod(math.ceil(settings.walltime / 60), 60))
    if settings.scheduler == "sge":  # it counts memory by the core, and ignores the #! line
        options["resource_spec"] = (
            f"mem_free={math.ceil(settings.memory / settings.cores / 2**20)}M"
        )
        directives.append("-S /bin/bash")
    return options | {"job_extra_directives": [*directives, *settings.job_extra_directives]}
