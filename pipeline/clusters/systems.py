"""Each batch system's commands, and how to read their answers.

A site's wrapper may print a banner around any answer, so a pattern matches a whole line.
"""

import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

_COMMAND_SECONDS = 120
_NEVER = "(?!)"
_NO_QUEUE, _UNJUDGED = "verification: no suitable queues", re.compile("unknown resource|forced")
_MOST_REASONS = 3


@dataclass(frozen=True)
class JobState:
    """What a batch system says of a job."""

    text: str
    ended: bool = False
    hopeless: bool = False  # it would wait for ever
    understood: bool = True


@dataclass(frozen=True)
class BatchSystem:
    """A batch system's commands, and the patterns of their answers."""

    job_class: str  # dask-jobqueue's
    submit: str
    accepted: tuple[str, ...]  # the first of these that matches has the job's id
    id_variable: str  # the same id, inside the job
    cancel: str
    query: str  # followed by a job's id
    state: tuple[str, ...]  # the parts of its answer that are shown, the first of them essential
    gone: str  # in an answer that has no state
    ended: str  # in the state
    hopeless: str = _NEVER  # likewise
    needs_export: bool = False  # a job gets the environment only with -V

    def job_in(self, answer: str) -> tuple[str, str | None] | None:
        """Return the job's id, and the cluster if Slurm sent the job to another."""
        for pattern in self.accepted:
            if match := _last(pattern, answer):
                return match["id"], match.groupdict().get("cluster")
        return None

    def state_in(self, answer: str) -> JobState:
        unwrapped = answer.replace("\n\t", "")  # PBS breaks long lines
        parts = [_last(pattern, unwrapped) for pattern in self.state]
        if not parts[0]:
            gone = bool(re.search(self.gone, answer))
            return JobState(one_line(answer) or "no answer", ended=gone, understood=gone)
        text = one_line(", ".join(x[1] for x in parts if x and x[1])).removesuffix(" (None)")
        return JobState(
            text, bool(re.search(self.ended, text)), bool(re.search(self.hopeless, text))
        )


_PBS = BatchSystem(
    "pbs.PBSJob",
    submit="qsub",
    accepted=(r"(?P<id>\d+\.[A-Za-z][\w.-]*)", r"(?P<id>\d+(?:\.[\w.-]+)?)"),
    id_variable="PBS_JOBID",
    cancel="qdel",
    query="qstat -f",
    state=(r"job_state = (\w)", r"comment = (.*)"),
    gone=r"Unknown Job|has finished",
    ended=r"^[CF]",
    hopeless=r"Can Never Run|too many failed attempts",
    needs_export=True,
)
SYSTEMS = {
    "slurm": BatchSystem(
        "slurm.SLURMJob",
        submit="sbatch",
        accepted=(
            r".*Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>\S+))?.*",
            r"(?P<id>\d+)(?:;(?P<cluster>\S+))?",  # with --parsable
        ),
        id_variable="SLURM_JOB_ID",
        cancel="scancel",
        query="squeue --noheader --states=all '--format=%T (%r)' --jobs",
        state=(r"([A-Z_]+ \(.*\))",),
        gone=r"Invalid job id",
        ended=r"^(COMPLET|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEM|PREEMPTED|BOOT_FAIL|DEADL)",
        # Not PartitionConfig: Slurm also shows it for a moment, before the real reason.
        hopeless=r"Partition(TimeLimit|NodeLimit)|PerJob|BadConstraints|Invalid(Account|QOS)"
        r"|NeverSatisfied",
    ),
    "pbs": _PBS,
    "torque": _PBS,
    "sge": BatchSystem(
        "sge.SGEJob",
        submit="qsub",
        accepted=(r"Your job (?P<id>\d+) .*", r"(?P<id>\d+)"),  # the second with -terse
        id_variable="JOB_ID",
        cancel="qdel",
        query="qstat -j",
        state=(r"job_number:\s*\d+()", r"(error reason.*)"),
        gone=r"do not exist",
        ended=_NEVER,
        hopeless=r"^error reason",
        needs_export=True,
    ),
    "lsf": BatchSystem(
        "lsf.LSFJob",
        submit="bsub",
        accepted=(r"Job <(?P<id>\d+)> is submitted.*",),
        id_variable="LSB_JOBID",
        cancel="bkill",
        query="bjobs -noheader -o stat",
        state=(r"(PEND|PROV|RUN|[PUS]SUSP|WAIT|UNKWN|ZOMBI|DONE|EXIT)",),
        gone=r"is not found",
        ended=r"DONE|EXIT",
    ),
}


def _last(line: str, answer: str) -> re.Match[str] | None:
    matches = (re.fullmatch(line, x.strip()) for x in reversed(answer.splitlines()))
    return next(filter(None, matches), None)


def one_line(text: str) -> str:
    return " ".join("".join(x if x.isprintable() else " " for x in text).split())


def ask(
    command: Sequence[str], text: str = "", environment: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command. One that cannot run, or that hangs, answers with the reason."""
    try:
        return subprocess.run(
            command,
            input=text,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def said(answer: subprocess.CompletedProcess[str]) -> str:
    return f"{answer.stdout}\n{answer.stderr}"


def why_sge_waits(job: str) -> str:
    """Return what keeps a job from starting now. SGE explains that only when it is asked."""
    for mode in "pv":  # old versions have only the second
        if "verification:" in (answer := said(ask(["qalter", "-w", mode, job]))):
            return _reasons(answer) if _NO_QUEUE in answer else ""
    return ""


def sge_impossibility(script: str) -> JobState | None:
    """Return why the job could not start even on an empty cluster, without submitting it.

    SGE ignores measured values here, and so finds no queue for any job that asks for mem_free.
    With a parallel environment it then blames the slots, so the job is also tried without one.
    """
    plain = re.sub(r"(?m)^#\$ -l mem_free=\w+$", "", script)
    serial = re.sub(r"(?m)^(#\$.*) -pe +\S+ +\S+", r"\1", plain)
    answer = said(ask(["qsub", "-w", "v"], plain))
    if _NO_QUEUE not in answer or _UNJUDGED.search(answer + said(ask(["qsub", "-w", "v"], serial))):
        return None
    return JobState(_reasons(answer), hopeless=True)


def _reasons(answer: str) -> str:
    reasons = dict.fromkeys(re.findall(r"cannot run .*", answer))
    return one_line("; ".join([*reasons][:_MOST_REASONS])) or "no suitable queues"
