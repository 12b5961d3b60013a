"""The strong error against the step, the time and the measured cost."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pipeline.planning.timing import EXPONENTIAL, INTEGRALS
from pipeline.plots import style
from pipeline.plots.selection import index_of_number, one_case, summary_with
from pipeline.results import taming
from pipeline.results.quantities import student
from pipeline.store.layout import MODEL
from pipeline.study.checking import check_study
from pipeline.wording import with_stderr
from sddecore.arrays import Floats
from sddecore.engine import formula
from sddecore.frontend import with_arrays

_FLOOR: dict[str, Any] = {
    "color": style.GREY,
    "linewidth": 1.0,
    "linestyle": (0, (8, 3)),
    "zorder": 2,
}
_FLOOR_LABEL = "floor: the reference's own error"
_MOST_TIMES = 2000


def error_by_step(tree: xr.DataTree, ax: Axes, *, time: float | str | None = None) -> None:
    """Draw each scheme's root-mean-square error against the step, with 95% bands.

    The legend gives each scheme's fitted order. The study must have a `reference`.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        time: One of the observed times. The default is the last.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.error_by_step(pipeline.open("out.zarr"), ax)
        ```
    """
    at = _at_time(tree, time)
    steps, marks = at["step"].values, taming.error_marks(at, taming.tamed_in_fit(at))
    labels = [
        f"{scheme}, order {with_stderr(order, stderr)} {mark}".strip()
        if np.isfinite(order)
        else str(scheme)
        for scheme, order, stderr, mark in zip(
            *(at[x].values for x in ("scheme", "order", "order_stderr")), marks.values, strict=True
        )
    ]
    errors = _draw_errors(ax, at, steps, labels)
    style.step_axis(ax, steps)
    _draw_slopes(ax, steps, errors)
    _draw_level_floor(ax, at)
    _finish(ax, at, f"t = {at['time'].item():.6g}")


def error_by_time(tree: xr.DataTree, ax: Axes, *, step: float | str | None = None) -> None:
    """Draw each scheme's root-mean-square error against time, with 95% bands.

    The study must have a `reference`.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        step: One of the study's steps. The default is the finest.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.error_by_time(pipeline.open("out.zarr"), ax, step="2^-3")
        ```
    """
    summary = summary_with(tree, "rmse")
    at = summary.isel(step=index_of_number(summary["step"], step))
    count = at.sizes["time"]
    first = int(count > 1 and at["time"].values[0] == 0)  # where every error is zero
    stride = math.ceil(count / _MOST_TIMES)
    at = at.isel(time=slice(first + (count - 1 - first) % stride, None, stride))
    times, floor = at["time"].values, _floor(at)
    _draw_errors(ax, at, times)
    if np.isfinite(floor).any():
        ax.plot(times, floor, marker="_", label=_FLOOR_LABEL, **_FLOOR)
    ax.set_xlabel("time")
    _finish(ax, at, f"step {style.step_label(at['step'].item())}")


def error_by_cost(
    tree: xr.DataTree, ax: Axes, *, time: float | str | None = None, integrals: bool = True
) -> None:
    """Draw each scheme's root-mean-square error against the seconds that one trial takes.

    The cost is that of the scheme's own steps and matrix exponentials, up to the end time. It never
    includes the Wiener path, the reference, compilation or writing. The study must have a
    `reference`.

    Args:
        tree: A store, as `pipeline.open` gives it, or the group of one of its cases. In a sweep,
            choose a point first, as in `tree.sel(tau=1)`.
        ax: The matplotlib axes to draw on.
        time: One of the observed times. The default is the last.
        integrals: Whether the cost includes the whole of each family of refined integrals that
            the scheme reads.

    Example:
        ```python
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots()
        pipeline.plots.error_by_cost(pipeline.open("out.zarr"), ax)
        ```
    """
    at = _at_time(tree, time)
    seconds = style.positive(_seconds_per_trial(one_case(tree), at, integrals))
    _draw_errors(ax, at, seconds)
    _draw_level_floor(ax, at)
    style.log_axis(ax, seconds)
    ax.set_xlabel(f"seconds per trial, {'with' if integrals else 'without'} refined integrals")
    _finish(ax, at, f"t = {at['time'].item():.6g}")


def _at_time(tree: xr.DataTree, time: float | str | None) -> xr.Dataset:
    summary = summary_with(tree, "rmse")
    return summary.isel(time=index_of_number(summary["time"], time)).sortby("step")


def _draw_errors(ax: Axes, at: xr.Dataset, x: Floats, labels: list[str] | None = None) -> Floats:
    """Draw the errors with their bands, and return them as (scheme, point)."""
    errors = style.positive(at["rmse"].values)
    with np.errstate(all="ignore"):  # an interval for log rmse, which cannot reach below zero
        factors = np.exp(student(at.attrs["trials"]) * at["rmse_stderr"].values / errors)
    for i, (xs, error) in enumerate(zip(np.broadcast_to(x, errors.shape), errors, strict=True)):
        look = style.scheme_style(at["scheme"].values.tolist(), i, len(error))
        style.span(ax, xs)
        ax.plot(xs, error, label=(labels or at["scheme"].values)[i], **look)
        style.band(ax, xs, error / factors[i], error * factors[i], look["color"], len(errors))
        below = np.flatnonzero(at["below_floor"].values[i] & np.isfinite(error))
        if len(marked := below[below % look["markevery"] == 0]):
            look.update(linestyle="none", markerfacecolor="white", markevery=1)
            ax.plot(xs[marked], error[marked], **look)
    marks = taming.error_marks(at, taming.tamed_trials(at)).broadcast_like(at["rmse"]).values
    every = np.s_[..., :: look["markevery"]]
    style.mark_tamed(ax, x[every], errors[every], marks[every])
    if np.isfinite(errors).any():
        ax.set_yscale("log")
    else:
        style.explain_empty(ax, "no error is positive and finite")
    return errors


def _draw_slopes(ax: Axes, steps: Floats, errors: Floats) -> None:
    """Slope 1/2 passes above all the errors, and slope 1 below them."""
    drawn = np.isfinite(errors).any(axis=0)
    if drawn.sum() < 2:
        return
    ends = steps[drawn][[0, -1]]
    for slope, name, edge, gap in ((0.5, "1/2", np.nanmax, 1.5), (1.0, "1", np.nanmin, 1 / 1.8)):
        heights = gap * edge(errors / steps**slope) * ends**slope
        ax.plot(ends, heights, color="0.55", linewidth=0.8, zorder=2, gid=f"slope {name}")
        ax.annotate(
            f"slope {name}",
            (np.sqrt(ends.prod()), np.sqrt(heights).prod()),
            xytext=(-3, 3) if gap > 1 else (3, -3),
            textcoords="offset points",
            ha="right" if gap > 1 else "left",
            va="bottom" if gap > 1 else "top",
            color=style.GREY,
            fontsize="small",
            bbox={"color": "white", "pad": 0.5},
        )


def _floor(at: xr.Dataset) -> Floats:
    """Return the reference's error, or NaN where a store cannot tell whether it was tamed."""
    return style.positive((at["reference_error"] + 0 * taming.tamed_references(at)).values)


def _draw_level_floor(ax: Axes, at: xr.Dataset) -> None:
    floor = _floor(at).item()
    if np.isfinite(floor) and ax.get_yscale() == "log":
        ax.axhline(floor, label=_FLOOR_LABEL, **_FLOOR)


def _finish(ax: Axes, at: xr.Dataset, where: str) -> None:
    rmse, resolving = at["rmse"].values, at["resolving_refined_step"].values
    if (hollow := at["below_floor"].values & (rmse > 0)).any():
        text = "hollow: below the floor"
        if np.isfinite(resolving[hollow]).all():
            text += f";\nrefined_step {style.step_label(np.nanmin(resolving))} resolves all"
        style.legend_note(ax, text, marker="o", markerfacecolor="white")
    is_tamed = taming.tamed_references(at) > 0
    if not np.isfinite(at["reference_error"].values).any():
        style.legend_note(ax, "the floor could not be estimated")
    style.note_omitted(ax, int((rmse == 0).sum()), "exactly zero")
    reason = "errors, because the\nreference was tamed" if is_tamed else "diverged"
    style.note_omitted(ax, int(np.isnan(style.drawable(rmse)).sum()), reason)
    ax.set_ylabel(f"root-mean-square error at {where}")
    style.finish(ax)


def _seconds_per_trial(case: xr.DataTree, summary: xr.Dataset, integrals: bool) -> Floats:
    """Return, as (scheme, step), the cost of its steps, exponentials and, if asked, integrals."""
    table = with_arrays(json.loads(case.attrs["study"]), lambda name: case[MODEL][name].to_numpy())
    study = check_study(table).cases[""]
    points = study.model.equation.points
    equation = study.model.equation.with_fixed_delays(points[len(points) // 2])
    schemes = {str(scheme): scheme for scheme in study.settings.schemes}
    parts = dict(zip(summary["part"].values, summary["part_seconds"].values, strict=True))
    seconds = summary["scheme_seconds"].values.copy()
    for row, name in zip(seconds, summary["scheme"].values, strict=True):
        row += parts.get(f"{EXPONENTIAL}{name}", 0.0)
        if integrals:
            needed = formula(equation, schemes[name]).integrals
            # One pass over the refined mesh serves all steps, and any one step needs all of it.
            row += sum(parts[INTEGRALS[x]].sum() for x in sorted({x.family for x in needed}))
    # The seconds are summed over the points of a sweep.
    return seconds / (summary.attrs["trials"] * len(points))
