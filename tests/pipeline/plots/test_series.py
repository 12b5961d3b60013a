"""The statistics behind the figures of long runs and networks, against known answers."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pipeline.plots.paths import correlations
from pipeline.plots.series import autocorrelation, evenly_spaced, power_spectrum

GAP, MEMORY = 0.25, 0.8


@pytest.fixture(scope="module")
def paths():
    """x[n] = MEMORY x[n - 1] + a standard normal, around a large mean."""
    noise = np.random.default_rng(1).normal(size=(100, 4196))
    return 1e6 + lfilter([1], [1, -MEMORY], noise)[:, 100:]


@pytest.mark.parametrize("unit", [1, 2.0**-600, 2.0**600])
def test_autocorrelation_of_an_autoregression_in_any_unit(paths, unit):
    values = autocorrelation(paths * unit)
    np.testing.assert_allclose(values, MEMORY ** np.arange(1025), atol=0.015)


def test_autocorrelation_of_a_wave_does_not_fade_or_wrap_around():
    wave = np.sin(np.arange(4000) / 7)
    np.testing.assert_allclose(autocorrelation(wave[None]), np.cos(np.arange(1001) / 7), atol=0.005)


def test_spectrum_of_an_autoregression_is_one_sided_and_in_cycles(paths):
    frequencies, density = power_spectrum(paths, GAP)
    exact = 2 * GAP / abs(1 - MEMORY * np.exp(-2j * np.pi * frequencies * GAP)) ** 2
    for band in np.array_split(density / exact, 8):
        assert band.mean() == pytest.approx(1, abs=0.04)
    assert density.sum() * frequencies[0] == pytest.approx(paths.var(), rel=0.02)


def test_even_spacing_stops_at_the_first_other_gap():
    times = 1e6 + 0.1 * np.arange(50)
    assert evenly_spaced(times) == evenly_spaced(np.append(times, times[-1] + 0.05)) == 50


def test_correlations_are_averaged_over_trials_and_undefined_for_a_constant_node():
    states = np.random.default_rng(2).normal(size=(3, 40, 4)).cumsum(axis=2)
    expected = np.mean([np.corrcoef(trial.T) for trial in states], axis=0)
    expected[3], expected[:, 3], states[..., 3] = np.nan, np.nan, 0.1
    np.testing.assert_allclose(correlations(states * 1e-200), expected, equal_nan=True)
