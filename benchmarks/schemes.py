"""Error against cost on the paper's model, as the table in docs/schemes.md."""

from collections.abc import Iterator

import numpy as np

import sddecore
from benchmarks.kernels import DELAYS, paper_model
from benchmarks.measuring import best_times, one_core
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore.arrays import Floats
from sddecore.meshes.mesh import locate
from sddecore.runtime.simulator import Simulator

SCHEMES = ["em-li", "em", "milstein-simple", "milstein-li", "milstein-bridge", "milstein", "mm"]
POWERS = [2, 4, 6]
_TRIALS, _BATCH, _FINE_STEP = 400, 50, 2.0**-15


def error_against_cost() -> Iterator[str]:
    """Each scheme runs alone, with its default refined_step, on the paths of a much finer one."""
    table = paper_model(*DELAYS)
    model = sddecore.Model.from_dict(table)
    times = sddecore.augmented_mesh(DELAYS, 4, _FINE_STEP)
    rng, squares = np.random.default_rng(0), np.zeros((len(SCHEMES), len(POWERS)))
    for _ in range(_TRIALS // _BATCH):
        steps = np.sqrt(np.diff(times, prepend=0))[:, None]
        path = np.cumsum(rng.normal(size=(_BATCH, len(times), 2)) * steps, axis=1)

        def wiener(at: Floats, path: Floats = path) -> Floats:
            return path[:, locate(times, at)]

        truth = sddecore.solve(model, "milstein", _FINE_STEP, _FINE_STEP, observe=4, wiener=wiener)
        for i, j in np.ndindex(squares.shape):
            paths = sddecore.solve(model, SCHEMES[i], 2.0 ** -POWERS[j], observe=4, wiener=wiener)
            squares[i, j] += ((paths.state - truth.state) ** 2).sum()

    yield f"| Scheme | {' | '.join(f'Step 2^-{power}' for power in POWERS)} |"
    yield "| --- " * (len(POWERS) + 1) + "|"
    for scheme, errors in zip(SCHEMES, np.sqrt(squares / _TRIALS), strict=True):
        costs = [_microseconds(table, scheme, 2.0**-power) for power in POWERS]
        cells = (
            f"{error:.4f} in {float(f'{cost:.2g}'):,g} µs"
            for error, cost in zip(errors, costs, strict=True)
        )
        yield f"| `{scheme}` | {' | '.join(cells)} |"


def _microseconds(model: dict[str, object], scheme: str, step: float) -> float:
    study = load_study({"model": model, "simulation": {"schemes": scheme, "steps": step}})
    plan = Plan(study.cases[""])
    simulator = Simulator(plan.program)
    trials = 8 * max(16, int(0.01 / plan.trial_seconds))
    with one_core():
        return best_times(lambda: simulator.run(1, 0, trials))[0] / trials * 1e6
