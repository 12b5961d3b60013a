"""An angle of any size as a fraction of a turn.

1 / (2 pi) is written as a long sum of doubles. The angle's product with each is exact in two
doubles, whose whole turns are dropped, and what remains is added up without rounding.
"""

import functools
from fractions import Fraction

from llvmlite import ir

from sddecore.jit.elementary.building import ROUNDER, exact_product
from sddecore.jit.values import DOUBLE, INDEX, Value, constant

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
    """Three ever finer doubles that add up to angle / (2 pi), less some whole number."""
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
