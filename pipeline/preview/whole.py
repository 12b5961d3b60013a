"""The plan of a whole study."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from pipeline.preview.cases import Passage, TrialsPreview, case_preview
from pipeline.store.layout import Footprint, footprint
from pipeline.study.checking import CheckedStudy
from pipeline.study.estimates import core_hours
from pipeline.wording import duration_text, size_text
from sddecore.frontend import model_lines
from sddecore.wording import counted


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

    def text(self) -> Iterator[Passage]:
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
