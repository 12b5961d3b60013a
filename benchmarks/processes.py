"""Whole runs of the command and of the pipeline."""

import shutil
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import pipeline
from benchmarks.kernels import milstein_seconds
from benchmarks.measuring import Row, Usage, best_times, run_process, scratch, times_in_turns
from pipeline.clusters.local import local_pool
from pipeline.execution.dispatch import results
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore.runtime.simulator import Simulator

SDDE = [Path(sys.executable).with_name("sdde")]
CHEAP = ["simulation.schemes=em-li", "simulation.steps=2^-3"]  # settings of digital-option
SMALL_STUDY = """
model = {state = "x", end_time = 2, history = 1, drift.f = "-x(t - 0.3)", noise.g = "sin(x(t - 1))"}
simulation = {schemes = ["em", "milstein"], steps = ["2^-3", "2^-4"], reference = "milstein"}
"""


def sdde_run(
    study: object,
    trials: int,
    workers: int = 2,
    settings: list[str] | None = None,
    **environment: str,
) -> Usage:
    options = ["--trials", trials, "--workers", workers, *(f"--set={x}" for x in settings or ())]
    with scratch() as folder:
        return run_process(
            [*SDDE, "run", study, "--out", folder / "out.zarr", *options], **environment
        )


def _simulator(study: str, settings: list[str] | None = None) -> Simulator:
    return Simulator(Plan(load_study(study, settings or ()).cases[""]).program)


def paper_study() -> Iterator[Row]:
    baseline = 1000 * milstein_seconds()[1]
    _simulator("indivisible")  # fills the cache of compiled code
    ours = min(sdde_run("indivisible", 1000).seconds for _ in range(3))
    detail = f"{ours:.1f} s beside {baseline:.1f}"
    yield Row(
        "sdde run indivisible / 1,000 trials of the C baseline", ours / baseline, detail, at_most=4
    )


def workers() -> Iterator[Row]:
    one, two = (sdde_run("indivisible", 12_000, count).seconds for count in (1, 2))
    yield Row("One worker / two", one / two, f"{one:.1f} s beside {two:.1f}", at_least=1.8)
    # What the machine allows: the same kernels on one core and on two, with no pipeline.
    pair = [_simulator("indivisible") for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        alone, together = best_times(
            lambda: pair[0].run(1, 0, 256), lambda: list(pool.map(lambda x: x.run(1, 0, 256), pair))
        )
    yield Row("  the same for the bare kernels", 2 * alone / together)


def _overhead(study: str, trials: int) -> Row:
    simulator = _simulator(study)
    with local_pool(1) as pool, scratch() as folder:

        def through_pipeline(count: int) -> None:
            shutil.rmtree(folder / "out", ignore_errors=True)
            pipeline.run(study, folder / "out", pool.client, trials=count, progress=False)

        calls = (
            partial(simulator.run, 1, 0, trials),
            *(partial(through_pipeline, x) for x in (trials, 1)),
        )
        bare, piped, start_up = np.transpose(times_in_turns(*calls, repeats=11))
    detail = (
        f"{np.median(piped):.2f} s, less {min(start_up):.2f} to start, beside {np.median(bare):.2f}"
    )
    ratio = np.median((piped - min(start_up)) / bare)
    return Row(f"Pipeline with one worker / sddecore, {study}", ratio, detail, at_most=1.1)


def overhead() -> Iterator[Row]:
    yield _overhead("indivisible", 320)
    yield _overhead("digital-option", 2**17)


def many_trials() -> Iterator[Row]:
    _simulator("digital-option", CHEAP)
    small, large, huge = (sdde_run("digital-option", 10**n, settings=CHEAP) for n in (6, 7, 8))
    detail = f"{large.seconds:.1f} s beside {small.seconds:.1f}"
    yield Row("10 million trials / 1 million", large.seconds / small.seconds, detail, at_most=11)
    yield Row("  seconds", large.seconds, at_most=20)
    yield Row("  MiB in the largest process", max(large.driver_mib, large.child_mib), at_most=1024)
    detail = f"{huge.driver_mib:.0f} MiB beside {small.driver_mib:.0f}, in {huge.seconds:.1f} s"
    yield Row(
        "Driver's memory, 100 million trials / 1 million",
        huge.driver_mib / small.driver_mib,
        detail,
    )


def start_up() -> Iterator[Row]:
    with scratch() as folder:
        (folder / "study.toml").write_text(SMALL_STUDY)
        for name, limit in (("First run of a new model, seconds", 15), ("Second run, seconds", 5)):
            usage = sdde_run(folder / "study.toml", 1000, SDDE_CACHE_DIR=str(folder / "cache"))
            yield Row(name, usage.seconds, at_most=limit)
    quickest = min(run_process([*SDDE, "--help"]).seconds for _ in range(3))
    yield Row("sdde --help, seconds", quickest, at_most=0.5)
    planning = run_process([*SDDE, "plan", "indivisible", "--trials", "1e9"])
    yield Row("sdde plan for a billion trials, seconds", planning.seconds)


def memory_estimate() -> Iterator[Row]:
    for study, trials, settings in (
        ("indivisible", 256, []),
        ("indivisible", 16, ["simulation.refined_step=2^-17"]),
        ("indivisible", 64, ["simulation.save_wiener=true"]),
        ("distributed-delay", 8192, []),
        ("digital-option", 10**7, CHEAP),
    ):
        plan = Plan(load_study(study, settings).cases[""])
        estimate = plan.worker_bytes(plan.shard_size(trials)) / 2**20
        measured = sdde_run(study, trials, settings=settings).child_mib
        detail = f"{estimate:.0f} MiB beside {measured:.0f} {' '.join(settings)}"
        yield Row(f"Planned memory / measured, {study}", estimate / measured, detail, 0.5, 2)


def task_and_write_costs() -> Iterator[Row]:
    """What an estimate for a large cluster is made from."""
    with local_pool(2) as pool, scratch() as folder:
        pipeline.run("indivisible", folder / "out", pool.client, trials=1024, progress=False)
        timing = pipeline.open(folder / "out")["timing"]["seconds"].sum("step").median("shard")
        started = time.process_time()
        count = sum(1 for _ in results(pool, abs, ((i,) for i in range(3000))))
        spent = time.process_time() - started
    yield Row("Scheduler's and driver's CPU for a task, ms", 1000 * spent / count)
    yield Row("Writing a shard of indivisible, ms", 1000 * timing.sel(task="writing").item())
