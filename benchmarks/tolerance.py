"""The time to a tolerance, beside plain sampling, on the model of `digital-option`."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import psutil

import pipeline
from benchmarks.honesty import OPTION, PROBLEMS
from benchmarks.measuring import Row, scratch
from pipeline.clusters.local import local_pool
from pipeline.planning.plan import Plan
from pipeline.study.checking import check_study
from sddecore.arrays import Floats
from sddecore.engine import Simulator


class Timed(NamedTuple):
    workers: float  # CPU seconds, with compiling, storing and reducing
    wall: float
    detail: str


def _workers_seconds() -> float:
    return sum(sum(x.cpu_times()[:2]) for x in psutil.Process().children(recursive=True))


def _estimate(name: str, tolerance: float, *schemes: str) -> Timed:
    problem, started = PROBLEMS[name], time.perf_counter()
    study = {"seed": 1, "model": OPTION, "payoffs": {name: problem.payoff}}
    study["simulation"] = {"schemes": list(schemes)}
    with local_pool(2) as pool, scratch() as folder:
        pool.client.wait_for_workers(2)
        before = _workers_seconds()
        tree = pipeline.run(study, folder / "out", pool.client, tolerance=tolerance, progress=False)
        workers, wall = _workers_seconds() - before, time.perf_counter() - started
        error = (tree["summary"]["estimate"].item() - problem.value) / tolerance
    return Timed(
        workers, wall, f"{workers:.1f} s of the workers' CPU, error {error:+.1f} tolerances"
    )


def _plain(name: str, steps: list[float], trials: int) -> tuple[Floats, float]:
    """The payoffs under em-li, as (trial, step), and a trial's CPU seconds in the bare kernels."""
    simulation = {"schemes": "em-li", "steps": steps}
    study = {"model": OPTION, "simulation": simulation, "payoffs": {name: PROBLEMS[name].payoff}}
    simulator = Simulator(Plan(check_study(study).cases[""]).program)
    started = time.process_time()
    payoffs = simulator.run(1, 0, trials).payoff[:, 0]
    return payoffs, (time.process_time() - started) / trials


def _best_plain_call(tolerance: float) -> float:
    """Its seconds at the best step. The bias is in proportion to the step."""
    payoffs, _ = _plain("call", [2**-4, 2**-5], 2**17)
    slope, variance = (payoffs[:, 1] - payoffs[:, 0]).mean() / 2**-5, payoffs[:, 1].var()
    step = 2.0 ** round(math.log2(tolerance / math.sqrt(3) / slope))
    return min(
        variance / (tolerance**2 - (slope * h) ** 2) * _plain("call", [h], 2**14)[1]
        for h in (step / 2, step, 2 * step)
        if slope * h < tolerance
    )


def to_a_tolerance() -> Iterator[Row]:
    plain, ours = _best_plain_call(1e-4), _estimate("call", 1e-4)
    detail = f"{plain:.0f} s beside {ours.detail}"
    yield Row(
        "Plain em-li / estimate, the call to 1e-4", plain / ours.workers, detail, at_least=100
    )

    ours = _estimate("call", 1e-5)
    yield Row("The call to 1e-5 on two workers, seconds", ours.wall, ours.detail, at_most=120)

    payoffs, seconds = _plain("digital", [2**-6], 2**18)
    ours = _estimate("digital", 1e-4, "em-li")  # the scheme that `digital-option` names first
    plain = payoffs.var() / 1e-4**2 * seconds
    detail = f"{plain:.0f} s beside {ours.detail}"
    title = "Plain em-li at 2^-6 / estimate, the digital to 1e-4"
    yield Row(title, plain / ours.workers, detail, at_least=2)
