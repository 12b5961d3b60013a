"""Puts a store's report together, and writes it to a folder."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from pipeline.report.csv_tables import csv_files
from pipeline.report.page import Section, render
from pipeline.report.sections import CaseSection, EstimateSection
from pipeline.results import opening, sweeps
from pipeline.results.notes import case_failure_notes
from pipeline.store.snapshot import Snapshot
from sddecore import __version__
from sddecore.errors import InputError, shown
from sddecore.frontend import model_blocks
from sddecore.wording import counted

_MOST_CASES = 12
_INDEX = "index.html"
_GENERATOR = '<meta name="generator" content="sdde-pipeline">'
_OWN_FILE = re.compile(r'<a href="((?:figures|tables)/[a-z0-9-]+\.(?:png|pdf|csv|tex))">')


def write_report(store: str | os.PathLike[str], out: str | os.PathLike[str]) -> Path:
    """Write a finished store's results as one web page, with its figures and tables as files.

    This is what `sdde report` does. An earlier report in the folder is replaced, and any other
    files in it are kept.

    Args:
        store: The folder or address that was the `out` of a run.
        out: A local folder for the report. It is created if it does not exist.

    Returns:
        The path of the page, `index.html`, which you can open in a browser.

    Raises:
        InputError: The store is unfinished, or the report cannot be written to `out`.

    Example:
        ```python
        page = pipeline.write_report("out.zarr", "report")
        ```
    """
    snapshot = Snapshot.of(store)
    snapshot.check_not_a_level()
    if not snapshot.has_summary:
        raise InputError(
            f"{snapshot.files.location} is unfinished, so it has no results yet. "
            "Repeat its `sdde run`, without --part, to finish it."
        )
    folder = _Folder(out, snapshot.files.location)
    return folder.write(_report_files(snapshot, opening.open(store)))


def _report_files(store: Snapshot, tree: xr.DataTree) -> dict[str, bytes]:
    trees, summaries = opening.case_trees(tree), dict(opening.case_summaries(tree))
    tables, csv_notes = csv_files(summaries, trees)
    files = {f"tables/{name}": content for name, content in tables.items()}
    first, varied = next(iter(store.study.cases.values())), store.study.varied
    model = model_blocks(first.model, first.table.get("payoffs", {}), varied)
    sections = [Section("model", "Model", list(model))]
    for number, case in enumerate(list(summaries)[:_MOST_CASES], 1):
        prefix = _file_prefix(number, case)
        kind = EstimateSection if store.is_estimate else CaseSection
        section = kind(store.study.cases[case], trees[case], summaries[case], prefix, files)
        title = f"Case {case}" if case else "Results"
        sections.append(Section(f"{prefix}results", title, list(section.blocks(varied))))
    # The name alone: a published page should not show where its author keeps their files.
    name = re.split(r"[/\\]", store.files.location.rstrip("/"))[-1].removesuffix(".zarr")
    files[_INDEX] = render(
        title=store.study.title or name,
        scope=_scope(store, next(iter(summaries.values()))),
        warnings=_warnings(summaries),
        sections=sections,
        csv_names=list(tables),
        csv_notes=csv_notes,
        provenance=_provenance(store),
        study=json.dumps(json.loads(store.attributes["study"]), ensure_ascii=False),
    )
    return files


def _file_prefix(number: int, case: str) -> str:
    """Return a prefix whose number keeps apart names that a file name would make alike."""
    words = "-".join(re.findall("[a-z0-9]+", case.lower()))[:40].strip("-")
    return "" if not case else f"{number}-{words}-" if words else f"{number}-"


def _scope(store: Snapshot, summary: xr.Dataset) -> str:
    trials, cases = store.trials, len(store.cases)
    text = f"A Monte Carlo study of {counted(trials, 'trial')}"
    if store.is_estimate:
        text = f"A multilevel estimate to a tolerance of {store.study.tolerance:g}"
    if sweeps.swept(summary):
        text += f" at each of a sweep's {counted(sweeps.point_count(summary), 'point')}"
    text += f" in each of {cases:,} cases." if cases > 1 else "."
    if cases > _MOST_CASES:
        text += f" The first {_MOST_CASES} cases are shown, and the CSV files have them all."
    return text


def _warnings(summaries: Mapping[str, xr.Dataset]) -> Iterator[str]:
    for case, summary in summaries.items():
        yield from summary.attrs.get("cautions", ())
        yield from case_failure_notes(case, summary)


def _provenance(store: Snapshot) -> dict[str, str]:
    attributes = store.attributes
    versions = json.loads(attributes["versions"])
    return {
        "Trials": f"{store.trials:,}",
        "Seed": str(attributes["seed"]),
        "Random stream": str(attributes["random_stream"]),
        "Fingerprint": attributes["fingerprint"],
        "Simulated with": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "Reported with": f"sdde-pipeline {__version__}",
    }


class _Folder:
    """The report's folder. An earlier report in it is replaced, and other files are kept."""

    def __init__(self, out: str | os.PathLike[str], store: str) -> None:
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out = {shown(out)}: give a folder, such as report.")
        self._out, self._path = str(out), Path(out)
        if not self._out.strip() or "://" in self._out:
            raise self._refusal("a report goes in a local folder. Name one, such as report")
        with self._blaming_out():
            if self._path.resolve().is_relative_to(Path(store).resolve()):
                raise self._refusal("this is inside the store. Choose a folder outside it")
            index = self._path / _INDEX
            earlier = index.read_text("utf-8", "replace") if index.exists() else _GENERATOR
            if _GENERATOR not in earlier:
                raise self._refusal(f"its {_INDEX} is not a report of ours. Choose another folder")
        self._earlier_files = set(_OWN_FILE.findall(earlier))

    def write(self, files: Mapping[str, bytes]) -> Path:
        with self._blaming_out():
            for name in self._earlier_files - set(files):  # they would pass for this store's
                (self._path / name).unlink(missing_ok=True)
            for name, content in files.items():
                (self._path / name).parent.mkdir(parents=True, exist_ok=True)
                (self._path / name).write_bytes(content)
        return self._path / _INDEX

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"--out {shown(self._out, 400)}: {reason}.")

    @contextmanager
    def _blaming_out(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._refusal(
                f"cannot write a report here ({error.strerror or error}). "
                "Choose a folder that you can write to"
            ) from None
