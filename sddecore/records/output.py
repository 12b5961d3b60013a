"""What all kinds of output share: an expression, its times, a group and a mean over the trials."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, shown
from sddecore.expressions.graph import Expr, number
from sddecore.expressions.kinds import CHANGING, Kind
from sddecore.expressions.leaves import TIME, StateAt
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.printer import to_text
from sddecore.expressions.scope import Scope
from sddecore.jit.values import Value
from sddecore.kernels.record import BY_RUN, Block, Ending, Labelled, Record, Variable, Workspace
from sddecore.meshes.observing import read_samples
from sddecore.meshes.settings import Settings
from sddecore.models.derivatives.extending import in_components
from sddecore.models.equation import Equation
from sddecore.models.payoffs import differs_between_nodes
from sddecore.models.writing_out import written_at_nodes
from sddecore.reading.checks import as_whole_number
from sddecore.records.moments import Moments
from sddecore.schemes.formula import reads_in
from sddecore.wording import counted, step_text

OUTPUTS = "outputs"
_OPERATIONS_IN_A_SAMPLE = 50
_FEW_STEPS = 25  # over a longer delay, a straight line loses under 1% of an increment's variance


class Output(Record):
    """One entry of `[outputs]`. A kind reads its own keys in `read_keys`."""

    kind: ClassVar[str]  # the key that chooses it
    keys: ClassVar[tuple[str, ...]] = ("at",)  # the others that it takes
    required: ClassVar[tuple[str, ...]] = ()
    expression_key: ClassVar[str | None] = None  # if the kind's own key holds something else
    may_use: ClassVar[tuple[Kind, ...]] = (*CHANGING, "sum")
    long_name: ClassVar[str]
    own_dimensions: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        label: str,
        table: Mapping[str, Any],
        expression: Expr | None,
        equation: Equation,
        scope: Scope,
        settings: Settings,
    ) -> None:
        super().__init__(equation, settings)
        self.label, self.expression, self.key = label, expression, f"{OUTPUTS}.{label}"
        self.name = self.group = f"{OUTPUTS}/{label}"
        self.table, self._scope, self.times_key = table, scope, f"{self.key}.at"
        self.options: dict[str, Any] = {}  # its own keys, however they were spelt
        if "at" in self.keys:
            at, longest = table.get("at", equation.end_time), max(settings.steps)
            self.times, self._schedule = read_samples(
                at, self.times_key, scope, equation.end_time, longest, self.is_series
            )
            if not (expression and differs_between_nodes(expression, equation)):
                self.by_node = self.nodes = ()
        self.width = math.prod(self.nodes)  # the numbers in a sample
        self.operations = _OPERATIONS_IN_A_SAMPLE * self.width
        self.read_keys()

    def read_keys(self) -> None:
        """Check the kind's own keys, put them in `options`, and set the sizes that follow."""

    def whole_number(self, value: object, key: str, least: int) -> int:
        key = f"{self.key}.{key}"
        value = self._scope.constant(value, key) if isinstance(value, str) else value
        return as_whole_number(value, key, least, 2**31)

    def refusal(self, key: str, words: str) -> InputError:
        written = f" = {shown(self.table[key])}" if key in self.table else ""
        return InputError(f"{self.key}.{key}{written}: {words}")

    def cautions(self, equation: Equation) -> Iterator[str]:
        """Yield a warning if it reads a noisy state between steps, only a few steps ago."""
        lines = [x for x in self.settings.schemes if not (x.is_augmented or x.lookup.reads_noise)]
        if not (self.expression and equation.noises and lines and len(self.times)):
            return
        typical = equation.typical({TIME: float(self.times[-1:][0])})
        for read, step in product(reads_in([self.expression]), self.settings.steps):
            steps = (
                typical(TIME - read.time if isinstance(read, StateAt) else number(read.delay))
                / step
            )
            if ((abs(steps - np.rint(steps)) > 1e-6) & (steps < _FEW_STEPS)).any():
                yield (
                    f"The output {self.label} reads {to_text(read, equation.vocabulary)} between "
                    f"the steps of {step_text(step)}, where {lines[0]} leaves the noise out. That "
                    "biases a square or a product over so short a delay. Use a step that divides "
                    "the delay, or a -bridge scheme."
                )
                return

    def canonical(self) -> dict[str, Any]:
        """Return all that decides its numbers."""
        text = self.expression and spelt_out(to_text(self.expression, self.equation.vocabulary))
        at = {"at": self._schedule or self.times[:].tolist()} if "at" in self.keys else {}
        return {"kind": self.kind, "of": text, **at, **self.options}

    def attributes(self) -> dict[str, Any]:
        written = self.table.get(self.expression_key or self.kind, "")
        return {"kind": self.kind, "expression": str(written), **self.options}

    def sampled(self, equation: Equation) -> tuple[Sequence[Expr], bool]:
        if self.expression is None:
            return (), False
        model = equation.written_from or equation
        expression = model.as_followed(in_components(equation.original)(self.expression))
        if equation.written_from:
            return written_at_nodes(expression, model, self.width, self.key), False
        return [expression], bool(self.nodes)

    @property
    def along(self) -> tuple[str, ...]:
        return *BY_RUN, *self.by_node, *self.own_dimensions

    def variables(self) -> dict[str, Variable]:
        return {"value": Variable(self.along, self.long_name, 3, summaries=2)}

    def of_one_run(self, values: Array) -> dict[str, Array]:
        """Return the variables of the only run, as (trial, ...)."""
        variables = self.variables().items()
        return {k: self.cut(x, values, 0).astype(x.dtype, copy=False) for k, x in variables}

    def doubts(self, values: Array) -> list[str]:
        """Return the warnings on the only run."""
        return self.warnings(self.faults(self.of_one_run(values)), len(values))

    def labelled(self, values: Array) -> Any:
        """Return the only run as an xarray.DataArray or, if it has no mean, as a Dataset."""
        import xarray  # slow to import

        network, labels = self.equation.network, {k: x[:2] for k, x in self.labels().items()}
        if network and self.nodes:
            labels["node"] = ("node",), np.array(network.labels or range(network.nodes))
        variables = self.variables()
        arrays = {
            name: (("trial", *variables[name].dimensions[len(BY_RUN) :]), array)
            for name, array in self.of_one_run(values).items()
        }
        data = xarray.Dataset(arrays, labels | {"trial": range(len(values))})
        if not any(variable.summaries for variable in variables.values()):
            return data
        return data.set_coords(list(arrays.keys() - {"value"}))["value"].rename(self.label)

    def add_up(self, block: Block) -> dict[str, Any]:
        return {"value": Moments.of(block.values["value"])}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        return {
            "mean": Labelled(self.along, sums["value"].mean, f"mean {self.long_name}"),
            "stderr": Labelled(self.along, sums["value"].stderr, "standard error of mean"),
        }

    def faults(self, values: Mapping[str, Array]) -> Array:
        return np.array([pairs_with(~np.isfinite(values["value"]))])

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        if not faults[0]:
            return []
        return [
            f"The output {self.label} is not finite in {faults[0]:,} of {counted(pairs, 'trial')}, "
            f"and its mean there is NaN. {self.causes}"
        ]

    @cached_property
    def causes(self) -> str:
        """The sentence on why a sample may be missing."""
        can_stop = any(event.stops for event in self.equation.events)
        ends = "an event stops it or it diverges" if can_stop else "it diverges"
        return f"A trial has no samples after {ends}, nor where the expression is undefined."


class Statistic(Output):
    """An output that folds its samples into the carry, whose first float counts them."""

    def on_sample(self, own: Workspace, index: Value, lanes: Value) -> None:
        own.kept[0] += lanes.select(1.0, 0.0)
        self.fold(own, index)

    def fold(self, own: Workspace, index: Value) -> None:
        """Emit the update for the sample of this index."""
        raise NotImplementedError

    def void_unless(self, values: Floats, end: Ending, kept: Floats, samples: int) -> Floats:
        """Return the values, with NaN for a trial that diverged or took too few samples."""
        values[(end.columns("results", np.array(0)) > 0) | (kept[:, 0] < samples)] = np.nan
        return values


def pairs_with(flags: Array) -> int:
    return int(np.count_nonzero(flags.reshape(len(flags), -1).any(axis=1)))
