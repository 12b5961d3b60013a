"""What is stored for each trial, and how it is cut out of a simulator's outcome."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.study.checking import Case
from sddecore.arrays import Array
from sddecore.engine import Outcome


@dataclass(frozen=True)
class Variable:
    dimensions: tuple[str, ...]  # after `trial`
    long_name: str
    values: Callable[[Outcome], Array]
    dtype: str = "float64"


COORDINATE_NAMES = {
    "trial": "trial, counted from 0",
    "scheme": "scheme",
    "step": "step (the initial step of an augmented mesh)",
    "time": "observation time",
    "component": "component of the state",
    "option": "name of the payoff",
    "random_variable": "name of the random variable",
    "mesh_time": "time at which the Wiener path is drawn",
    "noise": "Wiener process, counted from 0",
    "shard": "shard, counted from 0",
    "part": "part of the work",
    "task": "scheme, or other part of the work",
    "sample_size": "number of trials, from the first",
}


def trial_variables(case: Case, version: int) -> dict[str, Variable]:
    """A simulator's runs are each scheme at each step, and then the two references."""
    settings = case.settings
    runs = len(settings.schemes) * len(settings.steps)
    by_run, by_time = ("scheme", "step"), ("time", "component")
    variables = {
        "state": Variable(by_run + by_time, "state", lambda x: x.state[:, :runs]),
        "trial_diverged": Variable(
            by_run, "the state did not stay finite", lambda x: x.diverged[:, :runs], "bool"
        ),
    }
    if settings.reference:
        variables |= {
            "reference": Variable(by_time, "reference solution", lambda x: x.state[:, runs]),
            "coarse_reference": Variable(
                by_time, "reference on a coarser mesh", lambda x: x.state[:, runs + 1]
            ),
            "reference_diverged": Variable(
                (),
                "a reference did not stay finite",
                lambda x: x.diverged[:, runs] | x.diverged[:, runs + 1],
                "bool",
            ),
        }
    if version >= 2 and any(scheme.tamed for scheme in settings.schemes):
        variables["tamed_steps"] = Variable(
            by_run, "steps that taming changed", lambda x: x.tamed_steps[:, :runs], "int64"
        )
    if version >= 2 and settings.reference and settings.reference.tamed:
        variables["reference_tamed_steps"] = Variable(
            (),
            "steps of the reference that taming changed",
            lambda x: x.tamed_steps[:, runs],
            "int64",
        )
        variables["coarse_reference_tamed_steps"] = Variable(
            (), "the same of the coarser reference", lambda x: x.tamed_steps[:, runs + 1], "int64"
        )
    if case.payoffs:
        variables["payoff"] = Variable(
            ("option", *by_run), "payoff", lambda x: x.payoff[..., :runs]
        )
    if case.model.equation.random:
        variables["random"] = Variable(("random_variable",), "random variable", lambda x: x.random)
    if settings.save_wiener and case.model.equation.noises:
        variables["wiener"] = Variable(
            ("mesh_time", "noise"), "Wiener path", lambda x: np.asarray(x.wiener)
        )
    return variables
