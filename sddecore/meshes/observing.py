"""Reads `observe` and `record`: when the state is stored, and which of its components."""

import math

import numpy as np

from sddecore.arrays import Floats
from sddecore.errors import InputError, shown, suggestion
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.scope import Scope
from sddecore.meshes import mesh
from sddecore.meshes.sampling import EvenTimes, Times
from sddecore.meshes.switches import switches_and_dates
from sddecore.models.equation import Equation
from sddecore.reading.checks import as_list, as_table

MAX_GRID_OBSERVATIONS = 1_000_000
MAX_OBSERVATIONS = 10_000_000

Schedule = dict[str, float]


def read_observe(
    value: object, key: str, scope: Scope, end_time: float, longest_step: float
) -> tuple[Floats, Schedule | None]:
    """Return the times and, if they were given as a range, that range."""
    if isinstance(value, dict):
        times, schedule = _range(value, key, scope, end_time)
        if len(times) > MAX_OBSERVATIONS + 1:
            raise InputError(
                f"{key} = {shown(value)}: that is more than {MAX_OBSERVATIONS:,} times. "
                "Observe less often, or over a shorter range."
            )
        return times[:], schedule
    listed = as_list(value, key)
    if not listed:
        raise InputError(f'{key} = []: list some times, or write "grid".')
    if len(listed) == 1 and isinstance(listed[0], str) and listed[0].strip().lower() == "grid":
        if end_time / longest_step > MAX_GRID_OBSERVATIONS:
            raise InputError(
                f"{key} = 'grid': that is more than {MAX_GRID_OBSERVATIONS:,} times. "
                "Give a range, as in { every = 10 }, or add a longer step."
            )
        return mesh.fixed(end_time, longest_step, np.empty(0)), None
    return mesh.observation_times(listed, key, scope, end_time), None


def read_samples(
    value: object, key: str, scope: Scope, end_time: float, longest_step: float, are_stored: bool
) -> tuple[Times, Schedule | None]:
    """Return what `read_observe` does, but leave a range unlisted unless its samples are stored."""
    if isinstance(value, dict) and not are_stored:
        return _range(value, key, scope, end_time)
    return read_observe(value, key, scope, end_time, longest_step)


def _range(value: object, key: str, scope: Scope, end_time: float) -> tuple[EvenTimes, Schedule]:
    table = {"from": 0, "to": end_time} | as_table(value, key, ("from", "to", "every"), ("every",))
    start, stop = (
        float(mesh.observation_times([table[x]], f"{key}.{x}", scope, end_time)[0])
        for x in ("from", "to")
    )
    every, tolerance = scope.positive(table["every"], f"{key}.every"), mesh.resolution(end_time)
    if stop < start:
        raise InputError(f"{key} = {shown(value)}: this range is empty. Put `from` before `to`.")
    gaps = (stop - start + tolerance / 2) / every
    if gaps >= 1 and every < 1000 * tolerance:
        raise InputError(f"{key}.every = {every:g}: this is lost in rounding. Use a longer one.")
    last = float(mesh.times_step(np.array([math.floor(gaps)], float), every)[0]) + start
    times = EvenTimes(
        start, every, math.floor(gaps) + 1, stop if last >= stop - tolerance else last
    )
    # Without its default, so that the range of a longer run is spelt the same.
    return times, {"from": start, "every": every} | ({"to": stop} if stop < end_time else {})


def read_record(value: object, key: str, names: tuple[str, ...]) -> tuple[int, ...]:
    """Return the components, in the model's order."""
    components = {spelt_out(name): component for component, name in enumerate(names)}
    listed = as_list(value, key)
    for name in listed:
        if not isinstance(name, str) or spelt_out(name) not in components:
            raise InputError(
                f"{key} = {shown(name)}: this is not a state. {suggestion(name, names)}"
            )
    chosen = sorted({components[spelt_out(name)] for name in listed})
    if not chosen or len(chosen) < len(listed):
        raise InputError(f"{key} = {shown(value)}: name at least one state, and each only once.")
    return tuple(chosen)


def special_times(equation: Equation, observe: Floats) -> Floats:
    """Return the times that every mesh has: the ends, observations, events, switches and dates."""
    end_time = equation.end_time
    times = np.concatenate(
        [[0.0] * bool(observe[0]), observe, [end_time] * bool(observe[-1] < end_time)]
    )
    for given in filter(len, map(equation.firing_times, equation.events)):
        # Delayed noise jumps again a delay later, and inside a step that would cost order 1.
        for delay in (0.0, *equation.noise_delays):
            further = given[given <= end_time - delay] + delay
            times = np.sort(np.concatenate([times, mesh.absent(times, further)]), kind="stable")
    for further in switches_and_dates(equation):
        times = mesh.merged(times, further[(further > 0) & (further < end_time)])
    return times
