"""x^y as exp(y log x), with log x carried in two doubles. Its special cases are those of C."""

import math

from sddecore.jit.elementary.building import (
    exact_product,
    exact_sum,
    except_where,
    polynomial,
    with_sign_of,
)
from sddecore.jit.elementary.exponential import exp
from sddecore.jit.elementary.logarithm import (
    atanh_argument,
    in_two_doubles,
    is_positive_normal,
    log_parts,
    split,
    with_limits,
)
from sddecore.jit.values import Value

_TWO_THIRDS = (2 / 3, 2.0**-53 / 3)  # as a sum of doubles
_MODERATE_EXPONENT = 64.0  # a larger one magnifies the error of the plain logarithm too much


def power(x: Value, y: Value) -> Value:
    high, low = in_two_doubles(*log_parts(x))
    product, left_out = exact_product(y, high)
    is_usual = is_positive_normal(x) & (abs(y) <= _MODERATE_EXPONENT)
    return except_where(~is_usual, exp(product, y.fma(low, left_out)), _any_power, x, y)


def _precise_log(x: Value) -> tuple[Value, Value]:
    """Two doubles whose sum has some 64 correct bits, for a positive finite x."""
    k, f = split(x)
    s, rounding = atanh_argument(f)
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(s, square)
    # log(1 + f) = 2 s + s^3 factor
    rest = square * polynomial(square, [2 / n for n in range(5, 29, 2)])
    factor, factor_low = exact_sum(rest, _TWO_THIRDS[0])
    term, term_low = exact_product(cube, factor)
    term_low += s.fma(square_low, cube_low).fma(factor, cube * (factor_low + _TWO_THIRDS[1]))
    a, b = exact_sum(s + s, term)
    return in_two_doubles(k, a, b + (term_low + rounding / (1.0 - square)))


def _is_whole(y: Value) -> Value:
    return y.intrinsic("floor").compare("==", y)


def _any_power(x: Value, y: Value) -> Value:
    size = abs(x)
    high, low = _precise_log(size)
    product, left_out = exact_product(y, with_limits(size, high))
    # Where the result is 0 or infinite, the low part may be huge or NaN.
    result = exp(product, (abs(product) < 750.0).select(y.fma(low, left_out), 0.0))
    is_one = y.compare("==", 0.0) | x.compare("==", 1.0) | (size.compare("==", 1.0) & ~y.is_nan())
    result = is_one.select(1.0, result)
    is_odd = _is_whole(y) & ~_is_whole(0.5 * y)
    is_complex = (x < 0.0) & (x > -math.inf) & ~_is_whole(y)
    return is_complex.select(math.nan, is_odd.select(with_sign_of(x, result), result))
