"""Strong errors, fitted orders, and the floor that the reference puts under them."""

from collections.abc import Mapping

import numpy as np

from pipeline.reduce.mesh_facts import MeshFacts
from sddecore.arrays import Array, Floats
from sddecore.engine import Labelled, Moments, Settings

FIT_RULE = (
    "The order is the least-squares slope of log rmse against log step, over the steps of at "
    "least 4 refined steps (2, if that leaves fewer than two) whose rmse is finite and above "
    "rounding. Of steps that give the same mesh, only the shortest counts. The standard error "
    "allows for the steps sharing their trials."
)
_ROUNDING = 1e-12  # of the size of the state


def add_up_errors(values: Mapping[str, Array]) -> dict[str, Moments]:
    """Return the moments of the squared distances from the reference, from (trial, point, ...)."""
    reference = values["reference"]
    axes = tuple(range(3 - reference.ndim, 0))  # the components, and any nodes
    with np.errstate(all="ignore"):
        errors = ((values["state"] - reference[:, :, None, None]) ** 2).sum(axis=axes)
        gaps = ((values["coarse_reference"] - reference) ** 2).sum(axis=axes)
    if "reference_tamed_steps" in values:  # a tamed reference is no measure of the error
        fine, coarse = (values[f"{x}reference_tamed_steps"] > 0 for x in ("", "coarse_"))
        errors[fine], gaps[fine | coarse] = np.nan, np.nan
    # Paired over the steps, which share their trials: (point, scheme, time, step, step).
    by_step = np.ascontiguousarray(errors.swapaxes(-2, -1))
    return {"squared_error": Moments.of(by_step, paired=True), "squared_gap": Moments.of(gaps)}


def error_variables(
    settings: Settings, facts: MeshFacts, times: slice, sums: Mapping[str, Moments]
) -> dict[str, Labelled]:
    state, error, gap = sums["state"], sums["squared_error"], sums["squared_gap"]
    steps = np.array(settings.steps)
    with np.errstate(all="ignore"):
        rmse = np.sqrt(error.mean)
        covariance = error.variance / error.count
        spread = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        rmse_stderr = np.where(rmse == 0, 0.0, spread / (2 * rmse))

        squares = (state.mean**2 + state.squares / state.count).reshape(*state.mean.shape[:4], -1)
        size = np.sqrt(squares.sum(axis=-1)).swapaxes(-2, -1)
        measurable = np.isfinite(rmse) & (rmse > _ROUNDING * size)
        substeps = np.rint(steps / settings.refined_step)
        fitted = measurable & (substeps >= (4 if (substeps >= 4).sum() >= 2 else 2))
        fitted &= facts.has_own_mesh[:, :, None]
        fitted &= fitted.sum(axis=-1, keepdims=True) >= 2
        order, order_stderr = _fit(steps, error.mean, covariance, fitted)

        distance = np.sqrt(gap.mean)
        floor = distance * facts.reference_error_scale(times)
        below = rmse < floor[:, None, :, None]
        excess = np.log2(floor[:, None, :, None] / rmse)
        halvings = np.ceil(excess / facts.reference_order[:, None, None, None])
        resolving = np.where(below & measurable, settings.refined_step / 2**halvings, np.nan)

    def by_step(values: Array, long_name: str) -> Labelled:
        return Labelled(("scheme", "step", "time"), values.swapaxes(-2, -1), long_name)

    return {
        "rmse": by_step(rmse, "root-mean-square distance from the reference"),
        "rmse_stderr": by_step(rmse_stderr, "standard error of rmse"),
        "fitted": by_step(fitted, "the step is one of those that the order fits"),
        "below_floor": by_step(below, "rmse is below the reference's own error"),
        "resolving_refined_step": by_step(
            resolving, "refined_step that would bring the reference's error below this rmse"
        ),
        "order": Labelled(("scheme", "time"), order, "fitted order of strong convergence"),
        "order_stderr": Labelled(("scheme", "time"), order_stderr, "standard error of order"),
        "reference_error": Labelled(
            ("time",),
            floor,
            "estimated root-mean-square distance of the reference from the solution",
        ),
    }


def _fit(
    steps: Floats, mean_square: Floats, covariance: Floats, fitted: Array
) -> tuple[Floats, Floats]:
    """Return the slope, and its standard error by the delta method.

    Both are NaN with nothing to fit.
    """
    x = np.where(fitted, np.log(steps), 0.0)
    x = np.where(fitted, x - x.sum(-1, keepdims=True) / fitted.sum(-1, keepdims=True), 0.0)
    weights = x / (x * x).sum(-1, keepdims=True) / 2
    mean_square = np.where(fitted, mean_square, 1.0)
    covariance = np.where(fitted[..., :, None] & fitted[..., None, :], covariance, 0.0)
    gradient = weights / mean_square
    variance = np.einsum("...i,...ij,...j->...", gradient, covariance, gradient)
    return (weights * np.log(mean_square)).sum(-1), np.sqrt(np.maximum(variance, 0.0))
