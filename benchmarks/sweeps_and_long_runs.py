"""A sweep beside a plain study of as many trials, and runs of up to a billion steps."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, Usage, run_process, scratch
from benchmarks.processes import SDDE

STUDY = """
trials = {trials}
simulation = {{schemes = "em-li", steps = 0.01}}
payoffs.energy = "path_mean(x^2)"
{more}
[model]
state = "x"
end_time = {end_time}
history = 1
parameters = {{K = 1, tau = 0.777}}
drift.f = "-K*x(t - tau)"
noise.g = 0.1
"""
SWEEP = "sweep = {K = {from = 0.1, to = 1, count = 100}, tau = {from = 0.1, to = 1, count = 100}}"
OPENING = """
import sys, time, pipeline.results.opening, zarr
started = time.perf_counter()
pipeline.open(sys.argv[1])["summary/option_value"].load()
open(sys.argv[2], "w").write(str(time.perf_counter() - started))
"""


def _run(folder: Path, trials: int, end_time: int, more: str = "") -> Usage:
    (folder / "study.toml").write_text(STUDY.format(trials=trials, end_time=end_time, more=more))
    options = "--out", folder / "out.zarr", "--overwrite", "--workers", 2
    return run_process([*SDDE, "run", folder / "study.toml", *options])


def _largest(usage: Usage) -> float:
    return max(usage.driver_mib, usage.child_mib)


def sweep() -> Iterator[Row]:
    with scratch() as folder:
        plain = min(_run(folder, 160_000, 10).seconds for _ in range(3))
        swept = min(_run(folder, 16, 10, SWEEP).seconds for _ in range(3))
        detail = f"{swept:.1f} s beside {plain:.1f}"
        yield Row("100 x 100 sweep of 16 trials / 160,000 trials", swept / plain, detail, at_most=3)
        files = sum(path.is_file() for path in (folder / "out.zarr").rglob("*"))
        yield Row("  files", files, at_most=500)
        run_process([sys.executable, "-c", OPENING, folder / "out.zarr", folder / "seconds"])
        seconds = float((folder / "seconds").read_text())
        yield Row("  seconds to open it, after the imports", seconds, at_most=1)


def long_runs() -> Iterator[Row]:
    with scratch() as folder:
        _run(folder, 8, 10**3)  # fills the cache of compiled code
        short, longer, longest = (_run(folder, 8, 10**n) for n in (5, 6, 7))
    detail = f"{longer.seconds:.1f} s beside {short.seconds:.1f}"
    yield Row("10^8 steps / 10^7, time", longer.seconds / short.seconds, detail, at_most=11)
    detail = f"{_largest(longer):.0f} MiB beside {_largest(short):.0f}"
    yield Row("  memory", _largest(longer) / _largest(short), detail, at_most=1.1)
    detail = f"{longest.seconds:.0f} s for 8 trials"
    yield Row("10^9 steps, MiB in the largest process", _largest(longest), detail, at_most=400)
