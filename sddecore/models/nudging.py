"""A model as another arithmetic might compute it, to learn how far last bits can move a trial."""

import random
from collections.abc import Mapping
from dataclasses import replace

from sddecore.expressions.derivative import JUMPS
from sddecore.expressions.graph import Expr, Fold, Number, apply, is_short, walk
from sddecore.expressions.leaves import PathStatistic, Random, Shifted, Tangent
from sddecore.expressions.matrix import Matrix
from sddecore.models.equation import Equation


def nudged(
    equation: Equation, payoffs: Mapping[str, Expr], size: float, seed: int
) -> tuple[Equation, dict[str, Expr]]:
    """Return both, with each value that may be inexact times its own factor within 1 +- size.

    The opposite size gives the opposite changes. The delays, and so the meshes, stay as they are.
    After the payoffs come more of them: the arguments of their jumps.
    """
    draws = random.Random(seed)

    def moved(expr: Expr) -> Expr:
        return expr * (1 + size * draws.choice((-1, 1)) * draws.uniform(0.5, 1))

    def visit(expr: Expr, args: list[Expr]) -> Expr:
        if isinstance(expr, PathStatistic):
            carried = expr.carried and inside(expr.carried)
            return expr.changed(followed=inside(expr.followed), carried=carried)
        if isinstance(expr, Shifted):
            return moved(expr.changed(payoff=(inside(expr.payoff[0]),)))
        if args:
            return apply(expr.op, *args) if is_short(expr) else moved(apply(expr.op, *args))
        was_rounded = isinstance(expr, Number) and float(f"{expr.value:.12g}") != expr.value
        return moved(expr) if was_rounded or isinstance(expr, Random | Tangent) else expr

    def whole(expr: Expr) -> Expr:
        return moved(inside(expr))

    def each(matrix: Matrix) -> Matrix:
        return Matrix({at: whole(entry) for at, entry in matrix.entries.items()})

    inside = Fold(visit)
    history = replace(equation.history, expressions=tuple(map(whole, equation.history.expressions)))
    equation = replace(
        equation,
        A0=each(equation.A0),
        f=each(equation.f),
        A=tuple(map(each, equation.A)),
        g=tuple(map(each, equation.g)),
        history=history,
        initial=tuple(map(whole, equation.initial)),
        neighbours={
            shift: nudged(other, {}, size, draws.getrandbits(32))[0]
            for shift, other in equation.neighbours.items()
        },
    )
    arguments = (x for expr in walk(payoffs.values()) if expr.op in JUMPS for x in expr.args)
    more = {f"\0{n}": x for n, x in enumerate(arguments)}  # no payoff can have such a name
    return equation, {name: inside(payoff) for name, payoff in {**payoffs, **more}.items()}
