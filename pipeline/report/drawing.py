"""A figure of the report, and how it becomes files."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

MOST_PANELS, DPI = 4, 200
_STYLE: list[Any] = ["default", {"pdf.fonttype": 42}]  # journals refuse Type 3 fonts


@dataclass(frozen=True)
class Drawing:
    name: str  # of its files
    title: str
    caption: str
    panels: Sequence[Callable[[Axes], None]]
    same_scale: bool = True

    def render(self) -> dict[str, bytes]:
        """Return the files by extension, leaving the caller's backend and settings as they are."""
        with matplotlib.style.context(_STYLE):
            figure = self.figure()
            # With an engine attached, each file would take a rehearsal as well as a drawing.
            ConstrainedLayoutEngine().execute(figure)
            png, pdf = io.BytesIO(), io.BytesIO()
            figure.set_layout_engine(None)
            figure.savefig(png, format="png")
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return {"png": png.getvalue(), "pdf": pdf.getvalue()}

    def figure(self) -> Figure:
        columns = min(len(self.panels), 2)
        rows = math.ceil(len(self.panels) / columns)
        figure = Figure(figsize=(8.4, 4.6 if rows == 1 else 6.2), dpi=DPI, layout="constrained")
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
        has_colour_bar = len(figure.axes) > len(self.panels)
        below = columns > 1 or len(entries) > 20 or has_colour_bar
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
