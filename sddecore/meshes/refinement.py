"""Finds where a model's given functions of time jump or change quickly, and refines a mesh there.

Halving the step does not reveal a pulse that every mesh steps over, nor a switch that several
meshes first see at the same time. Such features can be found before any trial runs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Floats
from sddecore.expressions import leaves as leaf
from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import (
    ZERO,
    Expr,
    Fold,
    Number,
    apply,
    evaluator,
    leaves,
    substituted,
    walk,
)
from sddecore.expressions.horizon import GOLDEN, uneven_fractions
from sddecore.expressions.leaves import TIME
from sddecore.meshes import mesh
from sddecore.meshes.observing import special_times
from sddecore.models.equation import Equation
from sddecore.models.parts import Series

_DEEPEST = 40  # halvings of end_time, after which a change counts as a jump
_JUMP_WIDTH = 1.5 * 2.0**-_DEEPEST
_RAMP_WIDTH = 2.0**-16  # of end_time; steps that long see a steeper ramp as a jump
_LEAST_LEVEL, _CHEAP_LEVEL = 3, 6
_CURVED, _CHANGED = 1 / 32, 1 / 1024  # of a function's range
_SAMPLES = 2**14
_MOST_TIMES, _MOST_SEARCHES, _FEW = 4096, 512, 8
_FEW_MEASUREMENTS = 64
_ARITHMETIC = ("+", "-", "*", "negative", "only_if")
_GIVEN = leaf.Time | leaf.Input | leaf.Measured | leaf.Steady | Number

_Values = Mapping[Expr, float]  # of the leaves that stay as they are throughout a trial


class Refinement(NamedTuple):
    """The times that every level's mesh holds, and the first level that follows all features.

    Level l has the step end_time/2^l. A gap between two of the times that is shorter than the step
    of `level` is halved once more on each later level, so that no step stays as it is.
    """

    level: int = _LEAST_LEVEL
    times: tuple[float, ...] = ()

    def times_at(self, level: int, end_time: float) -> Floats:
        """Return the times that this level's mesh holds beside the multiples of its step."""
        times = np.array(self.times)
        parts, gaps = [times], np.diff(times)
        for index in np.flatnonzero(gaps < end_time / 2**self.level):
            room = math.floor(math.log2(gaps[index] / end_time)) + _DEEPEST
            pieces = 2 ** max(min(level - self.level, room), 0)
            parts.append(times[index] + gaps[index] * (np.arange(1, pieces) / pieces))
        return np.sort(np.concatenate(parts))

    def even_level(self, end_time: float) -> int:
        """Return the level whose step alone is as short as each gap that is not a jump's."""
        gaps = np.diff(self.times) / end_time
        return math.ceil(-math.log2(gaps.min(where=gaps > _RAMP_WIDTH, initial=1.0)))


class _Features(NamedTuple):
    """Times are fractions of end_time here."""

    jumps: Floats  # these must be mesh points
    edges: Floats  # the function is nearly straight between each two
    level: int = 0  # if the features are too many to list, the level at which that showed

    @classmethod
    def joined(cls, parts: Sequence[_Features]) -> _Features:
        jumps, edges = (np.concatenate([[], *(part[i] for part in parts)]) for i in (0, 1))
        return cls(jumps, edges, max((part.level for part in parts), default=0))

    @property
    def times(self) -> Floats:
        times = np.unique(np.concatenate([[0.0, 1.0], self.jumps, self.edges]).clip(0, 1))
        return times[np.diff(times, prepend=-1) > 2 * mesh.slack(1.0)]

    @property
    def even_level(self) -> int:
        """The level whose step alone is as short as the shortest feature."""
        gaps = np.diff(self.times)
        return max(self.level, math.ceil(-math.log2(gaps[gaps > _JUMP_WIDTH].min())))


def refinement_of(equation: Equation, payoffs: Sequence[Expr]) -> Refinement:
    """Return the cheapest refinement that follows the model's given functions of time."""
    with np.errstate(all="ignore"):
        listed, unlisted = _all_features(equation, payoffs)
    found = _Features.joined(listed)
    if len(found.times) > _MOST_TIMES:
        unlisted += listed
        found = _Features.joined([])
    times = found.times
    gaps = np.diff(times)
    least = max(_LEAST_LEVEL, 0, *(x.even_level for x in unlisted))
    if found.even_level <= _CHEAP_LEVEL and not len(found.jumps):
        return Refinement(max(least, found.even_level))
    for level in itertools.count(least):
        is_short = (gaps > _JUMP_WIDTH) & (gaps < 2.0**-level)
        if is_short.sum() <= 2**level / 4:  # so they add at most a quarter to the steps
            break
    needed = np.isin(times, found.jumps) | np.append(is_short, False) | np.append(False, is_short)
    return Refinement(level, tuple((times[needed] * equation.end_time).tolist()))


def may_hide_a_switch(equation: Equation, payoffs: Sequence[Expr]) -> bool:
    """Return whether the model can switch at a time that `refinement_of` cannot foresee."""
    followed = [x.followed for x in leaves(payoffs, leaf.PathStatistic, inside=True)]
    is_given = _is_given(leaf.Random)
    if any(x.op in JUMPS and not is_given(x) for x in walk([*equation.dynamics, *followed])):
        return True
    read = leaves([*equation.dynamics, *followed], leaf.State, inside=True)
    unforeseen = {i for event in equation.events if event.times is None for i in event.changes}
    if any(x.component in unforeseen for x in read):
        return True
    has_other_delays = equation.look_backs or any(x.delay is not ZERO for x in equation.couplings)
    return bool(has_other_delays and _jumping_times(equation)) or any(
        len(x.times) > _FEW_MEASUREMENTS and not x.is_held for x in equation.inputs
    )


def _is_given(unless: type[Expr] | tuple[()] = ()) -> Fold[bool]:
    """Return a test of whether an expression is known without simulating."""
    return Fold(
        lambda expr, args: (
            all(args) if args else isinstance(expr, _GIVEN) and not isinstance(expr, unless)
        )
    )


def _all_features(
    equation: Equation, payoffs: Sequence[Expr]
) -> tuple[list[_Features], list[_Features]]:
    """Return the features that a mesh can list, and those that only a short step can follow."""
    listed, unlisted = [_scheduled(equation, payoffs)], list[_Features]()
    if equation.moves_switches:
        columns = equation.points[:, equation.delay_parameters]
        points = equation.points[np.unique(columns, axis=0, return_index=True)[1]]
        can_list = len(points) <= _MOST_SEARCHES
        for point in points if can_list else points[:: len(points) // _FEW]:
            found = _scheduled(equation.with_fixed_delays(point), payoffs)
            (listed if can_list else unlisted).append(found)
    functions = _functions_of_time(equation, payoffs)
    common = [x for x in functions if not _steady_leaves(equation, [x])]
    others = [x for x in functions if x not in common]
    values, is_all = _values_to_try(equation, others) if others else ([], True)
    for roots, at, can_list in [(common, {}, True), *((others, x, is_all) for x in values)]:
        found = _Features.joined([_Function(equation, x, at).features() for x in roots])
        (listed if can_list and not found.level else unlisted).append(found)
    return listed, unlisted


def _scheduled(equation: Equation, payoffs: Sequence[Expr]) -> _Features:
    """Return the times of events and of windows, and those at which a delay passes a jump on."""
    end_time = equation.end_time
    edges = special_times(equation, np.array([end_time])).tolist()
    for statistic in leaves(payoffs, leaf.PathStatistic, inside=True):
        window = statistic.start, min(statistic.stop, end_time)
        edges += window if window[1] - window[0] < end_time / 2**_LEAST_LEVEL else ()
    jumping, jumps = _jumping_times(equation), []
    for state in leaves(equation.dynamics, leaf.State, inside=True):
        if state.delay and state.component in jumping:
            later = jumping[state.component] + state.delay
            jumps += later[later < end_time].tolist()
    return _Features(np.array(jumps) / end_time, np.array(edges) / end_time)


def _jumping_times(equation: Equation) -> dict[int, Floats]:
    """Return, for each component that has any, the given times at which it jumps."""
    found: dict[int, Floats] = {}
    history, at_zero = equation.history, substituted({TIME: ZERO})
    for i, (initial, past) in enumerate(zip(equation.initial, history.expressions, strict=True)):
        if isinstance(past, leaf.Measured):
            past = Number(history.tabulate([past], np.zeros(1))[0, 0] + 0.0)
        if initial is not at_zero(past):
            found[i] = np.zeros(1)
    for event in equation.events:
        for i in event.changes if event.times is not None else ():
            found[i] = np.append(found.get(i, []), np.asarray(event.times))
    return found


def _functions_of_time(equation: Equation, payoffs: Sequence[Expr]) -> list[Expr]:
    """Return each input and each nonlinear operation that depends on time but on no state."""
    roots = [*equation.dynamics, *leaves(payoffs, leaf.PathStatistic, inside=True)]
    if clocks := _clocks(equation):
        roots = list(map(substituted(clocks), roots))
    is_given = _is_given()

    def chosen(roots: Sequence[Expr]) -> Iterator[Expr]:
        for expr in walk(roots, inside=True):
            is_curved = expr.op not in _ARITHMETIC if expr.args else True
            if is_curved and expr is not TIME and is_given(expr):
                # The switches of a held input are scheduled, and need no search.
                parts = walk([expr], skip=equation.held_reads, inside=True)
                if any(isinstance(x, leaf.Time | leaf.Measured) for x in parts):
                    yield expr

    found = list(chosen(roots))
    delayed = [x for x in leaves(equation.dynamics, leaf.State, inside=True) if x.delay]
    for state in delayed[:: len(delayed) // _FEW + 1]:
        past = apply("min", TIME - state.delay, 0)
        found += (_Past(x, past) for x in chosen([equation.history.expressions[state.component]]))
    return found


class _Past(Expr):
    """A part of the history, as a delayed state reads it."""

    inner: Expr
    time: Expr


def _clocks(equation: Equation) -> dict[Expr, Expr]:
    """Return the states that only count time, each as a function of t."""
    moved = {row for b in equation.b for row, _ in b.entries} | equation.bounds.keys()
    moved |= {i for event in equation.events for i in event.changes}
    return {
        leaf.State(i): equation.initial[i] + rate * TIME
        for (i, _), rate in equation.a.entries.items()
        if i not in moved and isinstance(rate, Number | leaf.Parameter)
    }


def _steady_leaves(equation: Equation, roots: Sequence[Expr]) -> list[Expr]:
    """Return the leaves that differ between trials, points of a sweep or nodes."""
    found: list[Expr] = [x for x in walk(roots, inside=True) if isinstance(x, leaf.Steady)]
    inputs = [equation.inputs[x.index] for x in leaves(roots, leaf.Input, inside=True)]
    return found + [leaf.Node()] * any(x.values.shape[1] > 1 for x in inputs)


def _values_to_try(equation: Equation, roots: Sequence[Expr]) -> tuple[list[_Values], bool]:
    """Return values of the steady leaves, and whether they are all that can occur."""
    used = _steady_leaves(equation, roots)
    random = [x for x in used if isinstance(x, leaf.Random)]
    laws = [equation.random[x.name].of(ZERO) for x in random]
    swept = [x.index for x in leaves([*used, *laws], leaf.Parameter)]
    rows = np.unique(equation.points[:, swept], axis=0) if swept else np.empty((1, 0))
    nodes = equation.nodes if any(isinstance(x, leaf.Node | leaf.NodeValue) for x in used) else 1
    count = len(rows) * nodes
    is_all = not random and count * len(roots) <= _MOST_SEARCHES
    tried: list[_Values] = []
    for index in range(0, count, 1 if is_all else count // _FEW + 1):
        row, node = divmod(index, nodes)
        values: dict[Expr, float] = dict(zip(map(leaf.Parameter, swept), rows[row], strict=True))
        values[leaf.Node()] = node
        if equation.network:
            values |= {leaf.NodeValue(i): x for i, x in enumerate(equation.network.values[node])}
        medians = map(evaluator(values.__getitem__), laws)
        tried.append(values | dict(zip(random, medians, strict=True)))
    return tried, is_all


class _Function:
    """One function of time. Its times are fractions of end_time."""

    def __init__(self, equation: Equation, root: Expr, values: _Values) -> None:
        self._equation, self._values = equation, values
        self._root, self._time = root.inner_expressions if isinstance(root, _Past) else (root, TIME)

    def _at(self, expr: Expr, times: Floats) -> Floats:
        now: Any = times * self._equation.end_time
        now = evaluator(lambda _: now)(self._time)

        def of_leaf(x: Expr) -> Any:
            if isinstance(x, leaf.Input | leaf.Measured):
                time, series, column = self._measurements(x)
                return series.at(value(time), column)
            return now if x is TIME else self._values[x]

        value: Callable[[Expr], Any] = evaluator(of_leaf)
        return np.broadcast_to(value(expr), times.shape)

    def _measurements(self, x: leaf.Input | leaf.Measured) -> tuple[Expr, Series, int]:
        """Return the time at which a series is read, the series, and its column."""
        if isinstance(x, leaf.Measured):
            history = self._equation.history
            assert history.times is not None and history.values is not None
            return TIME, Series("history", history.times, history.values), x.column
        series = self._equation.inputs[x.index]
        column = int(self._values.get(leaf.Node(), 0)) % series.values.shape[1]
        return x.time, series, column

    def features(self) -> _Features:
        """Halve every stretch of time over which the function is not nearly straight."""
        times, knots = self._samples()
        values = self._at(self._root, times)
        finite = values[np.isfinite(values)]
        size = 1.0 if self._root.op in JUMPS else float(np.ptp(finite)) if len(finite) else 0.0
        if size <= 1e-12 * np.abs(finite).max(initial=0):
            return _Features.joined([])
        cells, straight, crowded = np.zeros(1), [], 0
        for depth in range(_DEEPEST + 1):
            width = 2.0**-depth
            first, inside, last = (self._at(self._root, cells + x * width) for x in (0, GOLDEN, 1))
            is_curved = abs(inside - first - GOLDEN * (last - first)) > _CURVED * size
            cell = np.searchsorted(cells, times, "right") - 1
            chord = first[cell] + (last - first)[cell] * (times - cells[cell]) / width
            is_curved[cell[abs(values - chord) > _CURVED * size]] = True
            change = abs(last - first) / size
            straight.append(np.column_stack([cells, cells + width, change])[~is_curved])
            cells = cells[is_curved]
            if len(cells) > _MOST_TIMES:  # the first of them stand for all
                cells, crowded = cells[: _MOST_TIMES // 4], crowded or depth
            if depth == _DEEPEST or not len(cells):
                break
            within = np.isin(np.floor(times / width) * width, cells)
            times, values = times[within], values[within]
            cells = np.column_stack([cells, cells + width / 2]).ravel()
        if self._has_a_pole(cells, width):  # a mesh would cut its integral off at a finite value
            return _Features.joined([])
        pieces = np.concatenate(straight)
        pieces = pieces[np.argsort(pieces[:, 0])]
        changes = np.pad(pieces[:, 2], 1) > _CHANGED
        matters = changes[1:-1] | ((changes[:-2] | changes[2:]) & (pieces[:, 2] > 1e-9))
        edges = np.append(pieces[matters, :2], knots)
        return _Features(np.append(cells, cells + width), edges, crowded)

    def _has_a_pole(self, cells: Floats, width: float) -> bool:
        """Return whether the function still grows towards one of these cells, unlike at a jump."""

        def size_beside(gap: float) -> Floats:
            sides = np.clip([cells - gap, cells + width + gap], 0, 1)
            values = abs(self._at(self._root, sides))
            return np.asarray(values.max(axis=0, where=np.isfinite(values), initial=0))

        return bool((size_beside(width) > 1.1 * size_beside(1024 * width)).any())

    def _samples(self) -> tuple[Floats, Floats]:
        """Return times at which no pulse can hide, and the measurements' times that must be kept.

        A pulse lies at a measurement, just after a jump, or where some argument turns.
        """
        times, knots = uneven_fractions(_SAMPLES), np.empty(0)
        for expr in walk([self._root]):
            if isinstance(expr, leaf.Input | leaf.Measured):
                time, series, _ = self._measurements(expr)
                measured = series.times
                read = self._at(time, ends := np.append(times, 1.0))
                order = np.argsort(read, kind="stable")
                found = np.interp(measured, read[order], ends[order], np.nan, np.nan)
                found = np.sort(found[(measured > read.min()) & (measured < read.max())])
                times = np.union1d(times, found)
                if expr is self._root and len(found) > 1:
                    is_close = np.diff(found) < np.median(np.diff(measured)) / 8 / np.ptp(read)
                    knots = np.append(found[:-1][is_close], found[1:][is_close])
            elif expr.args and expr.op not in _ARITHMETIC:
                is_margin = len(expr.args) == 2 and expr.op not in ("/", "^", "atan2")
                for argument in [expr.args[0] - expr.args[1]] if is_margin else expr.args:
                    times = np.union1d(times, self._turning_points(argument, times))
        return times[times < 1], knots

    def _turning_points(self, expr: Expr, times: Floats) -> Floats:
        rises = np.diff(self._at(expr, times))
        turns = np.flatnonzero(np.sign(rises[:-1]) * np.sign(rises[1:]) < 0)[:_MOST_TIMES]
        left, right, rows = times[turns], times[turns + 2], np.arange(len(turns))
        best = left
        for _ in range(_DEEPEST // 3 if len(turns) else 0):
            tried = np.linspace(left, right, 9, axis=1)
            at = (self._at(expr, tried) * np.sign(rises[turns, None])).argmax(axis=1)
            left, best, right = (tried[rows, (at + x).clip(0, 8)] for x in (-1, 0, 1))
        return best
