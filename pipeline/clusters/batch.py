"""Submits, queries and cancels worker jobs.

dask-jobqueue could submit them too, but it takes a banner's first number for the job's id, and
discards LSF's reason for a refusal.
"""

import os
import re
import shlex
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

from pipeline.clusters import sge
from pipeline.clusters.scripts import job_script
from pipeline.clusters.settings import Settings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.systems import SYSTEMS, State, ask, one_line, said
from pipeline.errors import RunError

_SECRET = re.compile(r"SECRET|TOKEN|PASSW|_KEY(_ID)?$", re.IGNORECASE)


def withheld_variables(settings: Settings) -> dict[str, str]:
    """qstat may show a job's exported environment to everyone, so these go with the run's key."""
    if not SYSTEMS[settings.scheduler].needs_export:
        return {}
    return {name: value for name, value in os.environ.items() if _SECRET.search(name)}


class WorkerJob:
    def __init__(self, settings: Settings, name: str, orders: Path) -> None:
        self.name, self.id = name, ""
        self.script, self._on_stdin = job_script(settings, name, orders)
        self._settings, self._system = settings, SYSTEMS[settings.scheduler]
        self._folder = orders.parent
        self._on_cluster: list[str] = []

    @property
    def log(self) -> Path:
        """Inside a PBS job, the id may have another form of the server's name."""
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

    def state(self) -> State:
        state = self._system.state_in(self._command(self._system.query))
        is_sge = self._settings.scheduler == "sge"
        if is_sge and not state.text and (reason := sge.why_waiting(self.id)):
            return self._impossibility or State(f"waiting: {reason}")
        return state

    @cached_property
    def _impossibility(self) -> State | None:
        return sge.impossibility(self.script)

    def cancel(self) -> None:
        self._command(self._system.cancel)

    def _command(self, words: str) -> str:
        program, *options = shlex.split(words)
        return said(ask([program, *self._on_cluster, *options, self.id]))


def cancel(jobs: Iterable[WorkerJob]) -> None:
    """A job that escapes this ends by itself when it finds no scheduler."""
    with uninterrupted(), ThreadPoolExecutor(16) as threads:
        threads.map(WorkerJob.cancel, jobs)
