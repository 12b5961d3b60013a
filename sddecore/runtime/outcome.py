"""What a simulation gives. A pair is one trial at one point of a sweep, and trials vary slowest."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sddecore.arrays import Array, Floats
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


@dataclass
class Outcome:
    """Only a network has the axis `node`."""

    state: Floats  # pair, run, time, node, component
    diverged: Array  # pair, run
    failure: Array  # pair, run: an index into FAILURES
    tamed_steps: Array  # pair, run
    payoff: Floats  # pair, option, run
    random: Floats  # pair, node, variable
    event_count: Floats  # pair, run, node, event
    event_time: Floats  # pair, run, node, event: of the first firing, or NaN
    event_symptom: Array  # pair, run, node, event: an index into SYMPTOMS
    wiener: Floats | None  # pair, point of the path mesh, noise
    seconds: Seconds = field(repr=False)

    @classmethod
    def empty(cls, program: Program, pairs: int, times: int, seconds: Seconds) -> Outcome:
        equation, runs = program.equation.written_from or program.equation, len(program.stages)
        nodes = (equation.nodes,) if equation.network else ()
        events = pairs, runs, *nodes, len(equation.events)
        return cls(
            state=empty_states(program, pairs, times),
            diverged=np.empty((pairs, runs), dtype=bool),
            failure=np.zeros((pairs, runs), dtype=np.uint8),
            tamed_steps=np.zeros((pairs, runs), dtype=np.int64),
            payoff=np.empty((pairs, len(program.payoffs), runs)),
            random=np.empty((pairs, *nodes, len(equation.random))),
            event_count=np.empty(events),
            event_time=np.empty(events),
            event_symptom=np.zeros(events, dtype=np.uint8),
            wiener=None,
            seconds=seconds,
        )


def empty_states(program: Program, pairs: int, times: int) -> Floats:
    equation = program.equation.written_from or program.equation
    nodes = (equation.nodes,) if equation.network else ()
    components = len(program.record) * program.equation.nodes // equation.nodes
    return np.empty((pairs, len(program.stages), times, *nodes, components))
