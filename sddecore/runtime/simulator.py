"""Runs a program for any range of trials on one core, a batch of blocks at a time."""

from __future__ import annotations

from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import Expr, evaluate
from sddecore.expressions.leaves import TIME, Random, State
from sddecore.jit.native import lane_array
from sddecore.jit.values import LANES
from sddecore.kernels.wiener import variable_normals
from sddecore.models.payoffs import payoff_values
from sddecore.runtime.program import Program


@dataclass
class Seconds:
    """Where the time went. `stepping` and `exponential` have an entry for each run."""

    stepping: list[float]
    exponential: list[float]
    sums: dict[str, float]
    paths: float = 0.0
    output: float = 0.0


@dataclass
class Outcome:
    state: Floats  # trial, run, time, component
    diverged: Array  # trial, run
    tamed_steps: Array  # trial, run: how many steps taming changed
    payoff: Floats  # trial, option, run
    random: Floats  # trial, variable
    wiener: Floats | None  # trial, point of the path mesh, noise
    seconds: Seconds = field(repr=False)


class Simulator:
    """Compiles a program and owns its buffers. Use each simulator on one thread at a time."""

    def __init__(self, program: Program) -> None:
        self._program, code = program, program.code
        self._buffers = {
            name: lane_array(program.blocks, size) for name, size in program.buffers.items()
        }
        shared = program.tables | self._buffers
        self._draw = code.wiener.bind(shared)
        self._sums = {family: kernel.bind(shared) for family, kernel in code.sums.items()}
        self._stages = [
            (
                stepper.bind(shared | stage.tables),
                exponential and exponential.bind(shared | stage.tables),
            )
            for stage, stepper, exponential in zip(
                program.stages, code.steppers, code.exponentials, strict=True
            )
        ]

    def run(
        self,
        seed: int,
        first_trial: int,
        trials: int,
        *,
        wiener: Floats | None = None,
        keep_wiener: bool = False,
    ) -> Outcome:
        """`wiener`, as (trial, point of the path mesh, noise), takes the place of drawn paths."""
        started = perf_counter()
        program, equation = self._program, self._program.equation
        runs = len(program.stages)
        seconds = Seconds([0.0] * runs, [0.0] * runs, dict.fromkeys(self._sums, 0.0))
        random = variable_normals(seed, first_trial, trials, len(equation.random))
        for draws, (name, law) in zip(random.T, equation.random.items(), strict=True):
            draws[:] = evaluate(law.of(Random(name)), dict[Expr, Floats]({Random(name): draws}).get)
        padded = -(-trials // LANES) * LANES
        observed = np.empty((padded, runs, len(program.recorded) * equation.dimension))
        statistics = np.empty((padded, runs, len(program.statistics)))
        tamed_steps = np.empty((padded, runs, 1))
        path_shape = len(program.meshes.path), len(equation.noises)
        paths = np.empty((padded, path_shape[0] * path_shape[1] * keep_wiener))
        seconds.paths += perf_counter() - started

        for start in range(0, padded, program.blocks * LANES):
            started = perf_counter()
            batch = slice(start, min(start + program.blocks * LANES, padded))
            blocks = (batch.stop - start) // LANES
            self._put("random", random[batch])
            if wiener is None:
                self._draw(
                    blocks=blocks,
                    seed=seed,
                    first_trial=first_trial + start,
                    path_points=path_shape[0],
                )
            else:
                self._put("wiener", wiener[batch])
            self._take("wiener", paths[batch])
            seconds.paths += perf_counter() - started
            for family, add_up in self._sums.items():
                started = perf_counter()
                add_up(blocks=blocks, kept_points=len(program.sums.kept))
                seconds.sums[family] += perf_counter() - started
            for run in range(runs):
                self._take_steps(run, blocks, seconds)
                started = perf_counter()
                self._take("observed", observed[batch, run])
                self._take("statistics", statistics[batch, run])
                self._take("tamed_steps", tamed_steps[batch, run])
                seconds.output += perf_counter() - started

        started = perf_counter()
        states = observed[:trials].reshape(trials, runs, len(program.recorded), equation.dimension)
        # Each step adds to the state or multiplies it, so what is once not finite stays so.
        diverged = np.asarray(~np.isfinite(states[:, :, -1]).all(axis=-1))
        outcome = Outcome(
            state=states[:, :, : len(program.times)],
            diverged=diverged,
            tamed_steps=tamed_steps[:trials, :, 0].astype(np.int64),
            payoff=self._payoffs(states[:, :, -1], statistics[:trials], random, diverged),
            random=random,
            wiener=paths[:trials].reshape(trials, *path_shape) if keep_wiener else None,
            seconds=seconds,
        )
        seconds.output += perf_counter() - started
        return outcome

    def _take_steps(self, run: int, blocks: int, seconds: Seconds) -> None:
        stage, (step, exponentiate) = self._program.stages[run], self._stages[run]
        steps = len(stage.run.mesh.times) - 1
        per_pass = stage.exponential.steps_per_pass if stage.exponential else steps
        for first in range(0, steps, per_pass):
            last = min(first + per_pass, steps)
            if exponentiate:
                started = perf_counter()
                exponentiate(blocks=blocks, first=first, last=last)
                seconds.exponential[run] += perf_counter() - started
            started = perf_counter()
            step(blocks=blocks, first=first, last=last)
            seconds.stepping[run] += perf_counter() - started

    def _put(self, name: str, by_trial: Floats) -> None:
        if by_trial.size:
            rows = by_trial.reshape(len(by_trial), -1)
            block, lane = np.divmod(np.arange(len(rows)), LANES)
            self._buffers[name][block, : rows.shape[1], lane] = rows

    def _take(self, name: str, by_trial: Floats) -> None:
        if by_trial.size:
            blocks, width = len(by_trial) // LANES, by_trial.shape[1]
            lanes = self._buffers[name][:blocks, :width]
            by_trial.reshape(blocks, LANES, width)[:] = lanes.transpose(0, 2, 1)

    def _payoffs(
        self, final: Floats, statistics: Floats, random: Floats, diverged: Array
    ) -> Floats:
        program, equation = self._program, self._program.equation
        known: dict[Expr, Floats | float] = {TIME: equation.end_time}
        known |= {State(i): final[:, :, i] for i in range(equation.dimension)}
        known |= {x: statistics[:, :, i] for i, x in enumerate(program.statistics)}
        known |= {Random(x): random[:, i, None] for i, x in enumerate(equation.random)}
        values = np.empty((len(final), len(program.payoffs), len(program.stages)))
        for option, payoff in enumerate(program.payoffs):
            values[:, option] = payoff_values(payoff, known, diverged)
        return values
