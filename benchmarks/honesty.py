"""Estimates over many seeds, beside values that are known independently."""

import math
import time
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import Row
from pipeline.estimate.levels import Ladder
from pipeline.estimate.search import Outcome, Search
from pipeline.estimate.sums import LevelSums
from pipeline.study.checking import check_study
from pipeline.study.estimates import level_seed
from sddecore.engine import Simulator

OPTION = {
    "state": "x",
    "end_time": 4,
    "history": 1,
    "drift": {"A": 0.1},
    "noise": [{"g": "0.09*x(t - 1)"}, {"g": "0.21*x(t - pi/4)"}],
}
RATE, SIGMA = 0.05, 0.3
SHARE = {"state": "x", "end_time": 1, "history": 1, "drift": {"A": RATE}, "noise": {"A": SIGMA}}
EXIT = {
    "state": "x",
    "end_time": 12,
    "history": 0,
    "drift": {"f": 1},
    "noise": {"g": 1},
    "events": {"exit": {"when": "abs(x) >= 1", "stop": True}},
}


def _below(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


def _geometric_asian_call() -> float:
    """The mean of log X over the path is normal."""
    mean, sd = (RATE - SIGMA**2 / 2) / 2, SIGMA / math.sqrt(3)
    return math.exp(mean + sd**2 / 2) * _below(mean / sd + sd) - _below(mean / sd)


def _mean_maximum() -> float:
    """From the law of the maximum of a Brownian motion with drift."""
    k, high = SIGMA**2 / (2 * RATE), RATE / SIGMA + SIGMA / 2
    return math.exp(RATE) * (1 + k) * _below(high) + (1 - k) * _below(SIGMA - high)


def _chance_of_staying_below(barrier: float) -> float:
    drift, b = RATE - SIGMA**2 / 2, math.log(barrier)
    mirrored = math.exp(2 * drift * b / SIGMA**2) * _below((-b - drift) / SIGMA)
    return _below((b - drift) / SIGMA) - mirrored


class Problem(NamedTuple):
    model: dict[str, Any]
    payoff: str
    value: float
    tolerance: float


PROBLEMS = {
    "call": Problem(OPTION, "max(x - 1.54, 0)", 0.235255, 2e-4),
    "digital": Problem(OPTION, "x > 1.54", 0.418238, 1e-3),
    "Asian": Problem(SHARE, "max(exp(path_mean(log(x))) - 1, 0)", _geometric_asian_call(), 3e-5),
    "lookback": Problem(SHARE, "path_max(x)", _mean_maximum(), 5e-4),
    "barrier": Problem(SHARE, "path_max(x) < 1.3", _chance_of_staying_below(1.3), 3e-3),
    "first passage": Problem(EXIT, "first(exit)", math.tanh(1), 5e-3),
}


class InMemory:
    """The rounds of an estimate, without a store or a cluster, and compiled once for all seeds."""

    def __init__(self, model: dict[str, Any], payoff: str, **more: Any) -> None:
        study = {"model": model, "payoffs": {"value": payoff}, "estimate": {"tolerance": 1}}
        self._ladder = Ladder(check_study(study | more).cases[""])
        self._plan = cache(self._ladder.plan)
        self._simulator = cache(lambda level: Simulator(self._plan(level).program))

    def first_round(self, tolerance: float, seed: int) -> Search:
        return self._play(Search(self._ladder, tolerance), seed)

    def search(self, tolerance: float, seed: int) -> Search:
        search = self.first_round(tolerance, seed)
        while search.lacking:
            self._play(search, seed)
        return search

    def _play(self, search: Search, seed: int) -> Search:
        for level, trials in search.lacking.items():
            search.add(level, self._sums(level, level_seed(seed, level), trials))
        search.decide()
        return search

    def _sums(self, level: int, seed: int, trials: range) -> LevelSums:
        steer = self._plan(level).skeleton(0, seed)
        outcome = self._simulator(level).run(seed, trials.start, len(trials), steer=steer)
        return LevelSums.of(outcome.payoff[:, None], outcome.state[:, None, :, -1])


def errors(problem: Problem, seeds: range, **more: Any) -> np.ndarray:
    """The true error and the stated one, in tolerances, for each seed."""
    runner = InMemory(problem.model, problem.payoff, **more)
    searches = [runner.search(problem.tolerance, seed) for seed in seeds]
    assert all(x.outcome[0] == Outcome.MET for x in searches)
    pairs = [(x.design.value[0] - problem.value, x.design.error[0]) for x in searches]
    return np.transpose(pairs) / problem.tolerance


def honesty() -> Iterator[Row]:
    for name, problem in PROBLEMS.items():
        started = time.process_time()
        true, stated = errors(problem, range(100))
        detail = (
            f"to {problem.tolerance:g}; mean {true.mean():+.2f}, worst {abs(true).max():.1f}, "
            f"stated {stated.mean():.2f}; {time.process_time() - started:.0f} s"
        )
        title = f"Error / tolerance over 100 seeds, {name}"
        yield Row(title, math.sqrt(np.mean(true**2)), detail, at_most=1.1)
