"""Reflects a state that has passed one of its bounds."""

from collections.abc import Mapping

from sddecore.jit.evaluate import emitter
from sddecore.jit.values import Value
from sddecore.kernels.trial import Trial


def _walls(trial: Trial, component: int) -> list[Value | None]:
    value = emitter(trial.kernel, trial.steady_only)
    return [value(x) if x else None for x in trial.equation.bounds[component]]


def clipped(trial: Trial, component: int, x: Value) -> Value:
    """Return a component's value, or the wall that it has passed."""
    low, high = _walls(trial, component) if component in trial.equation.bounds else (None, None)
    x = x if low is None else (x.is_finite() & (x < low)).select(low, x)
    return x if high is None else (x.is_finite() & (x > high)).select(high, x)


def reflected(trial: Trial, state: Mapping[int, Value]) -> dict[int, Value]:
    """Return some components, each mirrored in its walls as often as it takes to come inside."""
    inside = dict(state)
    for i in sorted(state.keys() & trial.equation.bounds.keys()):
        x, (low, high) = state[i], _walls(trial, i)
        if low is not None and high is not None:
            period, beyond = 2.0 * (high - low), abs(x - low)
            beyond -= period * (beyond / period).intrinsic("floor")
            folded = (low + beyond.at_most(period - beyond)).at_least(low).at_most(high)
            x = (((x < low) | (x > high)) & x.is_finite()).select(folded, x)
        elif low is not None:
            x = (x < low).select(low + (low - x), x)
        elif high is not None:
            x = (x > high).select(high + (high - x), x)
        inside[i] = x
    return inside
