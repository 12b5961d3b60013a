"""Which figures a summary gets, and what their captions say."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from pipeline import plots
from pipeline.plots.sweeps import MOST_BARS, draw_points, draw_sweep
from pipeline.report.drawing import MOST_PANELS, Drawing
from pipeline.results import sweeps
from pipeline.results.quantities import Quantity, shown_times
from sddecore.engine import SCRAMBLES

_BANDS = "Bands are 95% confidence intervals."


def error_drawings(tree: xr.DataTree, summary: xr.Dataset) -> Iterator[Drawing]:
    times = summary["time"].values
    indices = [i for i in shown_times(summary) if times[i] > 0 or len(times) == 1]
    for index in indices:
        yield Drawing(
            "error-by-step" + (f"-{index + 1}" if len(indices) > 1 else ""),
            f"Error against step at t = {times[index]:.6g}",
            f"{_BANDS} On an augmented mesh, the step is that of the grid it is built from.",
            [partial(plots.error_by_step, tree, time=times[index])],
        )
    if (times > 0).sum() > 1:
        yield Drawing(
            "error-by-time",
            "Error against time",
            f"At the finest step. {_BANDS}",
            [partial(plots.error_by_time, tree)],
        )


def cost_drawing(tree: xr.DataTree) -> Drawing:
    return Drawing(
        "error-by-cost",
        "Error against cost",
        "Each point is one step. On the left, cost counts the scheme's own steps and matrix "
        "exponentials. The right adds the whole of each family of refined integrals that the "
        "scheme reads, whose cost follows refined_step. Neither counts the Wiener path, the "
        "reference, compilation or writing.",
        [partial(plots.error_by_cost, tree, integrals=x) for x in (False, True)],
    )


def option_drawings(tree: xr.DataTree, summary: xr.Dataset, index: int) -> Iterator[Drawing]:
    option, steps = str(summary["option"].values[index]), np.sort(summary["step"].values)[::-1]
    if len(steps) > 1:
        yield Drawing(
            f"option-{index + 1}-by-step",
            f"Value of {option} against step",
            f"{_BANDS} They cover sampling error, not the bias of the step.",
            [partial(plots.option_by_step, tree, option=option)],
        )
    shown = steps[-MOST_PANELS:]
    which = f"The {len(shown)} finest of {len(steps)} steps. " if len(shown) < len(steps) else ""
    yield Drawing(
        f"option-{index + 1}-by-trials",
        f"Running estimate of {option}",
        which + _BANDS,
        [partial(plots.option_by_trials, tree, option=option, step=step) for step in shown],
    )


def sweep_drawings(summary: xr.Dataset, stem: str, quantity: Quantity) -> Iterator[Drawing]:
    """Yield a result against each parameter of the points, and then over any other dimensions."""
    names, middle = sweeps.columns(summary), sweeps.middle(summary)
    trials = SCRAMBLES if "estimate" in summary.data_vars else summary.attrs["trials"]
    held = {name: index for name, index in middle.items() if name != "point"}
    for first in range(0, len(names), MOST_PANELS):
        shown, drawn = names[first : first + MOST_PANELS], quantity.at(**held)
        caption = "Each dot is one point."
        caption += " Bars are 95% confidence intervals." * (summary.sizes["point"] <= MOST_BARS)
        yield Drawing(
            f"{stem}-by-point" + f"-{first // MOST_PANELS + 1}" * (len(names) > MOST_PANELS),
            f"{quantity.title} against {', '.join(shown)}",
            caption + (f" Held fixed: {sweeps.point_text(summary, held)}." if held else ""),
            [partial(draw_points, quantity=drawn, name=name, trials=trials) for name in shown],
        )
    if held or not names:
        yield _grid_drawing(summary, stem, quantity, trials)


def _grid_drawing(summary: xr.Dataset, stem: str, quantity: Quantity, trials: int) -> Drawing:
    """Over the one or two parameters with the most values. Any others are at their medians."""
    names = sweeps.swept(summary)[bool(sweeps.columns(summary)) :]
    longest = sorted(names, key=lambda name: -summary.sizes[name])[:2]
    shown = [x for x in names if x in longest and summary.sizes[x] > 1] or names[:1]
    held = {name: index for name, index in sweeps.middle(summary).items() if name not in shown}
    caption = _BANDS if len(shown) == 1 else "Each cell is one point of the sweep."
    drawn = quantity._replace(data=quantity.data.isel(held))
    return Drawing(
        f"{stem}-by-parameter",
        f"{quantity.title} against {' and '.join(shown)}",
        caption + (f" Held fixed: {sweeps.point_text(summary, held)}." if held else ""),
        [partial(draw_sweep, quantity=drawn, names=shown, trials=trials)],
    )
