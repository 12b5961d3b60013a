"""One core, with noise generation and without compilation."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sddecore
from benchmarks.c_baseline import CMilstein
from benchmarks.measuring import Row, best_times, one_core
from pipeline import Study
from pipeline.study.checking import load_study
from sddecore.engine import Discretisation, Program, Simulator, lanes_for

DELAYS = math.exp(2) / 5, math.pi / 4


def paper_model(tau1: float, tau2: float) -> dict[str, Any]:
    table = Study.load("indivisible").to_dict()["model"]
    return table | {"parameters": {"tau1": tau1, "tau2": tau2}}


def simulation(
    model: dict[str, Any], scheme: str, step: float, trials: int, refined_step: float | None = None
) -> Callable[[], object]:
    """A `refined_step` of None is the step itself, and one of 0 is the default."""
    refined_step = step if refined_step is None else refined_step or None
    settings = {"schemes": scheme, "steps": step, "refined_step": refined_step}
    case = load_study({"model": model, "simulation": settings}).cases[""]
    meshes = Discretisation(case.model.equation, case.settings)
    lanes = lanes_for(meshes.equation, trials)
    program = Program(meshes, meshes.runs, case.settings.observe, lanes=lanes)
    return functools.partial(Simulator(program).run, 1, 0, trials)


@functools.cache
def milstein_seconds() -> tuple[float, float]:
    """For one trial on the paper's ARTM: ours, and the C baseline's."""
    model, trials = paper_model(*DELAYS), 64
    baseline = CMilstein(sddecore.augmented_mesh(DELAYS, 4, 2**-13), DELAYS)
    baseline.step()
    path = baseline.wiener.transpose(2, 0, 1)
    same = sddecore.solve(
        sddecore.Model.from_dict(model),
        "milstein",
        2**-13,
        2**-13,
        observe=4,
        wiener=lambda _: path,
    )
    np.testing.assert_allclose(same.state[:, 0], baseline.states[-1].T, atol=1e-9)
    with one_core():
        ours, theirs = best_times(
            simulation(model, "milstein", 2**-13, trials), lambda: baseline.run(trials)
        )
    return ours / trials, theirs / trials


def milstein_beside_c() -> Iterator[Row]:
    ours, theirs = (seconds * 1e9 / 154_842 for seconds in milstein_seconds())
    detail = f"{ours:.1f} ns a trial-step beside {theirs:.1f}"
    yield Row("Milstein on the ARTM / C with numpy's normals", ours / theirs, detail, at_most=0.5)


def euler_beside_jax() -> Iterator[Row]:
    with one_core():  # before JAX starts its threads
        from benchmarks import jax_baseline as baseline

        model, steps = paper_model(1, 0.5), baseline.SEGMENTS * baseline.SEGMENT_STEPS
        dW = np.random.default_rng(0).normal(size=(4, steps, 2)) * baseline.STEP**0.5
        path = np.cumsum(np.pad(dW, [(0, 0), (1, 0), (0, 0)]), axis=1)
        same = sddecore.solve(
            sddecore.Model.from_dict(model), "em", baseline.STEP, wiener=lambda _: path
        )
        by_segment = dW.reshape(4, baseline.SEGMENTS, -1, 2).transpose(1, 3, 2, 0)
        np.testing.assert_allclose(
            baseline.solver(4, lambda x: x)(by_segment), same.state[:, -1], atol=1e-9
        )

        tried = [
            (batch, name) for batch in (16, 64, 256, 1024, 4096) for name in ("threefry2x32", "rbg")
        ]
        calls = [baseline.monte_carlo(*choice) for choice in tried]
        # A thread of JAX's works on for a while after a large batch, and that time is not ours.
        calls[:0] = lambda: time.sleep(0.2), simulation(model, "em", baseline.STEP, 1024)
        _, ours, *theirs = best_times(*calls, repeats=5)
    ours *= 1e9 / 1024 / steps
    best, choice = min(
        (x * 1e9 / choice[0] / steps, choice) for x, choice in zip(theirs, tried, strict=True)
    )
    detail = f"{ours:.1f} ns a trial-step beside {best:.1f}, with batch and generator {choice}"
    yield Row("JAX scan / Euler-Maruyama", best / ours, detail, at_least=5.5)


def _many_delays(count: int) -> dict[str, Any]:
    delays = np.random.default_rng(0).uniform(0.05, 1, count)
    noise = " + ".join(f"sin(x(t - {delay}))" for delay in delays)
    return {
        "state": "x",
        "end_time": 4,
        "history": 1,
        "drift": {"A": -1},
        "noise": {"g": f"({noise})/{count}"},
    }


def growth() -> Iterator[Row]:
    model = paper_model(*DELAYS)
    pairs = {
        "Ten times the refined mesh / the usual": [
            simulation(model, "milstein", 2**-13 / factor, 32) for factor in (1, 10)
        ],
        "The same under a step of 2^-6 / the usual": [
            simulation(model, "milstein", 2**-6, 32, 2**-13 / factor) for factor in (1, 10)
        ],
        "40 delays with -bridge / 4": [
            simulation(_many_delays(count), "milstein-bridge", 2**-6, 64, 2**-13)
            for count in (4, 40)
        ],
    }
    for name, calls in pairs.items():
        with one_core():
            usual, larger = best_times(*calls)
        yield Row(name, larger / usual, f"{larger:.3f} s beside {usual:.3f}", at_most=12)
