"""Why an SGE job waits. SGE accepts even an impossible job, and explains only when it is asked."""

import re

from pipeline.clusters.systems import State, ask, one_line, said

_NO_QUEUE = "verification: no suitable queues"
_UNJUDGED = re.compile("unknown resource|forced")
_MOST_REASONS = 3


def why_waiting(job: str) -> str:
    """What keeps it from starting at this moment, if anything does."""
    for mode in "pv":  # old versions have only the second
        if "verification:" in (answer := said(ask(["qalter", "-w", mode, job]))):
            return _reasons(answer) if _NO_QUEUE in answer else ""
    return ""


def impossibility(script: str) -> State | None:
    """Whether the job could not start even on an empty cluster. Nothing is submitted.

    SGE ignores measured values here, and so finds no queue for any job that asks for mem_free.
    With a parallel environment it then blames the slots, so the job is also tried without one.
    """
    plain = re.sub(r"(?m)^#\$ -l mem_free=\w+$", "", script)
    serial = re.sub(r"(?m)^(#\$.*) -pe +\S+ +\S+", r"\1", plain)
    answer = said(ask(["qsub", "-w", "v"], plain))
    if _NO_QUEUE not in answer or _UNJUDGED.search(answer + said(ask(["qsub", "-w", "v"], serial))):
        return None
    return State(_reasons(answer), hopeless=True)


def _reasons(answer: str) -> str:
    reasons = dict.fromkeys(re.findall(r"cannot run .*", answer))
    return one_line("; ".join([*reasons][:_MOST_REASONS])) or "no suitable queues"
