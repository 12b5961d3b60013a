"""The figures that are drawn from stored trials, and what their captions say."""

from collections.abc import Callable, Iterator
from functools import partial

import xarray as xr

from pipeline.plots import network, series
from pipeline.plots.paths import draw_paths
from pipeline.plots.trials import Run
from pipeline.report.drawing import MOST_PANELS, Drawing
from pipeline.results import taming
from pipeline.results.quantities import first_node

_FEWEST_TIMES_FOR_PATHS, _FEWEST_TIMES_FOR_SERIES, _FEWEST_TRIALS_TO_CORRELATE = 8, 256, 8
_MOST_TIMES_DRAWN, _MOST_TIMES_IN_RASTER, _MOST_TIMES, _MOST_NODES = 5000, 2000, 2**20, 1000
_STATIONARY = (
    "It pools the observed times, which makes sense once the start is forgotten: to leave a "
    "burn-in out, begin simulation.observe later."
)


def _finest_run(case: xr.Dataset) -> Run:
    return Run.of(case, 0, int(case["step"].values.argmin()))


def state_drawings(case: xr.Dataset, summary: xr.Dataset) -> Iterator[Drawing]:
    """Of the reference, unless it is missing or may be tamed."""
    run = _finest_run(case)
    if "reference" in summary.attrs and taming.tamed_references(summary) == 0:
        run = Run.reference(case, summary.attrs["reference"], summary.attrs["refined_step"])
    names = [f"{name}{first_node(case)[1]}" for name in case["component"].values]
    if case.sizes["time"] >= _FEWEST_TIMES_FOR_PATHS:
        yield from _path_drawings(run, names)
    if "node" in case.dims:
        yield from _network_drawings(run)


def _path_drawings(run: Run, names: list[str]) -> Iterator[Drawing]:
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


def _network_drawings(run: Run) -> Iterator[Drawing]:
    sizes, labels = run.data.sizes, run.data["node"].values[:_MOST_NODES]
    chosen: dict[str, int | slice] = {"node": slice(_MOST_NODES), "component": 0}
    name = str(run.data["component"].values[0])
    which = f" The first {len(labels):,} of {sizes['node']:,} nodes are shown."
    which *= sizes["node"] > len(labels)
    if sizes["time"] > 1:
        trials = run.states(chosen, _MOST_TIMES_IN_RASTER, most_trials=1)
        panel = partial(network.draw_raster, trials=trials, name=name, labels=labels)
        yield Drawing("raster", "The nodes against time", trials.source + which, [panel])
    is_over_time = sizes["time"] >= _FEWEST_TIMES_FOR_PATHS
    if is_over_time or sizes["trial"] >= _FEWEST_TRIALS_TO_CORRELATE:
        trials = run.states(chosen, _MOST_TIMES if is_over_time else 1)
        over = "the times of each trial, and then averaged" if is_over_time else "the trials"
        yield Drawing(
            "correlation",
            "Correlation between the nodes",
            f"{trials.source} It is taken over {over}.{which}",
            [partial(network.draw_correlations, trials=trials, name=name, labels=labels)],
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
