"""The plan of one case. Each fact is found once, for the text and for the JSON document."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pipeline.estimate.levels import Ladder
from pipeline.planning.plan import Plan
from pipeline.study.checking import Case, CheckedStudy
from pipeline.wording import duration_text, size_text
from sddecore.wording import counted, printable, step_text


class Rows(NamedTuple):
    header: list[str]
    rows: list[list[str]]


Passage = str | Rows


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

    def text(self) -> Iterator[Passage]:
        yield from self._meshes()
        yield ""
        yield from self._costs()
        yield from (f"\nWarning: {caution}" for caution in self.facts["warnings"])
        if self._advice:
            yield f"\n{self._advice}"

    def _meshes(self) -> Iterator[Passage]:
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
        ladder = Ladder(case)
        trials = {level: ladder.first_trials(level) for level in ladder.first_levels}
        top = len(trials)
        self.facts: dict[str, Any] = {
            "scheme": str(ladder.scheme),
            "first_round": [
                {"level": level, "step": ladder.step(level), "trials": count}
                for level, count in trials.items()
            ],
            "core_seconds": sum(count * ladder.seconds(level) for level, count in trials.items()),
            "worker_bytes": ladder.plan(top).worker_bytes(ladder.sharding(top, 1, shard_size).size),
        }

    def text(self) -> Iterator[Passage]:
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
