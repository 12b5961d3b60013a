"""Elementary functions on all lanes at once, within a few ulp.

The C library works on one number at a time, which would undo the vectorisation. It is called
only for the rarer functions, and for lanes outside a polynomial's range. No lane's result depends
on its neighbours. The polynomials are Taylor series, cut where the rest is below 2^-56.
"""

import math
from collections.abc import Callable, Sequence

from llvmlite import ir

from sddecore.jit.values import DOUBLE, INDEX, LANES, Value, constant, declared

# Constants as sums of doubles, largest first.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SMALLEST_NORMAL = 2.0**-1022
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_LARGEST_REDUCED_ANGLE = 2.0**30


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. The even and odd powers are two chains, which run side by side."""
    square = x * x
    chains = []
    for *lower, highest in (coefficients[0::2], coefficients[1::2]):
        result = x.like(highest)
        for coefficient in reversed(lower):
            result = result.fma(square, coefficient)
        chains.append(result)
    return chains[1].fma(x, chains[0])


def by_c_library(name: str, *arguments: Value) -> Value:
    builder, result = arguments[0].builder, arguments[0].raw
    function = declared(builder.module, name, DOUBLE, len(arguments))
    for lane in (constant(INDEX, lane) for lane in range(LANES)):
        scalars = [builder.extract_element(x.raw, lane) for x in arguments]
        result = builder.insert_element(result, builder.call(function, scalars), lane)
    return Value(builder, result)


def _where_valid(valid: Value, result: Value, name: str, *arguments: Value) -> Value:
    """`result`, with the C library's value in the lanes where it is not valid."""
    builder = result.builder
    usual = builder.block
    with builder.if_then((~valid).any().raw, likely=False):
        scalar = subroutine(f"c_{name}", lambda *x: by_c_library(name, *x), arguments, inline=False)
        mended, rare = valid.select(result, scalar), builder.block
    merged = builder.phi(result.raw.type)
    merged.add_incoming(result.raw, usual)
    merged.add_incoming(mended.raw, rare)
    return Value(builder, merged)


def subroutine(
    name: str, body: Callable[..., Value], arguments: Sequence[Value], inline: bool
) -> Value:
    """`body(*arguments)` as a call to a function that the module defines once."""
    caller = arguments[0].builder
    function = declared(caller.module, f"sdde.{name}", arguments[0].raw.type, len(arguments))
    if not function.blocks:
        function.linkage = "internal"
        function.attributes.add("alwaysinline" if inline else "noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(body(*(Value(builder, x) for x in function.args)).raw)
    return Value(caller, caller.call(function, [x.raw for x in arguments]))


def _clipped(x: Value, low: float, high: float) -> Value:
    """NaN stays NaN."""
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _exp_parts(x: Value, low_part: Value | None = None) -> tuple[Value, Value]:
    """The integer k, as the low bits of a word, and e, with exp(x) = 2^k (1 + e)."""
    rounded = x.fma(1 / _LN2[0], _ROUNDER)
    k = rounded - _ROUNDER
    r = k.fma(-_LN2[1], k.fma(-_LN2[0], x))
    if low_part is not None:
        r = r + low_part
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.as_bits(), (r * r).fma(series, r)


def power_of_two(k: Value) -> Value:
    """2^k, for an integer from -1022 to 1023 in the low bits of a word."""
    return ((k + 1023) << 52).as_floats()


def exp(x: Value, low_part: Value | None = None) -> Value:
    k, e = _exp_parts(_clipped(x, -746.0, 710.0), low_part)
    half = k >> 1  # two factors reach the subnormals and overflow properly
    return (e + 1.0) * power_of_two(half) * power_of_two(k - half)


def _moderate_expm1(x: Value) -> Value:
    k, e = _exp_parts(_clipped(x, -700.0, 700.0))
    scale = power_of_two(k)
    return e.fma(scale, scale - 1.0)


def expm1(x: Value) -> Value:
    return _where_valid(x < 700.0, _moderate_expm1(x).intrinsic("copysign", x), "expm1", x)


def tanh(x: Value) -> Value:
    e = _moderate_expm1(2.0 * abs(x))
    return (e / (e + 2.0)).intrinsic("copysign", x)


def sinh(x: Value) -> Value:
    e = _moderate_expm1(abs(x))
    result = (0.5 * (e + e / (e + 1.0))).intrinsic("copysign", x)
    return _where_valid(abs(x) < 700.0, result, "sinh", x)


def cosh(x: Value) -> Value:
    e = exp(abs(x))
    return _where_valid(abs(x) < 700.0, 0.5 * e + 0.5 / e, "cosh", x)


def _log_parts(x: Value) -> tuple[Value, Value, Value]:
    """k, a and a small b with log(x) = k log(2) + a + b, for a positive normal x."""
    biased = (x.as_bits() + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> 52
    k = (biased | x.like(2.0**52).as_bits()).as_floats() - (2.0**52 + 1023)
    f = (x.as_bits() - ((biased - 1023) << 52)).as_floats() - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s)
    rounding = (-s).fma(f, s.fma(-2.0, f)) * (1.0 - s)
    square = s * s
    series = _polynomial(square, [2 / n for n in range(3, 25, 2)])
    return k, s + s, (s * square).fma(series, rounding)


def log_of_normal(x: Value) -> Value:
    k, a, b = _log_parts(x)
    return k.fma(_LN2[0], a + k.fma(_LN2[1], b))


def _is_positive_normal(x: Value) -> Value:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


def log(x: Value) -> Value:
    return _where_valid(_is_positive_normal(x), log_of_normal(x), "log", x)


def power(x: Value, y: Value) -> Value:
    """exp(y log x), with log x carried in two doubles."""
    k, a, b = _log_parts(x)
    whole = k * _LN2[0]
    head = whole + a
    tail = ((whole - head) + a) + (k.fma(_LN2[0], -whole) + k.fma(_LN2[1], b))
    high = head + tail
    low = (head - high) + tail
    product = y * high
    result = exp(product, y.fma(low, y.fma(high, -product)))
    return _where_valid(_is_positive_normal(x) & (abs(y) <= 64.0), result, "pow", x, y)


def sin_within_quarter_turn(r: Value) -> Value:
    square = r * r
    series = _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    return (r * square).fma(series, r)


def _shifted_sin(x: Value, quarter_turns: int, name: str) -> Value:
    """sin(x + quarter_turns pi/2) = (-1)^k sin(r), where r lies within pi/2 of 0."""
    rounded = x.fma(1 / math.pi, quarter_turns / 2) + _ROUNDER
    multiple = (rounded - _ROUNDER).fma(2.0, -quarter_turns)
    r = x
    for part in _HALF_PI:
        r = multiple.fma(-part, r)
    result = (sin_within_quarter_turn(r).as_bits() ^ (rounded.as_bits() << 63)).as_floats()
    return _where_valid(abs(x) < _LARGEST_REDUCED_ANGLE, result, name, x)


def sin(x: Value) -> Value:
    return _shifted_sin(x, 0, "sin")


def cos(x: Value) -> Value:
    return _shifted_sin(x, 1, "cos")


VECTORISED: dict[str, Callable[..., Value]] = {
    "^": power,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
}
