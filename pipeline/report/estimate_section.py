"""One case's part of the page, for a study that was run to a tolerance."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from markupsafe import Markup

from pipeline.plots import levels
from pipeline.report import figures
from pipeline.report.case_section import MOST_OPTIONS, CaseSection, cut_short
from pipeline.report.drawing import Drawing
from pipeline.report.page import Block, Heading, with_numbers
from pipeline.results import estimates
from pipeline.results.quantities import MARK, STDERR, VALUE, Quantity
from sddecore.frontend import Note

_PANELS = levels.mean_by_level, levels.variance_by_level, levels.cost_by_level, levels.work_by_level


class EstimateSection(CaseSection):
    def _settings(self) -> dict[str, Markup]:
        attributes = self._whole.attrs
        facts = {"Tolerance": f"{attributes['tolerance']:g}", "Scheme": attributes["scheme"]}
        return {name: with_numbers(text) for name, text in facts.items()}

    def _results(self) -> Iterator[Block]:
        whole, count = self._whole, self._whole.sizes["option"]
        shown = range(min(count, MOST_OPTIONS))
        yield Heading("Values")
        yield self._table("estimates", estimates.estimate_table(whole), at_point=False)
        yield Note(estimates.work_text(whole))
        for index in shown if self._point else ():
            drawings = figures.sweep_drawings(whole, f"option-{index + 1}", _value(whole, index))
            yield from (self._figure(drawing, at_point=False) for drawing in drawings)
        yield Heading("Mean, variance and cost by level")
        for index in shown:
            at = self._summary.isel(option=index)
            drawing = Drawing(
                f"option-{index + 1}-by-level",
                f"Levels of {at['option'].item()}",
                "Level l takes 2^l steps. A dashed line is the variance that independent trials "
                "would need to give the same standard error as the Sobol points did.",
                [partial(panel, at) for panel in _PANELS],
                same_scale=False,
            )
            yield self._figure(drawing)
            yield self._table(f"levels-{index + 1}", estimates.level_table(at))
        yield from cut_short(MOST_OPTIONS, count, "payoffs", "levels.csv")


def _value(summary: xr.Dataset, index: int) -> Quantity:
    at = summary.isel(option=index)
    value = at["estimate"].drop_vars("option")
    stderr = value.copy(data=np.hypot(at["estimate_stderr"].values, at["estimate_bias"].values))
    data = xr.Dataset({VALUE: value, STDERR: stderr, MARK: xr.full_like(value, "", "U1")})
    return Quantity(
        f"value of {at['option'].item()}", data.expand_dims(scheme=[at.attrs["scheme"]])
    )
