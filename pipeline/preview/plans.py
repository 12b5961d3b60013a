"""What a study would take, case by case and in all: as facts, as text and for a notebook."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from markupsafe import Markup

from pipeline.estimate.levels import Hierarchy
from pipeline.planning.plan import Plan
from pipeline.store.layout import Footprint, footprint
from pipeline.study.checking import Case, CheckedStudy
from pipeline.study.estimates import core_hours
from pipeline.wording import duration_text, size_text
from sddecore.errors import InputError
from sddecore.frontend import Note, model_blocks, model_lines, notebook_html
from sddecore.wording import counted, printable, shortened, step_text

_MOST_CASES, _MOST_ROWS = 4, 12


class Rows(NamedTuple):
    header: list[str]
    rows: list[list[str]]


Paragraph = str | Rows


class TrialsPreview:
    """Of a case with a set number of trials."""

    def __init__(self, case: Case, trials: int, shard_size: object) -> None:
        plan, settings = Plan(case), case.settings
        self._trials, self._settings = trials, settings
        pairs = trials * len(plan.equation.points)
        self._outputs = {
            x.label: pairs * sum(map(plan.bytes_of, plan.variables_in(x.group)))
            for x in case.outputs
        }
        self.sharding = sharding = plan.sharding(trials, shard_size)
        self.carry_bytes = plan.saved_carry_bytes(sharding, trials)
        self._has_one_mesh, self._is_augmented = (
            len(plan.groups) == 1 and not plan.trial_delays,
            plan.sketch.is_augmented,
        )
        self._advice, self._path_points = plan.bridge_advice, plan.sketch.path_points
        runs = [(str(scheme), step) for scheme in settings.schemes for step in settings.steps]
        self.facts: dict[str, Any] = {
            "meshes": [
                {"scheme": scheme, "step": step, "mesh_points": len(run.mesh)}
                for (scheme, step), run in zip(runs, plan.sketch.runs, strict=True)
            ],
            "refined_step": settings.refined_step,
            "refined_mesh_points": len(plan.sketch.refined),
            "reference": str(settings.reference) if settings.reference else None,
            "shards": sharding.shards(trials),
            "shard_size": sharding.size,
            "core_seconds": trials * plan.trial_seconds,
            "worker_bytes": plan.worker_bytes(sharding.size),
            "disk_bytes": trials * plan.trial_bytes,
            "warnings": plan.cautions,
        }

    def text(self) -> Iterator[Paragraph]:
        yield from self._meshes()
        yield ""
        yield from self._costs()
        yield from (f"\nWarning: {caution}" for caution in self.facts["warnings"])
        if self._advice:
            yield f"\n{self._advice}"

    def _meshes(self) -> Iterator[Paragraph]:
        facts, steps = self.facts, self._settings.steps
        points = [f"{mesh['mesh_points']:,}" for mesh in facts["meshes"]]
        yield "\nMesh points" + ", at the first point" * (not self._has_one_mesh)
        yield Rows(
            ["step", *map(str, self._settings.schemes)],
            [[step_text(step), *points[j :: len(steps)]] for j, step in enumerate(steps)],
        )
        kind = "augmented" if self._is_augmented else "uniform"
        step = step_text(facts["refined_step"])
        yield f"Refined mesh: {facts['refined_mesh_points']:,} points, {kind}, from step {step}"
        yield f"Wiener path:  {self._path_points:,} points"
        yield f"Reference:    {facts['reference'] or 'none, so no errors are computed'}"

    def _costs(self) -> Iterator[str]:
        facts, sharding = self.facts, self.sharding
        shards = f"in {counted(facts['shards'], 'shard')} of up to {sharding.size:,}"
        if sharding.sweep:
            points, box = (counted(x, "point") for x in (sharding.points, math.prod(sharding.box)))
            yield f"Trials:  {self._trials:,} at each of {points}, {shards} at {box}"
        else:
            yield f"Trials:  {self._trials:,}, {shards}"
        if sharding.carries:
            yield "Carry:   saved about every minute, so a shard resumes and end_time can be raised"
        yield f"Work:    roughly {duration_text(facts['core_seconds'])} on one core"
        yield f"Memory:  about {size_text(facts['worker_bytes'])} for each worker"
        yield f"Disk:    about {size_text(facts['disk_bytes'])}, before compression"
        if sizes := [f"{printable(name)} {size_text(x)}" for name, x in self._outputs.items()]:
            yield f"Outputs: {', '.join(sizes)}"


class EstimatePreview:
    """Of a case with a tolerance. Only its first round is known before it runs."""

    def __init__(self, case: Case, shard_size: object) -> None:
        hierarchy = Hierarchy(case)
        trials = {level: hierarchy.first_trials(level) for level in hierarchy.first_levels}
        top = len(trials)
        self.facts: dict[str, Any] = {
            "scheme": str(hierarchy.scheme),
            "first_round": [
                {"level": level, "step": hierarchy.step(level), "trials": count}
                for level, count in trials.items()
            ],
            "core_seconds": sum(
                count * hierarchy.seconds(level) for level, count in trials.items()
            ),
            "worker_bytes": hierarchy.plan(top).worker_bytes(
                hierarchy.sharding(top, 1, shard_size).size
            ),
        }

    def text(self) -> Iterator[Paragraph]:
        facts, levels = self.facts, self.facts["first_round"]
        yield f"\nScheme:       {facts['scheme']}"
        yield (
            f"First round:  {sum(x['trials'] for x in levels):,} trials on {len(levels)} levels, "
            f"with steps from {step_text(levels[0]['step'])} to {step_text(levels[-1]['step'])}"
        )
        yield f"Its work:     roughly {duration_text(facts['core_seconds'])} on one core"
        yield f"Its memory:   about {size_text(facts['worker_bytes'])} for each worker"


def case_preview(
    study: CheckedStudy, case: Case, shard_size: object = None
) -> TrialsPreview | EstimatePreview:
    if study.tolerance:
        return EstimatePreview(case, shard_size)
    return TrialsPreview(case, study.trials, shard_size)


class Preview:
    def __init__(self, study: CheckedStudy, shard_size: object = None) -> None:
        self._study = study
        self.cases = {name: case_preview(study, x, shard_size) for name, x in study.cases.items()}

    def document(self) -> dict[str, Any]:
        study, cases = self._study, []
        for name, case in study.cases.items():
            equation = case.model.equation
            own: dict[str, Any] = {"name": name, "model": list(model_lines(equation))}
            for key, along in (("sweep", None), ("points", "point")):
                own[key] = {
                    k: x for k, x in equation.swept.items() if equation.along.get(k) == along
                }
            cases.append(own | self.cases[name].facts)
        whole = {**study.heading, "cases": cases, "core_seconds": self._total("core_seconds")}
        if study.tolerance:
            return whole
        size = self._footprint.data_bytes + self._footprint.metadata_bytes
        shards = self._total("shards")
        return whole | {"shards": shards, "disk_bytes": size, "files": self._footprint.files}

    def text(self) -> Iterator[Paragraph]:
        for name, case in self._study.cases.items():
            yield from [f"\n== Case {name} =="] * bool(name)
            yield "Model, in Ito form"
            yield from (f"  {line}" for line in model_lines(case.model.equation))
            yield from self.cases[name].text()
        yield from self.closing_text()

    def closing_text(self) -> Iterator[str]:
        return self._limit_of_work() if self._study.tolerance else self._totals()

    def _total(self, fact: str) -> Any:
        return sum(case.facts[fact] for case in self.cases.values())

    @cached_property
    def _footprint(self) -> Footprint:
        cases = {name: x for name, x in self.cases.items() if isinstance(x, TrialsPreview)}
        shardings = {name: case.sharding for name, case in cases.items()}
        return footprint(self._study, shardings, {k: x.carry_bytes for k, x in cases.items()})

    def _totals(self) -> Iterator[str]:
        total, work = self._footprint, duration_text(self._total("core_seconds"))
        yield "\n== The whole study =="
        yield f"Work:    roughly {work} on one core, in {counted(self._total('shards'), 'shard')}"
        yield (
            f"Disk:    about {size_text(total.data_bytes + total.metadata_bytes)} before "
            f"compression, of which {size_text(total.metadata_bytes)} is metadata"
        )
        yield f"Files:   about {total.files:,}"

    def _limit_of_work(self) -> Iterator[str]:
        study = self._study
        hours = core_hours(study.table)
        yield (
            f"\nThe first round will show the work that a tolerance of {study.tolerance:g} needs. "
            f"The run stops there if that is more than {hours:g} hours on one core."
        )
        yield from filter(None, [study.set_aside])


def study_html(study: CheckedStudy, heading: str) -> str:
    first = next(iter(study.cases.values()))
    model = model_blocks(first.model, study.table.get("payoffs", {}), study.varied)
    try:
        plan: list[Markup | Note] = [*_markup(_plan(study))]
    except InputError as error:
        plan = [Note(f"This study cannot run as it is: {error}")]
    return notebook_html(heading, [*model, *plan])


def _plan(study: CheckedStudy) -> Iterator[Paragraph]:
    whole = Preview(study) if len(study.cases) <= _MOST_CASES else None
    for name, case in itertools.islice(study.cases.items(), _MOST_CASES):
        if name:
            changes = ", ".join(f"{k} = {x}" for k, x in study.table["cases"][name].items())
            yield f"\n== Case {name} ==\n{shortened(changes, 200)}".rstrip()
        yield from (whole.cases[name] if whole else case_preview(study, case)).text()
    if whole:
        yield from whole.closing_text()
    else:
        yield f"\nThese are {_MOST_CASES} of {len(study.cases):,} cases. `sdde plan` gives all."


def _markup(paragraphs: Iterable[Paragraph]) -> Iterator[Markup]:
    for is_text, group in itertools.groupby(paragraphs, lambda x: isinstance(x, str)):
        if is_text:
            lines = "\n".join(map(str, group)).strip("\n").split("\n")
            yield Markup('<pre class="sdde-plan">{}</pre>').format("\n".join(map(printable, lines)))
        else:
            yield from (_table(x) for x in group if isinstance(x, Rows))


def _table(table: Rows) -> Markup:
    def row(cell: str, texts: list[str]) -> Markup:
        return Markup("<tr>{}</tr>").format(Markup().join(map(Markup(cell).format, texts)))

    rows = table.rows[:_MOST_ROWS] + [["..."]] * (len(table.rows) > _MOST_ROWS)
    body = Markup().join(row("<td>{}</td>", texts) for texts in rows)
    return Markup("<table>{}{}</table>").format(row("<th>{}</th>", table.header), body)
