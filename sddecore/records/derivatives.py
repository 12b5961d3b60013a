"""Watches for derivatives whose mean and standard error mean nothing. No rule depends on units.

A tangent has exploded if it has grown 100-fold since a point between a quarter and a half of the
run, and a thousandth of the parameter would move its state by the state's whole size. Where the
parameter is 0, the growth alone decides. Rare paths carry a derivative if the sqrt(n) highest of a
tangent's n peaks have a tail of shape above 0.6, by Hill's estimate, and most fell back 4-fold.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions.graph import ZERO, Expr, leaves, walk
from sddecore.expressions.leaves import Lyapunov, Shifted, Tangent
from sddecore.expressions.ties import may_tie
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.record import BY_RUN, Ending, Labelled, Record, Variable, Workspace
from sddecore.kernels.ties import StepTies, any_tie, tie_tests
from sddecore.meshes.settings import Settings
from sddecore.models.equation import Equation
from sddecore.schemes.formula import Formula

_EVERY, _EVERY_FOR_CORNERS = 4, 16  # steps between two looks
_EVEN_POWERS = 0x5555_5555_5555_5555  # of two
# A tangent has exploded if it has grown this much since a quarter to a half of the run, which no
# low power of time does, and says that a thousandth of the parameter moves the state by its size.
_GROWTH, _ELASTICITY = 100.0, 1000.0
# A path that passes a basin's boundary at a distance d has a tangent that peaks like 1/d, and
# falls back. So the peaks have a tail of shape 1, and their variance is infinite from 1/2 on.
_HEAVY_TAIL, _FALL, _FEWEST_TRIALS = 0.6, 4.0, 64
_WAS_ON_A_CORNER, _RESTED, _OF_A_TRIAL = range(3)
_TANGENT, _STATE, _PARAMETER, _EARLIER, _COLUMNS = 0, 1, 2, 3, 5

DERIVATIVE_VARIABLES = "derivative_exploded", "derivative_fault", "tangent_peak", "tangent_end"
_EXPLODED, _FAULT, _PEAK, _END = DERIVATIVE_VARIABLES


class Doubt(IntEnum):
    """Why a derivative is not to be trusted. `derivative_fault` holds the second and the third."""

    EXPLODED = 0
    ON_A_CORNER = 1
    VANISHED = 2
    RARE_PATHS = 3


_WARNINGS = {
    Doubt.EXPLODED: "A derivative along the path exploded in {}, as it does where a model is "
    "chaotic or a slope is infinite. Neither the mean of diff(f, p) nor its standard error can "
    "then be trusted. Write diff(f, p, width), or shorten the run.",
    Doubt.ON_A_CORNER: "The path rests, or is read by a payoff, an output or an event, exactly on "
    "a corner of abs, max or min, or on the zero of a root, in {}. There is no derivative there, "
    "so diff(f, p) and lyapunov may be wrong. Move the start, the parameter or the time off the "
    "corner, or write diff(f, p, width).",
    Doubt.VANISHED: "The perturbation became exactly 0 in {}, as it does when an event sets every "
    "state to a given value. Nearby paths are then the same path, so lyapunov is -inf.",
    Doubt.RARE_PATHS: "Paths that are too rare to be drawn may carry the mean of diff(f, p), in "
    "{}: a few tangents rose far above the rest and fell back, as they do near the boundary "
    "between two stable states. The mean and its standard error can then both be far too small. "
    "Write diff(f, p, width).",
}


class Tangents(Record):
    """What became of the tangents: two flags, then each one's peak, then each one's last size."""

    name = "tangents"

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        rows = equation.variations.rows if equation.variations else {}
        # For each tangent by a parameter: its component, that of its state, and the parameter.
        self._watched: list[tuple[Any, ...]] = [
            (i, tangent.inner.fields[0], row.parameter, tangent.by)
            for i, (tangent, row) in enumerate(rows.items(), equation.dimension)
            if tangent.by
        ]
        self._size = equation.dimension + len(rows)
        self.kept = _OF_A_TRIAL + _COLUMNS * len(self._watched) if rows or equation.may_tie else 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 + 2 * len(self._watched) if self.kept else 0,)

    def _firsts(self, formula: Formula) -> range:
        return range(0, formula.equation.dimension, self._size)  # of nodes that are written out

    def on_step(self, own: Workspace, start: Moment, formula: Formula) -> None:
        if not self.kept:
            return
        assert start.place
        kernel, step = own.kernel, own.kernel.integer("first_point") + start.place[1].n
        self._watch_corners(own, start, step)
        with kernel.when((step & (_EVERY - 1)) < 1):
            now = Moment(start.trial, start.time, start.state)
            slot = ((step & _EVEN_POWERS) > 0).select(kernel.index(_EARLIER), _EARLIER + 1)
            for k, (tangent, state, parameter, _) in enumerate(self._watched):
                kept = own.kept.part(_OF_A_TRIAL + k * _COLUMNS)
                for first in self._firsts(formula):
                    for column, i in ((_TANGENT, tangent), (_STATE, state)):
                        kept[column] = abs(now.state[first + i]).at_least(kept[column])
                kept[_PARAMETER] = abs(now(parameter or ZERO))
                with kernel.when((step & (step - 1)) < 1):  # the two slots take turns
                    kept[slot] = kept[_TANGENT]

    def _watch_corners(self, own: Workspace, start: Moment, step: Value) -> None:
        """Look at two steps in a row, since a path may start on a corner or pass one unharmed."""
        trial, kept, phase = start.trial, own.kept, step & (_EVERY_FOR_CORNERS - 1)
        if tests := tie_tests(trial.equation, trial.equation.initial):
            self._note_ties(own, replace(start, lanes=trial.goes_on & (step < 1)), tests)
        if not (in_the_step := StepTies(trial.layout)):
            return
        is_due = own.kernel.variable((phase > 1) & (phase < 4))
        assert start.place
        past, point = start.place
        for opens in (x.start for x in trial.layout.statistics if x.start and not x.is_one_date):
            steps = (start.time - opens) / (past.noise.time(point.n + 1) - start.time)
            is_due.value |= ((steps > 0.5) & (steps < 2.5)).any()  # a window may be short
        with own.kernel.when(is_due.value):
            is_on = in_the_step.at(start) & trial.goes_on
            was_on = kept[_WAS_ON_A_CORNER].compare("==", step.to_float())
            kept[_RESTED] = (is_on & was_on).select(1.0, kept[_RESTED])
            kept[_WAS_ON_A_CORNER] = is_on.select((step + 1).to_float(), kept[_WAS_ON_A_CORNER])

    def on_use(self, own: Workspace, moment: Moment, expressions: Sequence[Expr]) -> None:
        if self.kept and (tests := tie_tests(moment.trial.equation, expressions)):
            self._note_ties(own, moment, tests)

    def _note_ties(self, own: Workspace, moment: Moment, tests: list[Expr]) -> None:
        assert moment.lanes is not None
        with own.kernel.when(moment.lanes):
            is_on = any_tie(replace(moment), tests) & moment.lanes
            own.kept[_RESTED] = is_on.select(1.0, own.kept[_RESTED])

    @np.errstate(all="ignore")
    def read(self, end: Ending, kept: Floats) -> Array | None:
        if not self.kept:
            return None
        is_sound = end.columns("results", np.array(0)) == 0
        fault = Doubt.ON_A_CORNER * (kept[:, _RESTED] + end.of_trial("ends on a corner") > 0)
        if end.layout.exponents:
            fault = np.where((fault == 0) & (end.of_trial("size") == 0), Doubt.VANISHED, fault)
        if not self._watched:
            return np.column_stack([np.zeros(end.pairs), fault * is_sound])
        kept = kept[:, _OF_A_TRIAL:].reshape(end.pairs, -1, _COLUMNS)

        def last(which: int) -> Floats:
            parts = [
                abs(end.of_nodes([first + x[which] for x in self._watched])).max(axis=1)
                for first in self._firsts(end.formula)
            ]
            return np.asarray(np.max(parts, axis=0))

        tangent, state = (np.maximum(kept[..., x], last(x)) for x in (_TANGENT, _STATE))
        parameter, earlier = kept[..., _PARAMETER], kept[..., _EARLIER:].min(axis=-1)
        # Beside a state that rests at 0, growth is that of a linear equation, and does no harm.
        has_grown = (earlier > 0) & (tangent > _GROWTH * earlier) & (state > 0)
        is_steep = (parameter == 0) | (parameter * tangent > _ELASTICITY * state)
        exploded = ((has_grown & is_steep) | ~np.isfinite(tangent)).any(axis=1)
        return np.column_stack([exploded * is_sound, fault * is_sound, tangent, last(_TANGENT)])

    def variables(self) -> dict[str, Variable]:
        return dict(self._cuts()) if self.kept else {}

    def _cuts(self) -> Iterator[tuple[str, Variable]]:
        words = "1 if the path was on a corner, 2 if the perturbation vanished, or 0"
        yield _FAULT, Variable(BY_RUN, words, 3, "uint8", part=lambda x: x[..., 1].astype("uint8"))
        if count := len(self._watched):
            words, along = "a derivative along the path exploded", (*BY_RUN, "tangent_name")
            yield _EXPLODED, Variable(BY_RUN, words, 3, "bool", part=lambda x: x[..., 0] > 0)
            words = "largest size of the tangent"
            yield _PEAK, Variable(along, words, 3, part=lambda x: x[..., 2 : 2 + count])
            words = "size of the tangent at end_time"
            yield _END, Variable(along, words, 3, part=lambda x: x[..., 2 + count :])

    def labels(self) -> dict[str, Labelled]:
        names = [f"diff({self.equation.names[i]}, {by})" for _, i, _, by in self._watched]
        labels = Labelled(("tangent_name",), np.array(names, dtype=object), "name of the tangent")
        return {"tangent_name": labels} if names else {}

    def faults_of_trials(self, values: Mapping[str, Array]) -> Array:
        return np.asarray(doubts_by_point(values).sum(axis=0))

    def warnings(self, faults: Array, pairs: int) -> list[str]:
        return doubt_warnings(faults, pairs)


def doubts_by_point(values: Mapping[str, Array]) -> Array:
    """Count the trials as (point, Doubt), from the stored variables as (trial, point, ...)."""
    trials, points = values[_FAULT].shape[:2]
    counts = np.zeros((points, len(Doubt)), int)

    def count(flags: Array) -> Array:
        return np.asarray(flags.reshape(trials, points, -1).any(axis=2).sum(axis=0))

    for doubt in (Doubt.ON_A_CORNER, Doubt.VANISHED):
        counts[:, doubt] = count(values[_FAULT] == doubt)
    if _EXPLODED in values:
        counts[:, Doubt.EXPLODED] = count(values[_EXPLODED])
        is_rare = _has_rare_peaks(*(values[x].reshape(trials, points, -1) for x in (_PEAK, _END)))
        is_chaotic = 2 * counts[:, Doubt.EXPLODED] > trials  # which says more
        counts[:, Doubt.RARE_PATHS] = trials * (is_rare & ~is_chaotic)
    return counts


@np.errstate(all="ignore")
def _has_rare_peaks(peak: Floats, end: Floats) -> Array:
    """Return at which points some tangent's peaks have a heavy tail, by Hill's estimate."""
    if len(peak) < _FEWEST_TRIALS:
        return np.zeros(peak.shape[1], bool)
    peak, few = np.where(np.isfinite(peak), peak, 0.0), math.isqrt(len(peak))
    order = np.argsort(-peak, axis=0)[: 4 * few]
    peak, end = (np.take_along_axis(x, order, axis=0) for x in (peak, end))
    is_heavy = np.log(peak[:few] / peak[few]).mean(axis=0) > _HEAVY_TAIL
    fell_back = (peak[:few] > _FALL * end[:few]).mean(axis=0) > 0.5
    # A tangent that few trials have at all shows no tail among those few.
    return np.asarray((is_heavy & fell_back & (peak[-1] > 0)).any(axis=1))


def doubts_behind(payoff: Expr) -> list[bool]:
    """Return for each Doubt whether it can touch a payoff."""
    has_exponent = bool(leaves([payoff], Lyapunov, inside=True))
    has_tangent = bool(leaves([payoff], Tangent, inside=True))
    has_slope = has_exponent or has_tangent or may_tie([payoff])
    others = {Doubt.VANISHED: has_exponent, Doubt.ON_A_CORNER: has_slope}
    return [others.get(x, has_tangent) for x in Doubt]


def unmeasured_biases(payoffs: Mapping[str, Expr]) -> Iterator[str]:
    """Yield a warning for each bias that no step removes, and so no tolerance includes."""
    for name, payoff in payoffs.items():
        parts = [payoff]
        for part in parts:
            parts += (x.payoff[0] for x in walk([part], inside=True) if isinstance(x, Shifted))
        if len(parts) > 1:
            yield (
                f"The tolerance for {name} leaves out the bias of its width, which grows like the "
                "width's square. Compare it with half the width."
            )
        if leaves(parts, Lyapunov, inside=True):
            yield (
                f"The tolerance for {name} leaves out the bias of a finite time, which is of order "
                "1/(end_time - from) for lyapunov(from). Compare it with a longer run."
            )


def doubt_warnings(counts: Array, trials: int) -> list[str]:
    return [_WARNINGS[x].format(f"{counts[x]:,} of {trials:,} trials") for x in Doubt if counts[x]]


def doubts_of_one_run(values: Floats) -> list[str]:
    """Return the warnings for the record's values, as (trial, 1, column)."""
    if not values.size:
        return []
    peak, end = np.split(values[..., 2:], 2, axis=-1)
    sizes = {_EXPLODED: values[..., 0] > 0, _PEAK: peak, _END: end} if peak.size else {}
    return doubt_warnings(doubts_by_point({_FAULT: values[..., 1]} | sizes)[0], len(values))
