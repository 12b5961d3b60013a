"""Solves an implicit step by Newton's method. Each lane iterates until it alone has converged."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

from sddecore.expressions.graph import Expr, largest_parts
from sddecore.expressions.leaves import State, StepLength
from sddecore.jit.evaluate import emitter
from sddecore.jit.values import Value
from sddecore.kernels.moment import Moment
from sddecore.kernels.trial import Failure, Trial
from sddecore.kernels.walls import clipped
from sddecore.schemes.newton import LEAST, Iteration, iteration, tangents_at_root

MAX_ITERATIONS = 200
# A lane that has come this far is crawling along a curved valley, which full steps can leave.
_UNDAMPED_FROM, _UNDAMPED_TO = 60, 120


def _all(masks: Iterable[Value]) -> Value:
    return functools.reduce(operator.and_, masks)


def solved(moment: Moment, known: Sequence[Value], h: Value) -> list[Value]:
    """Return the Y with Y = known + a(Y) h, at the step's end.

    The moment's state is the first guess.
    """
    trial, lanes = moment.trial, moment.trial.goes_on
    root, has_failed = _newton(iteration(trial.equation), moment, known, h, lanes)
    if trial.equation.bounds:
        # A drift may be undefined beyond a wall, or have a root there that is not the one meant.
        again = lanes & (has_failed | ~_is_inside(trial, root))
        found = [trial.kernel.variable(x) for x in (has_failed, *root)]
        with trial.kernel.when(again):
            newton = iteration(trial.equation, within_walls=True)
            other, fails_too = _newton(newton, replace(moment), known, h, again)
            is_better = again & ~fails_too & (has_failed | _is_inside(trial, other))
            found[0].value &= ~is_better
            for variable, x in zip(found[1:], other, strict=True):
                variable.value = is_better.select(x, variable.value)
        has_failed, *root = (variable.value for variable in found)
    trial.fail(has_failed, Failure.NOT_CONVERGED)
    if not trial.equation.tangents:
        return root
    whole = tangents_at_root(trial.equation)
    given = _fixed(whole, replace(moment), known, h) | {State(i): x for i, x in enumerate(root)}
    return list(map(emitter(trial.kernel, trial.steady_only, given), whole))


def _fixed(
    roots: Sequence[Expr], moment: Moment, known: Sequence[Value], h: Value
) -> dict[Expr, Value]:
    """Return the values of all parts of these expressions that do not hold the unknown state."""
    d = len(known)
    unknowns = {*map(State, range(2 * d)), StepLength()}
    fixed: dict[Expr, Value] = {x: moment(x) for x in largest_parts(roots, unknowns.__contains__)}
    return fixed | {State(d + i): x for i, x in enumerate(known)} | {StepLength(): h}


def _is_inside(trial: Trial, state: Sequence[Value]) -> Value:
    walled = trial.equation.bounds
    return _all(clipped(trial, i, state[i]).compare("==", state[i]) for i in walled)


def _newton(
    newton: Iteration, moment: Moment, known: Sequence[Value], h: Value, lanes: Value
) -> tuple[list[Value], Value]:
    """Return the root, and the lanes in which none was found."""
    trial, kernel, d = moment.trial, moment.trial.kernel, len(known)
    roots = [*newton.residual, *newton.tolerance, *newton.correction, newton.orientation]
    fixed = _fixed(roots, moment, known, h)

    is_finite = _all(x.is_finite() for i, x in enumerate(known) if i not in trial.equation.tangents)
    goes_on = kernel.variable(is_finite & lanes)
    is_spurious = kernel.variable(lanes & ~lanes)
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
        is_spurious.value |= goes_on.value & has_converged & (value(newton.orientation) <= 0.0)
        goes_on.value &= ~has_converged
    return [guess[i] for i in range(d)], goes_on.value | is_spurious.value
