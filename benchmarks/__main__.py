"""Runs the benchmarks that are named, or all of them, and prints a line for each ratio."""

import platform
import sys

from benchmarks import (
    calls,
    derivatives,
    honesty,
    kernels,
    networks,
    outputs,
    processes,
    release,
    schemes,
    sweeps_and_long_runs,
    tolerance,
)
from pipeline.versions import all_versions
from sddecore.jit.native import processor

BENCHMARKS = {
    "milstein": kernels.milstein_beside_c,
    "euler": kernels.euler_beside_jax,
    "growth": kernels.growth,
    "networks": networks.all_rows,
    "outputs": outputs.all_rows,
    "derivatives": derivatives.five_derivatives,
    "lyapunov": derivatives.mackey_glass_exponent,
    "paper": processes.paper_study,
    "release": release.all_rows,
    "workers": processes.workers,
    "overhead": processes.overhead,
    "trials": processes.many_trials,
    "sweep": sweeps_and_long_runs.sweep,
    "long": sweeps_and_long_runs.long_runs,
    "tolerance": tolerance.to_a_tolerance,
    "honesty": honesty.honesty,
    "calls": calls.calls,
    "many-calls": calls.many_calls,
    "supplied": calls.supplied_values,
    "small": calls.small_runs,
    "planning": calls.planning,
    "start": processes.start_up,
    "memory": processes.memory_estimate,
    "costs": processes.task_and_write_costs,
    "schemes": schemes.cost_at_equal_error,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    print(processor(), platform.system(), all_versions())
    for name in names or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
