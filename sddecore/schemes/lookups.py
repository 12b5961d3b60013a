"""Holds the look-up rules, by which a scheme reads the state Y(s) between two mesh points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sddecore.arrays import Floats
from sddecore.jit.values import Value


class Bracket(NamedTuple):
    """A bracket holds what is known around s = t_p + theta (t_p+1 - t_p)."""

    start: Value  # Y_p
    end: Value  # Y_p+1, before any jump there
    theta: Value
    # For each noise, b_j(t_p) [W_j(s) - W_j(t_p) - theta (W_j(t_p+1) - W_j(t_p))]
    bridges: Sequence[Value] = ()


def left(y: Bracket) -> Value:
    """Return Y_p."""
    return y.start


def linear(y: Bracket) -> Value:
    """Return Y_p + theta (Y_p+1 - Y_p)."""
    return y.start + y.theta * (y.end - y.start)


def bridge(y: Bracket) -> Value:
    """Return the straight line, and the noise that it leaves out."""
    return sum(y.bridges, linear(y))


class Lookup(NamedTuple):
    suffix: str
    formula: Callable[[Bracket], Value]
    is_augmented: bool = False  # the mesh has every t_n - tau, so theta is always 0
    interpolates: bool = False  # it reads more than `start`
    reads_noise: bool = False  # it reads `bridges`
    recomputes_diffusion: bool = False  # b(s) comes from looked-up states, and is not b(t_p)
    # If the rule is a weighted mean, the weight of `end` from theta. It only speeds networks up.
    share: Callable[[Floats], Floats] | None = None


AUGMENTED = Lookup("", left, is_augmented=True)
LINEAR = Lookup("li", linear, interpolates=True, recomputes_diffusion=True, share=lambda x: x)
LEFT = Lookup("left", left, recomputes_diffusion=True, share=lambda x: 0 * x)
BRIDGE = Lookup("bridge", bridge, interpolates=True, reads_noise=True)
LOOKUPS = [AUGMENTED, LINEAR, LEFT, BRIDGE]
