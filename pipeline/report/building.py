"""Puts a store's report together."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import xarray as xr

from pipeline.errors import DamagedData
from pipeline.report import markup
from pipeline.report.case_section import CaseSection
from pipeline.report.csv_tables import csv_files
from pipeline.report.equations import Equations
from pipeline.report.folder import INDEX, ReportFolder
from pipeline.report.page import page
from pipeline.report.reading import read_summary
from pipeline.results.failures import summary_failure_notes
from pipeline.store.snapshot import Snapshot
from pipeline.versions import own_version
from sddecore.errors import InputError
from sddecore.wording import shortened

_MOST_CASES, _LONGEST_STUDY = 12, 100_000


def write_report(location: str | os.PathLike[str], out: str | os.PathLike[str]) -> Path:
    """Returns the path of the page."""
    store = Snapshot.of(location)
    if not store.has_summary:
        raise InputError(
            f"{store.files.location} is unfinished, so it has no results yet. "
            "Repeat its `sdde run`, without --part, to finish it."
        )
    folder = ReportFolder(out, store.files.location)
    try:
        files = _report_files(store)
    except DamagedData as damage:
        raise DamagedData(f"{damage}. Run `sdde verify --repair` on the store.") from None
    return folder.write(files)


def _report_files(store: Snapshot) -> dict[str, bytes]:
    summaries = {case: read_summary(store, case) for case in store.shard_sizes}
    files = {f"tables/{name}": content for name, content in csv_files(summaries)}
    data_links = markup.links({path.removeprefix("tables/"): path for path in files})
    overrides = store.study.table.get("cases", {})
    varied = list(dict.fromkeys(name for changes in overrides.values() for name in changes))

    sections = {"model": ("Model", list(_model(store, varied)))}
    for number, case in enumerate(list(summaries)[:_MOST_CASES], 1):
        prefix = _file_prefix(number, case)
        section = CaseSection(store, case, summaries[case], prefix, files)
        facts = section.settings()
        if varied:
            own = store.study.cases[case]
            values = {name: own.table["model"]["parameters"][name] for name in varied}
            facts = {"Parameters": Equations(own).definitions(values)} | facts
        title = f"Case {case}" if case else "Results"
        sections[f"{prefix}results"] = title, [markup.facts(facts), *section.results()]
    sections["data"] = "Data", [f"<p>Every number, at full precision: {data_links}</p>"]
    sections["provenance"] = "Provenance", list(_provenance(store))

    contents = (markup.element("a", x, f'href="#{anchor}"') for anchor, (x, _) in sections.items())
    body = [
        markup.element("p", _scope(store)),
        f"<nav>{' '.join(contents)}</nav>",
        *map(markup.warning, _warnings(summaries)),
        *(markup.section(anchor, title, parts) for anchor, (title, parts) in sections.items()),
    ]
    # The name alone: a published page should not show where its author keeps their files.
    name = re.split(r"[/\\]", store.files.location.rstrip("/"))[-1].removesuffix(".zarr")
    return files | {INDEX: page(name, body).encode(errors="backslashreplace")}


def _file_prefix(number: int, case: str) -> str:
    """The number keeps apart names that differ only in letters which a file name cannot have."""
    words = "-".join(re.findall("[a-z0-9]+", case.lower()))[:40].strip("-")
    return "" if not case else f"{number}-{words}-" if words else f"{number}-"


def _scope(store: Snapshot) -> str:
    trials, cases = store.trials, len(store.shard_sizes)
    text = f"A Monte Carlo study of {trials:,} {'trial' if trials == 1 else 'trials'}"
    text += f" in each of {cases:,} cases." if cases > 1 else "."
    if cases > _MOST_CASES:
        text += f" The first {_MOST_CASES} cases are shown, and the CSV files have them all."
    return text


def _warnings(summaries: Mapping[str, xr.Dataset]) -> Iterator[str]:
    for case, summary in summaries.items():
        yield from summary.attrs["cautions"]
        for note in summary_failure_notes(summary):
            yield f"In cases.{case}: {note}" if case else note


def _model(store: Snapshot, varied: list[str]) -> Iterator[str]:
    case = next(iter(store.study.cases.values()))
    equations, parameters = Equations(case), case.table["model"].get("parameters", {})
    yield from equations.dynamics()
    yield equations.conditions({name: x for name, x in parameters.items() if name not in varied})


def _provenance(store: Snapshot) -> Iterator[str]:
    attributes = store.attributes
    versions = json.loads(attributes["versions"])
    facts = {
        "Trials": f"{store.trials:,}",
        "Seed": str(attributes["seed"]),
        "Random stream": str(attributes["random_stream"]),
        "Fingerprint": attributes["fingerprint"],
        "Simulated with": ", ".join(f"{name} {version}" for name, version in versions.items()),
        "Reported with": f"sdde-pipeline {own_version()}",
    }
    yield markup.facts({name: markup.element("span", text) for name, text in facts.items()})
    study = json.dumps(store.study.table, ensure_ascii=False)
    cut = ", cut short: the store's `study` attribute has it all" * (len(study) > _LONGEST_STUDY)
    yield (
        f"<details>{markup.element('summary', f'The study, as JSON{cut}')}"
        f"{markup.element('pre', shortened(study, _LONGEST_STUDY))}</details>"
    )
