"""The `summary` group of an estimate."""

from dataclasses import replace

import numpy as np

from pipeline.estimate.search import Search, Status
from pipeline.estimate.sums import DIFFERENCE, FINE
from pipeline.planning.coordinates import columns_of, coordinates_of
from pipeline.planning.plan import Plan
from pipeline.store.documents import join
from pipeline.store.layout import SUMMARY, Nodes
from sddecore.arrays import Array, Floats
from sddecore.engine import Labelled, read_settings

_WITHOUT_VALUE = Status.TRIALS_FAILED, Status.NOT_CONVERGING, Status.UNRESOLVED, Status.CHATTER
_COUNTED_LEVEL = 8  # from which the cost of a plain trial is scaled
# Counted from the finest level that was used. Plain sampling takes the best of them.
_FINER_LEVELS = np.arange(-4, 40)[:, None]


@np.errstate(all="ignore")
def add_summary(nodes: Nodes, search: Search, measured: list[float], failure: str | None) -> None:
    """Add a case's summary, with the workers' seconds on each level and why any trials failed."""
    hierarchy, design, evidence = search.hierarchy, search.design, search.evidence
    swept, levels = hierarchy.case.model.equation.sweep, np.array(sorted(search.sums))
    labels = coordinates_of(hierarchy.case) | {"level": levels}
    dimensions = (*swept, "option")
    shape = [len(labels[name]) for name in dimensions]

    def by_target(values: Array, long_name: str) -> Labelled:
        shaped = values.T.reshape(*shape, *values.shape[:-1])
        return Labelled((*dimensions, "level")[: shaped.ndim], shaped, long_name)

    def by_level(values: object, long_name: str) -> Labelled:
        return Labelled(("level",), np.array(values), long_name)

    outcome = search.outcome
    has_value = ~np.isin(outcome, _WITHOUT_VALUE)
    resolved, fault = search.resolution
    has_error = has_value & ~np.isin(
        outcome, [Status.NEVER_VARIED, Status.HEAVY_TAIL, Status.DOUBTFUL_DERIVATIVE]
    )
    stderr = np.sqrt(np.diagonal(evidence.covariance, axis1=-2, axis2=-1))
    trials = [search.sums[level].trials for level in levels]
    variables = {
        "estimate": by_target(np.where(has_value, design.value, np.nan), "value of the payoff"),
        "estimate_stderr": by_target(
            np.where(has_error, design.stderr, np.nan), "standard error of the estimate"
        ),
        "estimate_bias": by_target(
            np.where(has_error, design.bias, np.nan), "estimated size of the bias of the step"
        ),
        "outcome": by_target(outcome, "0 if the tolerance was met, or else why it was not"),
        "resolved_level": by_target(resolved, "first level from which all resolve the model"),
        "unresolved": by_target(fault, "why the level before that one does not, or 0"),
        "coarsest_level": by_target(design.coarsest, "coarsest level in the estimate"),
        "finest_level": by_target(design.finest, "finest level in the estimate"),
        "extrapolated": by_target(design.extrapolated, "the estimate is extrapolated to step 0"),
        "never_varied": by_target(
            evidence.never_varied & (evidence.unseen[0] > 0),
            "the model is random, but all trials gave the same payoff",
        ),
        "plain_seconds": by_target(
            np.where(outcome == Status.MET, _plain_seconds(search), np.nan),
            "counted seconds that plain sampling would need for this payoff",
        ),
        "level_step": by_level([hierarchy.step(x) for x in levels], "the level's step"),
        "level_trials": by_level(trials, "trials that the level gave to the estimates"),
        "level_cost": by_level(
            [hierarchy.seconds(x) for x in levels], "counted seconds of a trial"
        ),
        "level_seconds": by_level(measured, "workers' seconds on the level's stored trials"),
    }
    for name, column, what in (
        ("level_payoff", FINE, "payoff at the level's step"),
        ("level_difference", DIFFERENCE, "payoff at the level's step less that at twice the step"),
    ):
        variables |= {
            f"{name}_mean": by_target(evidence.mean[..., column], f"mean {what}"),
            f"{name}_stderr": by_target(stderr[..., column], f"standard error of {name}_mean"),
            f"{name}_variance": by_target(
                evidence.variance[..., column], f"variance of the {what}"
            ),
        }

    group = join(hierarchy.case.name, SUMMARY)
    attributes = {
        "tolerance": search.tolerance,
        "scheme": str(hierarchy.scheme),
        "trials": sum(trials),
        "refines": hierarchy.refines,
    }
    notes = {"failure": failure, "warnings": search.event_warnings + search.derivative_warnings}
    nodes.add_group(group, attributes | {name: note for name, note in notes.items() if note})
    taken = {name.casefold() for name in swept}  # an older study may sweep a newer name
    for name, variable in variables.items():
        if name not in taken:
            nodes.add_whole(join(group, name), variable)
    columns = columns_of(hierarchy.case.model.equation, "point")
    nodes.add_coordinates(group, {*dimensions, "level"}, labels, columns)


def _plain_seconds(search: Search) -> Floats:
    """Return the seconds that independent trials of the scheme need, at the best step."""
    design, evidence, hierarchy = search.design, search.evidence, search.hierarchy
    at_finest = design.finest - 1, np.arange(len(design.finest))
    ratio = 2**-search.order.fastest
    last_difference = abs(evidence.mean[*at_finest, DIFFERENCE])
    bias = last_difference * ratio / (1 - ratio) * ratio**_FINER_LEVELS
    room = np.where(bias < search.tolerance, search.tolerance**2 - bias**2, np.nan)
    trials = np.maximum(evidence.variance[*at_finest, FINE] / room, 1)
    counted = min(_COUNTED_LEVEL, len(search.sums))
    simulation = {"schemes": str(hierarchy.scheme), "steps": hierarchy.step(counted)}
    settings = read_settings(simulation, hierarchy.case.model)
    one_trial = Plan(replace(hierarchy.case, settings=settings)).trial_seconds
    return np.fmin.reduce(
        trials * one_trial * 2.0 ** (design.finest + _FINER_LEVELS - counted), axis=0
    )
