"""Which figures a case gets, from its summary and its trials, and what their captions say."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from pipeline import plots
from pipeline.plots import series
from pipeline.plots.outputs import FIGURES, MAPPED
from pipeline.plots.paths import draw_correlations, draw_paths, draw_raster
from pipeline.plots.sweeps import MOST_BARS, draw_points, draw_sweep
from pipeline.plots.trials import StoredRun
from pipeline.report.drawing import MOST_PANELS, Drawing
from pipeline.results import opening, sweeps, taming
from pipeline.results.quantities import Quantity, first_node, is_estimate, shown_times
from sddecore.engine import SCRAMBLES

_BANDS = "Bands are 95% confidence intervals."
_FEWEST_TIMES_FOR_PATHS, _FEWEST_TIMES_FOR_SERIES, _FEWEST_TRIALS_TO_CORRELATE = 8, 256, 8
_MOST_TIMES_DRAWN, _MOST_TIMES_IN_RASTER, _MOST_TIMES, _MOST_NODES = 5000, 2000, 2**20, 1000
_STATIONARY = (
    "It pools the observed times, which makes sense once the start is forgotten: to leave a "
    "burn-in out, begin simulation.observe later."
)
MOST_OUTPUTS = 12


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
    trials = SCRAMBLES if is_estimate(summary) else summary.attrs["trials"]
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
    """Return a figure over the one or two longest parameters, with any others at their medians."""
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


def _finest_run(case: xr.Dataset) -> StoredRun:
    return StoredRun.of(case, 0, int(case["step"].values.argmin()))


def state_drawings(case: xr.Dataset, summary: xr.Dataset) -> Iterator[Drawing]:
    """Yield figures of the reference's states, unless it is missing or may be tamed."""
    run = _finest_run(case)
    if "reference" in summary.attrs and taming.tamed_references(summary) == 0:
        run = StoredRun.reference(case, summary.attrs["reference"], summary.attrs["refined_step"])
    names = [f"{name}{first_node(case)[1]}" for name in case["component"].values]
    if case.sizes["time"] >= _FEWEST_TIMES_FOR_PATHS:
        yield from _path_drawings(run, names)
    if "node" in case.dims:
        yield from _network_drawings(run)


def _path_drawings(run: StoredRun, names: list[str]) -> Iterator[Drawing]:
    chosen: dict[str, int | slice] = {"node": 0, "component": slice(MOST_PANELS)}
    trials = run.states(chosen, _MOST_TIMES_DRAWN)
    which = f" The first {MOST_PANELS} of {len(names):,} states are shown." * (
        len(names) > MOST_PANELS
    )

    def drawing(stem: str, title: str, caption: str, draw: Callable[..., None]) -> Drawing:
        panels = [
            partial(draw, trials=trials.part(i), name=x) for i, x in enumerate(names[:MOST_PANELS])
        ]
        return Drawing(stem, title, f"{trials.source} {caption}{which}", panels, same_scale=False)

    yield drawing("sample-paths", "Sample paths", "Lines join the observed times.", draw_paths)
    if run.data.sizes["time"] > len(trials.times):
        trials = run.states(chosen, _MOST_TIMES)
    if len(trials.times) < _FEWEST_TIMES_FOR_SERIES:
        return
    yield drawing(
        "distribution", "Distribution of the state", _STATIONARY, series.draw_distribution
    )
    if (even := series.evenly_spaced(trials.times)) >= _FEWEST_TIMES_FOR_SERIES:
        used = f"It uses {even:,} evenly spaced times"
        caption = f"{used}, about the mean of all those values."
        yield drawing("autocorrelation", "Autocorrelation", caption, series.draw_autocorrelation)
        caption = (
            f"{used}, by Welch's method. The density is one-sided, so its integral is the "
            "variance. Motion faster than the observations folds back into it."
        )
        yield drawing("spectrum", "Power spectrum", caption, series.draw_spectrum)


def _network_drawings(run: StoredRun) -> Iterator[Drawing]:
    sizes, labels = run.data.sizes, run.data["node"].values[:_MOST_NODES]
    chosen: dict[str, int | slice] = {"node": slice(_MOST_NODES), "component": 0}
    name = str(run.data["component"].values[0])
    which = f" The first {len(labels):,} of {sizes['node']:,} nodes are shown."
    which *= sizes["node"] > len(labels)
    if sizes["time"] > 1:
        trials = run.states(chosen, _MOST_TIMES_IN_RASTER, most_trials=1)
        panel = partial(draw_raster, trials=trials, name=name, labels=labels)
        yield Drawing("raster", "The nodes against time", trials.source + which, [panel])
    is_over_time = sizes["time"] >= _FEWEST_TIMES_FOR_PATHS
    if is_over_time or sizes["trial"] >= _FEWEST_TRIALS_TO_CORRELATE:
        trials = run.states(chosen, _MOST_TIMES if is_over_time else 1)
        over = "the times of each trial, and then averaged" if is_over_time else "the trials"
        yield Drawing(
            "correlation",
            "Correlation between the nodes",
            f"{trials.source} It is taken over {over}.{which}",
            [partial(draw_correlations, trials=trials, name=name, labels=labels)],
        )


def first_times_drawing(case: xr.Dataset) -> Drawing:
    run, names = _finest_run(case), case["event"].values[:MOST_PANELS]
    times = [run.first_times(index) for index in range(len(names))]
    return Drawing(
        "first-times",
        "When each event first fires",
        f"{times[0].source} The area of the bars is the share of trials in which it fired."
        + " All nodes are pooled." * ("node" in case.dims),
        [
            partial(series.draw_first_times, trials=x, name=y)
            for x, y in zip(times, names, strict=True)
        ],
        same_scale=False,
    )


def _shown(tree: xr.DataTree) -> Iterator[tuple[str, str, str, str]]:
    """Yield the stem of each output's files, its name, its kind and its caption."""
    for number, (name, (data, _)) in enumerate(opening.outputs_of(tree).items(), 1):
        if number <= MOST_OUTPUTS and (kind := data.attrs["kind"]) in FIGURES:
            caption = FIGURES[kind].caption.format_map(data.attrs)
            yield f"output-{number}", name, kind, caption


def output_drawings(tree: xr.DataTree) -> Iterator[Drawing]:
    """Yield a figure for each output, at one point of a sweep."""
    for stem, name, kind, caption in _shown(tree):
        figures = [plots.output, *[plots.firing_intervals] * (kind == "event")]
        panels = [partial(draw, tree, name=name) for draw in figures]
        yield Drawing(stem, f"{FIGURES[kind].title}: {name}", caption, panels, same_scale=False)


def map_drawings(tree: xr.DataTree, summary: xr.Dataset) -> Iterator[Drawing]:
    """Yield the maps over the parameter with the most values. Any others are at their medians."""
    held = sweeps.middle(summary)
    parameter = max(held, key=lambda name: summary.sizes[name])
    del held[parameter]
    fixed = f" Held fixed: {sweeps.point_text(summary, held)}." if held else ""
    for stem, name, kind, caption in _shown(tree):
        if kind in MAPPED and summary.sizes[parameter] > 1:
            yield Drawing(
                f"{stem}-by-parameter",
                f"{FIGURES[kind].title} against {parameter}: {name}",
                f"{caption} Each column is the mean at one point of the sweep.{fixed}",
                [partial(plots.output_by_parameter, tree.isel(held), name=name)],
            )
