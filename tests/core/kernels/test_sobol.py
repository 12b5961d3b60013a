"""Scrambled Sobol points, and Wiener paths that are pinned to them."""

import hashlib

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from sddecore.jit.kernel import Kernel
from sddecore.kernels.skeleton import Skeleton
from sddecore.kernels.sobol import DIMENSIONS, SCRAMBLES, directions, normal_quantile


def pinned(times, columns, trials, seed=1, lanes=8):
    """Paths as (trial, time, column), before and after."""
    steps = np.random.default_rng(5).normal(size=(len(trials), len(times), columns))
    before = np.cumsum(steps * np.sqrt(np.diff(times, prepend=0))[:, None], axis=1)
    blocks = before.reshape(-1, lanes, len(times), columns).transpose(0, 2, 3, 1).copy()
    Skeleton(times, columns, seed)(blocks, np.reshape(trials, (-1, lanes)))
    return before, blocks.transpose(0, 3, 1, 2).reshape(before.shape)


def normals(trials, **options):
    """With one step, each column is one dimension."""
    return pinned(np.array([0.0, 1.0]), DIMENSIONS, np.asarray(trials), **options)[1][:, 1]


def test_the_quantile_is_accurate_far_into_both_tails():
    tail = 2.0 ** -np.linspace(1.01, 53, 400)
    u = np.concatenate([tail, 1 - tail, np.linspace(0.001, 0.999, 400)]).reshape(-1, 1, 8)
    kernel, z = Kernel(), u.copy()
    kernel.lanes("z")[0] = normal_quantile(kernel.lanes("z")[0])
    kernel.compile().bind({"z": z})(blocks=len(z))
    np.testing.assert_allclose(z, ndtri(u), rtol=1e-10)


def test_the_points_before_scrambling_are_those_of_scipy():
    engine, words = qmc.Sobol(DIMENSIONS, scramble=False, bits=32), directions().view("<u4")
    ours = words.reshape(-1, 32, 2).swapaxes(1, 2).reshape(DIMENSIONS, 32)
    # In scipy's order, point 2^(k + 1) - 1 is the kth direction.
    theirs = engine.random_base2(13)[2 ** np.arange(1, 14) - 1].T
    digits = ours[:, :13, None] >> np.arange(32) & 1
    np.testing.assert_array_equal(digits @ 0.5 ** np.arange(1, 33), theirs)


def test_the_directions_are_those_that_stores_were_made_with():
    assert (
        hashlib.sha256(directions().tobytes()).hexdigest()[:32]
        == "45fca4213bf5e4ec3fe67f257e67b0fb"
    )


def test_each_scramble_is_stratified_and_differs_from_the_others():
    u = ndtr(normals(range(64 * SCRAMBLES))).reshape(64, SCRAMBLES, DIMENSIONS)
    assert (np.sort(np.floor(64 * u), axis=0) == np.arange(64)[:, None, None]).all()
    squares = np.floor(8 * u[..., 0]) * 8 + np.floor(8 * u[..., 1])
    assert (np.sort(squares, axis=0) == np.arange(64)[:, None]).all()
    first = u[0].ravel()  # unscrambled, all of these are 0
    assert abs(first.mean() - 1 / 2) < 4 / np.sqrt(12 * first.size)
    assert len(set(first)) == first.size


def test_a_smooth_mean_converges_as_only_a_nested_scramble_lets_it():
    """The variance falls as n^-3. With a digital shift alone, it would fall as n^-2."""
    u = ndtr(normals(range(128 * SCRAMBLES))).reshape(128, -1)
    for n in (8, 128):
        assert 0.6 < u[:n].mean(axis=0).var() * 12 * n**3 < 1.6


def test_a_point_depends_only_on_the_seed_and_the_trial():
    trials = [5, 2**36 + 7, 5, 1000, 0, 31, 32, 33]
    together, alone = normals(trials), normals(trials[::-1], lanes=1)[::-1]
    # The drawn paths differ, and leave a trace in the rounding.
    np.testing.assert_allclose(together, alone, rtol=0, atol=2e-15)
    assert abs(together - normals(trials, seed=2)).min() > 0
    flat = np.zeros((1, 2, DIMENSIONS, 8))
    Skeleton(np.array([0.0, 1.0]), DIMENSIONS, 1)(flat, np.array([trials]))
    assert (
        hashlib.sha256(flat.tobytes()).hexdigest()[:16] == "ab2ff4cbcef3384c"
    )  # stores depend on these bits


@pytest.mark.parametrize("steps", [8, 150], ids=["whole path", "a few knots"])
def test_a_pinned_path_is_a_wiener_path(steps):
    times = np.union1d(np.linspace(0, 2, steps + 1), [0.013, np.pi / 4, 1.99])
    before, after = pinned(times, 2, np.arange(8192))
    increments = np.diff(after, axis=1) / np.sqrt(np.diff(times))[:, None]
    flat = increments.reshape(len(increments), -1)
    assert (after[:, 0] == 0).all()
    assert abs(flat.T @ flat / len(flat) - np.eye(flat.shape[1])).max() < 6 / np.sqrt(len(flat))
    spread = [x[:, -1].reshape(-1, SCRAMBLES, 2).mean(axis=0).std() for x in (before, after)]
    assert spread[1] < spread[0] / 10
