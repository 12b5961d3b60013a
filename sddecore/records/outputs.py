"""The kinds of output, and the reader of `[outputs]`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.errors import InputError, blame, shown, suggestion
from sddecore.expressions.graph import Expr
from sddecore.expressions.kinds import CHANGING
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.printer import Printer
from sddecore.jit.kernel import Index
from sddecore.jit.values import Value
from sddecore.kernels.fourier import Transform, roots
from sddecore.kernels.moment import Moment
from sddecore.kernels.record import BY_RUN, Block, Ending, Labelled, Variable, Workspace
from sddecore.meshes import mesh
from sddecore.meshes.sampling import EvenTimes
from sddecore.meshes.settings import Settings
from sddecore.models.derivatives.reading import at_firings, scope_of_results
from sddecore.models.reader import ReadModel
from sddecore.reading.checks import as_table
from sddecore.records.output import OUTPUTS, Output, Statistic, pairs_with
from sddecore.wording import counted, size_text

MAX_OUTPUTS, MAX_HELD_BYTES, MAX_SERIES_BYTES = 100, 2**28, 2**40
_USUAL_MOST = 1000


class Samples(Output):
    """The samples themselves."""

    kind, long_name, is_series = "value", "sample", True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes

    @property
    def along(self) -> tuple[str, ...]:
        return *BY_RUN, "time", *self.by_node

    def labels(self) -> dict[str, Labelled]:
        return {"time": Labelled(("time",), self.times[:], "time of the sample")}

    def faults(self, values: Mapping[str, Array]) -> Array:
        """Count samples, since a trial comes in several spans of time."""
        return np.array([np.count_nonzero(~np.isfinite(values["value"])), values["value"].size])

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        return [
            f"The output {self.label} is not finite in {faults[0]:,} of its "
            f"{counted(int(faults[1]), 'sample')}, and its mean there is NaN. {self.causes}"
        ] * bool(faults[0])


class Correlation(Statistic):
    """The correlations between the nodes' samples, by Welford's update."""

    kind, long_name, own_dimensions = "correlation", "correlation", ("other_node",)

    def read_keys(self) -> None:
        if not self.equation.network:
            raise self.refusal(
                self.kind,
                "this correlates the nodes of a network, and the model has no nodes. For two "
                'states, store each with `value`, or take a payoff such as "path_mean(x*y)".',
            )
        if not self.nodes:
            raise self.refusal(self.kind, "this is the same at all nodes. Use a node's own state.")
        if len(self.times) < 2:
            raise self.refusal("at", "a correlation needs several times, as in { every = 1 }.")
        # After the count come each node's first sample, its mean, and the lower triangle.
        self.kept, self.work = 1 + self.width * (self.width + 5) // 2, self.width
        self.operations += 2 * self.kept

    @property
    def shape(self) -> tuple[int, ...]:
        return self.width, self.width

    def labels(self) -> dict[str, Labelled]:
        network = self.equation.network
        assert network
        labels = np.array(network.labels, object) if network.labels else np.arange(self.width)
        return {"other_node": Labelled(("other_node",), labels, "node of the network")}

    def fold(self, own: Workspace, index: Value) -> None:
        kernel, nodes, gaps, count = own.kernel, self.width, own.work, (index + 1).to_float()
        firsts, means, products = (own.kept.part(1 + i * nodes) for i in range(3))
        for i in kernel.loop(0, nodes):
            # Measured from the first sample, a large mean costs no digits.
            firsts[i] = (index > 0).select(firsts[i], own.samples[i])
            gaps[i] = (own.samples[i] - firsts[i]) - means[i]
            means[i] += gaps[i] / count
            weighted, row = gaps[i] * ((count - 1.0) / count), products.part((i * (i + 1)) >> 1)
            for j in kernel.loop(0, i + 1):
                row[j] += weighted * gaps[j]

    @np.errstate(all="ignore")
    def read(self, end: Ending, kept: Floats) -> Floats:
        rows, columns = np.tril_indices(self.width)
        products = kept[:, 1 + 2 * self.width :]
        spreads = np.sqrt(products[:, rows == columns])
        spreads[np.isinf(spreads)] = np.nan
        matrix = np.empty((len(kept), *self.shape))
        lower = (products / spreads[:, rows] / spreads[:, columns]).clip(-1, 1)
        matrix[:, rows, columns] = matrix[:, columns, rows] = lower
        return self.void_unless(matrix, end, kept, len(self.times))

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        still = " A node whose samples are all equal has no correlation."
        return [text + still for text in super().warnings(faults, pairs)]


class Spectrum(Statistic):
    """Welch's one-sided density, from half-overlapping segments under Hann's window."""

    kind, long_name, own_dimensions = "spectrum", "power spectral density", ("frequency",)
    keys = required = "at", "segment"

    def read_keys(self) -> None:
        length = self.options["segment"] = self.whole_number(self.table["segment"], "segment", 2)
        if length > len(self.times):
            raise self.refusal(
                "segment",
                f"this is longer than the {counted(len(self.times), 'sample')} that `at` gives. "
                "Use a shorter segment, or more samples.",
            )
        self._length, self._hop, self._gap = length, length - length // 2, self._even_gap()
        self._frequencies, self._transform = length // 2 + 1, Transform(length)
        # After the count come the sums of each node's powers, and a ring of the latest samples.
        self._ring = 1 + self.width * self._frequencies
        self.kept, self.work = self._ring + self.width * length, self._transform.work + length
        self.operations += self.width * 4 * self._transform.work * length.bit_length() // length

    def _even_gap(self) -> float:
        if isinstance(times := self.times, EvenTimes):
            return times.every
        gap = float(times[-1] - times[0]) / (len(times) - 1)
        if np.abs(np.diff(times) - gap).max() > mesh.slack(self.equation.end_time):
            raise self.refusal(
                "at", "a spectrum needs evenly spaced times. Give a range, as in { every = 0.5 }."
            )
        return gap

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, self._frequencies

    def labels(self) -> dict[str, Labelled]:
        values = np.arange(self._frequencies) / (self._length * self._gap)
        return {"frequency": Labelled(("frequency",), values, "cycles for each unit of time")}

    def tables(self) -> dict[str, Floats]:
        window = 0.5 - 0.5 * roots(np.arange(self._length), self._length)[:, 0]
        return self._transform.tables() | {"window": window}

    def fold(self, own: Workspace, index: Value) -> None:
        kernel, length, taken = own.kernel, self._length, index + 1
        ring, slot = own.kept.part(self._ring, self.width), index % length
        for node in kernel.each(self.width):
            ring[slot, node] = own.samples[node]
        with kernel.when((taken >= length) & ((taken - length) % self._hop < 1)):
            prepared, segment = self._transform.prepare(own), own.work.part(self._transform.work)
            for node in kernel.loop(0, self.width):
                # Measured from the last sample, a large mean costs no digits.
                total, last = kernel.variable(0.0), own.samples[node]
                for k in kernel.loop(0, length):
                    row = slot + 1 + k
                    segment[k] = ring[(row < length).select(row, row - length), node] - last
                    total.value += segment[k]
                self._add_powers(own, node, prepared, total.value / float(length))

    def _add_powers(self, own: Workspace, node: Index, prepared: Any, mean: Value) -> None:
        segment, window = own.work.part(self._transform.work), own.table("window")
        sums = own.kept.part(1, self._frequencies)
        for k, power in self._transform.powers(
            own, prepared, lambda k: (segment[k] - mean) * window[k]
        ):
            sums[node, k] += power

    def read(self, end: Ending, kept: Floats) -> Floats:
        length = self._length
        segments = (len(self.times) - length) // self._hop + 1
        squared_window = 3 * length / 8 if length > 2 else 1.0
        scale = np.full(self._frequencies, self._gap / (squared_window * segments))
        scale[1 : (length + 1) // 2] *= 2  # for the negative frequencies
        density = kept[:, 1 : self._ring].reshape(len(kept), -1, self._frequencies) * scale
        return self.void_unless(density, end, kept, length + (segments - 1) * self._hop)


class Histogram(Statistic):
    """How many samples fall in each bin, and then how many below, above and nowhere."""

    kind, long_name, own_dimensions = "histogram", "number of samples in the bin", ("bin",)
    keys, required = ("at", "bins"), ("bins",)

    def read_keys(self) -> None:
        names, key = ("from", "to", "count"), f"{self.key}.bins"
        if not isinstance(self.table["bins"], dict):
            raise self.refusal("bins", "write them as { from = -3, to = 3, count = 60 }.")
        bins = as_table(self.table["bins"], key, names, required=names)
        low, high = (self._scope.constant(bins[x], f"{key}.{x}") for x in names[:2])
        self._count = self.whole_number(bins["count"], "bins.count", 1)
        if not 0 < high - low < math.inf:
            raise self.refusal("bins", "this range is empty or endless. Put `from` below `to`.")
        if (high - low) / self._count < 64 * math.ulp(max(abs(low), abs(high))):
            raise self.refusal("bins", "these bins are lost in rounding. Use fewer or wider ones.")
        self.options["bins"] = {"from": low, "to": high, "count": self._count}
        self._low, self._high, self.kept = low, high, 1 + self.width * (self._count + 3)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, self._count + 2

    def tables(self) -> dict[str, Floats]:
        return {"edges": np.linspace(self._low, self._high, self._count + 1)}

    def labels(self) -> dict[str, Labelled]:
        edges = self.tables()["edges"]
        return {"bin": Labelled(("bin",), edges[:-1] / 2 + edges[1:] / 2, "middle of the bin")}

    def fold(self, own: Workspace, index: Value) -> None:
        count, edges, low, high = self._count, own.table("edges"), self._low, self._high
        for node in own.kernel.each(self.width):
            x, counts = own.samples[node], own.kept.part(1 + node * (count + 3))
            near = ((x - low) / (high - low) * float(count)).at_least(0.0).at_most(count - 1.0)
            slot = near.to_index()  # rounding may leave it one bin off, so the edges decide
            is_further = (x >= edges[slot + 1]) & (slot < count - 1)
            slot = (x < edges[slot]).select(slot - 1, is_further.select(slot + 1, slot))
            for flags, place in ((x < low, count), (x > high, count + 1), (x.is_nan(), count + 2)):
                slot = flags.select(place, slot)
            counts[slot] += 1.0

    def read(self, end: Ending, kept: Floats) -> Floats:
        counts = kept[:, 1:].reshape(len(kept), self.width, -1)[..., :-1].copy()
        return self.void_unless(counts, end, kept, 0)

    def variables(self) -> dict[str, Variable]:
        outside = self.along[:-1]
        return {
            "value": Variable(
                self.along, self.long_name, 3, part=lambda x: x[..., :-2], summaries=2
            ),
            "below": Variable(outside, "samples below the bins", 3, part=lambda x: x[..., -2]),
            "above": Variable(outside, "samples above the bins", 3, part=lambda x: x[..., -1]),
        }

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"samples": len(self.times)}

    def faults(self, values: Mapping[str, Array]) -> Array:
        inside, below, above = values["value"].sum(axis=-1), values["below"], values["above"]
        short = pairs_with(inside + below + above < len(self.times))
        counts = [pairs_with(np.isnan(inside)), short, *map(np.nansum, (below, above, inside))]
        return np.array(counts, np.int64)

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        found, (_, short, below, above, inside) = super().warnings(faults, pairs), faults.tolist()
        if short:
            found.append(
                f"The output {self.label} lacks samples in {short:,} of {counted(pairs, 'trial')}, "
                f"whose counts and their mean hold only the rest. {self.causes}"
            )
        if below or above:
            found.append(
                f"Of the {counted(below + above + inside, 'sample')} of the output {self.label}, "
                f"{below:,} fell below its bins, which begin at {self._low:g}, and {above:,} above "
                f"their end at {self._high:g}. To see them, widen {self.key}.bins."
            )
        return found


class Firings(Output):
    """The time of each firing of an event, and a value just before it."""

    kind, own_dimensions = "event", ("firing",)
    keys, expression_key, may_use = ("value", "most"), "value", CHANGING

    def read_keys(self) -> None:
        names, name = [event.name for event in self.equation.events], self.table[self.kind]
        if not isinstance(name, str) or spelt_out(name) not in map(spelt_out, names):
            mend = suggestion(name, names) if names else "Add one, with `when`, `rate` or `at`."
            raise self.refusal(self.kind, f"this is not an event of [model.events]. {mend}")
        self.event = [*map(spelt_out, names)].index(spelt_out(name))
        self._most = self.whole_number(self.table.get("most", _USUAL_MOST), "most", 1)
        self.options = {"event": spelt_out(name), "most": self._most}
        # The times, and then any values. Each has a spare place, for lanes that add nothing.
        self._columns = 1 + (self.expression is not None)
        self.kept = math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.nodes, self._columns, self._most + 1

    def labels(self) -> dict[str, Labelled]:
        return {"firing": Labelled(("firing",), np.arange(self._most), "firing, counted from 0")}

    def on_firing(self, own: Workspace, event: int, before: Moment) -> None:
        if event == self.event:
            assert before.lanes is not None
            trial, most = before.trial, float(self._most)
            slot = before.lanes.select(trial["count", event].at_most(most), most).to_index()
            values = [before.time, *map(before, self.sampled(trial.equation)[0])]
            for column, value in enumerate(values):
                own.kept.part((trial.node * self._columns + column) * (self._most + 1))[slot] = (
                    value
                )

    def read(self, end: Ending, kept: Floats) -> Floats:
        counts = end.of_nodes([("count", self.event)])[..., None]
        values = kept.reshape(len(kept), self.width, self._columns, -1)
        values = np.where(np.arange(self._most + 1) < counts, values, np.nan)
        values[..., -1:] = counts
        return values

    def variables(self) -> dict[str, Variable]:
        along, words = self.along, "number of firings, with those past `most`"
        variables = {
            "time": Variable(along, "time of the firing", 3, part=lambda x: x[..., 0, :-1]),
            "count": Variable(along[:-1], words, 3, "int64", part=lambda x: x[..., 0, -1]),
        }
        if self.expression is not None:
            words = "value just before the firing"
            variables["value"] = Variable(along, words, 3, part=lambda x: x[..., 1, :-1])
        return variables

    def add_up(self, block: Block) -> dict[str, Any]:
        return {}

    def summary(self, sums: Mapping[str, Any]) -> dict[str, Labelled]:
        return {}

    def faults(self, values: Mapping[str, Array]) -> Array:
        beyond = np.maximum(values["count"] - self._most, 0)
        undefined = np.isfinite(values["time"]) & ~np.isfinite(values.get("value", values["time"]))
        return np.array([pairs_with(beyond > 0), beyond.sum(), undefined.sum()], np.int64)

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        lacking = [
            f"The output {self.label} keeps only the first {counted(self._most, 'firing')}, and so "
            f"lacks {faults[1]:,} in {faults[0]:,} of {counted(pairs, 'trial')}. Raise "
            f"{self.key}.most to the largest of its `count`."
        ]
        undefined = [
            f"The value of the output {self.label} is not finite at "
            f"{counted(int(faults[2]), 'firing')}. There its `time` tells it from the padding."
        ]
        return lacking * bool(faults[0]) + undefined * bool(faults[2])


KINDS: list[type[Output]] = [Samples, Correlation, Spectrum, Histogram, Firings]


def output_expressions(source: object, model: ReadModel) -> dict[str, Expr]:
    """Return the expression of each output that has one, for the model to follow."""
    expressions, scope, printer = {}, scope_of_results(model), Printer(model.equation.vocabulary)
    for label, (kind, table) in _tables(source).items():
        if (name := kind.expression_key or kind.kind) in table:
            key = f"{OUTPUTS}.{label}.{name}"
            own = at_firings(model, table["event"]) if kind is Firings else scope
            expressions[label] = own.expression(table[name], key, kind.may_use)
            with blame(key, table[name]):
                printer(expressions[label])  # refuses one that is too long, once written out
    return expressions


def read_outputs(
    source: object, expressions: Mapping[str, Expr], model: ReadModel, settings: Settings
) -> tuple[list[Output], Settings]:
    """Return the outputs, and the settings with the times that they sample."""
    outputs = [
        kind(label, table, expressions.get(label), model.equation, model.scope, settings)
        for label, (kind, table) in _tables(source).items()
    ]
    for output in outputs:
        _check_size(output)
    return outputs, replace(settings, sampled={x.times_key: x.times for x in outputs})


def _tables(source: object) -> dict[str, tuple[type[Output], dict[str, Any]]]:
    entries, kinds = as_table(source, OUTPUTS), {kind.kind: kind for kind in KINDS}
    if len(entries) > MAX_OUTPUTS:
        raise InputError(f"{OUTPUTS}: there are more than {MAX_OUTPUTS}. Use fewer.")
    tables = {}
    for label, entry in entries.items():
        if not (label.strip() and label.isprintable()):
            raise InputError(
                f"{OUTPUTS}: {shown(label)} cannot label a result. Choose another name."
            )
        key, listed = f"{OUTPUTS}.{label}", ", ".join(kinds)
        if not isinstance(entry, dict):
            raise InputError(
                f"{key} = {shown(entry)}: an output is a table with one of the keys {listed}, "
                'as in { value = "x", at = { every = 1 } }.'
            )
        given = [kinds[name] for name in as_table(entry, key) if name in kinds]
        given = [x for x in given if not any(x.kind in other.keys for other in given)]
        if len(given) > 1:
            raise InputError(
                f"{key}: it has both {given[0].kind} and {given[1].kind}, and an output is of one "
                "kind. Give each an entry of its own."
            )
        if not given:
            others = {name for kind in KINDS for name in kind.keys}
            hints = [f" {suggestion(name, kinds)}" for name in entry if name not in others]
            raise InputError(f"{key}: it has no kind. Give it one of {listed}.{''.join(hints[:1])}")
        (kind,) = given
        tables[label] = kind, as_table(entry, key, (kind.kind, *kind.keys), required=kind.required)
    return tables


def check_room(outputs: Sequence[Output], trials: int) -> None:
    """Refuse outputs whose trials would not fit in this machine's memory."""
    if not (sizes := {x.key: trials * _stored_bytes(x) for x in outputs}):
        return
    import psutil

    if sum(sizes.values()) > (memory := psutil.virtual_memory().total):
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"{largest}: its {counted(trials, 'trial')} would take {size_text(sizes[largest])}, "
            f"and this machine has {size_text(memory)} for all outputs. Use fewer trials or "
            "samples, or let pipeline.run write them to a store."
        )


def _stored_bytes(output: Output) -> int:
    return 8 * output.runs * math.prod(output.shape) * len(output.times) ** output.is_series


def _check_size(output: Output) -> None:
    size = max(_stored_bytes(output), 8 * (output.runs * output.kept + output.work))
    size *= len(output.equation.points) if output.is_series else 1
    limit, verb = (MAX_SERIES_BYTES, "store") if output.is_series else (MAX_HELD_BYTES, "hold")
    if size > limit:
        options = [f"`{name}`" for name in output.keys if name in ("segment", "bins", "most")]
        raise InputError(
            f"{output.key}: each trial would {verb} {size_text(size)} for it, and the limit is "
            f"{size_text(limit)}. Use fewer {'times, ' * output.is_series}nodes, schemes or steps"
            f"{''.join(f', or a smaller {x}' for x in options)}."
        )
