"""Finds a time among sorted times inside a kernel, at a cost that does not grow with their number.

Time is cut into as many equal buckets as there are points, and a guide gives the points of each.
"""

import numpy as np

from sddecore.arrays import Floats
from sddecore.jit.kernel import Index, Kernel
from sddecore.jit.native import Arguments
from sddecore.jit.values import Value

_MOST_HALVINGS = 32


def axis_tables(name: str, times: Floats) -> Arguments:
    """Return the tables for a search among two times or more."""
    count = len(times)
    density = (count - 1) / (times[-1] - times[0])
    origin = times[0] - 0.5 / density  # so that evenly spaced times lie in the middles
    buckets = np.clip((times - origin) * density, 0, count - 1).astype(np.int32)
    earlier = np.searchsorted(buckets, np.arange(count + 1, dtype=np.int32))
    return {
        f"{name}_times": times,
        f"{name}_guide": np.clip(earlier - 1, 0, count - 2).astype(np.int32),
        f"{name}_scale": np.array([origin, density, count - 1]),
    }


def series_tables(name: str, times: Floats, values: Floats) -> Arguments:
    if len(times) == 1:
        times, values = np.array([-1.0, 1.0]), np.repeat(values, 2, axis=0)
    return axis_tables(name, np.ascontiguousarray(times)) | {name: np.ascontiguousarray(values)}


def search(kernel: Kernel, name: str, time: Value, is_shared: bool) -> tuple[Value, Value, Value]:
    """Return the start of the interval that holds `time`, and the times at its two ends.

    A time that all lanes share gives a scalar index, which is far cheaper to read with.
    """
    times, guide = kernel.table(f"{name}_times"), kernel.indices(f"{name}_guide")
    origin, density, last = (kernel.table(f"{name}_scale")[i] for i in range(3))

    def narrowed(value: Value) -> Value:
        return value.lane(0) if is_shared else value

    bucket = narrowed(((time - origin) * density).at_least(0.0).at_most(last).to_index())
    low, high = kernel.variable(guide[bucket]), kernel.variable(guide[bucket + 1])
    for _ in kernel.loop(0, _MOST_HALVINGS, lambda: low.value < high.value):
        middle = (low.value + high.value + 1) >> 1
        has_passed = narrowed(times[middle] <= time)
        low.value = has_passed.select(middle, low.value)
        high.value = has_passed.select(high.value, (middle - 1).at_least(low.value))
    point = low.value
    return point, times[point], times[point + 1]


def series_at(
    kernel: Kernel,
    name: str,
    columns: int,
    column: Index,
    time: Value,
    is_shared: bool,
    is_held: bool = False,
) -> Value:
    """Return measurements that are joined by straight lines, or are held until the next."""
    row, start, end = search(kernel, name, time, is_shared)
    values = kernel.table(name, columns)
    if is_held:
        return (time >= end).select(values[row + 1, column], values[row, column])
    theta = ((time - start) / (end - start)).at_least(0.0).at_most(1.0)
    return values[row, column] + theta * (values[row + 1, column] - values[row, column])
