"""A worker job's script, in each batch system's words. dask-jobqueue writes it."""

import math
import re
import shlex
import signal
from pathlib import Path
from typing import Any

from pipeline.clusters.launching import WORKER_GROUP
from pipeline.clusters.settings import Settings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.systems import SYSTEMS, System


def job_script(settings: Settings, name: str, orders: Path) -> tuple[str, bool]:
    """The script, and whether the command that submits it wants it on standard input."""
    system = SYSTEMS[settings.scheduler]
    log = f'{shlex.quote(str(orders.parent))}/"${{{system.id_variable}:-{name}}}".log'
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
        # The shell opens the log, because no directive can quote every path.
        job_script_prologue=[f"exec >>{log} 2>&1 || exit", *settings.job_script_prologue],
        **_own_options(settings),
    )
    return job.job_script(), getattr(job, "use_stdin", False)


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
    options["project" if settings.scheduler in ("sge", "lsf") else "account"] = settings.account
    if SYSTEMS[settings.scheduler].needs_export:
        directives.append("-V")
    if settings.scheduler == "lsf":
        options["walltime"] = "{:02}:{:02}".format(*divmod(math.ceil(settings.walltime / 60), 60))
    if settings.scheduler == "sge":  # it counts memory by the core, and ignores the #! line
        options["resource_spec"] = (
            f"mem_free={math.ceil(settings.memory / settings.cores / 2**20)}M"
        )
        directives.append("-S /bin/bash")
    if settings.scheduler in ("pbs", "torque"):
        options |= _pbs_resources(settings)
    return options | {"job_extra_directives": [*directives, *settings.job_extra_directives]}


def _pbs_resources(settings: Settings) -> dict[str, Any]:
    """PBS Pro's select= and Torque's nodes= do not mix, and what the file asks for comes first."""
    requests = " ".join(x for x in settings.job_extra_directives if x.startswith("-l"))
    asked = set(re.findall(r"(?:-l|[ ,])(\w+)=", requests))
    if "select" in asked:
        ours = {}
    elif "nodes" in asked or settings.scheduler == "torque":
        ours = {"nodes": f"1:ppn={settings.cores}", "mem": f"{-(-settings.memory // 2**20)}mb"}
    else:
        return {}
    if rest := ",".join(f"{key}={value}" for key, value in ours.items() if key not in asked):
        return {"resource_spec": rest}
    return {"resource_spec": "select=", "job_directives_skip": ["-l select="]}
