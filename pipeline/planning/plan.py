"""What a case will take: its meshes and tables, its shards, memory and disk."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from posixpath import join
from typing import Any

import numpy as np

from pipeline.planning.coordinates import columns_of, coordinates_of
from pipeline.planning.sharding import Sharding
from pipeline.planning.sizing import Cost, choose_sharding
from pipeline.study.checking import Case, naming_case
from pipeline.versions import FORMAT_VERSION
from sddecore.arrays import Array, Floats
from sddecore.engine import (
    LANES,
    Discretisation,
    Labelled,
    PointGroup,
    Program,
    Record,
    Skeleton,
    Variable,
    as_run,
    cautions,
    equal_rows,
    is_continuous,
    lanes_for,
    mesh_columns,
    point_groups,
    standard_records,
    trial_seconds,
)
from sddecore.errors import InputError
from sddecore.frontend import naming_cautions, quadrature_cautions

_SECONDS_PER_STORED_BYTE = 3e-9
_IDLE_WORKER_BYTES = 110 * 2**20
_COPIES_OF_A_SHARD = 4  # the outcome, its chunks, and their compressed forms
_MUCH_CHEAPER = 4
_SECONDS_TO_LAY_OUT, _ALONE = 2e-3, 4  # the second is the cost of one lane against a share of many
_MOST_CAUTIONS = 5


@dataclass(frozen=True)
class Survey:
    """The most that any group of points takes."""

    seconds: float = 0.0
    memory_bytes: int = 0
    carry_bytes: int = 0
    is_windowed: bool = False


class Plan:
    """One case. Reading `survey` checks all that reading the study could not.

    The points of a sweep fall into groups that share their meshes and tables. Most have one group.
    A delay with a value for each trial may also give each trial its own.
    """

    def __init__(self, case: Case, version: int = FORMAT_VERSION) -> None:
        self.case, self.version = case, version
        self.equation = case.model.equation
        settings = case.settings
        self.variables: dict[str, Variable] = {}  # by their paths from the case's group
        self.record_of: dict[str, Record] = {}
        standard = standard_records(
            self.equation, settings, settings.observe, settings.record, len(case.payoffs)
        )
        for record in (*standard, *case.outputs):
            for name, variable in record.variables().items():
                if variable.since <= version:
                    path = join(record.group, name)
                    self.variables[path], self.record_of[path] = variable, record
        self.records = list(dict.fromkeys(self.record_of.values()))
        # The store's groups of trials, from the case's own, with the times of their series.
        self.times_in = {x.group: 0 for x in self.records}
        self.times_in |= {x.group: len(x.times) for x in self.records if x.is_series}
        self._latest: tuple[object, Discretisation] | None = None

    @cached_property
    def groups(self) -> list[PointGroup]:
        with naming_case(self.case.name):
            return point_groups(self.equation, self.case.settings)

    @cached_property
    def group_of(self) -> Array:
        """Return the group of each point."""
        numbers = np.empty(len(self.equation.points), np.int64)
        for number, group in enumerate(self.groups):
            numbers[group.points] = number
        return numbers

    @cached_property
    def trial_delays(self) -> list[Floats]:
        """Return the values, for each trial, of the parameters that give it meshes of its own."""
        own, schemes = self.equation.of_trials, self.case.settings.all_schemes
        return [own[x] for x in mesh_columns(self.equation, schemes) if x in own]

    def alike(self, trials: range) -> list[Array]:
        """Return the numbers of these trials, in sets that share their meshes."""
        numbers = np.arange(trials.start, trials.stop)
        if not self.trial_delays:
            return [numbers]
        values = np.column_stack([x[numbers] for x in self.trial_delays])
        return [numbers[rows] for rows in equal_rows(values)]

    def meshes_of(self, group: int, trial: int = 0, is_sketch: bool = False) -> Discretisation:
        """Return a group's meshes. A sketch of them is enough to count their points and costs."""
        trial *= bool(self.trial_delays)
        if self._latest is None or self._latest[0] != (group, trial, is_sketch):
            with naming_case(self.case.name):
                equation, settings = self.groups[group].equation_of(trial), self.case.settings
                meshes = Discretisation(equation, settings, self._is_whole, is_sketch=is_sketch)
            self._latest = (group, trial, is_sketch), meshes
        return self._latest[1]

    @property
    def _is_whole(self) -> bool:
        return "wiener" in self.variables or self.case.is_level

    @property
    def meshes(self) -> Discretisation:
        """Return the meshes of the first point."""
        return self.meshes_of(0)

    @property
    def sketch(self) -> Discretisation:
        """Return a sketch of the first point's meshes."""
        return self.meshes_of(0, is_sketch=True)

    def skeleton(self, group: int, seed: int) -> Skeleton | None:
        """Return what pins the Wiener paths to Sobol points, in a level of an estimate."""
        if not (self.case.is_level and self.equation.noises):
            return None
        is_smooth = any(is_continuous(self.equation, x) for x in self.case.payoffs.values())
        return Skeleton(self.meshes_of(group).path, self.equation.noise_columns, seed, is_smooth)

    def program_of(
        self, group: int, lanes: int = LANES, trial: int = 0, is_sketch: bool = False
    ) -> Program:
        meshes, settings = self.meshes_of(group, trial, is_sketch), self.case.settings
        runs, payoffs = meshes.runs + meshes.references, list(self.case.payoffs.values())
        with naming_case(self.case.name):
            return Program(
                meshes, runs, settings.observe, payoffs, settings.record, lanes, self.case.outputs
            )

    @cached_property
    def program(self) -> Program:
        return self.program_of(0, self._lanes)

    @property
    def _lanes(self) -> int:
        is_alone = self.trial_delays and len(self.groups) == len(self.equation.points)
        return lanes_for(self.equation, 1 if is_alone else LANES)

    @cached_property
    def survey(self) -> Survey:
        most = Survey()
        extremes = {0, *(int(x) for own in self.trial_delays for x in (own.argmin(), own.argmax()))}
        for group, trial in sorted(product(range(len(self.groups)), extremes), reverse=True):
            program = self.program_of(group, self._lanes, trial, is_sketch=True)
            skeleton = self.skeleton(group, seed=0)
            most = Survey(
                max(most.seconds, trial_seconds(program) + (skeleton.seconds if skeleton else 0)),
                max(most.memory_bytes, program.memory_bytes),
                max(most.carry_bytes, program.carry_bytes),
                most.is_windowed or program.meshes.is_windowed,
            )
        return most

    @property
    def refined_points(self) -> int:
        """Return the most of any group."""
        groups = reversed(range(len(self.groups)))
        return max(len(self.meshes_of(x, is_sketch=True).refined) for x in groups)

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        """Return the labels of every dimension but those that grow with the trials."""
        labels = coordinates_of(self.case)
        if "wiener" in self.variables:
            if len(self.groups) > 1 or self.trial_delays:
                raise InputError(
                    "simulation.save_wiener = true: with these schemes, each swept delay has its "
                    "Wiener path at other times. Leave it out; `sdde replay` gives a trial's path."
                )
            labels["mesh_time"] = self.meshes.path
        return labels

    def own_labels(self, group: str) -> dict[str, Labelled]:
        """Return the coordinates of the points, and those that the records of a group declare."""
        own = {k: x for one in self.records if one.group == group for k, x in one.labels().items()}
        return columns_of(self.equation, "point") | own

    def attributes_of(self, group: str) -> dict[str, Any]:
        return {
            k: x for one in self.records if one.group == group for k, x in one.attributes().items()
        }

    def variables_in(self, group: str) -> list[str]:
        return [path for path, record in self.record_of.items() if record.group == group]

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a variable's values for one trial at one point."""
        return self._shapes[name]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {}
        for group in self.times_in:
            labels = self.coordinates | {k: x.values for k, x in self.own_labels(group).items()}
            for name in self.variables_in(group):
                shapes[name] = tuple(len(labels[x]) for x in self.variables[name].dimensions)
        return shapes

    def bytes_of(self, name: str) -> int:
        return math.prod(self.shape(name)) * np.dtype(self.variables[name].dtype).itemsize

    @cached_property
    def cost(self) -> Cost:
        survey = self.survey
        stored = sum(map(self.bytes_of, self.variables)) + 1
        timed = {x: 0 for x in self.records if x.is_series}
        for name, record in self.record_of.items():
            if record.is_series:
                timed[record] += self.bytes_of(name)
        seconds, equation = survey.seconds, self.equation
        if self.trial_delays:  # each trial makes its own tables, and may leave lanes idle
            seconds = seconds * _ALONE ** (self._lanes == 1) + _SECONDS_TO_LAY_OUT * len(
                self.groups
            ) / len(equation.points)
        # More points may join a store, so along `point` it counts whether delays could differ.
        may_differ = len(self.groups) > 1 or (
            "point" in equation.along.values() and self.groups[0].fixes_delays
        )
        names = [list(equation.swept)[x] for x in equation.delay_parameters] if may_differ else []
        grouping = {equation.along.get(name, name) for name in names}
        return Cost(
            seconds=seconds + stored * _SECONDS_PER_STORED_BYTE,
            series=tuple((len(x.times), size // len(x.times)) for x, size in timed.items()),
            other_bytes=stored - sum(timed.values()),
            lanes=self._lanes,
            carry_bytes=survey.carry_bytes if survey.is_windowed else None,
            sweep=tuple(equation.sweep.values()),
            grouping=tuple(axis for axis, name in enumerate(equation.sweep) if name in grouping),
            trials_differ=bool(self.trial_delays),
        )

    @property
    def trial_bytes(self) -> int:
        """Return the bytes of a trial at all the points."""
        return self.cost.bytes * len(self.equation.points)

    @property
    def trial_seconds(self) -> float:
        return self.cost.seconds * len(self.equation.points)

    def sharding(self, trials: int, asked: object = None) -> Sharding:
        return choose_sharding(self.cost, trials, asked)

    def shard_size(self, trials: int, asked: object = None) -> int:
        return self.sharding(trials, asked).size

    def worker_bytes(self, shard_size: int) -> int:
        """Return the peak memory of a worker process."""
        sharding = self.sharding(1, asked=1)
        trial = _COPIES_OF_A_SHARD * self.cost.held_bytes(sharding)
        if sharding.carries:
            trial += math.prod(sharding.box) * self.cost.running_bytes
        return _IDLE_WORKER_BYTES + self.survey.memory_bytes + shard_size * trial

    def saved_carry_bytes(self, sharding: Sharding, trials: int) -> int:
        """Return the size of one shard's carry, with the last span of the observations."""
        pair = self.survey.carry_bytes
        for times, size in self.cost.series:
            last = sharding.spans(times)[-1]
            pair += (last.stop - last.start) * size
        return min(sharding.size, trials) * math.prod(sharding.box) * pair

    @cached_property
    def cautions(self) -> list[str]:
        settings, noted = self.case.settings, list[str]()
        for group in reversed(self.groups):
            found = cautions(as_run(group.equation, settings.all_schemes).across_trials(), settings)
            noted = [*dict.fromkeys([*found, *noted])][: max(len(found), _MOST_CAUTIONS)]
        results = [self.case.table.get(key) for key in ("payoffs", "outputs")]
        noted += quadrature_cautions(self.case.model, results)
        noted += [x for output in self.case.outputs for x in output.cautions(self.equation)]
        noted += naming_cautions(self.case.table.get("payoffs"), self.case.model)
        where = f"In cases.{self.case.name}: " if self.case.name else ""
        return [where + caution for caution in noted]

    @property
    def bridge_advice(self) -> str | None:
        """Return a recommendation, where `-bridge` would need far fewer points than the ARTM."""
        equation = self.sketch.equation
        grid = equation.end_time / self.case.settings.refined_step + len(self.case.settings.observe)
        saving = len(self.sketch.refined) / (grid * (1 + len(equation.noise_delays)))
        if not self.sketch.is_augmented or saving < _MUCH_CHEAPER:
            return None
        return (
            f"-bridge schemes, such as milstein-bridge, need about {saving:,.0f} times fewer "
            "points of the Wiener path than the augmented mesh, and keep order 1. Consider them, "
            "also as the reference."
        )
