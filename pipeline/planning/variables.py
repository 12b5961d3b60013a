"""What is stored for each trial, and how it is cut out of a simulator's outcome."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.study.checking import Case
from sddecore.arrays import Array
from sddecore.engine import Outcome, can_fail, can_show_symptoms


@dataclass(frozen=True)
class Variable:
    dimensions: tuple[str, ...]  # after `trial` and the swept parameters
    long_name: str
    values: Callable[[Outcome], Array]
    dtype: str = "float64"
    runs: slice | int | None = None  # whose states it holds, if it has the observation times

    @property
    def is_timed(self) -> bool:
        return self.runs is not None


def _states(dimensions: tuple[str, ...], long_name: str, runs: slice | int) -> Variable:
    return Variable(dimensions, long_name, lambda x: x.state[:, runs], runs=runs)


def trial_variables(case: Case, version: int) -> dict[str, Variable]:
    """A simulator's runs are each scheme at each step, and then the two references."""
    settings, equation = case.settings, case.model.equation
    runs = len(settings.schemes) * len(settings.steps)
    by_node = ("node",) if equation.network else ()
    by_run, by_time = ("scheme", "step"), ("time", *by_node, "component")
    variables = {
        "state": _states(by_run + by_time, "state", slice(runs)),
        "trial_diverged": Variable(
            by_run, "the state did not stay finite", lambda x: x.diverged[:, :runs], "bool"
        ),
    }
    if settings.reference:
        variables |= {
            "reference": _states(by_time, "reference solution", runs),
            "coarse_reference": _states(by_time, "reference on a coarser mesh", runs + 1),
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
    if version >= 2 and can_fail(equation, settings):
        variables["trial_failure"] = Variable(
            by_run,
            "why the trial failed, as a place in the summary's causes, from 1; or 0",
            lambda x: x.failure[:, :runs],
            "uint8",
        )
    if equation.events:
        by_event = (*by_run, *by_node, "event")
        variables["event_count"] = Variable(
            by_event, "number of firings", lambda x: x.event_count[:, :runs], "int64"
        )
        variables["event_time"] = Variable(
            by_event, "time of the first firing", lambda x: x.event_time[:, :runs]
        )
        if version >= 3 and can_show_symptoms(equation):
            variables["event_symptom"] = Variable(
                by_event,
                "how the event went wrong, or 0",
                lambda x: x.event_symptom[:, :runs],
                "uint8",
            )
    if equation.random:
        variables["random"] = Variable(
            (*by_node, "random_variable"), "random variable", lambda x: x.random
        )
    if settings.save_wiener and equation.noises:
        variables["wiener"] = Variable(
            ("mesh_time", "noise"), "Wiener path", lambda x: np.asarray(x.wiener)
        )
    return variables
