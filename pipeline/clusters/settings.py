"""Reads and checks the file of `--cluster`."""

import datetime
import os
import re
import sys
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pipeline.clusters.systems import SYSTEMS
from pipeline.study.file import read_toml
from sddecore.errors import InputError, shown, suggestion
from sddecore.frontend import as_list, as_table, as_whole_number
from sddecore.wording import counted

_REQUIRED = ("scheduler", "cores", "memory", "walltime", "max_jobs")
_LEAST_BYTES_PER_CORE = 100 * 10**6
_LONGEST_MARGIN_SECONDS = 300


@dataclass(frozen=True)
class JobSettings:
    """The file's keys, which are named as in dask-jobqueue where it has them."""

    scheduler: str
    cores: int
    memory: int  # bytes, for a whole job
    walltime: int  # seconds
    max_jobs: int
    queue: str | None
    account: str | None
    job_extra_directives: list[str]
    job_script_prologue: list[str]
    python: str
    interface: str | None
    tls: bool  # false is accepted, but changes nothing

    @property
    def lifetime(self) -> float:
        """The seconds until workers retire, which leave time for the prologue and for leaving."""
        return self.walltime - min(self.walltime / 4, _LONGEST_MARGIN_SECONDS)


def read_settings(name: str) -> JobSettings:
    path = os.path.expanduser(name)  # noqa: PTH111 (it never raises)
    if not os.path.exists(path) or os.path.isdir(path):  # noqa: PTH110, PTH112
        raise InputError(
            f"--cluster {shown(name, 300)}: there is no such file. `sdde cluster-files` writes "
            "some to start from, such as cluster/slurm.toml."
        )
    table = read_toml(Path(path))
    try:
        return _checked(as_table(table, "", [x.name for x in fields(JobSettings)], _REQUIRED))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(table: dict[str, Any]) -> JobSettings:
    scheduler, tls = str(table["scheduler"]).lower(), table.get("tls", True)
    if scheduler not in SYSTEMS:
        raise _wrong(table, "scheduler", f"unknown. {suggestion(scheduler, SYSTEMS)}")
    if not isinstance(tls, bool):
        raise _wrong(table, "tls", "write true or false, without quotes.")
    cores = as_whole_number(table["cores"], "cores", 1, 4096)
    return JobSettings(
        scheduler=scheduler,
        cores=cores,
        memory=_memory(table, cores),
        walltime=_walltime(table),
        max_jobs=as_whole_number(table["max_jobs"], "max_jobs", 1, 10_000),
        queue=_name(table, "queue"),
        account=_name(table, "account"),
        job_extra_directives=_directives(table, needs_slots=scheduler == "sge" and cores > 1),
        job_script_prologue=_lines(table, "job_script_prologue"),
        python=_python(table),
        interface=_name(table, "interface"),
        tls=tls,
    )


def _wrong(table: dict[str, Any], key: str, mend: str) -> InputError:
    return InputError(f"{key} = {shown(table.get(key, []))}: {mend}")


def _memory(table: dict[str, Any], cores: int) -> int:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?([MGT])(i?B)?", str(table["memory"]), re.I)
    if not match:
        raise _wrong(table, "memory", 'give a whole job\'s memory with its unit, as in "8 GiB".')
    base = 1000 if (match[3] or "").upper() == "B" else 1024
    size = int(float(match[1]) * base ** (2 + "MGT".index(match[2].upper())))
    if size < cores * _LEAST_BYTES_PER_CORE:
        mend = f"too little for {counted(cores, 'core')}. `sdde plan` says what each worker needs."
        raise _wrong(table, "memory", mend)
    return size


def _walltime(table: dict[str, Any]) -> int:
    value = table["walltime"]
    text = value.isoformat() if isinstance(value, datetime.time) else str(value)
    match = re.fullmatch(r"(?:([0-9]{1,3})-)?([0-9]{1,4}):([0-5][0-9]):([0-5][0-9])", text)
    days, hours, minutes, seconds = map(int, match.groups("0")) if match else (0, 0, 0, 0)
    if not (total := ((days * 24 + hours) * 60 + minutes) * 60 + seconds):
        raise _wrong(table, "walltime", 'write hours:minutes:seconds, as in "01:30:00".')
    return total


def _name(table: dict[str, Any], key: str) -> str | None:
    """Return a value that is one plain word, since it goes into a job script as it is."""
    if key not in table:
        return None
    if type(table[key]) not in (str, int) or not re.fullmatch(
        r"[\w@][\w.,:@/+-]*", str(table[key])
    ):
        raise _wrong(table, key, "give one name, of letters, digits and _.,:@/+-, or leave it out.")
    return str(table[key])


def _lines(table: dict[str, Any], key: str) -> list[str]:
    lines = as_list(table.get(key, []), key)
    if not all(isinstance(line, str) and "\0" not in line for line in lines):
        raise _wrong(table, key, "give a list of lines, each in quotes.")
    return lines


def _directives(table: dict[str, Any], needs_slots: bool) -> list[str]:
    key = "job_extra_directives"
    lines = _lines(table, key)
    if not all(line.startswith("-") and line.isprintable() for line in lines):
        raise _wrong(table, key, 'give each option as one line with no prefix, as in "--qos=long".')
    if needs_slots and not any("-pe" in line.split() for line in lines):
        mend = (
            f'SGE needs a parallel environment for several cores. Add "-pe smp {table["cores"]}".'
        )
        raise _wrong(table, key, mend)
    return lines


def _python(table: dict[str, Any]) -> str:
    python = table.get("python", sys.executable)
    if not (isinstance(python, str) and python.strip() and python.isprintable()):
        raise _wrong(table, "python", "give the path of the workers' Python, or leave it out.")
    return os.path.expanduser(python)  # noqa: PTH111
