"""A brain network with a BOLD signal and its outputs, beside the same run without them."""

import sys
import time
import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any

import sddecore
from benchmarks.measuring import Row, one_core, run_process, scratch
from benchmarks.network_baselines import STEP, dense, hopf_model
from benchmarks.release import beside_the_release, printed_by
from sddecore.wording import counted

NODES, STEPS, TRIALS = 80, 40_000, 8
OUTPUTS = {
    "bold": {"value": "bold", "at": {"every": 1000 * STEP}},
    "fc": {"correlation": "bold", "at": {"every": 1000 * STEP}},
    "power": {"spectrum": "x", "at": {"every": 10 * STEP}, "segment": 1024},
}
_STUDY = """
import sys, pipeline
from benchmarks.outputs import OUTPUTS, STEP, TRIALS, brain
study = {"trials": TRIALS, "model": brain(int(sys.argv[2])), "outputs": OUTPUTS}
study["simulation"] = {"schemes": "em-li", "steps": STEP}
pipeline.run(study, sys.argv[1], workers=1, overwrite=True, progress=False)
"""
_PLAIN = """
import time, timeit, sddecore
model = sddecore.Model.from_dict({"state": "x", "end_time": 100, "history": 1,
                                  "drift": {"f": "-x(t - 0.777)"}, "noise": {"g": 0.1}})
run = lambda: sddecore.solve(model, "em-li", 0.01, trials=4096, observe={"every": 1})
print(min(timeit.repeat(run, timer=time.process_time, number=1, repeat=5)))
"""


def brain(steps: int) -> dict[str, Any]:
    """Return oscillators whose amplitudes each drive a balloon model of the blood flow."""
    model = hopf_model(NODES, dense(NODES), steps)
    outflow, extracted = "volume^(1/0.32)", "(1 - 0.66^(1/flow))/0.34"
    blood = {
        "signal": "x^2 + y^2 - 0.65*signal - 0.41*(flow - 1)",
        "flow": "signal",
        "volume": f"(flow - {outflow})/0.98",
        "content": f"(flow*{extracted} - {outflow}*content/volume)/0.98",
    }
    bold = "0.02*(2.38*(1 - content) + 2*(1 - content/volume) + 0.48*(1 - volume))"
    return model | {
        "state": [*model["state"], *blood],
        "history": [*model["history"], 0, 1, 1, 1],
        "drift": {"f": [*model["drift"]["f"], *(f"({x})/1000" for x in blood.values())]},
        "noise": [{"g": [*noise["g"], 0, 0, 0, 0]} for noise in model["noise"]],
        "define": {"bold": bold},
    }


def beside_no_output() -> Iterator[Row]:
    model = sddecore.Model.from_dict(brain(STEPS))
    for trials in (TRIALS, 1):
        run = partial(sddecore.solve, model, "em-li", STEP, trials=trials, observe=STEPS * STEP)
        calls = run, partial(run, outputs=OUTPUTS)
        with one_core():
            turns = [
                [timeit.timeit(x, number=1, timer=time.process_time) for x in calls]
                for _ in range(4)
            ]
        without, with_them = map(min, zip(*turns[1:], strict=True))
        name = f"80 nodes, {counted(trials, 'trial')}, with outputs / without"
        detail = f"{with_them:.2f} s beside {without:.2f}"
        yield Row(name, with_them / without, detail, at_most=1.25)


def memory() -> Iterator[Row]:
    with scratch() as folder:
        usages = [
            run_process([sys.executable, "-c", _STUDY, folder / "out.zarr", steps])
            for steps in (STEPS, STEPS, 10 * STEPS)  # the first fills the cache of compiled code
        ]
    short, long = (max(x.driver_mib, x.child_mib) for x in usages[1:])
    detail = f"{long:.0f} MiB beside {short:.0f}"
    yield Row("  ten times the end_time, memory", long / short, detail, at_most=1.1)


def all_rows() -> Iterator[Row]:
    yield from beside_no_output()
    yield from memory()
    yield from beside_the_release("a model with no outputs", printed_by(_PLAIN), 5, "s", 1.05)
