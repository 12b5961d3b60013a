"""Warns where a statistic would be different in other units of the states or payoffs."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pipeline.results import sweeps
from pipeline.results.quantities import shown_times
from sddecore.arrays import Floats

_UNLIKE = 1e4  # a ratio of two states' sizes
# A variance holds squares, and an error's standard error holds fourth powers. The limits leave
# room for the sum over the trials, and for deviations down to the rounding of the value.
_FOR_SQUARES, _FOR_FOURTH_POWERS = 1e135, 1e60


def unit_notes(summary: xr.Dataset) -> Iterator[str]:
    """It looks at the times that the tables show, and at the finest step."""
    at = summary.isel(
        time=slice(shown_times(summary).start, None), step=int(summary["step"].values.argmin())
    )
    states = _sizes(at, at["state_mean"], np.sqrt(at["state_variance"].values), "component")
    limit = _FOR_FOURTH_POWERS if "rmse" in at else _FOR_SQUARES
    yield from _extreme_notes("state", at["component"], states, limit)
    if "option" in at.dims:
        payoffs = _sizes(at, at["option_value"], at["option_stderr"].values, "option")
        yield from _extreme_notes("payoff", at["option"], payoffs, _FOR_SQUARES)
    if "rmse" in at and (at["rmse"].values > 0).any():
        yield from _unlike_notes(at["component"], states)


def _sizes(at: xr.Dataset, mean: xr.DataArray, spread: Floats, along: str) -> Floats:
    """As (point, state or payoff). It is NaN for one that is zero, or diverged in all schemes."""
    size = mean.copy(data=np.fmax(abs(mean.values), np.where(spread < np.inf, spread, 0.0)))
    sizes = sweeps.by_point(at, size.transpose(..., "scheme", along))
    by_scheme = np.fmax.reduce(sizes.reshape(len(sizes), -1, *sizes.shape[-2:]), axis=1)
    return np.fmin.reduce(np.where(by_scheme > 0, by_scheme, np.nan), axis=1)


def _extreme_notes(kind: str, names: xr.DataArray, sizes: Floats, limit: float) -> Iterator[str]:
    for point, index in np.argwhere((sizes > limit) | (sizes < 1 / limit))[:1]:
        size = sizes[point, index]
        yield (
            f"The {kind} {names.values[index]} is about {size:.0e}, so its powers may "
            f"{'overflow' if size > 1 else 'vanish'} in floating point. Do not trust its "
            "variance, errors or standard errors. If that size is meant, change its unit to bring "
            "it nearer to 1."
        )


def _unlike_notes(names: xr.DataArray, sizes: Floats) -> Iterator[str]:
    spans = np.log10(np.fmax.reduce(sizes, axis=1)) - np.log10(np.fmin.reduce(sizes, axis=1))
    if (spans > np.log10(_UNLIKE)).any():
        widest = sizes[np.nanargmax(spans)]
        large, small = np.nanargmax(widest), np.nanargmin(widest)
        yield (
            f"The error is one distance over all recorded states, but {names.values[large]} is "
            f"about {widest[large]:.0e} and {names.values[small]} about {widest[small]:.0e}. So "
            f"the errors and orders may say nothing about {names.values[small]}. To measure one "
            "state, list it alone in simulation.record, or use units that make the sizes alike."
        )
