"""Which figures the outputs get, and what their captions say."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from pipeline import plots
from pipeline.plots.outputs import FIGURES, MAPPED
from pipeline.report.drawing import Drawing
from pipeline.results import opening, sweeps

MOST_OUTPUTS = 12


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
