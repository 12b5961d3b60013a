import numpy as np
import pytest
from scipy import stats

from sddecore import Model, solve
from sddecore.jit.kernel import Kernel
from sddecore.jit.values import LANES
from sddecore.kernels.normals import philox
from tests.core.engine_support import simulate
from tests.support import scalar_model

WORD = 0xFFFFFFFF


def plain_philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ k0, second & WORD, (first >> 32) ^ d ^ k1, first & WORD
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return a, b, c, d


def plain_normals(seed, trial, channel, index):
    a, b, c, d = plain_philox(
        (index, channel, trial & WORD, trial >> 32), (seed & WORD, seed >> 32)
    )
    u, v = ((((high << 32 | low) >> 12) + 0.5) / 2**52 for high, low in ((a, b), (c, d)))
    radius, angle = np.sqrt(-2 * np.log(u)), np.pi * (v - 0.5)
    return radius * np.cos(angle) * (-1) ** (d & 1), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("words", "expected"),
    [  # the values that Philox's authors publish
        ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([WORD] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_known_answers(words, expected):
    kernel = Kernel()
    given = [kernel.index(word).broadcast() for word in words]
    for i, word in enumerate(philox(given[:4], given[4:])):
        kernel.lanes("out")[i] = word.as_floats()
    out = np.zeros((1, 4, LANES))
    kernel.compile().bind({"out": out})(blocks=1)
    assert out.view(np.uint64)[0, :, 0].tolist() == expected


def increments(trials, steps, seed, noises=2):
    """Standard normals as (trial, step, noise), from the paths of dX = dW."""
    table = {
        "state": [f"w{j}" for j in range(noises)],
        "end_time": steps,
        "history": [0] * noises,
        "noise": [{"g": row} for row in np.eye(noises)],
    }
    return np.diff(solve(Model.from_dict(table), "em", 1, trials=trials, seed=seed).state, axis=1)


@pytest.mark.parametrize("seed", [0, 2**63 - 1])
def test_the_stream_is_the_documented_function_of_seed_trial_noise_and_step(seed):
    expected = [
        [[plain_normals(seed, trial, j, n // 2)[n % 2] for j in range(2)] for n in range(5)]
        for trial in range(11)
    ]
    np.testing.assert_allclose(increments(11, 5, seed), expected, rtol=0, atol=1e-14)


def test_trials_past_32_bits_have_streams_of_their_own():
    first = 2**32 - 2
    expected = [plain_normals(7, first + i, 2**31, 0)[0] for i in range(5)]
    model = scalar_model(history="z", random={"z": "normal(0, 1)"})
    drawn = simulate(model, "em", 1, trials=5, seed=7, first=first).random
    np.testing.assert_allclose(drawn[:, 0], expected, atol=1e-14)


@pytest.fixture(scope="module")
def normals():
    return increments(5000, 1000, seed=1)


def test_distribution(normals):
    counts = np.bincount((stats.norm.cdf(normals.ravel()) * 1000).astype(int), minlength=1000)
    assert stats.chisquare(counts).pvalue > 1e-3
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(normals**power) - mean) < 4 * np.sqrt(variance / normals.size)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("level", [3, 4, 4.5])
def test_tails(normals, level, sign):
    beyond = int((sign * normals > level).sum())
    assert stats.binomtest(beyond, normals.size, stats.norm.sf(level)).pvalue > 1e-3


def assert_independent(a, b):
    for x, y in ((a, b), (a**2 - 1, b**2 - 1)):
        assert abs(np.mean(x * y)) < 4 * x.std() * y.std() / np.sqrt(x.size)


@pytest.mark.parametrize(("axis", "lag"), [(0, 1), (0, LANES), (1, 1), (1, 2), (2, 1)])
def test_trials_steps_and_noises_are_independent(normals, axis, lag):
    along = np.moveaxis(normals[:2000], axis, 0)
    assert_independent(along[lag:], along[:-lag])


@pytest.mark.parametrize("seed", [2, 1 + 2**32])
def test_neighbouring_seeds_are_independent_and_share_no_trial(normals, seed):
    other = increments(1000, 1000, seed)
    assert_independent(other, normals[:1000])
    assert not np.isin(other[:, 0, 0], normals[:, 0, 0]).any()


def test_bridged_points_have_the_wiener_covariance():
    model = Model.from_dict(scalar_model(0, 1, history=0, end_time=2.3))
    paths = solve(model, "em", 1, trials=200_000, observe=[0.1, 0.35, 0.9, 1, 1.5, 2.1, 2.3])
    steps = np.diff(paths.state[..., 0], prepend=0) / np.sqrt(np.diff(paths.time, prepend=0))
    np.testing.assert_allclose(np.cov(steps.T), np.eye(7), atol=4 * np.sqrt(2 / 200_000))


def test_the_path_on_the_refined_grid_is_the_same_for_any_scheme_and_delay():
    def wiener(scheme, delay, step):
        noise = [{"g": [1, f"y(t - {delay})"]}]
        table = {"state": ["w", "y"], "end_time": 2, "history": [0, 1], "noise": noise}
        return solve(Model.from_dict(table), scheme, step, 2**-5, observe=[1, 2]).state[..., 0]

    plain = wiener("em-li", 1, 2**-5)
    for other in (("milstein", "pi/4", 0.5), ("mm-bridge", 0.3, 2**-3)):
        np.testing.assert_allclose(wiener(*other), plain, atol=1e-13)
