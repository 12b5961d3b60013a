"""Finds whether a coupling's term is affine in the states of the edge's source."""

import functools
from typing import NamedTuple

from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, apply
from sddecore.expressions.leaves import EdgeLength, Source, State


class Affine(NamedTuple):
    """The term is `constant` plus each slope times that component of the source."""

    constant: Expr
    slopes: dict[int, Expr]


@functools.lru_cache(maxsize=64)
def as_affine(term: Expr) -> Affine | None:
    """Return the term's parts, or None unless they are the same for all edges into a node."""
    return Fold(_affine)(term)


def _affine(expr: Expr, args: list[Affine | None]) -> Affine | None:
    if isinstance(expr, Source) and isinstance(expr.inner, State):
        return Affine(ZERO, {expr.inner.component: ONE})
    parts = [x for x in args if x is not None]
    if isinstance(expr, Source | EdgeLength) or len(parts) < len(args):
        return None
    varying = [bool(x.slopes) for x in parts]
    if not any(varying):
        return Affine(expr, {})
    is_sum = expr.op in ("+", "-", "negative")
    is_scaled = not all(varying) if expr.op == "*" else expr.op == "/" and not varying[1]
    if not (is_sum or is_scaled):
        return None
    slopes = {
        i: apply(expr.op, *(x.slopes.get(i, ZERO if is_sum else x.constant) for x in parts))
        for i in sorted({i for x in parts for i in x.slopes})
    }
    return Affine(apply(expr.op, *(x.constant for x in parts)), slopes)
