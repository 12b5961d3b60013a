"""The kernels before and after the steps: random variables, and payoffs."""

import math
from collections.abc import Sequence

from sddecore.expressions.graph import Expr, walk
from sddecore.expressions.leaves import Random, State
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import Compiled
from sddecore.kernels.moment import Moment
from sddecore.kernels.normals import RANDOM_VARIABLE_CHANNELS, normal_pair
from sddecore.kernels.statistics import is_tied
from sddecore.kernels.ties import any_tie, tie_tests
from sddecore.kernels.trial import Layout, Trial


def random_kernel(layout: Layout, width: int) -> Compiled:
    """Fill `random`. Each variable of each node is a function of one normal."""
    kernel, equation = Kernel(width), layout.equation
    values = kernel.lanes("random", len(equation.random))
    for trial in Trial(kernel, layout).nodes():
        for variable in kernel.loop(0, len(equation.random)):
            channel = variable * equation.nodes + trial.node + RANDOM_VARIABLE_CHANNELS
            values[trial.node, variable] = normal_pair(kernel, channel, 0)[0]
        value = emitter(kernel, trial.steady_only)
        for column, (name, law) in enumerate(equation.random.items()):
            values[trial.node, column] = value(law.of(Random(name)))
    return kernel.compile()


def results_kernel(layout: Layout, payoffs: Sequence[Expr], width: int) -> Compiled:
    """Fill `results`: whether the trial diverged, and then each payoff, which is NaN if so."""
    kernel = Kernel(width)
    trial, results = Trial(kernel, layout), kernel.lanes("results")
    # Each step adds to the state or multiplies it, so what is once not finite stays so.
    is_sound = kernel.variable(trial["failure"] < 1.0)
    own = [i for i in range(layout.equation.dimension) if i not in layout.equation.tangents]
    for node in trial.nodes():
        state = kernel.lanes("held").part(layout.column(0, node.node))
        for component in own if layout.equation.tangents else kernel.loop(0, len(own)):
            is_sound.value &= state[component].is_finite()
    results[0] = is_sound.value.select(0.0, 1.0)
    at_end = Moment(trial, kernel.table("end_time")[0], trial.state)
    for column, payoff in enumerate(payoffs, 1):
        results[column] = is_sound.value.select(at_end(payoff), math.nan)
    if "ends on a corner" in layout.of_trial:
        ignored = _passing_ties(layout, payoffs)
        is_on = kernel.variable(any_tie(at_end, tie_tests(layout.equation, payoffs, ignored)))
        for node in trial.nodes():
            for statistic in (x for x in layout.statistics if x.carried):
                is_on.value |= is_tied(node, statistic)
        kernel.lanes("held")[layout.of_trial["ends on a corner"]] = is_on.value.select(1.0, 0.0)
    return kernel.compile()


def _passing_ties(layout: Layout, payoffs: Sequence[Expr]) -> set[Expr]:
    """On a mesh, a noisy path's extreme is sometimes its start. That ends as the step shrinks."""
    equation = layout.equation
    noisy = {State(i) for b in equation.b for i, _ in b.entries if i not in equation.bounds}
    extremes = [x for x in layout.statistics if x.kind != "mean" and not x.every]
    rough = {x for x in extremes if not noisy.isdisjoint(walk([x], inside=True))}
    return {
        x
        for x in walk(payoffs, inside=True)
        if x.op == "side" and not rough.isdisjoint(walk([x]))
        if not any(part.op in ("max", "min") for part in walk([x], inside=True))  # a cap stays
    }
