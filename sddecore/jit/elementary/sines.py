"""The sine, cosine and tangent."""

import math

from sddecore.jit.elementary.building import (
    HALF_PI,
    ROUNDER,
    clipped,
    exact_sum,
    except_where,
    polynomial,
)
from sddecore.jit.elementary.turns import turns_of
from sddecore.jit.values import Value

_HUGE_ANGLE = 2.0**30  # from here on, three doubles of pi are too few


def sin_within_quarter_turn(r: Value) -> Value:
    square = r * r
    series = polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    return (r * square).fma(series, r)


def _signed_sin(r: Value, rounded: Value) -> Value:
    """sin(r + k pi), for the integer k in the low bits of `rounded`."""
    sine = clipped(sin_within_quarter_turn(r), -1.0, 1.0)  # a rounding could pass the peak
    return (sine.as_bits() ^ (rounded.as_bits() << 63)).as_floats()


def _shifted_sin(x: Value, quarter_turns: int) -> Value:
    """sin(x + quarter_turns pi/2) = (-1)^k sin(r), where r lies within pi/2 of 0."""
    rounded = x.fma(1 / math.pi, quarter_turns / 2) + ROUNDER
    multiple = (rounded - ROUNDER).fma(2.0, -quarter_turns)
    r = x
    for part in HALF_PI:
        r = multiple.fma(-part, r)
    is_huge = (abs(x) >= _HUGE_ANGLE) & x.is_finite()
    return except_where(is_huge, _signed_sin(r, rounded), _sin_of_huge, x, x.like(quarter_turns))


def _sin_of_huge(x: Value, quarter_turns: Value) -> Value:
    coarse, middle, fine = turns_of(x)
    quarters = coarse.fma(4.0, quarter_turns)
    rounded = quarters.fma(0.5, ROUNDER)
    high, low = exact_sum((rounded - ROUNDER).fma(-2.0, quarters), 4.0 * middle)
    r = high.fma(HALF_PI[0], high.fma(HALF_PI[1], fine.fma(4.0, low) * HALF_PI[0]))
    return _signed_sin(r, rounded)


def sin(x: Value) -> Value:
    return _shifted_sin(x, 0)


def cos(x: Value) -> Value:
    return _shifted_sin(x, 1)


def tan(x: Value) -> Value:
    return sin(x) / cos(x)
