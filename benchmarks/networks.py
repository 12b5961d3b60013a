"""Networks with a delay on every edge, beside C and neurolib, and at large sizes."""

import functools
import importlib.util
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sddecore
from benchmarks.measuring import Row, best_times, one_core, run_process, scratch
from benchmarks.network_baselines import LANES, STEP, dense, hopf_model, in_c, in_neurolib, sparse
from sddecore.arrays import Floats
from sddecore.engine import Discretisation, Program, Simulator, lanes_for, read_settings
from sddecore.frontend import read_model

NODES, STEPS, TRIALS = 80, 5000, 64
LARGE = {
    "1,000 nodes, dense": lambda: (1000, dense(1000)),
    "100,000 nodes with 10 edges each": lambda: (100_000, sparse(100_000, 10)),
}
_LARGE_STEPS = 200


def _simulation(table: dict[str, Any], trials: int) -> Callable[[], object]:
    model = read_model(table, Path())
    settings = read_settings({"schemes": "em-li", "steps": STEP}, model)
    meshes, lanes = Discretisation(model.equation, settings), lanes_for(model.equation, trials)
    program = Program(meshes, meshes.runs, settings.observe, lanes=lanes)
    return functools.partial(Simulator(program).run, 1, 0, trials)


def _last_x(model: dict[str, Any], trials: int = 1) -> Floats:
    paths = sddecore.solve(
        sddecore.Model.from_dict(model), "em-li", STEP, trials=trials, observe=model["end_time"]
    )
    return paths.state[0, -1, :, 0]


def beside_c_and_neurolib() -> Iterator[Row]:
    edges = dense(NODES)
    matrices, work = edges.values(), np.count_nonzero(edges["weights"]) * STEPS / 1e9
    same = in_c(*matrices, STEPS, 8, sigma=0)()
    np.testing.assert_allclose(
        _last_x(hopf_model(NODES, edges, STEPS, sigma=0)), same, atol=1e-9, equal_nan=False
    )
    model = hopf_model(NODES, edges, STEPS)
    calls = [_simulation(model, trials) for trials in (TRIALS, 1)]
    calls.append(in_c(*matrices, STEPS, TRIALS))
    if importlib.util.find_spec("neurolib"):
        rounded = edges | {"lengths": np.round(edges["lengths"] / STEP) * STEP}
        same = in_neurolib(*matrices, STEPS, sigma=0)()
        ours = _last_x(hopf_model(NODES, rounded, STEPS, sigma=0))
        np.testing.assert_allclose(ours, same, atol=1e-9, equal_nan=False)
        calls.append(in_neurolib(*matrices, STEPS))
    with one_core():
        many, one, c, *neurolib = (x / work for x in best_times(*calls, repeats=15))
    many, c = many / TRIALS, c / TRIALS
    detail = f"{many:.2f} ns an edge, step and trial beside {c:.2f}, with {LANES} lanes in C"
    yield Row("80 nodes, 64 trials / C", many / c, detail, at_most=0.9)
    detail = f"{one:.2f} ns an edge and step beside {c:.2f}"
    yield Row("80 nodes, one trial / C's time for each of its trials", one / c, detail, at_most=2.5)
    if not neurolib:
        print("neurolib is not installed, so its two rows are skipped.")
    for theirs in neurolib:
        for name, ours in (("64 trials", many), ("one trial", one)):
            detail = f"{ours:.2f} ns an edge, step and trial beside {theirs:.2f}"
            yield Row(f"neurolib / 80 nodes, {name}", theirs / ours, detail, at_least=6)


def _in_a_process(*arguments: object) -> tuple[float, float]:
    """The seconds that `_measure` reports, and its peak memory, with no compiled code cached."""
    with scratch() as folder:
        command = [sys.executable, "-m", "benchmarks.networks", folder / "seconds", *arguments]
        run_process(command, SDDE_CACHE_DIR=str(folder / "cache"))
        seconds, mebibytes = map(float, (folder / "seconds").read_text().split())
    return seconds, mebibytes


def _measure(name: str) -> float:
    if name in LARGE:
        nodes, edges = LARGE[name]()
        count = np.count_nonzero(edges["weights"]) if "weights" in edges else 10 * nodes
        run = _simulation(hopf_model(nodes, edges, _LARGE_STEPS), 1)
        return best_times(run, repeats=2)[0] / count / _LARGE_STEPS
    model, started = hopf_model(NODES, dense(NODES), STEPS), time.perf_counter()
    _last_x(model)
    return time.perf_counter() - started


def first_result() -> Iterator[Row]:
    seconds = min(_in_a_process("first")[0] for _ in range(3))
    yield Row("80 nodes: seconds to the first result of solve", seconds, at_most=2)


def large() -> Iterator[Row]:
    for name in LARGE:
        seconds, mebibytes = _in_a_process(name)
        detail = f"{seconds * 1e9:.2f} ns an edge and step, for one trial"
        yield Row(f"{name}: peak MiB", mebibytes, detail, at_most=2048)


def long_run() -> Iterator[Row]:
    steps = 10**6
    with scratch() as folder:
        files = {name: str(folder / f"{name}.npy") for name in ("weights", "lengths")}
        for name, matrix in dense(NODES).items():
            np.save(files[name], matrix)
        study = {
            "trials": 1,
            "model": hopf_model(NODES, files, steps),
            "simulation": {"schemes": "em-li", "steps": STEP, "record": "x"}
            | {"observe": {"every": 10 * STEP}},
        }
        script = f"import pipeline; pipeline.run({study!r}, {str(folder / 'out.zarr')!r})"
        usage = run_process([sys.executable, "-c", script])
    peak, detail = max(usage.driver_mib, usage.child_mib), f"{usage.seconds:.1f} s"
    yield Row("80 nodes, a million steps: peak MiB of a process", peak, detail, at_most=500)


def all_rows() -> Iterator[Row]:
    for rows in (beside_c_and_neurolib, first_result, large, long_run):
        yield from rows()


if __name__ == "__main__":
    result = _measure(sys.argv[2])
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    Path(sys.argv[1]).write_text(f"{result} {math.ceil(int(peak) / 1024)}")
