"""One case's part of the page, and the files that go with it."""

from collections.abc import Iterator

import xarray as xr
from markupsafe import Markup

from pipeline.report import figures
from pipeline.report.equations import Equations
from pipeline.report.latex import latex_table
from pipeline.report.page import Block, Facts, Heading, Listing, Note, Picture, with_numbers
from pipeline.report.reading import summary_tree
from pipeline.results import tables
from pipeline.store.snapshot import Snapshot
from sddecore.wording import step_text

_MOST_LISTED, _MOST_MEANS = 12, 3


class CaseSection:
    """Adds its figures and LaTeX tables to `files`, under names that begin with `prefix`."""

    def __init__(
        self, store: Snapshot, case: str, summary: xr.Dataset, prefix: str, files: dict[str, bytes]
    ) -> None:
        self._store, self._case, self._summary = store, case, summary
        self._prefix, self._files = prefix, files
        self._tree = summary_tree(store, case, summary)

    def _settings(self) -> dict[str, str]:
        summary, attributes = self._summary, self._summary.attrs
        delays = self._store.study.cases[self._case].model.equation.delays
        points, refined_step = attributes["refined_mesh_points"], attributes["refined_step"]
        facts = {
            "Delays": _listed([f"{delay:.6g}" for delay in delays]),
            "Schemes": ", ".join(summary["scheme"].values),
            "Steps": _listed([step_text(step) for step in summary["step"].values]),
            "Refined mesh": f"{points:,} points, from step {step_text(refined_step)}",
            "Reference": attributes.get("reference", "none, so no errors were computed"),
            "Observed times": _listed([f"{time:.6g}" for time in summary["time"].values]),
        }
        return {name: with_numbers(text) for name, text in facts.items()}

    def blocks(self, varied: list[str]) -> Iterator[Block]:
        """`varied` names the parameters that differ between cases."""
        summary, own = self._summary, self._store.study.cases[self._case]
        values = {name: own.table["model"]["parameters"][name] for name in varied}
        facts = {"Parameters": Markup(Equations(own).definitions(values))} if varied else {}
        yield Facts(facts | self._settings())
        if "rmse" in summary:
            yield from self._errors()
        if "option" in summary.dims:
            yield from self._options()
        yield from self._states()
        yield Heading("Cost")
        if "rmse" in summary:
            yield self._figure(figures.cost_drawing(self._tree))
        yield self._table("timing", tables.timing_table(summary))
        yield Note(
            "A scheme's row leaves out its exponentials and integrals. A row with no figure for "
            "each step is work that all steps share. A busy machine inflates these times."
        )

    def _errors(self) -> Iterator[Block]:
        summary = self._summary
        yield Heading("Strong error")
        yield from map(self._figure, figures.error_drawings(self._tree, summary))
        indices = tables.shown_times(summary)
        for index in indices:
            name = f"errors-{index + 1}" if len(indices) > 1 else "errors"
            yield self._table(name, tables.error_table(summary, index))
        yield Note(summary.attrs["fit_rule"])
        if len(indices) < summary.sizes["time"]:
            yield Note(f"errors.csv has all {summary.sizes['time']:,} observed times.")

    def _options(self) -> Iterator[Block]:
        summary, count = self._summary, self._summary.sizes["option"]
        yield Heading("Option values")
        for index in range(min(count, figures.MOST_OPTIONS)):
            yield self._table(f"option-{index + 1}", tables.option_table(summary, index))
            yield from map(self._figure, figures.option_drawings(self._tree, summary, index))
        if count > figures.MOST_OPTIONS:
            yield Note(
                f"The first {figures.MOST_OPTIONS} of {count:,} payoffs are shown. "
                "options.csv has them all."
            )

    def _states(self) -> Iterator[Block]:
        summary, count = self._summary, self._summary.sizes["component"]
        has_paths = summary.sizes["time"] >= figures.FEWEST_TIMES_FOR_PATHS
        has_means = "rmse" not in summary
        if has_paths or has_means:
            yield Heading("The state")
        if has_paths:
            yield self._figure(figures.paths_drawing(self._store, self._case, summary))
        if has_means:
            for index in range(min(count, _MOST_MEANS)):
                yield self._table(f"mean-{index + 1}", tables.mean_table(summary, index))
            if count > _MOST_MEANS:
                yield Note(
                    f"The first {_MOST_MEANS} of {count:,} means are shown. moments.csv has all."
                )

    def _figure(self, drawing: figures.Drawing) -> Picture:
        stem, contents = f"figures/{self._prefix}{drawing.name}", drawing.render()
        self._files |= {f"{stem}.{extension}": x for extension, x in contents.items()}
        return Picture(drawing.title, drawing.caption, contents["png"], stem)

    def _table(self, name: str, table: tables.Table) -> Listing:
        path = f"tables/{self._prefix}{name}.tex"
        self._files[path] = latex_table(table, self._case).encode("ascii")
        return Listing(table, path)


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_LISTED:
        return f"{', '.join(items[: _MOST_LISTED - 1])}, …, {items[-1]} ({len(items):,} in all)"
    return ", ".join(items) or "none"
