"""The exponential and the hyperbolic functions."""

import math

from sddecore.jit.elementary.building import (
    LN2,
    ROUNDER,
    clipped,
    except_where,
    polynomial,
    with_sign_of,
)
from sddecore.jit.values import Value

_LARGE = 700.0  # up to here, neither exp(x) nor exp(-x) leaves the normal numbers


def _exp_parts(x: Value, low_part: Value | None = None) -> tuple[Value, Value]:
    """The integer k, as the low bits of a word, and e, with exp(x) = 2^k (1 + e)."""
    rounded = x.fma(1 / LN2[0], ROUNDER)
    k = rounded - ROUNDER
    r = k.fma(-LN2[1], k.fma(-LN2[0], x))
    if low_part is not None:
        r = r + low_part
    series = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.as_bits(), (r * r).fma(series, r)


def power_of_two(k: Value) -> Value:
    """2^k, for an integer from -1022 to 1023 in the low bits of a word."""
    return ((k + 1023) << 52).as_floats()


def _assembled(k: Value, e: Value) -> Value:
    half = k >> 1  # two factors reach the subnormals and overflow properly
    return (e + 1.0) * power_of_two(half) * power_of_two(k - half)


def exp(x: Value, low_part: Value | None = None) -> Value:
    return _assembled(*_exp_parts(clipped(x, -746.0, 710.0), low_part))


def _half_of_exp(x: Value) -> Value:
    """For a positive x. It is finite for a little longer than exp(x) is."""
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
