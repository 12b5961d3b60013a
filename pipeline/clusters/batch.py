"""A worker job: its script in each batch system's words, and submitting, querying and ending it.

dask-jobqueue writes the script. It could submit it too, but it takes a banner's first number for
the job's id, and discards LSF's reason for a refusal.
"""

import math
import os
import re
import shlex
import signal
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any

from pipeline.clusters.credentials import JOBS_FILE
from pipeline.clusters.settings import JobSettings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.systems import (
    SYSTEMS,
    BatchSystem,
    JobState,
    ask,
    one_line,
    said,
    sge_impossibility,
    why_sge_waits,
)
from pipeline.clusters.worker_group import WORKER_GROUP
from pipeline.errors import RunError
from sddecore.errors import shown

_SECRET_NAME = re.compile(
    r"SECRET|TOKEN|PASSW|PASSPHRASE|CREDENTIAL|CONNECTION_?STRING|KEY(_ID)?$|_(AUTH|PASS|PWD|SAS)$"
    r"|^(AWS|AZURE|FSSPEC|GCSFS|GOOGLE)_",
    re.IGNORECASE,
)
# These find a password in an address, a key in PEM, and a secret among several settings.
_SECRET_VALUE = re.compile(
    r"://[^/\s:]*:[^/\s]+@|PRIVATE KEY|(key|password|secret|token|\bsig|signature)[\"']?\s*[=:]",
    re.IGNORECASE,
)


def withheld_variables(settings: JobSettings) -> dict[str, str]:
    """Return the secrets in the environment, which qstat might show to everyone if exported."""
    if not SYSTEMS[settings.scheduler].needs_export:
        return {}
    return {
        name: value
        for name, value in os.environ.items()
        if _SECRET_NAME.search(name)
        # The prologue needs the search paths and the shell's functions, whatever words they hold.
        or (_SECRET_VALUE.search(value) and not re.search("PATH$|^BASH_FUNC_", name))
    }


class WorkerJob:
    """A job of the batch system that runs one group of workers."""

    def __init__(self, settings: JobSettings, name: str, orders: Path) -> None:
        self.name, self.id = name, ""
        self.script, self._on_stdin = _job_script(settings, name, orders)
        self._settings, self._system = settings, SYSTEMS[settings.scheduler]
        self._folder = orders.parent
        self._on_cluster: list[str] = []

    @property
    def log(self) -> Path:
        """Return the log's path. Inside a PBS job, the id may name the server differently."""
        written = self._folder.glob(f"{self.id.partition('.')[0]}.*log")
        return next(written, self._folder / f"{self.id or self.name}.log")

    def submit(self) -> None:
        program, withheld = self._system.submit, withheld_variables(self._settings)
        environment = {name: x for name, x in os.environ.items() if name not in withheld}
        with uninterrupted():  # or a job might exist whose id nobody knows
            if self._on_stdin:
                answer = ask([program], self.script, environment)
            else:
                answer = ask([program, str(path := self._script_file())], "", environment)
                path.unlink(missing_ok=True)
            if answer.returncode or not (job := self._system.job_in(answer.stdout)):
                fault = "did not accept" if answer.returncode else "gave no id for"
                reason = one_line(said(answer)) or "no reason given"
                raise RunError(f"{program} {fault} a worker job: {reason}")
            self.id, self._on_cluster = job[0], ["-M", job[1]] if job[1] else []

    def _script_file(self) -> Path:
        path = self._folder / f"{self.name}.sh"
        try:
            path.write_text(self.script)
        except OSError as error:
            raise RunError(f"cannot write the job's script {path}: {error.strerror}.") from None
        return path

    def state(self) -> JobState:
        state = self._system.state_in(self._command(self._system.query))
        is_sge = self._settings.scheduler == "sge"
        if is_sge and not state.text and (reason := why_sge_waits(self.id)):
            return self._impossibility or JobState(f"waiting: {reason}")
        return state

    @cached_property
    def _impossibility(self) -> JobState | None:
        return sge_impossibility(self.script)

    def cancel(self) -> None:
        self._command(self._system.cancel)

    def _command(self, words: str) -> str:
        program, *options = shlex.split(words)
        return said(ask([program, *self._on_cluster, *options, self.id]))


def cancel(jobs: Iterable[WorkerJob]) -> None:
    """Cancel the jobs. One that escapes ends by itself when it finds no scheduler."""
    with uninterrupted(), ThreadPoolExecutor(16) as threads:
        threads.map(WorkerJob.cancel, jobs)


def _job_script(settings: JobSettings, name: str, orders: Path, **more: Any) -> tuple[str, bool]:
    """Return the script, and whether the command that submits it wants it on standard input."""
    system, folder = SYSTEMS[settings.scheduler], shlex.quote(str(orders.parent))
    opening = [
        # A queued job may start after its folder is gone, and another account's has its name.
        f"[ -O {folder} ] && [ ! -L {folder} ] || exit",
        # The shell opens the log, because no directive can quote every path.
        f'exec >>{folder}/"${{{system.id_variable}:-{name}}}".log 2>&1 || exit',
    ]
    job = _job_class(system)(
        shlex.quote(str(orders)),
        name=name,
        job_name="sdde-worker",
        cores=settings.cores,
        processes=settings.cores,
        memory=settings.memory,
        queue=settings.queue,
        python=f"{shlex.quote(settings.python)} -P",
        worker_command=WORKER_GROUP,
        job_script_prologue=[*opening, *settings.job_script_prologue],
        **(more | _own_options(settings)),
    )
    return job.job_script(), getattr(job, "use_stdin", False)


def _job_class(system: BatchSystem) -> Any:
    with uninterrupted():
        handler = signal.getsignal(signal.SIGINT)
        import dask_jobqueue

        signal.signal(signal.SIGINT, handler)  # its own would make Ctrl-C exit with status 0
    module, name = system.job_class.split(".")
    return getattr(getattr(dask_jobqueue, module), name)


def _own_options(settings: JobSettings) -> dict[str, Any]:
    minutes, seconds = divmod(settings.walltime, 60)
    directives = ["-o /dev/null", "-e /dev/null"]
    options: dict[str, Any] = {"walltime": f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"}
    options["project" if settings.scheduler in ("sge", "lsf") else "account"] = settings.account
    if SYSTEMS[settings.scheduler].needs_export:
        directives.append("-V")
    # Whatever is left out here, dask-jobqueue takes from the site's jobqueue.yaml.
    if settings.scheduler == "slurm":
        options |= {"job_cpu": settings.cores, "job_mem": _slurm_size(settings.memory)}
    if settings.scheduler == "lsf":
        options |= {"ncpus": settings.cores, "mem": settings.memory}
        options["walltime"] = "{:02}:{:02}".format(*divmod(math.ceil(settings.walltime / 60), 60))
    if settings.scheduler == "sge":  # it counts memory by the core, and ignores the #! line
        options["resource_spec"] = f"mem_free={_mebibytes(settings.memory / settings.cores)}M"
        directives.append("-S /bin/bash")
    if settings.scheduler in ("pbs", "torque"):
        options |= _pbs_resources(settings)
    return options | {"job_extra_directives": [*directives, *settings.job_extra_directives]}


def _pbs_resources(settings: JobSettings) -> dict[str, Any]:
    """Ask for what the directives leave open. PBS Pro's select= and Torque's nodes= do not mix."""
    requests = " ".join(x for x in settings.job_extra_directives if x.startswith("-l"))
    asked = set(re.findall(r"(?:-l|[ ,])(\w+)=", requests))
    memory = f"{_mebibytes(settings.memory)}mb"
    if "select" in asked:
        ours = {}
    elif "nodes" in asked or settings.scheduler == "torque":
        ours = {"nodes": f"1:ppn={settings.cores}", "mem": memory}
    else:
        return {"resource_spec": f"select=1:ncpus={settings.cores}:mem={memory.upper()}"}
    if rest := ",".join(f"{key}={value}" for key, value in ours.items() if key not in asked):
        return {"resource_spec": rest}
    return {"resource_spec": "select=", "job_directives_skip": ["-l select="]}


def _mebibytes(size: float) -> int:
    return math.ceil(size / 2**20)


def _slurm_size(size: int) -> str:
    return f"{_mebibytes(size)}M" if size % 2**30 else f"{size // 2**30}G"


def site_clashes(settings: JobSettings) -> Iterator[str]:
    """Yield a warning for each way in which jobqueue.yaml disputes a job's cores and memory."""
    import dask

    example = settings, "job", Path(JOBS_FILE)
    written = _job_script(*example)[0].splitlines()
    whole = _job_script(*example, job_directives_skip=["\0"])[0].splitlines()  # skips nothing
    section = f"jobqueue.{SYSTEMS[settings.scheduler].job_class.partition('.')[0]}"
    for key in ("resource-spec", "job-cpu", "job-mem", "ncpus", "mem"):
        if (value := dask.config.get(f"{section}.{key}", None)) is not None:
            yield (
                f"Warning: jobqueue.yaml sets {section}.{key} to {shown(value)}. That is ignored, "
                "and jobs ask for the cores and memory in the --cluster file."
            )
    for line in whole:
        if line not in written and re.search(r"cpus|mem|ppn|^#BSUB -[nM] ", line):
            yield (
                f"Warning: jobs do not ask for {shown(line, 100)}, because jobqueue.yaml drops "
                f"that line with {section}.job-directives-skip."
            )
