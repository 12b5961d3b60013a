"""Time meshes: sorted arrays from 0 to end_time, in which times that differ by rounding are one.

A part of a mesh does not end at end_time, so functions on parts are given their `tolerance`.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from sddecore.arrays import Array, Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.expressions.scope import Scope
from sddecore.reading.checks import as_list

MAX_POINTS = 10_000_000


class MeshTooLarge(InputError):
    """A mesh would pass MAX_POINTS."""


def resolution(end_time: float) -> float:
    """Return the distance within which times are the same: 128 roundings of the largest."""
    return end_time * 2.0**-45


def slack(end_time: float) -> float:
    """Return the distance within which a look-up reads a mesh point."""
    return 4 * resolution(end_time)


def augmented_mesh(
    delays: Iterable[float | str],
    end_time: float | str,
    step: float | str,
    observe: Iterable[float | str] = (),
) -> Floats:
    """Give the times of the augmented mesh of Griggs, Burrage and Burrage.

    The mesh holds the multiples of `step` and of each delay, the times in `observe`, and
    `end_time`. With each time t, it also holds every t - delay that is not negative, so a scheme
    on it never has to interpolate a delayed state. Any number may be text, such as "pi/4".

    Args:
        delays: The constant delays of the equation.
        end_time: The last time of the mesh. The first is 0.
        step: The longest distance between two neighbouring times.
        observe: Further times that the mesh must hold.

    Returns:
        The times, in increasing order.

    Example:
        ```python
        times = augmented_mesh([0.75], end_time=1, step=0.5)
        assert times.tolist() == [0, 0.25, 0.5, 0.75, 1]
        ```
    """
    scope = Scope()
    end_time, step = scope.positive(end_time, "end_time"), scope.positive(step, "step")
    distinct = sorted({scope.positive(delay, "delays") for delay in as_list(delays, "delays")})
    return augmented(
        distinct, end_time, step, observation_times(observe, "observe", scope, end_time)
    )


def observation_times(values: object, key: str, scope: Scope, end_time: float) -> Floats:
    """Return the distinct times, in order."""
    tolerance = resolution(end_time)
    times = []
    for value in as_list(values, key):
        time = scope.constant(value, key)
        if not -tolerance <= time <= end_time + tolerance:
            raise InputError(
                f"{key} = {shown(value)}: this is outside the simulation. "
                f"Use times from 0 to end_time = {end_time:g}."
            )
        times.append(
            0.0 if time <= tolerance else end_time if time >= end_time - tolerance else time
        )
    return _distinct(np.sort(times), tolerance)


def last_multiple(step: float, end_time: float) -> int:
    return math.floor(end_time / step * (1 + 2.0**-46))


def times_step(counts: Floats, step: float) -> Floats:
    numerator, denominator = _as_fraction(step)
    times = counts * numerator
    return times if denominator == 1 else np.divide(times, denominator, out=times)


@functools.lru_cache(maxsize=256)
def _as_fraction(step: float) -> tuple[float, int]:
    """Return the step as a fraction, so that three steps of 0.1 are 0.3."""
    ratio = Fraction(step).limit_denominator(10**6)
    if math.isclose(ratio, step, rel_tol=2.0**-51) and ratio != step:
        return float(ratio.numerator), ratio.denominator
    return step, 1


def multiples(step: float, end_time: float) -> Floats:
    """Return 0, step, 2 step, ... as far as end_time."""
    if end_time / step * (1 + 2.0**-46) >= MAX_POINTS:
        raise MeshTooLarge(
            f"a step of {step:g} up to end_time = {end_time:g} gives more than {MAX_POINTS:,} "
            "mesh points. Use a longer step, or a longer refined_step."
        )
    return np.minimum(times_step(np.arange(last_multiple(step, end_time) + 1.0), step), end_time)


def fixed(end_time: float, step: float, observe: Floats) -> Floats:
    """Return the uniform grid with the observation times and end_time."""
    return merged(merged(np.array([0.0, end_time]), observe), multiples(step, end_time))


def augmented(delays: Sequence[float], end_time: float, step: float, observe: Floats) -> Floats:
    mesh = fixed(end_time, step, observe)
    try:
        for delay in delays:
            mesh = merged(mesh, multiples(delay, end_time))
        for delay in delays:
            # Shifts by 1, 2, 4, ... delays reach every multiple in logarithmically many passes.
            shift = delay
            while shift < end_time:
                mesh = merged(mesh, shifted(mesh, shift))
                shift *= 2
    except MeshTooLarge:
        raise MeshTooLarge(
            f"the augmented mesh of these {len(delays)} delays at step {step:g} has more than "
            f"{MAX_POINTS:,} points. Use -bridge schemes, such as milstein-bridge, also as the "
            "reference: they keep order 1 on a fixed step."
        ) from None
    return mesh


def shifted(times: Floats, delay: float) -> Floats:
    """Return those of t - delay that are not negative."""
    return times[np.searchsorted(times, delay) :] - delay


def merged(mesh: Floats, times: Floats, tolerance: float = 0.0) -> Floats:
    """Return the mesh with these sorted times. Of two that differ by rounding, its own stays."""
    new = _distinct(absent(mesh, times, tolerance), tolerance or resolution(mesh[-1]))
    if len(mesh) + len(new) > MAX_POINTS:
        raise MeshTooLarge(f"a mesh has more than {MAX_POINTS:,} points. Use a longer step.")
    # A stable sort merges two sorted runs in linear time.
    return np.sort(np.concatenate([mesh, new]), kind="stable") if len(new) else mesh


def absent(mesh: Floats, times: Floats, tolerance: float = 0.0) -> Floats:
    """Return the times that the mesh does not have."""
    return times[np.abs(mesh[nearest(mesh, times)] - times) > (tolerance or resolution(mesh[-1]))]


def nearest(mesh: Floats, times: Floats) -> Indices:
    # np.interp starts each search from the last, which is linear for sorted times.
    return np.rint(np.interp(times, mesh, np.arange(len(mesh), dtype=float))).astype(np.int32)


def at_or_before(mesh: Floats, times: Floats) -> Array:
    """Return the index of the last mesh point that is not after each time. There must be one."""
    # As in `nearest`, but rounding can reach the next point.
    found = np.interp(times, mesh, np.arange(len(mesh), dtype=float)).astype(np.int64)
    return found - (mesh[found] > times)


def locate(mesh: Floats, times: Floats, tolerance: float = 0.0) -> Indices:
    """Return the index of each time, all of which must be mesh points."""
    found = nearest(mesh, times)
    if len(times) and np.abs(mesh[found] - times).max() > 64 * (tolerance or resolution(mesh[-1])):
        raise RuntimeError("a time is missing from its mesh; please report this")
    return found


def _distinct(times: Floats, tolerance: float) -> Floats:
    return times[np.diff(times, prepend=-np.inf) > tolerance]
