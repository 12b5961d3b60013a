"""Logarithms, and the inverse hyperbolic functions."""

import math

from sddecore.jit.elementary.building import (
    LN2,
    exact_product,
    exact_sum,
    except_where,
    polynomial,
    with_sign_of,
)
from sddecore.jit.values import Value

_LOG2_OF_E = (1.4426950408889634, 2.0355273740931033e-17)  # as sums of doubles
_LOG10_OF_E = (0.4342944819032518, 1.098319650216765e-17)
_SMALLEST_NORMAL = 2.0**-1022
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_HUGE = 2.0**500  # its square is finite, and 1 is nothing beside it


def is_positive_normal(x: Value) -> Value:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


def _split_normal(x: Value) -> tuple[Value, Value]:
    """k and f with x = 2^k (1 + f), where 1 + f lies within a factor of sqrt(2) of 1."""
    biased = (x.as_bits() + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> 52
    k = (biased | x.like(2.0**52).as_bits()).as_floats() - (2.0**52 + 1023)
    return k, (x.as_bits() - ((biased - 1023) << 52)).as_floats() - 1.0


def split(x: Value) -> tuple[Value, Value]:
    """Likewise, for a positive x that may be subnormal."""
    is_subnormal = x < _SMALLEST_NORMAL
    k, f = _split_normal(is_subnormal.select(x * 2.0**54, x))
    return is_subnormal.select(k - 54.0, k), f


def atanh_argument(f: Value) -> tuple[Value, Value]:
    """s with log(1 + f) = 2 atanh(s), and twice what its rounding left out."""
    s = f / (2.0 + f)
    return s, (-s).fma(f, s.fma(-2.0, f)) * (1.0 - s)


def _log_near_one(f: Value) -> tuple[Value, Value]:
    """a and a small b with log(1 + f) = a + b."""
    s, rounding = atanh_argument(f)
    square = s * s
    series = polynomial(square, [2 / n for n in range(3, 25, 2)])
    return s + s, (s * square).fma(series, rounding)


def log_parts(x: Value) -> tuple[Value, Value, Value]:
    """k, a and a small b with log(x) = k log(2) + a + b, for a positive normal x."""
    k, f = _split_normal(x)
    return k, *_log_near_one(f)


def _summed(k: Value, a: Value, b: Value) -> Value:
    return k.fma(LN2[0], a + k.fma(LN2[1], b))


def in_two_doubles(k: Value, a: Value, b: Value) -> tuple[Value, Value]:
    """k log(2) + a + b, with about 58 correct bits."""
    whole, left_out = exact_product(k, LN2[0])
    head = whole + a
    tail = ((whole - head) + a) + (left_out + k.fma(LN2[1], b))
    high = head + tail
    return high, (head - high) + tail


def log_of_normal(x: Value) -> Value:
    return _summed(*log_parts(x))


def with_limits(x: Value, logarithm: Value) -> Value:
    """The logarithm of any x, given that of a positive finite one."""
    not_positive = x.compare("==", 0.0).select(-math.inf, x.like(math.nan))
    return (x > 0.0).select((x < math.inf).select(logarithm, x), not_positive)


def _log_of_any(x: Value) -> Value:
    k, f = split(x)
    return with_limits(x, _summed(k, *_log_near_one(f)))


def log(x: Value) -> Value:
    return except_where(~is_positive_normal(x), log_of_normal(x), _log_of_any, x)


def _scaled_log(x: Value, factor: tuple[float, float]) -> Value:
    """It is rounded only at the end, so that a power of the base gives a whole number."""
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
    """log(1 + less_one), or its limit log(2 x) where `less_one` may have overflowed."""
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
