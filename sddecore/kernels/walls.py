"""Reflects a state that has passed one of its bounds."""

from collections.abc import Mapping

from sddecore.jit.emit import emitter
from sddecore.jit.values import Value
from sddecore.kernels.trial import Trial


def reflected(trial: Trial, state: Mapping[int, Value]) -> dict[int, Value]:
    """Some components, each mirrored in its walls as often as it takes to come inside."""
    value, inside = emitter(trial.kernel, trial.steady_only), dict(state)
    for i in sorted(state.keys() & trial.equation.bounds.keys()):
        x, (low, high) = (
            state[i],
            (value(wall) if wall else None for wall in trial.equation.bounds[i]),
        )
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
