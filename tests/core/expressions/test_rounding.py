import math
import subprocess
import sys
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from sddecore.expressions.operations import APPROXIMATED, ON_ARRAYS, on_constants

EXTREMES = [0.0, 1, 2, 0.5, 5e-324, 1e-300, 1 + 2**-52, 710, 1e18, 1.7e308, math.inf, math.nan]
EXTREMES = [sign * float(x) for x in EXTREMES for sign in (1, -1)]


@pytest.mark.parametrize("name", sorted(APPROXIMATED))
def test_a_constant_is_the_double_nearest_to_its_value(name):
    rng = np.random.default_rng(0)
    function = {"^": mpmath.power, "log2": lambda x: mpmath.log(x, 2)}.get(name)
    for x, y in rng.uniform(0, 1, (60, 2)) + (name == "acosh"):
        values = (x, 40 * y - 20) if name in ("^", "atan2") else (x,)
        result = on_constants(name, *map(float, values))
        with mpmath.workprec(400):
            exact = (function or getattr(mpmath, name))(*values)
            neighbours = [math.nextafter(result, side) for side in (-math.inf, math.inf)]
            assert abs(result - exact) < min(abs(other - exact) for other in neighbours)


@pytest.mark.parametrize("name", sorted(APPROXIMATED))
def test_extreme_constants_fold_as_arrays_do(name):
    binary = name in ("^", "atan2")
    cases = [(x, y) for x in EXTREMES for y in EXTREMES] if binary else [(x,) for x in EXTREMES]
    with np.errstate(all="ignore"):
        expected = ON_ARRAYS[name](*np.array(cases).T)
    folded = [on_constants(name, *values) for values in cases]
    np.testing.assert_allclose(folded, expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("base", "exponent", "exact"),
    [(3, 34, 3**34), (10, 23, 10**23), (2, -1075, Fraction(1, 2**1075)), (81, 8.5, 3**34)],
)
def test_a_power_that_is_halfway_between_doubles_rounds_to_even(base, exponent, exact):
    assert on_constants("^", float(base), float(exponent)) == float(exact)


def test_ordinary_constants_do_not_import_mpmath():
    code = (
        "import sys, sddecore;"
        "sddecore.Model.from_dict(dict(state='x', end_time='2^-3 + exp(2)/5 + log(3)^0.3',"
        " history='cos(t)', drift={'f': 'sqrt(2)*x(t - pi/4)'}));"
        "assert 'mpmath' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
