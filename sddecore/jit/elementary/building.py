"""Holds the pieces from which the elementary functions are built."""

from collections.abc import Callable, Sequence

from llvmlite import ir

from sddecore.jit.values import Value, declared

# Constants as sums of doubles, largest first.
LN2 = (0.6931471805599453, 2.3190468138462996e-17)
HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Evaluate a polynomial, lowest power first. Its even and odd powers run side by side."""
    square = x * x
    chains = []
    for *lower, highest in (coefficients[0::2], coefficients[1::2]):
        result = x.like(highest)
        for coefficient in reversed(lower):
            result = result.fma(square, coefficient)
        chains.append(result)
    return chains[1].fma(x, chains[0])


def exact_sum(a: Value, b: Value | float) -> tuple[Value, Value]:
    """Return the rounded sum, and what the rounding left out."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def exact_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    """Return the rounded product, and what the rounding left out."""
    product = a * b
    return product, a.fma(b, -product)


def clipped(x: Value, low: float, high: float) -> Value:
    """Return the value within its limits. NaN stays NaN."""
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def with_sign_of(x: Value, magnitude: Value) -> Value:
    return magnitude.intrinsic("copysign", x)


def subroutine(
    name: str, body: Callable[..., Value], arguments: Sequence[Value], inline: bool
) -> Value:
    """Return `body(*arguments)` as a call to a function that the module defines once."""
    caller, full_name = arguments[0].builder, f"sdde.{name}.{arguments[0].lanes}"
    function = declared(caller.module, full_name, arguments[0].raw.type, len(arguments))
    if not function.blocks:
        function.linkage = "internal"
        function.attributes.add("alwaysinline" if inline else "noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(body(*(Value(builder, x) for x in function.args)).raw)
    return Value(caller, caller.call(function, [x.raw for x in arguments]))


def except_where(is_rare: Value, usual: Value, rare: Callable[..., Value], *args: Value) -> Value:
    """Return `usual`, with `rare(*args)` in the rare lanes. That runs only if there is one."""
    builder = usual.builder
    usual_block = builder.block
    with builder.if_then(is_rare.any().raw, likely=False):
        mended = is_rare.select(subroutine(rare.__name__, rare, args, inline=False), usual)
        rare_block = builder.block
    merged = builder.phi(usual.raw.type)
    merged.add_incoming(usual.raw, usual_block)
    merged.add_incoming(mended.raw, rare_block)
    return Value(builder, merged)
