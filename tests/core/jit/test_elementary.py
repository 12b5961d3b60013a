import numpy as np
import pytest

from sddecore.expressions.graph import apply, evaluate, state
from sddecore.expressions.operations import COMPARISONS, UNARY_FUNCTIONS
from sddecore.jit.emit import emitter
from sddecore.jit.kernel import Kernel
from sddecore.jit.values import LANES

SPECIAL = np.array(
    [
        0,
        -0.0,
        1,
        -1,
        0.5,
        -2,
        3,
        np.inf,
        -np.inf,
        np.nan,
        5e-324,
        1e-310,
        1.7e308,
        -1.7e308,
        709.78,
        -745.1,
    ]
)


def arguments(seed):
    rng, count = np.random.default_rng(seed), 16_000
    return np.concatenate(
        [
            rng.normal(size=count) * 3,
            1 + rng.normal(size=count) * 10 ** rng.uniform(-16, 0, count),
            rng.uniform(-750, 750, count),
            np.exp(rng.uniform(-745, 709, count)) * rng.choice([-1, 1], count),
            rng.integers(-(2**31), 2**31, count) // rng.choice([1, 2**20], count) * (np.pi / 2),
            SPECIAL,
        ]
    )


def compiled(expr, *columns):
    kernel = Kernel()
    kernel.lanes("out")[0] = emitter(kernel, lambda x: kernel.lanes(f"x{x.data[0]}")[0])(expr)
    arrays = {f"x{i}": column.reshape(-1, LANES).copy() for i, column in enumerate(columns)}
    out = np.empty_like(arrays["x0"])
    kernel.compile().bind(arrays | {"out": out})(blocks=len(out))
    return out.ravel()


def assert_close_to_numpy(expr, *columns):
    got, expected = compiled(expr, *columns), evaluate(expr, lambda x: columns[x.data[0]])
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    spacing = 2 * np.spacing(abs(expected[finite]) / 2)
    assert (abs(got[finite] - expected[finite]) <= 4 * spacing).all()


@pytest.mark.parametrize("name", sorted(UNARY_FUNCTIONS.keys() - {"erfc"}))
def test_function_is_within_four_ulp_everywhere(name):
    assert_close_to_numpy(apply(name, state(0)), arguments(0))


def test_erfc_against_exact_values():
    # scipy's own erfc is hundreds of ulp out in the tail, so it cannot be the judge.
    import mpmath

    x = np.linspace(-6, 26, 400)
    with mpmath.workdps(40):
        exact = [float(mpmath.erfc(value)) for value in x]
    np.testing.assert_array_max_ulp(compiled(apply("erfc", state(0)), x), np.array(exact), 4)


@pytest.mark.parametrize("power", [-13.3, -4, -3, -1, -0.5, 1 / 3, 0.5, 0.7, 2, 3, 6, 7, 63, 300])
def test_constant_power(power):
    assert_close_to_numpy(state(0) ** power, arguments(1))


@pytest.mark.parametrize("operation", ["^", "max", "min", "/", *COMPARISONS])
def test_two_arguments(operation):
    x = np.concatenate([arguments(2), np.repeat(SPECIAL, len(SPECIAL))])
    y = np.concatenate(
        [np.random.default_rng(3).permutation(arguments(4)), np.tile(SPECIAL, len(SPECIAL))]
    )
    assert_close_to_numpy(apply(operation, state(0), state(1)), x, y)


@pytest.mark.parametrize("expr", [apply("sin", state(0)), apply("log", state(0)), state(0) ** 0.7])
def test_a_lane_does_not_depend_on_its_neighbours(expr):
    x = np.random.default_rng(5).uniform(0, 100, 8000)
    among_rare = np.where(np.arange(len(x)) % 2, x, -1e300)
    assert compiled(expr, x)[1::2].tobytes() == compiled(expr, among_rare)[1::2].tobytes()
