"""What a simulation gives. A pair is one trial at one point of a sweep, and trials vary slowest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sddecore.arrays import Array
from sddecore.kernels.record import Record
from sddecore.runtime.program import Program


@dataclass
class Seconds:
    """Where the time went. `stepping` and `exponential` have an entry for each run."""

    stepping: list[float]
    exponential: list[float]
    sums: dict[str, float]
    paths: float = 0.0
    output: float = 0.0

    @classmethod
    def none(cls, program: Program) -> Seconds:
        runs = len(program.stages)
        return cls([0.0] * runs, [0.0] * runs, dict.fromkeys(program.sums.families, 0.0))


class Outcome(dict[str, Array]):
    """The values of each record, by its name, which may also be written as an attribute."""

    def __init__(self, values: dict[str, Array], seconds: Seconds) -> None:
        super().__init__(values)
        self.seconds = seconds

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def empty_values(record: Record, pairs: int, runs: int, times: int) -> Array:
    shape = [pairs, *[times] * record.is_series, *record.shape]
    if record.run_axis is not None:
        shape.insert(record.run_axis, runs)
    return (np.empty if record.is_series else np.zeros)(shape, record.dtype)
