"""Emits the exponential and what rests on it: logarithms, powers, erf and hyperbolic functions."""

import math

from sddecore.jit.elementary.building import (
    LN2,
    ROUNDER,
    clipped,
    exact_product,
    exact_sum,
    except_where,
    polynomial,
    with_sign_of,
)
from sddecore.jit.elementary.fitted import ERF_NEAR_ZERO, ERFC_TAIL
from sddecore.jit.values import Value

_LARGE = 700.0  # up to here, neither exp(x) nor exp(-x) leaves the normal numbers


def _exp_parts(x: Value, low_part: Value | None = None) -> tuple[Value, Value]:
    """Return the integer k, as the low bits of a word, and e, with exp(x) = 2^k (1 + e)."""
    rounded = x.fma(1 / LN2[0], ROUNDER)
    k = rounded - ROUNDER
    r = k.fma(-LN2[1], k.fma(-LN2[0], x))
    if low_part is not None:
        r = r + low_part
    series = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.as_bits(), (r * r).fma(series, r)


def power_of_two(k: Value) -> Value:
    """Return 2^k, for an integer from -1022 to 1023 in the low bits of a word."""
    return ((k + 1023) << 52).as_floats()


def _assembled(k: Value, e: Value) -> Value:
    half = k >> 1  # two factors reach the subnormals and overflow properly
    return (e + 1.0) * power_of_two(half) * power_of_two(k - half)


def exp(x: Value, low_part: Value | None = None) -> Value:
    return _assembled(*_exp_parts(clipped(x, -746.0, 710.0), low_part))


def _half_of_exp(x: Value) -> Value:
    """Return exp(x)/2 for a positive x. It is finite for a little longer than exp(x) is."""
    k, e = _exp_parts(clipped(x, 0.0, 711.0))
    return _assembled(k - 1, e)


def _moderate_expm1(x: Value) -> Value:
    k, e = _exp_parts(clipped(x, -_LARGE, _LARGE))
    scale = power_of_two(k)
    return e.fma(scale, scale - 1.0)


def expm1(x: Value) -> Value:
    return except_where(x >= _LARGE, with_sign_of(x, _moderate_expm1(x)), exp, x)


def tanh(x: Value) -> Value:
    e = _moderate_expm1(2.0 * abs(x))
    return with_sign_of(x, e / (e + 2.0))


def sinh(x: Value) -> Value:
    size = abs(x)
    e = _moderate_expm1(size)
    moderate = 0.5 * (e + e / (e + 1.0))
    return with_sign_of(x, except_where(size >= _LARGE, moderate, _half_of_exp, size))


def cosh(x: Value) -> Value:
    size = abs(x)
    e = exp(size)
    return except_where(size >= _LARGE, 0.5 * e + 0.5 / e, _half_of_exp, size)


_LOG2_OF_E = (1.4426950408889634, 2.0355273740931033e-17)  # as sums of doubles
_LOG10_OF_E = (0.4342944819032518, 1.098319650216765e-17)
_SMALLEST_NORMAL = 2.0**-1022
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_HUGE = 2.0**500  # its square is finite, and 1 is nothing beside it


def is_positive_normal(x: Value) -> Value:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


def _split_normal(x: Value) -> tuple[Value, Value]:
    """Return k and f with x = 2^k (1 + f), where 1 + f lies within a factor of sqrt(2) of 1."""
    biased = (x.as_bits() + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> 52
    k = (biased | x.like(2.0**52).as_bits()).as_floats() - (2.0**52 + 1023)
    return k, (x.as_bits() - ((biased - 1023) << 52)).as_floats() - 1.0


def split(x: Value) -> tuple[Value, Value]:
    """Return what `_split_normal` does, for a positive x that may be subnormal."""
    is_subnormal = x < _SMALLEST_NORMAL
    k, f = _split_normal(is_subnormal.select(x * 2.0**54, x))
    return is_subnormal.select(k - 54.0, k), f


def atanh_argument(f: Value) -> tuple[Value, Value]:
    """Return s with log(1 + f) = 2 atanh(s), and twice what its rounding left out."""
    s = f / (2.0 + f)
    return s, (-s).fma(f, s.fma(-2.0, f)) * (1.0 - s)


def _log_near_one(f: Value) -> tuple[Value, Value]:
    """Return a and a small b with log(1 + f) = a + b."""
    s, rounding = atanh_argument(f)
    square = s * s
    series = polynomial(square, [2 / n for n in range(3, 25, 2)])
    return s + s, (s * square).fma(series, rounding)


def log_parts(x: Value) -> tuple[Value, Value, Value]:
    """Return k, a and a small b with log(x) = k log(2) + a + b, for a positive normal x."""
    k, f = _split_normal(x)
    return k, *_log_near_one(f)


def _summed(k: Value, a: Value, b: Value) -> Value:
    return k.fma(LN2[0], a + k.fma(LN2[1], b))


def in_two_doubles(k: Value, a: Value, b: Value) -> tuple[Value, Value]:
    """Return k log(2) + a + b, with about 58 correct bits."""
    whole, left_out = exact_product(k, LN2[0])
    head = whole + a
    tail = ((whole - head) + a) + (left_out + k.fma(LN2[1], b))
    high = head + tail
    return high, (head - high) + tail


def log_of_normal(x: Value) -> Value:
    return _summed(*log_parts(x))


def with_limits(x: Value, logarithm: Value) -> Value:
    """Return the logarithm of any x, given that of a positive finite one."""
    not_positive = x.compare("==", 0.0).select(-math.inf, x.like(math.nan))
    return (x > 0.0).select((x < math.inf).select(logarithm, x), not_positive)


def _log_of_any(x: Value) -> Value:
    k, f = split(x)
    return with_limits(x, _summed(k, *_log_near_one(f)))


def log(x: Value) -> Value:
    return except_where(~is_positive_normal(x), log_of_normal(x), _log_of_any, x)


def _scaled_log(x: Value, factor: tuple[float, float]) -> Value:
    """Return a logarithm rounded only at the end, so that a power of the base gives an integer."""
    k, f = split(x)
    high, low = in_two_doubles(k, *_log_near_one(f))
    return with_limits(x, high.fma(factor[0], high.fma(factor[1], low * factor[0])))


def log2(x: Value) -> Value:
    return _scaled_log(x, _LOG2_OF_E)


def log10(x: Value) -> Value:
    return _scaled_log(x, _LOG10_OF_E)


def log1p(x: Value) -> Value:
    total, left_out = exact_sum(x, 1.0)
    k, a, b = log_parts(total)
    return with_sign_of(x, with_limits(total, _summed(k, a, b + left_out / total)))


def _inverse_hyperbolic(x: Value, less_one: Value) -> Value:
    """Return log(1 + less_one), or its limit log(2 x) where `less_one` may have overflowed."""
    is_huge = x > _HUGE
    result = log1p(is_huge.select(x, less_one))
    return is_huge.select(result + LN2[0], result)


def asinh(x: Value) -> Value:
    size = abs(x)
    less_one = size.fma(size / (1.0 + size.fma(size, 1.0).intrinsic("sqrt")), size)
    return with_sign_of(x, _inverse_hyperbolic(size, less_one))


def acosh(x: Value) -> Value:
    excess = (x < 1.0).select(math.nan, x - 1.0)
    return _inverse_hyperbolic(x, excess + excess.fma(excess, 2.0 * excess).intrinsic("sqrt"))


def atanh(x: Value) -> Value:
    size = abs(x)
    twice = 2.0 * size
    # Both are (1 + size) / (1 - size) - 1. The first rounds less for a small size.
    less_one = (size < 0.5).select(size.fma(twice / (1.0 - size), twice), twice / (1.0 - size))
    return with_sign_of(x, 0.5 * log1p(less_one))


_TWO_THIRDS = (2 / 3, 2.0**-53 / 3)  # as a sum of doubles
_MODERATE_EXPONENT = 64.0  # a larger one magnifies the error of the plain logarithm too much


def power(x: Value, y: Value) -> Value:
    high, low = in_two_doubles(*log_parts(x))
    product, left_out = exact_product(y, high)
    is_usual = is_positive_normal(x) & (abs(y) <= _MODERATE_EXPONENT)
    return except_where(~is_usual, exp(product, y.fma(low, left_out)), _any_power, x, y)


def _precise_log(x: Value) -> tuple[Value, Value]:
    """Return two doubles whose sum has some 64 correct bits, for a positive finite x."""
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


def _erf_near_zero(x: Value) -> Value:
    """Return erf(x), for |x| up to 1."""
    return x.fma(polynomial(x * x, ERF_NEAR_ZERO), x)


def _tail(x: Value) -> Value:
    """Return erfc(|x|), for |x| from 1/2 on."""
    size = (abs(x) > 28.0).select(28.0, abs(x))  # by then it has underflowed
    gaussian = exp(*exact_product(-size, size))
    excess = polynomial((size - 4.0) / (size + 4.0), ERFC_TAIL)
    return gaussian.fma(excess, gaussian) / size.fma(2.0, 1.0)


def erf(x: Value) -> Value:
    return (abs(x) < 1.0).select(_erf_near_zero(x), with_sign_of(x, 1.0 - _tail(x)))


def erfc(x: Value) -> Value:
    tail = _tail(x)
    return (abs(x) < 0.5).select(1.0 - _erf_near_zero(x), (x < 0.0).select(2.0 - tail, tail))
