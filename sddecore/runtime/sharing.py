"""Lets programs that differ only in the lengths of their delays share their code.

A kernel finds a delayed value through tables, so its code follows from the order of the delays.
"""

from dataclasses import dataclass, field

from sddecore.expressions.delays import Lag, in_order, is_shared, lag_of
from sddecore.expressions.graph import ZERO, Expr, number, substituted
from sddecore.expressions.leaves import State, StateAt
from sddecore.jit.native import Compiled
from sddecore.kernels.lags import lags_of
from sddecore.runtime.program import Code, Program
from sddecore.schemes.formula import reads_in

_MOST_FORMS = 64


@dataclass
class _Entry:
    code: Code
    lags: tuple[Lag, ...]
    free: set[int] = field(default_factory=set)  # the lags that were seen to leave no mark on it


class SharedCode:
    """The code of one model's programs, whose schemes and records are the same."""

    def __init__(self) -> None:
        self._entries: dict[object, _Entry] = {}

    def lend(self, program: Program) -> Program:
        """Return the program, with the code of an earlier one if that serves."""
        for place, member in enumerate(program.family):
            self._lend(place, member)
        return program

    def _lend(self, place: int, program: Program) -> None:
        equations = dict.fromkeys(stage.run.formula.equation for stage in program.stages)
        roots = [
            x for one in equations for x in (*one.dynamics, *one.history.expressions, *one.initial)
        ]
        roots += program.payoffs
        lags = in_order([0.0, *filter(is_shared, map(lag_of, reads_in(roots)))])
        form = place, _form(program, roots, {lag: rank for rank, lag in enumerate(lags)})
        if (entry := self._entries.get(form)) is None:
            if len(self._entries) >= _MOST_FORMS:
                self._entries = {}
            self._entries[form] = _Entry(program.code, lags)
            return
        changed = {rank for rank, lag in enumerate(lags) if lag != entry.lags[rank]}
        if changed <= entry.free:
            program.code = entry.code
        elif _texts(program.code) == _texts(entry.code):  # it is shown once, and never assumed
            entry.free |= changed


def _texts(code: Code) -> list[str]:
    parts = (x.values() if isinstance(x, dict) else x for x in vars(code).values() if x)
    return [y.text for x in parts for y in ([x] if isinstance(x, Compiled) else x) if y]


def _form(program: Program, roots: list[Expr], ranks: dict[Lag, int]) -> object:
    """Return all that the code takes from the delays."""

    def ranked(leaf: Expr) -> Expr:
        if isinstance(leaf, State):
            return State(leaf.component, float(ranks[leaf.delay]))
        if isinstance(leaf, StateAt) and leaf.time in ranks:
            return StateAt(leaf.component, number(ranks[leaf.time]))
        return leaf

    equation, meshes, form = program.equation, program.meshes, list[object]()
    form += map(substituted(ranked), roots)
    form += [program.lanes, meshes.windows.most_points > len(meshes.windows.grid)]
    form += [isinstance(x, Expr) or x < meshes.settings.refined_step for x in program.sums.lags]
    form += [ranks[lag] for lag in program.sums.lags]
    for coupling in equation.couplings:
        delays = coupling.delays()
        form.append((coupling.delay is ZERO, bool(delays.any()), bool(delays.all())))
    for stage in program.stages:
        formula = stage.run.formula
        form += [formula.scheme, stage.exponential and stage.exponential.form]
        form += [ranks[lag] for lag in formula.shifts]
        form += [
            (ranks[x.lag], x.from_left, ranks[x.further], y) for x, y in lags_of(formula).reads
        ]
    return tuple(form)
