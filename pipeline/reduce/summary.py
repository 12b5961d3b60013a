"""The one place that builds the `summary` group from a finished reduction."""

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.planning.timing import EXPONENTIAL
from pipeline.reduce.blocks import Reduction
from pipeline.reduce.errors import FIT_RULE, error_variables
from pipeline.store.documents import join
from pipeline.store.layout import SUMMARY, Labelled, Nodes

_BY_RUN = ("scheme", "step")
_TAMING = {
    "tamed_trials": (_BY_RUN, "trials in which taming changed a step"),
    "tamed_steps": (_BY_RUN, "steps that taming changed, in all trials"),
    "tamed_references": ((), "trials in which taming changed the reference"),
    "tamed_coarse_references": ((), "trials in which taming changed the coarser reference"),
}


def add_summary(nodes: Nodes, plan: Plan, reduction: Reduction) -> None:
    settings, sums = plan.case.settings, reduction.sums
    attributes = {
        "trials": reduction.trials,
        "refined_step": settings.refined_step,
        "refined_mesh_points": len(plan.meshes.refined),
        "cautions": plan.cautions,
    }
    variables = _state_variables(plan, reduction) | _timing_variables(plan, reduction)
    if settings.reference:
        attributes |= {"reference": str(settings.reference), "fit_rule": FIT_RULE}
        variables |= error_variables(
            plan, sums["state"], sums["squared_error"], sums["squared_gap"]
        )
        variables["diverged_references"] = Labelled(
            (), sums["reference_diverged"], "trials in which a reference did not stay finite"
        )
    for name, (along, long_name) in _TAMING.items():
        if name in sums:
            variables[name] = Labelled(along, sums[name], long_name)
    if plan.case.payoffs:
        variables |= _option_variables(reduction)

    group = join(plan.case.name, SUMMARY)
    nodes.add_group(group, attributes)
    for name, variable in variables.items():
        nodes.add_whole(join(group, name), variable)
    dimensions = {name for variable in variables.values() for name in variable.dimensions}
    nodes.add_coordinates(
        group, dimensions, plan.coordinates | {"sample_size": reduction.sample_sizes}
    )


def _state_variables(plan: Plan, reduction: Reduction) -> dict[str, Labelled]:
    state, diverged = reduction.sums["state"], reduction.sums["diverged"]
    dimensions = (*_BY_RUN, "time", "component")
    points = np.reshape([len(run.mesh.times) for run in plan.meshes.runs], diverged.shape)
    return {
        "state_mean": Labelled(dimensions, state.mean, "mean of the state"),
        "state_variance": Labelled(dimensions, state.variance, "unbiased variance of the state"),
        "diverged": Labelled(_BY_RUN, diverged, "trials that did not stay finite"),
        "mesh_points": Labelled(_BY_RUN, points, "points of the scheme's mesh"),
    }


def _timing_variables(plan: Plan, reduction: Reduction) -> dict[str, Labelled]:
    schemes, parts = np.split(reduction.sums["seconds"], [len(plan.case.settings.schemes)])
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
    return {
        "option_value": Labelled(dimensions, payoff.mean, "mean payoff"),
        "option_stderr": Labelled(dimensions, payoff.stderr, "standard error of option_value"),
        "option_running_value": Labelled(
            by_size, np.stack([x.mean for x in running], axis=-1), "mean payoff of the first trials"
        ),
        "option_running_stderr": Labelled(
            by_size, np.stack([x.stderr for x in running], axis=-1), "standard error of that mean"
        ),
    }
