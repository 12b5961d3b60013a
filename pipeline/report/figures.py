"""Which figures a case gets, what their captions say, and how they become files."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline import plots
from pipeline.plots.paths import draw_paths
from pipeline.plots.style import step_label
from pipeline.report.reading import read_paths
from pipeline.results.tables import shown_times
from pipeline.store.snapshot import Snapshot
from sddecore.wording import step_text

MOST_OPTIONS = 6
FEWEST_TIMES_FOR_PATHS = 8
_MOST_PANELS = 4
_STYLE: list[Any] = ["default", {"pdf.fonttype": 42}]  # journals refuse Type 3 fonts
_BANDS = "Bands are 95% confidence intervals."


@dataclass(frozen=True)
class Drawing:
    name: str  # of its files
    title: str
    caption: str
    panels: Sequence[Callable[[Axes], None]]
    same_scale: bool = True

    def render(self) -> dict[str, bytes]:
        """By file extension. The caller's backend and settings are as before afterwards."""
        with matplotlib.style.context(_STYLE):
            figure = self._figure()
            png, pdf = io.BytesIO(), io.BytesIO()
            figure.savefig(png, format="png", dpi=200)
            figure.set_layout_engine("none")  # laying out is most of the work
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return {"png": png.getvalue(), "pdf": pdf.getvalue()}

    def _figure(self) -> Figure:
        columns = min(len(self.panels), 2)
        rows = math.ceil(len(self.panels) / columns)
        figure = Figure(figsize=(8.4, 4.6 if rows == 1 else 6.2), layout="constrained")
        entries: dict[str, Any] = {}
        for i, draw in enumerate(self.panels):
            shared = figure.axes[0] if i and self.same_scale else None
            ax = figure.add_subplot(rows, columns, i + 1, sharey=shared)
            draw(ax)
            if shared and i % columns:
                ax.set_ylabel("")
                ax.tick_params(which="both", labelleft=False)
            handles, labels = ax.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            ax.legend_.remove()  # type: ignore[union-attr]
        # One legend serves all the panels: beside a single one, and below several.
        below = columns > 1 or len(entries) > 20
        if below:
            figure.set_figheight(figure.get_figheight() + 0.09 * max(0, len(entries) - 6))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center" if below else "outside right upper",
            ncols=(2 if len(entries) > 20 and columns == 1 else 3) if below else 1,
            fontsize="small",
            handlelength=3,
            frameon=False,
        )
        return figure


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
    shown = steps[-_MOST_PANELS:]
    which = f"The {len(shown)} finest of {len(steps)} steps. " if len(shown) < len(steps) else ""
    yield Drawing(
        f"option-{index + 1}-by-trials",
        f"Running estimate of {option}",
        which + _BANDS,
        [partial(plots.option_by_trials, tree, option=option, step=step) for step in shown],
    )


def paths_drawing(store: Snapshot, case: str, summary: xr.Dataset) -> Drawing:
    if "reference" in summary.attrs:
        index, scheme, step = None, summary.attrs["reference"], summary.attrs["refined_step"]
    else:
        index = int(summary["step"].values.argmin())
        scheme, step = summary["scheme"].values[0], summary["step"].values[index]
    state, diverged = read_paths(store, case, index, _MOST_PANELS)
    names, times = summary["component"].values, summary["time"].values
    caption = (
        f"From the first {len(state):,} of {store.trials:,} trials of {scheme} at step "
        f"{step_text(step)}. Lines join the {len(times):,} observed times."
    )
    if len(names) > _MOST_PANELS:
        caption += f" The first {_MOST_PANELS} of {len(names):,} states are shown."
    run = f"{scheme} at step {step_label(step)}"
    panels = [
        partial(draw_paths, times=times, paths=state[..., i], diverged=diverged, name=name, run=run)
        for i, name in enumerate(names[:_MOST_PANELS])
    ]
    return Drawing("sample-paths", "Sample paths", caption, panels, same_scale=False)
