"""The points of a sweep, as the dimensions that they add to a store's variables."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from sddecore.arrays import Array


def swept(data: xr.Dataset) -> list[str]:
    """Return the sweep's dimensions that a summary, or a case's trials, still has."""
    flags = next(data[x] for x in ("diverged", "outcome", "trial_diverged") if x in data.data_vars)
    return [str(name) for name in flags.dims if name not in ("trial", "scheme", "step", "option")]


def columns(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the parameters of a study's `points`."""
    return [str(name) for name, x in data.coords.items() if x.dims == ("point",) != (name,)]


def values_at(data: xr.Dataset, point: Mapping[str, int]) -> dict[str, float]:
    """Return each parameter's value at these indices."""
    along = {x: (x == "point" and columns(data)) or [x] for x in point}
    return {name: float(data[name].values[i]) for x, i in point.items() for name in along[x]}


def parameters(data: xr.Dataset) -> list[str]:
    return list(values_at(data, dict.fromkeys(swept(data), 0)))


def point_count(data: xr.Dataset) -> int:
    return math.prod(data.sizes[name] for name in swept(data))


def middle(data: xr.Dataset) -> dict[str, int]:
    """Return the index of each swept parameter's median, or of the point nearest to them all."""
    orders = {name: np.argsort(data[name].values) for name in swept(data)}
    found = {name: int(order[(len(order) - 1) // 2]) for name, order in orders.items()}
    if names := columns(data):
        ranks = np.array([data[name].values.argsort().argsort() for name in names])
        found["point"] = int(((ranks - (ranks.shape[1] - 1) / 2) ** 2).sum(axis=0).argmin())
    return found


def point_at(data: xr.Dataset, number: int) -> dict[str, int]:
    """Return the indices of a point, counted with the last parameter changing fastest."""
    names = swept(data)
    indices = np.unravel_index(number, [data.sizes[name] for name in names])
    return dict(zip(names, map(int, indices), strict=True))


def point_text(data: xr.Dataset, point: Mapping[str, int]) -> str:
    return ", ".join(f"{name} = {x:.6g}" for name, x in values_at(data, point).items())


def by_point(data: xr.Dataset, values: xr.DataArray) -> Array:
    """Return the values with all swept dimensions as the first, of length 1 without a sweep."""
    names = swept(data)
    array = values.transpose(*names, ...).values
    return array.reshape(-1, *array.shape[len(names) :])


def affected_points(data: xr.Dataset, counts: xr.DataArray) -> str:
    """Return a sentence, with a space before it, on where in a sweep these counts are not 0."""
    if not swept(data):
        return ""
    flat = by_point(data, counts)
    points = np.flatnonzero(flat.reshape(len(flat), -1).any(axis=1))
    return (
        f" This concerns {len(points):,} of the sweep's {len(flat):,} points, such as "
        f"{point_text(data, point_at(data, int(points[0])))}."
    )
