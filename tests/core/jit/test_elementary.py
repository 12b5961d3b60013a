import hashlib
import itertools

import mpmath
import numpy as np
import pytest

from sddecore.expressions.graph import apply, evaluate
from sddecore.expressions.leaves import State
from sddecore.expressions.operations import APPROXIMATED, COMPARISONS, UNARY_FUNCTIONS
from sddecore.jit.elementary import ARITHMETIC, VECTORISED
from sddecore.jit.evaluate import emitter, evaluate_exactly, interpolate_exactly
from sddecore.jit.kernel import Kernel

X, Y = State(0), State(1)
SIZES = [0, 1, 0.5, 2, 3, 301, np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.78, 710.4, 745.1]
SPECIAL = np.concatenate([SIZES, np.negative(SIZES), [2.0**53 - 1, -(2.0**53), 2.0**30, 26.7]])
SPECIAL_PAIRS = np.array(list(itertools.product(SPECIAL, SPECIAL))).T
BINARY = ("^", "atan2")


def arguments(seed, count=16_000):
    rng = np.random.default_rng(seed)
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


def call(name):
    return apply(name, X) if name in UNARY_FUNCTIONS else apply(name, X, Y)


def compiled(expr, *columns, lanes=8):
    kernel = Kernel(lanes)
    kernel.lanes("out")[0] = emitter(kernel, lambda x: kernel.lanes(f"x{x.component}")[0])(expr)
    arrays = {f"x{i}": column.reshape(-1, lanes).copy() for i, column in enumerate(columns)}
    out = np.empty_like(arrays["x0"])
    kernel.compile().bind(arrays | {"out": out})(blocks=len(out))
    return out.ravel()


def exactly(expr, *columns):
    return evaluate_exactly([expr], dict(zip((X, Y), columns, strict=False)))[0]


def bits(values):
    """Processors differ in which NaN they make."""
    return np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()


def assert_within_ulp(got, expected, ulp):
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    spacing = 2 * np.spacing(abs(expected[finite]) / 2)
    assert (abs(got[finite] - expected[finite]) <= ulp * spacing).all()


def assert_close_to_numpy(expr, *columns):
    got, expected = compiled(expr, *columns), evaluate(expr, lambda x: columns[x.component])
    assert_within_ulp(got, expected, 4)
    assert bits(exactly(expr, *columns)) == bits(got)
    if expr.op not in ("sin", "tan"):  # which give 0.0 at -0.0
        zero = (expected == 0) & (got == 0)
        np.testing.assert_array_equal(np.signbit(got[zero]), np.signbit(expected[zero]))


def by_mpmath(function, *columns):
    with mpmath.workdps(40):
        return np.array([float(function(*x)) for x in zip(*columns, strict=True)])


def test_every_approximated_function_has_a_vector_form():
    assert VECTORISED.keys() == APPROXIMATED


@pytest.mark.parametrize("name", sorted(set(UNARY_FUNCTIONS) - {"erfc"}))
def test_function_is_within_four_ulp_everywhere(name):
    assert_close_to_numpy(call(name), arguments(0))


def test_erfc_against_exact_values():
    # scipy's own erfc is hundreds of ulp out in the tail, so it cannot be the judge.
    x = np.concatenate([np.linspace(-6, 28, 400), np.linspace(-1.1, 1.1, 200)])
    assert_within_ulp(compiled(call("erfc"), x), by_mpmath(mpmath.erfc, x), 3)
    limits = exactly(call("erfc"), np.array([-np.inf, -1e300, 0, 1e300, np.inf, np.nan]))
    np.testing.assert_array_equal(limits, [2, 2, 1, 0, 0, np.nan])


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_huge_angles_that_are_nearly_multiples_of_a_right_angle(name):
    angles = []
    with mpmath.workprec(1300):
        for exponent in range(0, 971, 7):
            # The denominators of a continued fraction give the nearest misses that there are.
            rest, before, mantissa = mpmath.frac(2**exponent / (mpmath.pi / 2)), 0, 1
            while (following := int(1 / rest) * mantissa + before) < 2**53:
                rest, before, mantissa = mpmath.frac(1 / rest), mantissa, following
            angles += [mantissa * 2.0**exponent, -mantissa * 2.0**exponent]
    expected = by_mpmath(getattr(mpmath, name), angles)
    assert abs(expected).min() < 2.0**-56
    assert_within_ulp(exactly(call(name), np.array(angles)), expected, 2)


def test_a_power_near_the_ends_of_its_range():
    rng = np.random.default_rng(6)
    x = np.concatenate([rng.uniform(0.6, 1.5, 400), 1 + 10 ** rng.uniform(-15, -1, 200)])
    y = rng.choice([-744, -700, 700, 709.7], len(x)) / np.log(x)
    x[::2], y[::2] = -x[::2], np.trunc(y[::2])
    assert_within_ulp(compiled(X**Y, x, y), by_mpmath(mpmath.power, x, y), 2)


@pytest.mark.parametrize(("name", "peak"), [("sin", np.pi / 2), ("cos", 0), ("cos", np.pi)])
def test_a_sine_never_passes_its_peak(name, peak):
    assert abs(exactly(call(name), peak + np.linspace(-1e-7, 1e-7, 4001))).max() == 1


@pytest.mark.parametrize(("base", "powers"), [(2, range(-1074, 1024)), (10, range(-307, 309))])
def test_the_logarithm_of_a_power_of_its_base_is_whole(base, powers):
    x = np.array([base**n if n >= 0 else 1 / base**-n for n in powers], float)
    np.testing.assert_array_equal(exactly(call(f"log{base}"), x), powers)


@pytest.mark.parametrize("power", [-13.3, -4, -3, -1, -0.5, 1 / 3, 0.5, 0.7, 2, 3, 6, 7, 63, 300])
def test_constant_power(power):
    assert_close_to_numpy(X**power, arguments(1))


@pytest.mark.parametrize("operation", [*BINARY, "max", "min", "/", *COMPARISONS])
def test_two_arguments(operation):
    x = np.concatenate([arguments(2), SPECIAL_PAIRS[0]])
    y = np.concatenate([np.random.default_rng(3).permutation(arguments(4)), SPECIAL_PAIRS[1]])
    assert_close_to_numpy(call(operation), x, y)


@pytest.mark.parametrize("expr", [call("sin"), call("log"), X**0.7])
def test_a_lane_does_not_depend_on_its_neighbours_or_their_number(expr):
    x = np.random.default_rng(5).uniform(0, 100, 8000)
    among_rare = np.where(np.arange(len(x)) % 2, x, -1e300)
    expected = compiled(expr, among_rare)
    assert compiled(expr, x)[1::2].tobytes() == expected[1::2].tobytes()
    for lanes in (1, 32):
        assert bits(compiled(expr, among_rare, lanes=lanes)) == bits(expected)


def digest_of_all_functions():
    """Its arguments are made by exact arithmetic, so that they are the same everywhere."""
    steps = np.arange(-2000, 2000)
    spread = np.ldexp(steps / 2001, steps * 37 % 2090 - 1066)
    x = np.concatenate([steps / 1999, steps / 67, spread, SPECIAL_PAIRS[0]])
    y = np.concatenate([steps / 3, steps[::-1] / 400, spread[::-1] / 7, SPECIAL_PAIRS[1]])
    values = evaluate_exactly([call(name) for name in sorted(VECTORISED)], {X: x, Y: y})
    return hashlib.sha256(bits(np.array(values))).hexdigest()[:16]


def test_the_arithmetic_that_stores_name_keeps_its_bits():
    # Stores are held to these bits. A change to them needs another name.
    digests = dict.fromkeys(["sdde-1", "sdde-2", "sdde-3"], "f666041902ad4e0c")
    assert digest_of_all_functions() == digests[ARITHMETIC]


@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 1), (2, 9, 1)])
def test_evaluating_broadcasts_and_leaves_its_arguments_alone(shape):
    x, y = np.full(shape, 2.0), np.arange(3.0 if len(shape) > 1 else 1.0)[::-1]
    power, line, constant = evaluate_exactly([X**Y, 1 / (X - 2), X * 0], {X: x, Y: y})
    np.testing.assert_array_equal(power, x**y, strict=True)
    np.testing.assert_array_equal(line, np.full(shape, np.inf), strict=True)
    assert constant == 0
    assert (x == 2).all()


def test_interpolation():
    times, values = np.array([-2, -0.5, 0]), np.array([1e308, 4.0, -2.0])
    at = np.array([-3, -2, -0.5, -0.25, -0.125, 0, 1])
    expected = [1e308, 1e308, 4, 1, -0.5, -2, -2]
    np.testing.assert_array_equal(interpolate_exactly(at, times, values), expected)
