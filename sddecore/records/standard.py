"""What every study records, as far as its model and schemes have it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import State
from sddecore.kernels.moment import Moment
from sddecore.kernels.record import BY_RUN, Block, Ending, Labelled, Record, Variable, Workspace
from sddecore.kernels.symptoms import can_show_symptoms
from sddecore.kernels.trial import causes_of_failure
from sddecore.meshes.settings import Settings, can_fail
from sddecore.models.equation import Equation
from sddecore.records.advice import symptom_counts, symptom_warnings
from sddecore.records.derivatives import Tangents
from sddecore.records.moments import FirstTimes, Moments, RunningMoments
from sddecore.schemes.formula import Formula, may_fail


class States(Record):
    """Some components of the state, at some times."""

    name, times_key = "state", "simulation.observe"
    is_series = outlasts_a_stop = True

    def __init__(
        self, equation: Equation, settings: Settings, times: Floats, components: Sequence[int]
    ) -> None:
        super().__init__(equation, settings)
        self.times, self._components = times, components

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, len(self._components)

    def sampled(self, equation: Equation) -> tuple[Sequence[Expr], bool]:
        firsts = range(0, equation.dimension, (equation.written_from or equation).dimension)
        return [State(first + i) for first in firsts for i in self._components], True

    def read(self, end: Ending, kept: Floats) -> Array:
        return end.of_nodes(self._components)

    def variables(self) -> dict[str, Variable]:
        by_time = "time", *self.by_node, "component"
        variables = {"state": Variable((*BY_RUN, *by_time), "state", 1, summaries=2)}
        if self.settings.reference:
            fine, coarse = "reference solution", "reference on a coarser mesh"
            variables["reference"] = Variable(by_time, fine, 1, runs=self.runs, summaries=8)
            variables["coarse_reference"] = Variable(by_time, coarse, 1, runs=self.runs + 1)
        return variables

    def add_up(self, block: Block) -> dict[str, Any]:
        return {"state": Moments.of(block.values["state"])}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        state, along = sums["state"], self.variables()["state"].dimensions
        return {
            "state_mean": Labelled(along, state.mean, "mean of the state"),
            "state_variance": Labelled(along, state.variance, "unbiased variance of the state"),
        }


class Divergence(Record):
    """Whether the state did not stay finite, or the trial was given up."""

    name, dtype = "diverged", "bool"

    def read(self, end: Ending, kept: Floats) -> Array:
        return end.columns("results", slice(1))

    def variables(self) -> dict[str, Variable]:
        words = "the state did not stay finite"
        variables = {
            "trial_diverged": Variable(BY_RUN, words, 1, "bool", summaries=2, follows=("state",))
        }
        if self.settings.reference:
            variables["reference_diverged"] = Variable(
                (),
                "a reference did not stay finite",
                1,
                "bool",
                runs=slice(self.runs, None),
                part=lambda both: both[:, 0] | both[:, 1],
                follows=("reference", "coarse_reference"),
            )
        return variables

    def add_up(self, block: Block) -> dict[str, Any]:
        return {name: block.values[name].sum(axis=0) for name in self.variables()}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        words = "trials that did not stay finite"
        summary = {"diverged": Labelled(BY_RUN, sums["trial_diverged"], words)}
        if self.settings.reference:
            words = "trials in which a reference did not stay finite"
            summary["diverged_references"] = Labelled((), sums["reference_diverged"], words)
        return summary


class Failures(Record):
    """Why the trial was given up, as an index into FAILURES."""

    name, dtype = "failure", "uint8"

    def read(self, end: Ending, kept: Floats) -> Array | None:
        can_have_failed = may_fail(end.formula.equation, end.formula.scheme)
        return end.of_trial("failure") if can_have_failed else None

    def variables(self) -> dict[str, Variable]:
        words = "why the trial failed, as a place in the summary's causes, from 1; or 0"
        variable = Variable(BY_RUN, words, 2, "uint8")
        return {"trial_failure": variable} if can_fail(self.equation, self.settings) else {}

    def add_up(self, block: Block) -> dict[str, Any]:
        causes = range(1, len(causes_of_failure(self.equation)) + 1)
        counts = [(block.values["trial_failure"] == cause).sum(axis=0) for cause in causes]
        return {"failures": np.stack(counts, axis=1)}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        words = "trials that failed, which count as diverged too"
        return {"failures": Labelled(("cause", *BY_RUN), sums["failures"], words)}


class Taming(Record):
    """How many steps taming changed."""

    name, dtype = "tamed_steps", "int64"
    _COUNTED: Mapping[str, tuple[str, str]] = {
        "tamed_steps": ("tamed_trials", "a step"),
        "reference_tamed_steps": ("tamed_references", "the reference"),
        "coarse_reference_tamed_steps": ("tamed_coarse_references", "the coarser reference"),
    }

    def on_step(self, own: Workspace, start: Moment, formula: Formula) -> None:
        if formula.is_tamed:
            is_tamed = start.trial.goes_on & (start(formula.is_tamed) > 0.0)
            start.trial["tamed"] += is_tamed.select(1.0, 0.0)

    def read(self, end: Ending, kept: Floats) -> Array | None:
        return end.of_trial("tamed") if end.formula.is_tamed else None

    def variables(self) -> dict[str, Variable]:
        variables = {}
        if any(scheme.tamed for scheme in self.settings.schemes):
            variables["tamed_steps"] = Variable(BY_RUN, "steps that taming changed", 2, "int64")
        if self.settings.reference and self.settings.reference.tamed:
            variables["reference_tamed_steps"] = Variable(
                (), "steps of the reference that taming changed", 2, "int64", self.runs
            )
            variables["coarse_reference_tamed_steps"] = Variable(
                (), "the same of the coarser reference", 2, "int64", self.runs + 1
            )
        return variables

    def add_up(self, block: Block) -> dict[str, Any]:
        sums = {self._COUNTED[x][0]: (block.values[x] > 0).sum(axis=0) for x in self.variables()}
        if "tamed_steps" in block.values:
            sums["tamed_steps"] = block.values["tamed_steps"].sum(axis=0)
        return sums

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        summary = {}
        for stored, variable in self.variables().items():
            name, what = self._COUNTED[stored]
            words = f"trials in which taming changed {what}"
            summary[name] = Labelled(variable.dimensions, sums[name], words)
        if "tamed_steps" in sums:
            words = "steps that taming changed, in all trials"
            summary["tamed_steps"] = Labelled(BY_RUN, sums["tamed_steps"], words)
        return summary


class Payoffs(Record):
    """The payoffs, as (pair, option, run). They are NaN if the trial diverged."""

    name, run_axis = "payoff", 2
    _ALONG = "option", *BY_RUN

    def __init__(self, equation: Equation, settings: Settings, count: int) -> None:
        super().__init__(equation, settings)
        self._count = count

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._count,)

    def read(self, end: Ending, kept: Floats) -> Array:
        return end.columns("results", slice(1, None))

    def variables(self) -> dict[str, Variable]:
        variable = Variable(self._ALONG, "payoff", 1, summaries=5, follows=("state",))
        return {"payoff": variable} if self._count else {}

    def add_up(self, block: Block) -> dict[str, Any]:
        payoff = block.values["payoff"]
        sums: dict[str, Any] = {"payoff": RunningMoments.of(payoff, block.trials, block.total)}
        if len(self.settings.steps) > 1:
            sums["payoff_change"] = Moments.of(self._changes(payoff))
        return sums

    @np.errstate(all="ignore")
    def _changes(self, payoff: Floats) -> Floats:
        """Return each payoff less that at the next longer step. The steps are the last axis."""
        changes, order = np.full_like(payoff, np.nan), np.argsort(self.settings.steps)
        changes[..., order[:-1]] = payoff[..., order[:-1]] - payoff[..., order[1:]]
        return changes

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        running, along = sums["payoff"].by_size, self._ALONG
        means = np.stack([x.mean for x in running], axis=-1)
        errors = np.stack([x.stderr for x in running], axis=-1)
        by_size = *along, "sample_size"
        summary = {
            "option_value": Labelled(along, means[..., -1], "mean payoff"),
            "option_stderr": Labelled(along, errors[..., -1], "standard error of option_value"),
            "option_running_value": Labelled(by_size, means, "mean payoff of the first trials"),
            "option_running_stderr": Labelled(by_size, errors, "standard error of that mean"),
        }
        if change := sums.get("payoff_change"):
            words = "mean payoff less that at the next longer step"
            summary["option_change"] = Labelled(along, change.mean, words)
            words = "standard error of option_change"
            summary["option_change_stderr"] = Labelled(along, change.stderr, words)
        return summary


class _OfEvents(Record):
    """One number for each event at each node, from a column of the layout."""

    column: str

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, len(self.equation.events)

    @property
    def along(self) -> tuple[str, ...]:
        return *BY_RUN, *self.by_node, "event"

    def read(self, end: Ending, kept: Floats) -> Array:
        return end.of_nodes([(self.column, e) for e in range(len(self.equation.events))])


class EventCounts(_OfEvents):
    """How often each event fired. The events count for themselves, to number their draws."""

    name, column = "event_count", "count"

    def variables(self) -> dict[str, Variable]:
        variable = Variable(self.along, "number of firings", 1, "int64", summaries=2)
        return {"event_count": variable} if self.equation.events else {}

    def add_up(self, block: Block) -> dict[str, Any]:
        counts = block.values["event_count"].astype(float)
        counts[block.values["trial_diverged"]] = np.nan  # nobody knows how it would have gone on
        return {"event_count": Moments.of(counts)}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        counts, along = sums["event_count"], self.along
        return {
            "event_count_mean": Labelled(along, counts.mean, "mean number of firings"),
            "event_count_stderr": Labelled(
                along, counts.stderr, "standard error of event_count_mean"
            ),
        }


class EventTimes(_OfEvents):
    """When each event first fired, or NaN."""

    name, column = "event_time", "first"

    def on_firing(self, own: Workspace, event: int, before: Moment) -> None:
        assert before.lanes is not None
        trial = before.trial
        is_first = before.lanes & (trial["count", event] < 1.0)
        trial["first", event] = is_first.select(before.time, trial["first", event])

    def variables(self) -> dict[str, Variable]:
        variable = Variable(self.along, "time of the first firing", 1, summaries=3)
        return {"event_time": variable} if self.equation.events else {}

    def add_up(self, block: Block) -> dict[str, Any]:
        return {"event_time": FirstTimes.of(block.values["event_time"])}

    @np.errstate(all="ignore")
    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        counts, times = sums["event_count"], sums["event_time"]
        fired = np.where(np.isnan(counts.mean), np.nan, times.count)
        stderr = np.where(fired > 1, np.sqrt(times.squares / (fired - 1) / fired), np.nan)
        described = {
            "event_probability": (fired / counts.count, "share of the trials in which it fired"),
            "event_time_mean": (
                np.where(fired > 0, times.mean, np.nan),
                "mean time of the first firing, in the trials that have one",
            ),
            "event_time_stderr": (stderr, "standard error of event_time_mean"),
        }
        return {name: Labelled(self.along, *rest) for name, rest in described.items()}


class EventSymptoms(_OfEvents):
    """How each event went wrong, as an index into SYMPTOMS. `kernels/symptoms.py` finds out."""

    name, dtype = "event_symptom", "uint8"

    def read(self, end: Ending, kept: Floats) -> Array:
        symptoms = np.zeros((end.pairs, self.equation.nodes, len(self.equation.events)))
        for e in range(len(self.equation.events)):
            if ("symptom", e) in end.layout.watched:
                symptoms[..., e : e + 1] = end.of_nodes([("symptom", e)])
        return symptoms

    def variables(self) -> dict[str, Variable]:
        variable = Variable(self.along, "how the event went wrong, or 0", 3, "uint8")
        return {"event_symptom": variable} if can_show_symptoms(self.equation) else {}

    def faults(self, values: Mapping[str, Array]) -> Array:
        return symptom_counts(values["event_symptom"])

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        return symptom_warnings(self.equation, faults, pairs)


class RandomVariables(Record):
    """The variables of `[model.random]`."""

    name, run_axis, is_reduced = "random", None, False

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, len(self.equation.random)

    def read(self, end: Ending, kept: Floats) -> Array:
        values = end.columns("random")
        if end.formula.equation.written_from:  # which has them variable by variable
            return values.reshape(end.pairs, -1, self.equation.nodes).mT
        return values

    def variables(self) -> dict[str, Variable]:
        variable = Variable((*self.by_node, "random_variable"), "random variable", 1)
        return {"random": variable} if self.equation.random else {}


class WienerPath(Record):
    """The Wiener path, as (pair, point of the path mesh, noise), if a simulator is to keep it."""

    name, run_axis, is_reduced = "wiener", None, False

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,)

    def variables(self) -> dict[str, Variable]:
        variable = Variable(("mesh_time", "noise"), "Wiener path", 1)
        return {"wiener": variable} if self.settings.save_wiener and self.equation.noises else {}


RECORDS: list[Callable[[Equation, Settings], Record]] = [
    Divergence,
    Taming,
    Failures,
    EventCounts,
    EventTimes,
    EventSymptoms,
    Tangents,
    RandomVariables,
    WienerPath,
]


def standard_records(
    equation: Equation, settings: Settings, times: Floats, components: Sequence[int], payoffs: int
) -> list[Record]:
    return [
        States(equation, settings, times, components),
        Payoffs(equation, settings, payoffs),
        *(declare(equation, settings) for declare in RECORDS),
    ]
