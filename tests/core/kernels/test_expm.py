import mpmath
import numpy as np
import pytest
from scipy.linalg import expm

from sddecore import Model, solve
from sddecore.kernels.expm import exponentials
from tests.core.sampling import brownian


def relative_error(got, expected):
    return abs(got - expected).max(axis=(-2, -1)) / abs(expected).max(axis=(-2, -1))


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 20])
def test_random_matrices_of_every_size_and_norm(d):
    rng = np.random.default_rng(d)
    matrices = rng.normal(size=(100, d, d)) * 10 ** rng.uniform(-8, 1.3, (100, 1, 1))
    assert relative_error(exponentials(matrices), expm(matrices)).max() < 1e-11


LAPLACIAN = np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)
HARD = {
    "stiff diagonal": [[-1e9, 0], [0, -1]],
    "stiff triangular": [[-1e7, 1e7], [0, -0.5]],
    "far from normal": [[1, 1e10], [0, -1]],
    "badly scaled": [[0, 1e8], [-1e-8, 0]],
    "hump": [[-49, 24], [-64, 31]],
    "all modes decayed": [[-300, 20], [10, -250]],
    "jordan block": np.eye(5, k=1) * 1e3 - 2 * np.eye(5),
    "fast rotation": [[0, 500], [-500, 0]],
    "heat": LAPLACIAN * 900,
    "convection": LAPLACIAN * 50 + 45 * (np.eye(30, k=1) - np.eye(30, k=-1)),
}


@pytest.mark.parametrize("name", HARD)
def test_stiff_and_non_normal_matrices(name):
    matrix = np.array(HARD[name], dtype=float)
    got = exponentials(matrix[None])[0]
    if name != "jordan block":  # there, scipy itself is 1.5e-11 from the exact value
        assert relative_error(got, expm(matrix)) < 1e-11
    if len(matrix) < 10:
        with mpmath.workdps(200):
            exact = np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), dtype=float)
        assert relative_error(got, exact) < 1e-12


def test_a_bad_matrix_spoils_only_itself():
    good = np.random.default_rng(0).normal(size=(8, 3, 3))
    mixed = good.copy()
    mixed[0, 0, 0], mixed[1, 1, 2], mixed[2] = np.nan, np.inf, 1e4
    result = exponentials(mixed)
    assert not np.isfinite(result[:3]).all(axis=(1, 2)).any()
    assert result[3:].tobytes() == exponentials(good)[3:].tobytes()


def linear_models(d):
    rng = np.random.default_rng(d)
    full, diagonal = rng.normal(size=(2, d, d)), np.diag(rng.normal(size=d))
    return {
        "general": (full[0] - 40 * np.eye(d), full[1]),
        "diagonal": (-(diagonal**2), diagonal),
        "no matrix in the noise": (full[0], np.zeros((d, d))),
        "noise in proportion": (full[0], 0.7 * np.eye(d)),
        "diagonal noise that does not commute": (full[0], diagonal),
    }


@pytest.mark.parametrize("kind", linear_models(2))
@pytest.mark.parametrize("d", [2, 7])
def test_each_form_of_the_magnus_step_is_the_exponential(d, kind):
    A0, A1 = linear_models(d)[kind]
    table = {
        "state": [f"x{i}" for i in range(d)],
        "end_time": 1,
        "history": [1] * d,
        "drift": {"A": A0},
        "noise": [{"A": A1}],
    }
    wiener = brownian(3, 1)
    paths = solve(Model.from_dict(table), "mem", 0.003, wiener=wiener)
    expected = np.ones((3, d, 1))
    for h, dW in zip(np.diff(paths.time), np.diff(wiener.values[..., 0]).T, strict=True):
        expected = expm((A0 - A1 @ A1 / 2) * h + A1 * dW[:, None, None]) @ expected
    assert relative_error(paths.state[:, -1, :, None], expected).max() < 1e-11
