"""Which figures the outputs get, and what their captions say."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from pipeline import plots
from pipeline.plots.outputs import DRAWN_AS, MAPPED
from pipeline.report.drawing import Drawing
from pipeline.results import opening, sweeps

MOST_OUTPUTS = 12
_TITLES = {
    "value": "Samples",
    "correlation": "Correlation between the nodes",
    "spectrum": "Power spectrum",
    "histogram": "Density",
    "event": "Firings",
}
_CAPTIONS = {
    "value": "The samples of {expression}.",
    "correlation": "The correlations of {expression} over each trial's samples, and then averaged.",
    "spectrum": "Of {expression}, by Welch's method with segments of {segment:,} samples. The "
    "density is one-sided, so its integral is the variance. Motion faster than the samples folds "
    "back into it.",
    "histogram": "Of {expression}, from {samples:,} samples in each trial. Its integral is the "
    "share of the samples that fell in the bins.",
    "event": "Each stroke is a firing of {event}. The intervals are pooled.",
}


def _shown(tree: xr.DataTree) -> Iterator[tuple[str, str, str, str]]:
    """Yield the stem of each output's files, its name, its kind and its caption."""
    for number, (name, (data, _)) in enumerate(opening.outputs_of(tree).items(), 1):
        if number <= MOST_OUTPUTS and (kind := data.attrs["kind"]) in DRAWN_AS:
            caption = _CAPTIONS[kind].format_map(data.attrs)
            yield f"output-{number}", name, kind, caption


def output_drawings(tree: xr.DataTree) -> Iterator[Drawing]:
    """Yield a figure for each output, at one point of a sweep."""
    for stem, name, kind, caption in _shown(tree):
        figures = [plots.output, *[plots.firing_intervals] * (kind == "event")]
        panels = [partial(draw, tree, name=name) for draw in figures]
        yield Drawing(stem, f"{_TITLES[kind]}: {name}", caption, panels, same_scale=False)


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
                f"{_TITLES[kind]} against {parameter}: {name}",
                f"{caption} Each column is the mean at one point of the sweep.{fixed}",
                [partial(plots.output_by_parameter, tree.isel(held), name=name)],
            )
