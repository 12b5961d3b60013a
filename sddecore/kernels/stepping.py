"""The loop over a scheme's steps: evaluate the formula, keep the past, record what is observed."""

from collections.abc import Sequence

from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import TIME, PathStatistic, State
from sddecore.jit.emit import SHORT_OPERATIONS, emitter
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Compiled
from sddecore.jit.values import Value
from sddecore.kernels.magnus import Exponential
from sddecore.kernels.noise import StepNoise
from sddecore.kernels.past import Past
from sddecore.kernels.trapezoid import RunningSums
from sddecore.schemes.formula import Formula


def stepping_kernel(
    formula: Formula,
    sums: RunningSums,
    exponential: Exponential | None,
    statistics: Sequence[PathStatistic],
) -> Compiled:
    """Takes the steps from `first` up to `last`, and starts from X(0) if `first` is 0."""
    equation = formula.equation
    kernel = Kernel()
    first = kernel.integer("first")

    with kernel.when(first < 1):
        noise = StepNoise(kernel, formula, sums, first)
        state = list(map(emitter(kernel, noise.leaf), equation.initial))
        Past(kernel, formula, noise, first).keep_state(first, state)
        _observe(kernel, first, state)
        kernel.lanes("tamed_steps")[0] = 0.0
        _start_statistics(kernel, statistics, _followed(kernel, statistics, noise, first, state))

    for n in kernel.loop(first, kernel.integer("last")):
        noise = StepNoise(kernel, formula, sums, n)
        past = Past(kernel, formula, noise, n)
        noise.prefetch()
        past.prefetch()
        value = emitter(kernel, past.leaf)
        state = [value(entry) for entry in formula.vector]
        if formula.scheme.tamed:
            kernel.lanes("tamed_steps")[0] += value(formula.is_tamed)
        if exponential:
            state = exponential.times(kernel, n, state)
        past.keep_for_later_steps(value)
        past.keep_state(n + 1, state)
        _observe(kernel, n + 1, state)
        share = (noise.time(n + 1) - noise.time(n)) / (2 * equation.end_time)
        _update_statistics(
            kernel, statistics, _followed(kernel, statistics, noise, n + 1, state), share
        )
    return kernel.compile()


def _observe(kernel: Kernel, point: Value, state: list[Value]) -> None:
    row = kernel.indices("observed_rows")[point]
    with kernel.when(row >= 0):
        for component, value in enumerate(state):
            kernel.lanes("observed", len(state))[row, component] = value


def _followed(
    kernel: Kernel,
    statistics: Sequence[PathStatistic],
    noise: StepNoise,
    point: Value,
    state: list[Value],
) -> list[Value]:
    """The value, at this mesh point, of the expression that each path statistic follows."""

    def leaf(expr: Expr) -> Value:
        if isinstance(expr, State):
            return state[expr.component]
        return noise.time(point) if expr is TIME else noise.leaf(expr)

    value = emitter(kernel, leaf)
    return [value(statistic.followed) for statistic in statistics]


def _start_statistics(
    kernel: Kernel, statistics: Sequence[PathStatistic], values: list[Value]
) -> None:
    so_far, previous = kernel.lanes("statistics"), kernel.lanes("followed")
    for i, (statistic, value) in enumerate(zip(statistics, values, strict=True)):
        so_far[i], previous[i] = 0.0 if statistic.kind == "mean" else value, value


def _update_statistics(
    kernel: Kernel, statistics: Sequence[PathStatistic], values: list[Value], share: Value
) -> None:
    so_far, previous = kernel.lanes("statistics"), kernel.lanes("followed")
    for i, (statistic, value) in enumerate(zip(statistics, values, strict=True)):
        if statistic.kind == "mean":  # the trapezoid rule in time
            so_far[i] += (previous[i] + value) * share
            previous[i] = value
        else:
            so_far[i] = SHORT_OPERATIONS[statistic.kind](so_far[i], value)
