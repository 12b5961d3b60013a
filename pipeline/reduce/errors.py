"""Strong errors, fitted orders, and the floor that the reference puts under them."""

import numpy as np

from pipeline.planning.plan import Plan
from pipeline.reduce.moments import Moments
from pipeline.store.layout import Labelled
from sddecore.arrays import Array, Floats
from sddecore.engine import Mesh

FIT_RULE = (
    "The order is the least-squares slope of log rmse against log step, over the steps of at "
    "least 4 refined steps (2, if that leaves fewer than two) whose rmse is finite and above "
    "rounding. Of steps that give the same mesh, only the shortest counts. The standard error "
    "allows for the steps sharing their trials."
)
_ROUNDING = 1e-12  # of the size of the state


def error_variables(
    plan: Plan, state: Moments, error: Moments, gap: Moments
) -> dict[str, Labelled]:
    """`error` is of the squared errors, as (scheme, time, step), paired over the steps."""
    settings = plan.case.settings
    steps = np.array(settings.steps)
    with np.errstate(all="ignore"):
        rmse = np.sqrt(error.mean)
        covariance = error.variance / error.count
        spread = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        rmse_stderr = np.where(rmse == 0, 0.0, spread / (2 * rmse))

        size = np.sqrt((state.mean**2 + state.squares / state.count).sum(axis=-1)).swapaxes(1, 2)
        measurable = np.isfinite(rmse) & (rmse > _ROUNDING * size)
        substeps = np.rint(steps / settings.refined_step)
        fitted = measurable & (substeps >= (4 if (substeps >= 4).sum() >= 2 else 2))
        fitted &= _has_own_mesh(plan)[:, None]
        fitted &= fitted.sum(axis=-1, keepdims=True) >= 2
        order, order_stderr = _fit(steps, error.mean, covariance, fitted)

        distance = np.sqrt(gap.mean)
        floor = distance * plan.meshes.reference_error_scale()
        below = rmse < floor[:, None]
        halvings = np.ceil(np.log2(floor[:, None] / rmse) / plan.meshes.reference_order)
        resolving = np.where(below & measurable, settings.refined_step / 2**halvings, np.nan)

    def by_step(values: Array, long_name: str) -> Labelled:
        return Labelled(("scheme", "step", "time"), values.swapaxes(1, 2), long_name)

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


def _has_own_mesh(plan: Plan) -> Array:
    """As (scheme, step): false where short delays fill a mesh in to that of a shorter step."""
    steps, runs = plan.case.settings.steps, plan.meshes.runs
    own = np.zeros((len(runs) // len(steps), len(steps)), dtype=bool)
    for scheme in range(len(own)):
        seen: list[Mesh] = []
        for step in np.argsort(steps):
            mesh = runs[scheme * len(steps) + step].mesh
            own[scheme, step] = not any(map(mesh.same_as, seen))
            seen.append(mesh)
    return own


def _fit(
    steps: Floats, mean_square: Floats, covariance: Floats, fitted: Array
) -> tuple[Floats, Floats]:
    """The slope, and its standard error by the delta method. Both are NaN with nothing to fit."""
    x = np.where(fitted, np.log(steps), 0.0)
    x = np.where(fitted, x - x.sum(-1, keepdims=True) / fitted.sum(-1, keepdims=True), 0.0)
    weights = x / (x * x).sum(-1, keepdims=True) / 2
    mean_square = np.where(fitted, mean_square, 1.0)
    covariance = np.where(fitted[..., :, None] & fitted[..., None, :], covariance, 0.0)
    gradient = weights / mean_square
    variance = np.einsum("...i,...ij,...j->...", gradient, covariance, gradient)
    return (weights * np.log(mean_square)).sum(-1), np.sqrt(np.maximum(variance, 0.0))
