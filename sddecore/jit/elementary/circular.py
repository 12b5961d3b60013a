"""Emits the sine, cosine and tangent of an angle of any size, and their inverses."""

import functools
import math
from fractions import Fraction

from llvmlite import ir

from sddecore.jit.elementary.building import (
    HALF_PI,
    ROUNDER,
    clipped,
    exact_product,
    exact_sum,
    except_where,
    polynomial,
    with_sign_of,
)
from sddecore.jit.elementary.fitted import ARCTANGENT
from sddecore.jit.values import DOUBLE, INDEX, Value, constant

_HUGE_ANGLE = 2.0**30  # from here on, three doubles of pi are too few


def sin_within_quarter_turn(r: Value) -> Value:
    square = r * r
    series = polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    return (r * square).fma(series, r)


def _signed_sin(r: Value, rounded: Value) -> Value:
    """Return sin(r + k pi), for the integer k in the low bits of `rounded`."""
    sine = clipped(sin_within_quarter_turn(r), -1.0, 1.0)  # a rounding could pass the peak
    return (sine.as_bits() ^ (rounded.as_bits() << 63)).as_floats()


def _shifted_sin(x: Value, quarter_turns: int) -> Value:
    """Return sin(x + quarter_turns pi/2) = (-1)^k sin(r), where r lies within pi/2 of 0."""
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


_TERMS = 23  # 1,219 bits: 1,024 for the largest angle, and the rest for the fraction
_SCALE = 2**400  # keeps the last terms from underflowing
_GRIDS = (2.0**-48, 2.0**-96)  # 2 * _TERMS numbers on each grid add up within 53 bits


@functools.cache
def _scaled_turns_per_radian() -> list[float]:
    one = 1 << 1400

    def arctan_of_inverse(n: int) -> int:
        return sum((-1) ** k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(310))

    two_pi = 32 * arctan_of_inverse(5) - 8 * arctan_of_inverse(239)  # Machin's formula
    rest, terms = Fraction(one * _SCALE, two_pi), []
    for _ in range(_TERMS):
        terms.append(float(rest))
        rest -= Fraction(terms[-1])
    return terms


def _with_term(sums: list[Value], term: Value) -> list[Value]:
    size = abs(term)
    rest = term - (size < 2.0**52).select(size + 2.0**52 - 2.0**52, size).intrinsic(
        "copysign", term
    )
    parts = []
    for grid in _GRIDS:
        parts.append((rest + ROUNDER * grid) - ROUNDER * grid)
        rest -= parts[-1]
    return [total + part for total, part in zip(sums, [*parts, rest], strict=True)]


def turns_of(angle: Value) -> list[Value]:
    """Return three ever finer doubles that add up to angle / (2 pi), less some whole number."""
    builder, kind = angle.builder, ir.ArrayType(DOUBLE, _TERMS)
    table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("sdde.turns"))
    table.initializer = ir.Constant(kind, _scaled_turns_per_radian())
    table.global_constant, table.linkage = True, "private"
    scaled, before = angle * (1 / _SCALE), builder.block

    # A loop, since every kernel with a sine has to compile this, and few ever run it.
    body, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    starts = [angle.wrap(constant(INDEX, 0)), *[angle.like(0.0)] * (len(_GRIDS) + 1)]
    count, *sums = carried = [angle.wrap(builder.phi(start.raw.type)) for start in starts]
    term = angle.wrap(builder.load(builder.gep(table, [starts[0].raw, count.raw])))
    for part in exact_product(scaled, term.broadcast(angle.lanes)):
        sums = _with_term(sums, part)
    count += 1
    for phi, start, updated in zip(carried, starts, [count, *sums], strict=True):
        phi.raw.add_incoming(start.raw, before)
        phi.raw.add_incoming(updated.raw, body)
    builder.cbranch((count < _TERMS).raw, body, after)
    builder.position_at_end(after)
    return sums


def atan2(y: Value, x: Value) -> Value:
    """Return the angle of (x, y), as whole eighths of a turn plus or minus a small one."""
    is_steep = abs(y) > abs(x)
    short, long = is_steep.select(abs(x), abs(y)), is_steep.select(abs(y), abs(x))
    # Neither 0/0 nor inf/inf may arise, and the sum below must not overflow.
    is_diagonal = short.compare("==", long) & (long > 0.0)
    scale = (long > 2.0**1000).select(0.25, x.like(1.0))
    short = is_diagonal.select(1.0, short * scale)
    long = (is_diagonal | long.compare("==", 0.0)).select(1.0, long * scale)

    near_diagonal = short + short > long  # then their difference is exact
    t = near_diagonal.select(short - long, short) / near_diagonal.select(short + long, long)
    square = t * t
    small = (t * square).fma(polynomial(square, ARCTANGENT), t)
    eighths = near_diagonal.select(1.0, x.like(0.0))
    for is_mirrored, mirror in ((is_steep, 2.0), (x.as_bits() < 0, 4.0)):
        eighths = is_mirrored.select(mirror - eighths, eighths)
        small = is_mirrored.select(-small, small)
    return with_sign_of(y, eighths.fma(HALF_PI[0] / 2, eighths.fma(HALF_PI[1] / 2, small)))


def atan(x: Value) -> Value:
    return atan2(x, x.like(1.0))


def _other_leg(x: Value) -> Value:
    return (-x).fma(x, 1.0).intrinsic("sqrt")


def asin(x: Value) -> Value:
    return atan2(x, _other_leg(x))


def acos(x: Value) -> Value:
    return atan2(_other_leg(x), x)
