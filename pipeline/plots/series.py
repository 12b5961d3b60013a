"""What a long path shows about the state: its distribution, autocorrelation and spectrum."""

import math

import numpy as np
from matplotlib.axes import Axes
from scipy import fft

from pipeline.plots import style
from pipeline.plots.trials import Trials
from sddecore.arrays import Floats

_MOST_BINS, _LONGEST_SEGMENT, _FEWEST_SEGMENTS = 80, 2**13, 16


def evenly_spaced(times: Floats) -> int:
    """Return how many of the first times are evenly spaced. The last gap is often shorter."""
    gaps = np.diff(times)
    uneven = np.flatnonzero(np.abs(gaps - gaps[0]) > 1e-4 * gaps[0])
    return int(uneven[0]) + 1 if len(uneven) else len(times)


def deviations(values: Floats, axis: int | None = None) -> tuple[Floats, float]:
    """Return deviations from the mean, in a unit in which squares stay finite, and that unit."""
    shifted = values - (values.flat[0] if axis is None else values.take([0], axis))
    shifted -= shifted.mean(axis, keepdims=True)
    unit = float(np.abs(shifted).max()) or 1.0
    return shifted / unit, unit


def autocorrelation(paths: Floats) -> Floats:
    """Return that of (trial, time) about the common mean, up to a quarter of the length."""
    times = paths.shape[1]
    lags = times // 4 + 1
    length = fft.next_fast_len(times + lags, real=True)
    power = (np.abs(fft.rfft(deviations(paths)[0], length)) ** 2).sum(axis=0)
    covariance = fft.irfft(power, length)[:lags] / (times - np.arange(lags))
    return covariance / covariance[0]


def power_spectrum(paths: Floats, gap: float) -> tuple[Floats, Floats]:
    """Return Welch's one-sided density and its frequencies above 0, in cycles a unit of time."""
    from scipy.signal import welch  # slow to import

    segment = min(paths.shape[1], _LONGEST_SEGMENT, max(64, paths.size // _FEWEST_SEGMENTS))
    scaled, unit = deviations(paths)
    frequencies, density = welch(scaled, 1 / gap, nperseg=segment, detrend=False)
    inner = slice(1, (segment + 1) // 2)  # the two ends are not doubled, as the others are
    return frequencies[inner], density.mean(axis=0)[inner] * unit * unit


def draw_distribution(ax: Axes, trials: Trials, name: str) -> None:
    values = trials.kept.ravel()
    if _varies(ax, trials):
        edges = np.unique(np.linspace(values.min(), values.max(), _bins(len(values)) + 1))
        ax.stairs(np.histogram(values, edges, density=True)[0], edges, **style.BARS)
    ax.set_xlabel(style.label_text(name), **style.PLAIN)
    ax.set_ylabel("probability density")
    style.finish(ax)


def draw_autocorrelation(ax: Axes, trials: Trials, name: str) -> None:
    trials, gap = _even_part(trials)
    if _varies(ax, trials):
        values = autocorrelation(trials.kept)
        # Far enough to see it die away, where it does.
        lags = np.arange(len(values))[: max(20, 3 * np.flatnonzero(np.abs(values) > 0.1)[-1])]
        ax.plot(lags * gap, values[lags], **style.CURVE)
        ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set_xlabel("lag")
    ax.set_ylabel(f"autocorrelation of {style.label_text(name)}", **style.PLAIN)
    style.finish(ax)


def draw_spectrum(ax: Axes, trials: Trials, name: str) -> None:
    trials, gap = _even_part(trials)
    if _varies(ax, trials):
        frequencies, density = power_spectrum(trials.kept, gap)
        if np.isfinite(density := style.positive(density)).any():
            ax.loglog(frequencies, density, **style.CURVE)
    ax.set_xlabel("frequency, in cycles per unit of time")
    ax.set_ylabel(f"spectral density of {style.label_text(name)}", **style.PLAIN)
    style.finish(ax)


def draw_first_times(ax: Axes, trials: Trials, name: str) -> None:
    """Draw bars that add up to the share of trials in which the event fired."""
    trials.note_in(ax)
    times, step = trials.kept.ravel(), trials.run.step
    fired = times[np.isfinite(times)]
    if len(fired):
        # Each bin holds as many mesh points as the next, or their beat would look like a pattern.
        steps = np.ceil(fired / step - 1e-6)
        width = math.ceil((np.ptp(steps) + 1) / _bins(len(fired)))
        counts = np.bincount(((steps - steps.min()) // width).astype(int))
        edges = np.minimum(steps.min() - 1 + width * np.arange(len(counts) + 1), steps.max()) * step
        ax.stairs(counts / (len(times) * np.diff(edges)), edges, **style.BARS)
    share = f"fired in {len(fired):,} of {len(times):,}"
    ax.set_title(
        share + (" trials" if trials.values.ndim == 1 else " nodes' trials"), size="medium"
    )
    ax.set_xlabel(f"first time of {style.label_text(name)}", **style.PLAIN)
    ax.set_ylabel("probability density")
    style.finish(ax)


def _bins(count: int) -> int:
    return min(_MOST_BINS, math.ceil(2 * count ** (1 / 3)))


def _even_part(trials: Trials) -> tuple[Trials, float]:
    count = evenly_spaced(trials.times)
    gap = (trials.times[count - 1] - trials.times[0]) / (count - 1)
    return trials._replace(values=trials.values[:, :count]), gap


def _varies(ax: Axes, trials: Trials) -> bool:
    trials.note_in(ax)
    kept = trials.kept
    if kept.size and not np.ptp(kept):
        style.explain_empty(ax, f"always {kept.flat[0]:.6g}")
    return bool(kept.size and np.ptp(kept))
