"""One case's part of the page, and the files that go with it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from markupsafe import Markup

from pipeline.plots.options import LEVEL_PANELS
from pipeline.report import figures
from pipeline.report.drawing import Drawing
from pipeline.report.latex import latex_table
from pipeline.report.page import Block, Heading, Listing, Picture, with_numbers
from pipeline.results import quantities, sweeps, tables, taming
from pipeline.results.quantities import MARK, STDERR, VALUE, Quantity
from pipeline.study.checking import Case
from sddecore.arrays import Floats
from sddecore.frontend import Equation, Equations, Facts, Note, other_delays
from sddecore.wording import step_text

_MOST_LISTED, _MOST_OPTIONS = 12, 6


class CaseSection:
    """Adds its figures and LaTeX tables to `files`, under names that begin with `prefix`."""

    def __init__(
        self,
        case: Case,
        tree: xr.DataTree,
        summary: xr.Dataset,
        prefix: str,
        files: dict[str, bytes],
    ) -> None:
        self._case, self._prefix, self._files = case, prefix, files
        self._whole, self._whole_tree, self._point = summary, tree, sweeps.middle(summary)
        # All but the sweep's own figures and tables are of one point.
        self._tree, self._summary = tree.isel(self._point), summary.isel(self._point)
        self._trials = self._tree.to_dataset()

    def blocks(self, varied: list[str]) -> Iterator[Block]:
        """Yield the section's blocks. `varied` names the parameters that differ between cases."""
        values = {name: self._case.table["model"]["parameters"][name] for name in varied}
        facts = {"Parameters": Equations(self._case.model).definitions(values)} if varied else {}
        yield Facts(facts | self._settings())
        yield from self._results()

    def _results(self) -> Iterator[Block]:
        summary = self._summary
        if self._point:
            yield from self._sweep()
        if self._case.outputs:
            yield from self._outputs()
        if "rmse" in summary:
            yield from self._errors()
        if "option" in summary.dims:
            yield from self._options()
        if "event" in summary.dims:
            yield from self._events()
        yield from self._states()
        yield Heading("Cost")
        if self._has_errors:
            yield self._figure(figures.cost_drawing(self._tree))
        yield self._table("timing", tables.timing_table(self._whole), at_point=False)
        yield Note(
            "A scheme's row leaves out its exponentials and integrals. A row with no figure for "
            "each step is work that all steps share. A busy machine inflates these times."
        )

    @property
    def _has_errors(self) -> bool:
        return "rmse" in self._summary and not taming.tamed_references(self._summary) > 0

    def _settings(self) -> dict[str, Markup]:
        summary, attributes = self._whole, self._whole.attrs
        points, refined_step = attributes["refined_mesh_points"], attributes["refined_step"]
        facts = {
            f"Swept {name}": _listed(summary[name].values) for name in sweeps.parameters(summary)
        }
        facts |= {
            **_delays(self._case.model.equation),
            "Schemes": ", ".join(summary["scheme"].values),
            "Steps": _listed(summary["step"].values, step_text),
            "Refined mesh": f"{points:,} points, from step {step_text(refined_step)}",
            "Reference": attributes.get("reference", "none, so no errors were computed"),
            "Observed times": _listed(summary["time"].values),
        }
        return {name: with_numbers(text) for name, text in facts.items()}

    def _sweep(self) -> Iterator[Block]:
        summary = self._whole
        yield Heading("The sweep")
        for drawing in figures.map_drawings(self._whole_tree, summary):
            yield self._figure(drawing, at_point=False)
        for stem, quantity in quantities.swept_quantities(summary, _MOST_OPTIONS):
            for drawing in figures.sweep_drawings(summary, stem, quantity):
                yield self._figure(drawing, at_point=False)
            yield self._table(
                f"{stem}-sweep", tables.sweep_table(summary, quantity), at_point=False
            )
        place = "near" if sweeps.columns(summary) else "at"
        yield Note(
            f"What follows is for one point, with each swept parameter {place} its median value."
        )

    def _outputs(self) -> Iterator[Block]:
        yield Heading("Outputs")
        yield from map(self._figure, figures.output_drawings(self._tree))
        count = len(self._case.outputs)
        yield from _cut_short(figures.MOST_OUTPUTS, count, "outputs", "The store")

    def _errors(self) -> Iterator[Block]:
        summary = self._summary
        yield Heading("Strong error")
        if self._has_errors:
            yield from map(self._figure, figures.error_drawings(self._tree, summary))
        indices = quantities.shown_times(summary)
        for index in indices:
            name = f"errors-{index + 1}" if len(indices) > 1 else "errors"
            yield self._table(name, tables.error_table(summary, index))
        yield Note(summary.attrs["fit_rule"])
        if len(indices) < summary.sizes["time"]:
            yield Note("errors.csv has the other observed times.")

    def _options(self) -> Iterator[Block]:
        summary, count = self._summary, self._summary.sizes["option"]
        yield Heading("Mean payoffs")
        for index in range(min(count, _MOST_OPTIONS)):
            table = tables.step_table(quantities.option_value(summary, index))
            yield self._table(f"option-{index + 1}", table)
            for table in tables.change_tables(summary, index):
                yield self._table(f"option-{index + 1}-change", table)
            yield from map(self._figure, figures.option_drawings(self._tree, summary, index))
        yield from _cut_short(_MOST_OPTIONS, count, "payoffs", "options.csv")

    def _events(self) -> Iterator[Block]:
        count = self._summary.sizes["event"]
        yield Heading("Events")
        for index in range(min(count, quantities.MOST_EVENTS)):
            yield self._table(f"event-{index + 1}", tables.event_table(self._summary, index))
        yield self._figure(figures.first_times_drawing(self._trials))
        yield from _cut_short(quantities.MOST_EVENTS, count, "events", "events.csv")

    def _states(self) -> Iterator[Block]:
        summary, count = self._summary, self._summary.sizes["component"]
        # An output says better what these would show of the stored states.
        drawn = {"distribution" if x.kind == "histogram" else x.kind for x in self._case.outputs}
        drawings = figures.state_drawings(self._trials, summary)
        drawings = (drawing for drawing in drawings if drawing.name not in drawn)
        blocks: list[Block] = list(map(self._figure, drawings))
        if not self._has_errors:
            for index in range(min(count, quantities.MOST_MEANS)):
                table = tables.step_table(quantities.state_mean(summary, index))
                blocks.append(self._table(f"mean-{index + 1}", table))
            blocks += _cut_short(quantities.MOST_MEANS, count, "means", "moments.csv")
        yield from [Heading("The state"), *blocks] if blocks else ()

    def _at(self, at_point: bool) -> str:
        """Return the point for a title, which a figure needs if it is taken out of the page."""
        point = sweeps.point_text(self._whole, self._point)
        return f" ({point})" if at_point and point else ""

    def _figure(self, drawing: Drawing, at_point: bool = True) -> Picture:
        stem, contents = f"figures/{self._prefix}{drawing.name}", drawing.render()
        self._files |= {f"{stem}.{extension}": x for extension, x in contents.items()}
        return Picture(drawing.title + self._at(at_point), drawing.caption, contents["png"], stem)

    def _table(self, name: str, table: tables.Table, at_point: bool = True) -> Listing:
        path = f"tables/{self._prefix}{name}.tex"
        table.title += self._at(at_point)
        self._files[path] = latex_table(table, self._case.name).encode("ascii")
        return Listing(table, path)


def _cut_short(most: int, count: int, what: str, file: str) -> Iterator[Note]:
    if count > most:
        yield Note(f"The first {most} of {count:,} {what} are shown. {file} has them all.")


def _delays(equation: Equation) -> dict[str, str]:
    facts = {"Constant delays": _listed(equation.delays)}
    if others := other_delays(equation):
        listed = "; ".join(others[:_MOST_LISTED]) + "; …" * (len(others) > _MOST_LISTED)
        return facts | {"Other delays": listed} if equation.delays else {"Delays": listed}
    return facts


def _listed(
    values: Sequence[float] | Floats, text: Callable[[float], str] = "{:.6g}".format
) -> str:
    if len(values) > _MOST_LISTED:
        first = ", ".join(map(text, values[: _MOST_LISTED - 1]))
        return f"{first}, …, {text(values[-1])} ({len(values):,} in all)"
    return ", ".join(map(text, values)) or "none"


class EstimateSection(CaseSection):
    def _settings(self) -> dict[str, Markup]:
        attributes = self._whole.attrs
        facts = {"Tolerance": f"{attributes['tolerance']:g}", "Scheme": attributes["scheme"]}
        return {name: with_numbers(text) for name, text in facts.items()}

    def _results(self) -> Iterator[Block]:
        whole, count = self._whole, self._whole.sizes["option"]
        shown = range(min(count, _MOST_OPTIONS))
        yield Heading("Values")
        yield self._table("estimates", tables.estimate_table(whole), at_point=False)
        yield Note(tables.work_text(whole))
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
                [partial(panel, at) for panel in LEVEL_PANELS],
                same_scale=False,
            )
            yield self._figure(drawing)
            yield self._table(f"levels-{index + 1}", tables.level_table(at))
        yield from _cut_short(_MOST_OPTIONS, count, "payoffs", "levels.csv")


def _value(summary: xr.Dataset, index: int) -> Quantity:
    at = summary.isel(option=index)
    value = at["estimate"].drop_vars("option")
    stderr = value.copy(data=np.hypot(at["estimate_stderr"].values, at["estimate_bias"].values))
    data = xr.Dataset({VALUE: value, STDERR: stderr, MARK: xr.full_like(value, "", "U1")})
    return Quantity(
        f"value of {at['option'].item()}", data.expand_dims(scheme=[at.attrs["scheme"]])
    )
