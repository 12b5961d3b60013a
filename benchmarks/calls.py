"""A model in a research loop: many calls of `solve`, supplied parameters, and small runs."""

import itertools
import os
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import psutil

import pipeline
from benchmarks.measuring import Row, best_times, one_core, run_process, scratch
from benchmarks.processes import SDDE
from sddecore import Model, solve

MODEL = {
    "state": "x",
    "end_time": 1,
    "history": 1,
    "parameters": {"gain": 1, "tau": 0.3},
    "drift": {"f": "-gain*x(t - tau)"},
    "noise": {"g": "0.2*x"},
}
TRIALS, STEPS = 20_000, 100
RELEASED_SECOND_RUN = 1.6  # seconds, with worker processes
_model, _random = Model.from_dict(MODEL), np.random.default_rng(0)


def _values() -> dict[str, float]:
    return {"gain": _random.uniform(0.5, 1.5), "tau": _random.uniform(0.1, 0.5)}


def _call(trials: int, scheme: str = "em-li", threads: int = 1) -> object:
    step = 1 / STEPS
    return solve(_model, scheme, step, step, trials, 0, 1, parameters=_values(), threads=threads)


def _numpy_loop(gain: float, tau: float) -> object:
    """Return the same scheme's last states, from a loop that is vectorised over the trials."""
    h, x = 1 / STEPS, np.ones((STEPS + 1, TRIALS))
    back = int(np.ceil(tau / h))
    share = back - tau / h
    for n in range(STEPS):
        past = 1.0 if n < back else (1 - share) * x[n - back] + share * x[n - back + 1]
        x[n + 1] = x[n] * (1 + 0.2 * h**0.5 * _random.standard_normal(TRIALS)) - gain * h * past
    return x[-1]


def calls() -> Iterator[Row]:
    with one_core():
        large, small, meshed, loop = best_times(
            partial(_call, TRIALS),
            partial(_call, 16),
            partial(_call, 16, "milstein"),
            lambda: _numpy_loop(**_values()),
            repeats=30,
        )
    detail = f"{1000 * loop:.1f} ms beside {1000 * large:.1f}"
    yield Row("A numpy loop / solve with new values", loop / large, detail, at_least=3)
    yield Row("  16 trials / 20,000", small / large, f"{1000 * small:.2f} ms", at_most=0.25)
    yield Row("  16 trials under milstein, milliseconds", 1000 * meshed)
    one, two = best_times(*(partial(_call, 50 * TRIALS, threads=x) for x in (1, 2)), repeats=5)
    detail = f"{one:.3f} s beside {two:.3f}, for a million trials"
    yield Row("One thread / two", one / two, detail, at_least=1.7)
    one, two = best_times(*(partial(_call, TRIALS, threads=x) for x in (1, 2)), repeats=30)
    yield Row("  for 20,000", one / two)


def many_calls() -> Iterator[Row]:
    with scratch() as folder:
        os.environ["SDDE_CACHE_DIR"], before = str(folder), os.environ.get("SDDE_CACHE_DIR", "")
        try:
            for scheme in ("em-li", "milstein"):
                sizes = []
                for count in (500, 10_000):
                    for _ in range(count):
                        _call(16, scheme)
                    sizes.append((psutil.Process().memory_info().rss, len(list(folder.iterdir()))))
                memory, kernels = np.subtract(*sizes[::-1])
                yield Row(f"10,000 calls under {scheme}, MiB gained", memory / 2**20, at_most=1)
                yield Row("  kernels gained by the cache", kernels, at_most=0)
        finally:
            os.environ["SDDE_CACHE_DIR"] = before


def supplied_values() -> Iterator[Row]:
    count, laws = 100_000, {"gain": "uniform(0.5, 1.5)", "tau": "uniform(0.1, 0.5)"}
    model = "state = 'x'\nend_time = 10\nhistory = 1\ndrift.f = '-gain*x(t - tau)'\nnoise.g = 0.2\n"
    top = f"trials = {count}\nsimulation = {{schemes = 'em-li', steps = 0.01}}\n[model]\n{model}"
    drawn = "max_delay = 0.5\n" + "".join(f"random.{x} = '{law}'\n" for x, law in laws.items())
    supplied = "".join(f"parameters.{x} = {{trials = 'draws.csv'}}\n" for x in laws)
    with scratch() as folder:
        draws = _random.uniform([0.5, 0.1], [1.5, 0.5], (count, 2))
        np.savetxt(folder / "draws.csv", draws, delimiter=",", header="gain,tau")

        def run(ending: str) -> None:
            (folder / "study.toml").write_text(top + ending)
            run_process(
                [*SDDE, "run", folder / "study.toml", "--out", folder / "out", "--overwrite"]
            )

        ours, theirs = best_times(partial(run, supplied), partial(run, drawn), repeats=3)
    detail = f"{ours:.2f} s beside {theirs:.2f}"
    yield Row("100,000 supplied parameter sets / drawn ones", ours / theirs, detail, at_most=1.3)


def small_runs() -> Iterator[Row]:
    with scratch() as folder:
        stores = (folder / str(number) for number in itertools.count())
        command = [*SDDE, "run", "first-passage", "--trials", 100, "--out"]
        ours, zarr = best_times(
            lambda: run_process([*command, next(stores)]),
            lambda: run_process([sys.executable, "-c", "import zarr"]),
            repeats=5,
        )
        detail = f"{ours:.2f} s beside {zarr:.2f}"
        yield Row("sdde run of 100 trials / import zarr", ours / zarr, detail, at_most=2.5)
        (again,) = best_times(
            lambda: pipeline.run("first-passage", next(stores), trials=100, progress=False)
        )
    yield Row("A second small pipeline.run, seconds", again, at_most=RELEASED_SECOND_RUN / 6)


def planning() -> Iterator[Row]:
    for study, end_time in (("brain-network", 2000), ("varying-delay", 3)):
        commands = (
            [*SDDE, "plan", study, "--set", f"model.end_time={x}"]
            for x in (1000 * end_time, end_time)
        )
        long, short = best_times(*(partial(run_process, x) for x in commands), repeats=5)
        name = f"sdde plan {study}, 1000 times the end_time / once"
        yield Row(name, long / short, f"{long:.2f} s beside {short:.2f}", at_most=1.2)
