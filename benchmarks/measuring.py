"""Clocks, memory gauges and the rows that the benchmarks print."""

import contextlib
import math
import os
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Row:
    name: str
    value: float
    detail: str = ""
    at_least: float = -math.inf
    at_most: float = math.inf

    def __str__(self) -> str:
        bounds = [(">=", self.at_least), ("<=", self.at_most)]
        target = " and ".join(f"{sign} {bound:g}" for sign, bound in bounds if math.isfinite(bound))
        verdict = "met" if self.at_least <= self.value <= self.at_most else "MISSED"
        judged = f"{verdict} ({target})" if target else ""
        return f"{self.name:58} {self.value:8.2f}  {judged:26} {self.detail}"


def times_in_turns(*calls: Callable[[], object], repeats: int) -> list[list[float]]:
    """Seconds by repeat and call, after a warm-up. The calls take turns, to share any noise."""
    return [
        [timeit.timeit(call, "gc.enable()", number=1) for call in calls] for _ in range(repeats + 1)
    ][1:]


def best_times(*calls: Callable[[], object], repeats: int = 9) -> list[float]:
    return [min(times) for times in zip(*times_in_turns(*calls, repeats=repeats), strict=True)]


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Holds this thread, and the threads and processes that it starts, to one core."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="sdde-bench-") as folder:
        yield Path(folder)


@dataclass(frozen=True)
class Usage:
    seconds: float
    driver_mib: float  # the peak resident memory of the command itself
    child_mib: float  # and of its largest child


def run_process(command: Sequence[object], **environment: str) -> Usage:
    peaks: dict[int, float] = {}
    with tempfile.TemporaryFile() as log:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                children = psutil.Process(process.pid).children(recursive=True)
                for pid in (process.pid, *(child.pid for child in children)):
                    status = Path(f"/proc/{pid}/status").read_text()
                    peaks[pid] = int(status.split("VmHWM:")[1].split()[0]) / 1024
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed:\n{log.read().decode()}")
    return Usage(seconds, peaks.pop(process.pid, 0), max(peaks.values(), default=0))
