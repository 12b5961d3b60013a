"""What each scheme costs at equal error, as the table in docs/schemes.md."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import sddecore
from benchmarks.kernels import DELAYS, paper_model, simulation
from benchmarks.measuring import best_times, one_core
from sddecore.arrays import Floats
from sddecore.meshes.mesh import locate

SCHEMES = ["em-li", "em-li-heun", "em", "milstein-li", "milstein-bridge", "milstein"]
_TRIALS, _BATCH, _FINE_POWER = 200, 25, 16
_MOST_SUBSTEPS = 256  # as for the default refined_step


def _scalar(drift: str, noise: str, end_time: float) -> dict[str, Any]:
    table = {"state": "x", "end_time": end_time, "history": 0.5}
    return table | {"drift": {"f": drift}, "noise": {"g": noise}}


# Each model, with the errors to reach.
MODELS = {
    "Delays in two noises": (paper_model(*DELAYS), (1e-2, 3e-3)),
    "Commutative noise": (_scalar("x*(1 - x(t - pi/4))", "x/2", 4), (1e-2, 3e-3)),
    "Small additive noise": (_scalar("1.8*(1 - exp(x(t - pi/4)))", "0.01", 8), (1e-2, 1e-3)),
}


class _Paths:
    """Batches of Wiener paths on a mesh that holds every scheme's, with the solution on each."""

    def __init__(self, table: dict[str, Any]) -> None:
        self._model = model = sddecore.Model.from_dict(table)
        self._times = sddecore.augmented_mesh(model.delays, model.end_time, 2.0**-_FINE_POWER)
        lengths, rng = np.diff(self._times, prepend=0)[:, None], np.random.default_rng(0)
        shape = _BATCH, len(self._times), model.noises
        self._batches = [
            np.cumsum(rng.normal(size=shape) * lengths**0.5, axis=1)
            for _ in range(_TRIALS // _BATCH)
        ]
        self._solution = self._final("milstein-heun", _FINE_POWER, 2.0**-_FINE_POWER)

    def _final(self, scheme: str, power: int, refined_step: float | None = None) -> Floats:
        def solved(path: Floats) -> Floats:
            def wiener(times: Floats) -> Floats:
                return path[:, locate(self._times, times)]

            model, step = self._model, 2.0**-power
            return sddecore.solve(
                model, scheme, step, refined_step, observe=model.end_time, wiener=wiener
            ).state

        return np.concatenate(list(map(solved, self._batches)))

    def error(self, scheme: str, power: int) -> float:
        return math.sqrt(((self._final(scheme, power) - self._solution) ** 2).sum() / _TRIALS)


def _microseconds(table: dict[str, Any], scheme: str, power: int) -> float:
    trials = max(64, 2 ** (16 - power))
    with one_core():
        call = simulation(table, scheme, 2.0**-power, trials, refined_step=0)
        return best_times(call, repeats=5)[0] / trials * 1e6


def _costs(
    table: dict[str, Any], paths: _Paths, scheme: str, goals: tuple[float, ...]
) -> list[str]:
    """The cost at each error, between the two steps that bracket it."""
    errors: list[float] = []
    refines = table is MODELS["Delays in two noises"][0] and scheme.startswith("milstein")
    for power in range(_FINE_POWER - (int(math.log2(_MOST_SUBSTEPS)) - 1 if refines else 1)):
        errors.append(paths.error(scheme, power))
        if errors[-1] < min(goals):
            break
    cells = []
    for goal in goals:
        pairs = enumerate(itertools.pairwise(errors))
        power = max((i for i, (a, b) in pairs if a >= goal > b), default=None)
        if power is None:
            cells.append(f"over {_rounded(_microseconds(table, scheme, len(errors) - 1))}")
            continue
        share = math.log(errors[power] / goal) / math.log(errors[power] / errors[power + 1])
        coarse, fine = (_microseconds(table, scheme, power + i) for i in (0, 1))
        cells.append(_rounded(coarse * (fine / coarse) ** share))
    return cells


def _rounded(cost: float) -> str:
    return f"{float(f'{cost:.2g}'):,g}"


def cost_at_equal_error() -> Iterator[str]:
    """Microseconds for a trial. Each scheme runs alone, with its default refined_step."""
    yield f"| Model | Error | {' | '.join(f'`{scheme}`' for scheme in SCHEMES)} |"
    yield "| --- " * (len(SCHEMES) + 2) + "|"
    for name, (table, goals) in MODELS.items():
        with warnings.catch_warnings(action="ignore", category=sddecore.AccuracyWarning):
            paths = _Paths(table)
            columns = [_costs(table, paths, scheme, goals) for scheme in SCHEMES]
        for goal, *cells in zip(goals, *columns, strict=True):
            yield f"| {name} | {goal:g} | {' | '.join(cells)} |"
