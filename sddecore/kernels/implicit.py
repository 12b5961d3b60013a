"""Solves an implicit step by Newton's method. Each lane iterates until it alone has converged."""

import functools
import operator
from collections.abc import Iterable, Sequence

from sddecore.expressions.graph import Expr, largest_parts
from sddecore.expressions.leaves import State, StepLength
from sddecore.jit.emit import emitter
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.trial import Failure
from sddecore.schemes.newton import LEAST, iteration

MAX_ITERATIONS = 200
# A lane that has come this far is crawling along a curved valley, which full steps can leave.
_UNDAMPED_FROM, _UNDAMPED_TO = 60, 120


def _all(masks: Iterable[Value]) -> Value:
    return functools.reduce(operator.and_, masks)


def solved(moment: Moment, known: Sequence[Value], h: Value) -> list[Value]:
    """The Y with Y = known + a(Y) h, at the step's end. The moment's state is the first guess."""
    trial, kernel, newton = moment.trial, moment.trial.kernel, iteration(moment.trial.equation)
    d = len(known)
    unknowns = {*map(State, range(2 * d)), StepLength()}
    roots = [*newton.residual, *newton.tolerance, *newton.correction, newton.orientation]
    fixed: dict[Expr, Value] = {x: moment(x) for x in largest_parts(roots, unknowns.__contains__)}
    fixed |= {State(d + i): x for i, x in enumerate(known)} | {StepLength(): h}

    is_finite = _all(x.is_finite() for x in known)
    goes_on = kernel.variable(is_finite & trial.goes_on)
    guess, best, change, excess, size = (kernel.local(d) for _ in range(5))
    for i in range(d):
        guess[i] = best[i] = is_finite.select(moment.state[i], known[i])
        change[i] = excess[i] = size[i] = 0.0

    for count in kernel.loop(0, MAX_ITERATIONS, lambda: goes_on.value):
        value = emitter(kernel, trial.steady_only, fixed | {State(i): guess[i] for i in range(d)})
        over = [
            abs(value(r)) - value(x) for r, x in zip(newton.residual, newton.tolerance, strict=True)
        ]
        has_converged = _all(x <= 0.0 for x in over)
        over = [(x < 0.0).select(0.0, x) for x in over]
        sizes = list(map(value, newton.size))
        # Each component's residual is weighed by its own size, so units make no difference.
        scales = (size[i] + sizes[i] + excess[i] for i in range(d))
        weights = [(scale < LEAST).select(0.0, 1.0 / scale) for scale in scales]
        now, before = (
            functools.reduce(
                operator.add, ((x[i] * weights[i]) * (x[i] * weights[i]) for i in range(d))
            )
            for x in (over, excess)
        )
        is_better = has_converged | (now < before) | (count < 1)
        is_undamped = (count >= _UNDAMPED_FROM) & (count < _UNDAMPED_TO)
        is_better |= _all(x.is_finite() for x in over) & is_undamped
        for i, correction in enumerate(map(value, newton.correction)):
            correction = (has_converged & ~correction.is_finite()).select(0.0, correction)
            # A guess that is no better gives way to one half as far from the best.
            change[i] = is_better.select(correction, change[i] * 0.5)
            best[i] = is_better.select(guess[i], best[i])
            excess[i], size[i] = (
                is_better.select(over[i], excess[i]),
                is_better.select(sizes[i], size[i]),
            )
            guess[i] = goes_on.value.select(best[i] - change[i], guess[i])
        # Where a mode outgrows the step, the root is on the wrong side of an unstable state.
        is_spurious = has_converged & (value(newton.orientation) <= 0.0)
        trial.fail(goes_on.value & is_spurious, Failure.NOT_CONVERGED)
        goes_on.value &= ~has_converged
    trial.fail(goes_on.value, Failure.NOT_CONVERGED)
    return [guess[i] for i in range(d)]
