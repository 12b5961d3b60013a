"""Estimates over many seeds, beside values that are known independently."""

import math
import time
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import i0, i1

from benchmarks.measuring import Row
from pipeline.estimate.checks import shared_bias
from pipeline.estimate.levels import Hierarchy
from pipeline.estimate.search import Search, Status
from pipeline.estimate.sums import LevelSums
from pipeline.study.checking import check_study
from pipeline.study.estimates import level_seed
from sddecore.engine import Probe, Simulator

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


def _mean_with_a_gamma_delay() -> float:
    """The kernel 16 s exp(-4 s) is a chain of two linear filters."""
    return float(expm(5 * np.array([[0, 0, -0.5], [4, -4, 0], [0, 4, -4]]))[0].sum())


def _scalar(end_time: float, history: float, f: object, g: object, **more: Any) -> dict[str, Any]:
    parts = {"drift": {"f": f}, "noise": {"g": g}, **more}
    return {"state": "x", "end_time": end_time, "history": history, **parts}


class Problem(NamedTuple):
    model: dict[str, Any]
    payoff: str
    value: float
    tolerance: float
    scheme: str | None = None


PROBLEMS = {
    "call": Problem(OPTION, "max(x - 1.54, 0)", 0.235255, 2e-4),
    "digital": Problem(OPTION, "x > 1.54", 0.418238, 1e-3),
    "Asian": Problem(SHARE, "max(exp(path_mean(log(x))) - 1, 0)", _geometric_asian_call(), 3e-5),
    "lookback": Problem(SHARE, "path_max(x)", _mean_maximum(), 5e-4),
    "barrier": Problem(SHARE, "path_max(x) < 1.3", _chance_of_staying_below(1.3), 3e-3),
    "first passage": Problem(EXIT, "first(exit)", math.tanh(1), 5e-3),
}
_SWITCH = {"u": {"time": [0, 14, 14.001, 100], "values": [0, 0, 1, 1]}}
_GAMMA = "-0.5*integral(16*s*exp(-4*s)*x(t - s), s, 0, 20, 8)"
_SPIKE = {"spike": {"when": "x >= 1", "set": {"x": 0}}}
# On these, the first ten levels agree on a wrong value. The long runs end in their stationary law.
DECEPTIVE = {
    "switched input": Problem(_scalar(100, 0, "u", 0.01, inputs=_SWITCH), "x", 85.9995, 5e-3),
    "distributed delay": Problem(_scalar(5, 1, _GAMMA, 0.1), "x", _mean_with_a_gamma_delay(), 1e-3),
    "phase": Problem(_scalar(6000, 0, "-sin(x)", 1), "cos(x)", float(i1(2) / i0(2)), 0.05),
    "walls": Problem(
        _scalar(700, 0.5, -2, 1, bounds={"x": [0, 1]}), "x", 1 / 4 - 1 / math.expm1(4), 0.05
    ),
    # The count is 1200, give or take 17.
    "spike count": Problem(_scalar(1200, 0, 1, 0.5, events=_SPIKE), "count(spike) > 1080", 1, 0.02),
    "stiff": Problem(
        _scalar(100, 0, "-100*x", "sqrt(200)"), "x > 1", _below(-1), 0.05, "em-li-implicit"
    ),
}


class InMemory:
    """The rounds of an estimate, without a store or a cluster, and compiled once for all seeds."""

    def __init__(self, model: dict[str, Any], payoff: str, **more: Any) -> None:
        study = {"model": model, "payoffs": {"value": payoff}, "estimate": {"tolerance": 1}}
        self._study = study | more
        self._hierarchy = self._hierarchy_for(0)
        self._plan = cache(self._hierarchy.plan)
        self._simulator = cache(lambda level: Simulator(self._plan(level).program))
        payoffs = [*self._plan(1).case.payoffs.values()]
        self._probe = cache(lambda level: Probe(self._plan(level).meshes, payoffs))

    def _hierarchy_for(self, seed: int) -> Hierarchy:
        return Hierarchy(check_study(self._study | {"seed": seed}).cases[""])

    def first_round(self, tolerance: float, seed: int) -> Search:
        return self._play(Search(self._hierarchy, tolerance), seed)

    def search(self, tolerance: float, seed: int) -> Search:
        search = self.first_round(tolerance, seed)
        while not search.is_over:
            self._play(search, seed)
        return search

    def _play(self, search: Search, seed: int) -> Search:
        for level, trials in search.lacking.items():
            search.add(level, self._sums(level, level_seed(seed, level), trials))
        for level in search.unprobed:
            points = self._plan(level).equation.points
            search.verdicts[level] = self._probe(level).verdict(level_seed(seed, level), points)
        if search.comparison:
            search.add_shared_bias(
                shared_bias(search.comparison.changes(self._hierarchy_for(seed)))
            )
        search.decide()
        return search

    def _sums(self, level: int, seed: int, trials: range) -> LevelSums:
        steer = self._plan(level).skeleton(0, seed)
        outcome = self._simulator(level).run(seed, trials.start, len(trials), steer=steer)
        nodes = self._plan(level).equation.nodes
        state, symptoms = (
            x.reshape(len(trials), 1, nodes, x.shape[-1])
            for x in (outcome.state[:, 0, -1], outcome.event_symptom[:, 0])
        )
        return LevelSums.of(outcome.payoff[:, None], state, symptoms)


def errors(problem: Problem, seeds: range) -> np.ndarray:
    """The true error and the stated one, in tolerances, for each seed."""
    schemes = [problem.scheme] if problem.scheme else []
    runner = InMemory(problem.model, problem.payoff, simulation={"schemes": schemes})
    searches = [runner.search(problem.tolerance, seed) for seed in seeds]
    assert all(x.outcome[0] == Status.MET for x in searches)
    pairs = [(x.design.value[0] - problem.value, x.design.error[0]) for x in searches]
    return np.transpose(pairs) / problem.tolerance


def honesty() -> Iterator[Row]:
    for name, problem in (PROBLEMS | DECEPTIVE).items():
        started = time.process_time()
        true, stated = errors(problem, range(100))
        detail = (
            f"to {problem.tolerance:g}; mean {true.mean():+.2f}, worst {abs(true).max():.1f}, "
            f"stated {stated.mean():.2f}; {time.process_time() - started:.0f} s"
        )
        title = f"Error / tolerance over 100 seeds, {name}"
        yield Row(title, math.sqrt(np.mean(true**2)), detail, at_most=1.1)
