"""What a payoff's form says before any trial: how its bias should fall, and how large it can be.

Arrays run over the payoffs at each point of the sweep in turn.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sddecore.arrays import Array, Floats
from sddecore.expressions import leaves as leaf
from sddecore.expressions.derivative import JUMPS, rough_operations
from sddecore.expressions.graph import Expr, Fold, Number, leaves, number, substituted, walk
from sddecore.expressions.operations import ON_ARRAYS
from sddecore.meshes.switches import switches_and_dates
from sddecore.models.derivatives.extending import depends_on_step
from sddecore.models.distributions import Distribution
from sddecore.models.equation import Equation
from sddecore.models.reader import with_shifted
from sddecore.schemes.names import Scheme
from sddecore.schemes.rules import BRIDGE, LINEAR
from sddecore.schemes.steppers import EULER_MARUYAMA

_MOST_BRIDGED_DELAYS = 4  # each one costs another copy of the Wiener path
_FAR = number(3)  # standard deviations


class WeakOrder(NamedTuple):
    usual: Floats  # the bias goes as this power of the step, unless the levels show otherwise
    fastest: Floats  # and is never trusted to fall faster than this
    is_regular: Array  # the factor of that power is a constant, so it can be extrapolated away


class Magnitude(NamedTuple):
    size: Floats  # of the payoff's largest term
    jump: Floats  # of the largest term that a comparison or an event switches on or off
    is_random: Array


def weak_order(equation: Equation, scheme: Scheme, payoffs: Sequence[Expr]) -> WeakOrder:
    is_smooth = not (equation.events or equation.bounds or rough_operations(equation.dynamics))
    is_regular = is_smooth and not scheme.tamed and not _has_jumps(equation.dynamics)
    is_regular = is_regular and _steps_are_even(equation) and not _moves_delays(equation)
    orders = []
    for payoff in payoffs:
        statistics = leaves(with_shifted([payoff]), leaf.PathStatistic, inside=True)
        if equation.noises and any(x.kind != "mean" and not x.every for x in statistics):
            orders.append((0.5, 0.5, is_regular))  # the mesh misses a peak by about sqrt(step)
        else:
            windowed = any(x.start or math.isfinite(x.stop) for x in statistics if not x.every)
            on_any_step = is_regular and not windowed and _delays_are_regular(equation, scheme)
            orders.append((1.0 if is_smooth else 0.5, 1.0, on_any_step))
    return WeakOrder(*(np.tile(x, len(equation.points)) for x in zip(*orders, strict=True)))


def default_scheme(equation: Equation) -> Scheme:
    """Euler's steps, with -bridge where that lets the bias be extrapolated away."""
    linear, bridge = (Scheme(EULER_MARUYAMA, lookup=x) for x in (LINEAR, BRIDGE))
    delays = len(equation.delays) + len(equation.look_backs)
    if equation.network or not 0 < delays <= _MOST_BRIDGED_DELAYS:
        return linear
    return bridge if weak_order(equation, bridge, [leaf.State(0)]).is_regular[0] else linear


def with_straight_lookup(scheme: Scheme) -> Scheme:
    """Return the scheme with -li in place of -bridge."""
    return replace(scheme, lookup=LINEAR) if scheme.lookup.reads_noise else scheme


def is_continuous(equation: Equation, payoff: Expr) -> bool:
    """Return whether a small change in the Wiener path can make only a small one in the payoff."""
    roots = with_shifted([payoff])
    picks = any(x.carried for x in leaves(roots, leaf.PathStatistic, inside=True))
    return not (picks or _has_jumps(roots) or any(event.condition for event in equation.events))


def _moves_delays(equation: Equation) -> bool:
    return depends_on_step(equation) or any(map(_moves_delays, equation.neighbours.values()))


def _steps_are_even(equation: Equation) -> bool:
    """Return whether every level's grid has the switches and dates, so that none cuts a step."""
    if equation.moves_switches:
        return False
    quarters = np.concatenate([[], *switches_and_dates(equation)]) / equation.end_time * 4
    return bool((abs(quarters - np.rint(quarters))[abs(quarters - 2) < 2] < 1e-13).all())


def _has_jumps(roots: Sequence[Expr]) -> bool:
    return any(expr.op in JUMPS for expr in walk(roots, inside=True))


def _delays_are_regular(equation: Equation, scheme: Scheme) -> bool:
    """Return whether the error of order 1 is the same wherever in a step each delay ends."""
    varying = [x for x in equation.look_backs if not _is_constant_delay(x.time)]
    if varying or any(x.delay is not number(0) for x in equation.couplings):
        return False
    history = equation.history.expressions
    starts = [substituted({leaf.TIME: number(0)})(x) for x in history]
    starts_there = all(
        x in (a, b) for x, a, b in zip(equation.initial, history, starts, strict=True)
    )
    has_delays = equation.delays or equation.look_backs
    return not has_delays or (
        scheme.lookup.reads_noise and starts_there and not _has_jumps(history)
    )


def _is_constant_delay(time: Expr) -> bool:
    fixed = Number | leaf.Parameter
    return (
        time.op == "-"
        and time.args[0] is leaf.TIME
        and all(x.args or isinstance(x, fixed) for x in walk(time.args[1:]))
    )


class _Term(NamedTuple):
    value: Any  # where each leaf is at one end of its range
    size: Any
    jump: Any = 0.0


@np.errstate(all="ignore")
def magnitudes(equation: Equation, payoffs: Sequence[Expr], state: Floats) -> Magnitude:
    """Return rough sizes, in each payoff's own units.

    `state` holds the lowest and the highest value that was seen, as (point, component, 2).
    """
    state = np.nan_to_num(state).swapaxes(0, 2)
    chance = [event for event in equation.events if event.times is None or event.random]
    kicks: dict[int, Any] = {}
    for event in chance:
        size_of = _terms(equation, state, {}, event.random)
        for component, change in event.changes.items():
            kicks[component] = np.maximum(kicks.get(component, 0.0), size_of(change).size)
    terms = list(map(_terms(equation, state, kicks, {}), payoffs))

    def flat(values: list[Any]) -> Floats:
        at_ends = np.stack([np.broadcast_to(x, state[:, 0].shape) for x in values], axis=-1)
        return np.asarray(np.where(np.isfinite(at_ends), at_ends, 0.0).max(axis=0).ravel())

    is_random = bool(equation.diffusion_entries or equation.random)
    is_random |= any(event.rate or event.random for event in equation.events)
    size = flat([x.size for x in terms])
    return Magnitude(size, flat([x.jump for x in terms]), np.full(len(size), is_random))


def _terms(
    equation: Equation, state: Floats, kicks: dict[int, Any], sizes: dict[str, Distribution]
) -> Fold[_Term]:
    """Return a function that gives an expression's term, as (end of the range, point)."""

    def ends(values: Floats) -> Floats:
        return np.array([[values.min()], [values.max()]])

    def of_leaf(expr: Expr) -> _Term:
        value: Any = 0.0
        jump: Any = 0.0
        match expr:
            case Number():
                value = expr.value
            case leaf.Time():
                value = equation.end_time
            case leaf.Parameter():
                value = equation.points[:, expr.index]
            case leaf.State() | leaf.StateAt():
                value, jump = state[:, expr.component], kicks.get(expr.component, 0.0)
            case leaf.Random() | leaf.Size():
                law = (equation.random if isinstance(expr, leaf.Random) else sizes)[expr.name]
                low, high = (fold(law.of(x)).value for x in (-_FAR, _FAR))
                value = np.where([[True], [False]], low, high)
            case leaf.Input():
                value = ends(equation.inputs[expr.index].values)
            case leaf.Node():
                value = equation.nodes
            case leaf.NodeValue() if equation.network:
                value = ends(equation.network.values[:, expr.column])
            case leaf.PathStatistic():
                return fold(expr.carried or expr.followed)
            case leaf.Shifted():
                return fold(expr.payoff[0])
            case leaf.Tangent() if equation.variations:
                rows = equation.variations.rows.items()
                scale = next((row.parameter for x, row in rows if x.by == expr.by), None)
                value = np.divide(fold(expr.inner).size, fold(scale).size) if scale else 0.0
                value = np.nan_to_num(value, posinf=0.0)
            case leaf.Lyapunov():
                value = 1 / equation.end_time
            case leaf.NodeSum():
                return _Term(*(x * equation.nodes for x in fold(expr.body)))
            case leaf.EventCount():
                value = jump = 1.0
            case leaf.EventFirst():
                value = jump = equation.end_time
        return _Term(value, np.maximum(np.abs(value), jump), jump)

    fold = Fold(lambda expr, args: _of_operation(expr.op, args) if args else of_leaf(expr))
    return fold


def _of_operation(op: str, args: list[_Term]) -> _Term:
    a, b, value = args[0], args[-1], ON_ARRAYS[op](*(x.value for x in args))
    if op in JUMPS:
        return _Term(value, np.fmax(np.abs(value), 1.0), 1.0)
    if op in ("+", "-", "max", "min", "abs", "negative"):
        return _Term(value, np.fmax(a.size, b.size), np.fmax(a.jump, b.jump))
    if op in ("*", "only_if"):
        return _Term(value, a.size * b.size, np.fmax(a.jump * b.size, a.size * b.jump))
    if op == "/":
        size = np.divide(a.size, b.size)
        return _Term(value, size, np.where(b.jump > 0, size, np.divide(a.jump, b.size)))
    size = np.abs(value)
    if op in ("^", "sqrt"):  # so that the square of max(x - strike, 0) has a size too
        size = np.fmax(size, ON_ARRAYS[op](a.size, *(x.value for x in args[1:])))
    return _Term(value, size, size * functools.reduce(np.logical_or, (x.jump > 0 for x in args)))
