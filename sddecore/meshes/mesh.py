"""Time meshes: sorted arrays from 0 to end_time, in which times that differ by rounding are one."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from sddecore.arrays import Floats, Indices
from sddecore.errors import InputError, shown
from sddecore.expressions.scope import Scope
from sddecore.reading.checks import as_list

MAX_POINTS = 10_000_000


class MeshTooLarge(InputError):
    """A mesh would pass MAX_POINTS."""


def resolution(end_time: float) -> float:
    """Times this close are the same time: 128 roundings of the largest one."""
    return end_time * 2.0**-45


def augmented_mesh(
    delays: Iterable[float | str],
    end_time: float | str,
    step: float | str,
    observe: Iterable[float | str] = (),
) -> Floats:
    """The augmented mesh of Griggs, Burrage and Burrage, as a sorted array.

    It holds the multiples of `step` and of each delay, the times in `observe` and `end_time`,
    and with each time t, every t - delay that is not negative.
    """
    scope = Scope()
    end_time, step = scope.positive(end_time, "end_time"), scope.positive(step, "step")
    distinct = sorted({scope.positive(delay, "delays") for delay in as_list(delays, "delays")})
    return augmented(
        distinct, end_time, step, observation_times(observe, "observe", scope, end_time)
    )


def observation_times(values: object, key: str, scope: Scope, end_time: float) -> Floats:
    """The distinct times, in order."""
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


def multiples(step: float, end_time: float) -> Floats:
    """0, step, 2 step, ... as far as end_time."""
    reach = end_time / step * (1 + 2.0**-46)
    if reach >= MAX_POINTS:
        raise MeshTooLarge(
            f"a step of {step:g} up to end_time = {end_time:g} gives more than {MAX_POINTS:,} "
            "mesh points. Use a longer step, or a longer refined_step."
        )
    counts, ratio = np.arange(math.floor(reach) + 1.0), Fraction(step).limit_denominator(10**6)
    if math.isclose(ratio, step, rel_tol=2.0**-51):  # so that three steps of 0.1 are 0.3
        return np.minimum(counts * float(ratio.numerator) / ratio.denominator, end_time)
    return np.minimum(counts * step, end_time)


def fixed(end_time: float, step: float, observe: Floats) -> Floats:
    """The uniform grid with the observation times and end_time."""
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
    """Those of t - delay that are not negative."""
    return times[np.searchsorted(times, delay) :] - delay


def merged(mesh: Floats, times: Floats) -> Floats:
    """The mesh with these sorted times. Where two differ only by rounding, the mesh's stays."""
    new = _distinct(absent(mesh, times), resolution(mesh[-1]))
    if len(mesh) + len(new) > MAX_POINTS:
        raise MeshTooLarge(f"a mesh has more than {MAX_POINTS:,} points. Use a longer step.")
    # A stable sort merges two sorted runs in linear time.
    return np.sort(np.concatenate([mesh, new]), kind="stable") if len(new) else mesh


def absent(mesh: Floats, times: Floats) -> Floats:
    """The times that the mesh does not have."""
    return times[np.abs(mesh[nearest(mesh, times)] - times) > resolution(mesh[-1])]


def nearest(mesh: Floats, times: Floats) -> Indices:
    # np.interp starts each search from the last, which is linear for sorted times.
    return np.rint(np.interp(times, mesh, np.arange(len(mesh), dtype=float))).astype(np.int32)


def locate(mesh: Floats, times: Floats) -> Indices:
    """The index of each time, all of which must be mesh points."""
    found = nearest(mesh, times)
    if len(times) and np.abs(mesh[found] - times).max() > 64 * resolution(mesh[-1]):
        raise RuntimeError("a time is missing from its mesh; please report this")
    return found


def _distinct(times: Floats, tolerance: float) -> Floats:
    return times[np.diff(times, prepend=-np.inf) > tolerance]
