"""The declaration of one thing that a trial records.

It says what is kept in the carry, how a step updates that, what the store holds, and how trials
are merged into the summary. The rest of both packages loops over the declarations. A pair is one
trial at one point of a sweep, and a run is one scheme at one step.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import Expr
from sddecore.jit.kernel import Kernel, Memory
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.trial import Layout
from sddecore.meshes.sampling import Times
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula

BY_RUN = ("scheme", "step")


class Labelled(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    long_name: str


@dataclass(frozen=True)
class Variable:
    """An array of the store, which is cut out of a record's values."""

    dimensions: tuple[str, ...]  # after `trial` and the swept parameters
    long_name: str
    since: int  # the first format of the store that has it
    dtype: str = "float64"
    runs: slice | int | None = None  # by default, each scheme at each step
    part: Callable[[Array], Array] = lambda values: values
    summaries: int = 0  # about how many arrays of the summary are as large as one trial of it
    follows: tuple[str, ...] = ()  # the series in which a last bit can make it jump


class Block(NamedTuple):
    """Consecutive trials, with each variable of a record's group as (trial, point, ...)."""

    values: Mapping[str, Array]
    trials: range
    total: int  # the trials of all blocks


@dataclass(frozen=True)
class Workspace:
    """A record's own memory inside a kernel."""

    kernel: Kernel
    number: int  # of the record

    @property
    def kept(self) -> Memory:
        """Return its part of the carry, which begins as zeros."""
        return self.kernel.lanes(f"kept{self.number}")

    @property
    def samples(self) -> Memory:
        """Return the latest sample or, of a series, those of the window."""
        return self.kernel.lanes(f"samples{self.number}")

    @property
    def work(self) -> Memory:
        """Return memory that lasts for one update."""
        return self.kernel.lanes("work")

    def table(self, name: str, columns: int = 1) -> Memory:
        return self.kernel.table(f"{name}{self.number}", columns)


@dataclass(frozen=True)
class Ending:
    """What one run of some pairs holds at its end. The methods give arrays as (pair, ...)."""

    formula: Formula
    layout: Layout
    buffers: Mapping[str, Floats]  # as (block, column, lane)
    pairs: int

    def columns(self, buffer: str, columns: slice | Array = slice(None)) -> Floats:
        lanes = self.buffers[buffer].shape[-1]
        chosen = self.buffers[buffer][: -(-self.pairs // lanes), columns]
        lanes_first = chosen.transpose(0, -1, *range(1, chosen.ndim - 1))
        return lanes_first.reshape(-1, *chosen.shape[1:-1])[: self.pairs]

    def of_trial(self, key: Hashable) -> Floats:
        return self.columns("held", np.array(self.layout.of_trial[key]))

    def of_nodes(self, keys: Sequence[Hashable]) -> Floats:
        """Return these columns of the layout, as (pair, node, key)."""
        nodes: Any = np.arange(self.layout.equation.nodes)
        columns = [np.broadcast_to(self.layout.column(key, nodes), nodes.shape) for key in keys]  # type: ignore[arg-type]
        buffer = "watched" if keys[0] in self.layout.watched else "held"
        return self.columns(buffer, np.stack(columns, axis=-1))


class Record:
    """One thing that each trial records. A subclass overrides only what it needs.

    Its values are an array of the shape (pair, run, *shape), or (pair, run, time, *shape) for a
    series. A series leaves the engine window by window, and is stored in spans of time.
    """

    name: str
    group = ""  # of the store. The series of one group share their times.
    dtype = "float64"
    run_axis: int | None = 1  # 2 puts a `shape` of one axis first, and None has all runs share it

    times: Times = np.empty(0)  # at which it takes a sample. They must be points of every mesh.
    times_key = ""  # the study's key that gives them
    event: int | None = None  # at whose firings it takes its samples instead
    is_series = False  # its values are the samples themselves
    outlasts_a_stop = False  # a stopped trial repeats its last sample, and otherwise gives NaN

    kept = 0  # floats in the carry, beside the columns of the `Layout`
    work = 0  # floats of scratch memory
    operations = 0  # for each sample, roughly, by which a run's time is foreseen
    is_reduced = True  # it has sums or faults, so the reduction reads it

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.runs = len(settings.schemes) * len(settings.steps)  # the two references come next
        self.by_node = ("node",) if equation.network else ()
        self.nodes = (equation.nodes,) if equation.network else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Return that of the values for one pair, one run and, in a series, one time."""
        return ()

    # What a step does. These methods emit code.

    def sampled(self, equation: Equation) -> tuple[Sequence[Expr], bool]:
        """Return a sample's expressions in the equation as run, and if each node has its own."""
        return (), False

    def tables(self) -> dict[str, Floats]:
        """Return the constants that its code reads through `Workspace.table`."""
        return {}

    def on_step(self, own: Workspace, start: Moment, formula: Formula) -> None:
        """Update the carry as one node begins a step."""

    def on_sample(self, own: Workspace, index: Value, lanes: Value) -> None:
        """Update the carry with the sample of this index. It is NaN outside `lanes`."""

    def on_firing(self, own: Workspace, event: int, before: Moment) -> None:
        """Update the carry as an event fires at one node, in the moment's lanes."""

    def on_use(self, own: Workspace, moment: Moment, expressions: Sequence[Expr]) -> None:
        """Update the carry as a sample, a date or an event takes these values in some lanes."""

    def read(self, end: Ending, kept: Floats) -> Array | None:
        """Return one run's values, or None for zeros. A series gives its sample after a stop."""
        return kept

    # What the store holds. Arrays are named from the record's group.

    def variables(self) -> dict[str, Variable]:
        raise NotImplementedError

    def labels(self) -> dict[str, Labelled]:
        """Return the coordinates of the dimensions that are its own."""
        return {}

    def attributes(self) -> dict[str, Any]:
        """Return those of its group, if that is its own."""
        return {}

    def cut(self, variable: Variable, values: Array, runs: slice | int | None = None) -> Array:
        """Return the variable's part of the values, for its own runs unless others are given."""
        if self.run_axis is not None:
            chosen = next(x for x in (runs, variable.runs, slice(self.runs)) if x is not None)
            values = values[(*[slice(None)] * self.run_axis, chosen)]
        return variable.part(values)

    # How trials are merged.

    def add_up(self, block: Block) -> dict[str, Any]:
        """Return sums as (point, ...), to which `+` adds those of the next block."""
        return {}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        """Return the summary's arrays, each with an axis of the points before its dimensions."""
        return {}

    def faults(self, values: Mapping[str, Array]) -> Array | None:
        """Return counts of what the user must be told, from variables as (pair, run, ...)."""
        return None

    def faults_of_trials(self, values: Mapping[str, Array]) -> Array | None:
        """Return the same from variables as (trial, point, run, ...)."""
        return self.faults({name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()})

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        """Return the sentences for the total of those counts."""
        return []
