"""What a case will take: its meshes and tables, the size of its shards, memory and disk."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pipeline.planning import timing
from pipeline.planning.variables import trial_variables
from pipeline.study.checking import Case, naming_case
from pipeline.versions import FORMAT_VERSION
from sddecore.arrays import Array
from sddecore.engine import LANES, Discretisation, Program, cautions, trial_seconds
from sddecore.errors import InputError
from sddecore.frontend import as_whole_number

MAX_SHARD_BYTES = 2**30
_USUAL_SHARD_BYTES, _USUAL_SHARD_TRIALS = 2**24, 2**18
_SECONDS_PER_STORED_BYTE = 3e-9
_IDLE_WORKER_BYTES = 110 * 2**20
_COPIES_OF_A_SHARD = 4  # the outcome, its chunks, and their compressed forms
_MUCH_CHEAPER = 4


class Plan:
    """One case with its meshes. Reading `program` checks all that reading the study could not."""

    def __init__(self, case: Case, version: int = FORMAT_VERSION) -> None:
        self.case, self.version = case, version
        with naming_case(case.name):
            self.meshes = Discretisation(case.model.equation, case.settings)
        self.variables = trial_variables(case, version)

    @cached_property
    def program(self) -> Program:
        case, runs = self.case, self.meshes.runs + self.meshes.references
        with naming_case(case.name):
            return Program(self.meshes, runs, case.settings.observe, list(case.payoffs.values()))

    @cached_property
    def coordinates(self) -> dict[str, Array]:
        """The labels of every dimension but those that grow with the trials."""
        case, equation = self.case, self.case.model.equation
        names = {
            "scheme": map(str, case.settings.schemes),
            "component": equation.names,
            "option": case.payoffs,
            "random_variable": equation.random,
            "part": timing.parts(case),
            "task": timing.tasks(case),
        }
        return {key: np.array(list(labels), dtype=object) for key, labels in names.items()} | {
            "step": np.array(case.settings.steps),
            "time": case.settings.observe,
            "mesh_time": self.meshes.path,
            "noise": np.array(equation.noises, dtype=np.int64),
        }

    def shape(self, name: str) -> tuple[int, ...]:
        """Of one trial's values of a variable."""
        return tuple(len(self.coordinates[x]) for x in self.variables[name].dimensions)

    def bytes_of(self, name: str) -> int:
        return math.prod(self.shape(name)) * np.dtype(self.variables[name].dtype).itemsize

    @property
    def trial_bytes(self) -> int:
        return sum(map(self.bytes_of, self.variables)) + 1

    @cached_property
    def trial_seconds(self) -> float:
        return trial_seconds(self.program) + self.trial_bytes * _SECONDS_PER_STORED_BYTE

    def shard_size(self, trials: int, asked: object = None) -> int:
        """A shard takes about a second, and up to a minute in a very large study.

        That keeps the work that a failure loses small, and the scheduler's load and the number
        of files moderate. It is a power of two, so shards do not straddle the reductions' blocks.
        """
        if asked is None:
            seconds = min(max(math.sqrt(trials * self.trial_seconds) / 20, 1), 60)
            fits = min(seconds / self.trial_seconds, _USUAL_SHARD_BYTES / self.trial_bytes)
            least = LANES if LANES * self.trial_bytes <= MAX_SHARD_BYTES else 1
            size = power_of_two_below(min(max(fits, least), _USUAL_SHARD_TRIALS))
        else:
            size = as_whole_number(asked, "shard_size", 1, 2**26)
        if size * self.trial_bytes > MAX_SHARD_BYTES:
            raise InputError(
                f"shard_size = {size:,}: a shard would hold {size * self.trial_bytes / 2**30:.1f} "
                "GiB, and the limit is 1. Use a smaller shard size, or store less of each trial."
            )
        return size

    def worker_bytes(self, shard_size: int) -> int:
        """The peak memory of a worker process."""
        shard = _COPIES_OF_A_SHARD * shard_size * self.trial_bytes
        return _IDLE_WORKER_BYTES + self.program.memory_bytes + shard

    @property
    def cautions(self) -> list[str]:
        found = cautions(self.case.model.equation, self.case.settings)
        return [f"In cases.{self.case.name}: {x}" for x in found] if self.case.name else found

    @property
    def bridge_advice(self) -> str | None:
        """A recommendation, where `-bridge` would need far fewer points than the ARTM."""
        equation = self.case.model.equation
        grid = equation.end_time / self.case.settings.refined_step + len(self.case.settings.observe)
        saving = len(self.meshes.refined) / (grid * (1 + len(equation.noise_delays)))
        if not self.meshes.is_augmented or saving < _MUCH_CHEAPER:
            return None
        return (
            f"-bridge schemes, such as milstein-bridge, need about {saving:,.0f} times fewer "
            "points of the Wiener path than the augmented mesh, and keep order 1. Consider them, "
            "also as the reference."
        )


def power_of_two_below(limit: float) -> int:
    return 1 << max(0, math.floor(math.log2(limit)))
