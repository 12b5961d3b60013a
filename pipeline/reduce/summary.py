"""The variables and attributes of the `summary` group, from finished reductions."""

from typing import Any

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.timing import EXPONENTIAL
from pipeline.reduce.blocks import Reduction
from pipeline.reduce.errors import FIT_RULE, error_variables
from pipeline.reduce.events import event_variables
from pipeline.reduce.mesh_facts import MeshFacts
from pipeline.store.layout import Labelled
from sddecore.arrays import Floats

_BY_RUN = ("scheme", "step")
_COUNTS = {
    "diverged": (_BY_RUN, "trials that did not stay finite"),
    "diverged_references": ((), "trials in which a reference did not stay finite"),
    "failures": (("cause", *_BY_RUN), "trials that failed, which count as diverged too"),
    "tamed_trials": (_BY_RUN, "trials in which taming changed a step"),
    "tamed_steps": (_BY_RUN, "steps that taming changed, in all trials"),
    "tamed_references": ((), "trials in which taming changed the reference"),
    "tamed_coarse_references": ((), "trials in which taming changed the coarser reference"),
}


def summary_attributes(plan: Plan, trials: int) -> dict[str, Any]:
    settings = plan.case.settings
    attributes = {
        "trials": trials,
        "refined_step": settings.refined_step,
        "refined_mesh_points": plan.refined_points,
        "cautions": plan.cautions,
    }
    if settings.reference:
        attributes |= {"reference": str(settings.reference), "fit_rule": FIT_RULE}
    if plan.equation.swept:
        attributes["swept"] = list(plan.equation.swept)
    return attributes


def tile_variables(
    plan: Plan, reduction: Reduction, facts: MeshFacts, times: slice
) -> dict[str, Labelled]:
    """Of some points and times. Before its dimensions, each array has an axis of the points."""
    settings, sums = plan.case.settings, reduction.sums
    state, dimensions = sums["state"], plan.variables["state"].dimensions
    variables = {
        "state_mean": Labelled(dimensions, state.mean, "mean of the state"),
        "state_variance": Labelled(dimensions, state.variance, "unbiased variance of the state"),
        "mesh_points": Labelled(_BY_RUN, facts.mesh_points, "points of the scheme's mesh"),
    }
    if "failures" in sums:  # without the causes that this model cannot have
        sums = sums | {"failures": sums["failures"][:, : len(plan.coordinates["cause"])]}
    for name, (along, long_name) in _COUNTS.items():
        if name in sums:
            variables[name] = Labelled(along, sums[name], long_name)
    if settings.reference:
        moments = state, sums["squared_error"], sums["squared_gap"]
        variables |= error_variables(settings, facts, times, *moments)
    if plan.equation.events:
        variables |= event_variables(sums, plan.variables["event_count"].dimensions)
    if plan.case.payoffs:
        variables |= _option_variables(reduction)
    taken = {name.casefold() for name in plan.equation.swept}  # an older study may have a new name
    return {name: x for name, x in variables.items() if name not in taken}


def timing_variables(plan: Plan, seconds: Floats) -> dict[str, Labelled]:
    schemes, parts = np.split(seconds, [len(plan.case.settings.schemes)])
    shared = np.array([not part.startswith(EXPONENTIAL) for part in plan.coordinates["part"]])
    return {
        "scheme_seconds": Labelled(_BY_RUN, schemes, "workers' seconds in the scheme's own steps"),
        "part_seconds": Labelled(("part", "step"), parts, "workers' seconds in other parts"),
        "part_shared": Labelled(
            ("part",),
            shared,
            "all steps share the part, and its seconds are spread evenly over them",
        ),
    }


def _option_variables(reduction: Reduction) -> dict[str, Labelled]:
    payoff, running = reduction.sums["payoff"], reduction.running_payoffs
    dimensions = ("option", *_BY_RUN)
    by_size = (*dimensions, "sample_size")
    variables = {
        "option_value": Labelled(dimensions, payoff.mean, "mean payoff"),
        "option_stderr": Labelled(dimensions, payoff.stderr, "standard error of option_value"),
        "option_running_value": Labelled(
            by_size, np.stack([x.mean for x in running], axis=-1), "mean payoff of the first trials"
        ),
        "option_running_stderr": Labelled(
            by_size, np.stack([x.stderr for x in running], axis=-1), "standard error of that mean"
        ),
    }
    if change := reduction.sums.get("payoff_change"):
        words = "mean payoff less that at the next longer step", "standard error of option_change"
        variables["option_change"] = Labelled(dimensions, change.mean, words[0])
        variables["option_change_stderr"] = Labelled(dimensions, change.stderr, words[1])
    return variables
