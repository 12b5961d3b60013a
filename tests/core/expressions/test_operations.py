"""Every operation in the table has the right derivatives, vector form and spelling."""

import itertools

import mpmath as mp
import numpy as np
import pytest

from sddecore import Model, solve
from sddecore.expressions.derivative import gradient, rounding_size
from sddecore.expressions.graph import ZERO, apply, evaluate, number, operation
from sddecore.expressions.leaves import Parameter, State
from sddecore.expressions.operations import COMPARISONS, OPERATIONS
from sddecore.expressions.printer import Vocabulary, to_text
from sddecore.expressions.scope import Scope
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Kernel
from tests.support import scalar_model

X, Y = STATES = State(0), State(1)
EXACT = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "^": mp.power,
    "<": lambda a, b: int(a < b),
    "<=": lambda a, b: int(a <= b),
    ">": lambda a, b: int(a > b),
    ">=": lambda a, b: int(a >= b),
    "==": lambda a, b: int(a == b),
    "!=": lambda a, b: int(a != b),
    "negative": lambda x: -x,
    "log2": lambda x: mp.log(x, 2),
    "abs": abs,
    "max": max,
    "min": min,
    "side": mp.sign,
    "inverse_or_zero": lambda x: 1 / x,
    "tip": lambda a, b: 0,
    "only_if": lambda a, b: b if a > 0.5 else 0,
}


def applied(op, *arguments):
    if op == "only_if":
        return apply(op, apply(">", arguments[0], 0.5), arguments[1])
    return apply(op, *arguments[: len(OPERATIONS[op].slopes)])


def assert_derivatives(expr, exact, at, swept=None):
    """The value, the gradient and the Hessian agree with differences that have 40 digits."""
    values = dict(zip(STATES, at, strict=True)) | {Parameter(0): swept}
    for by in (x for order in range(3) for x in itertools.product(STATES, repeat=order)):
        derivative = expr
        for state in by:
            derivative = gradient(derivative).get(state, ZERO)
        with mp.workdps(40):
            expected = float(mp.diff(exact, at, tuple(map(by.count, STATES))))
        found = float(evaluate(derivative, values.get))
        assert found == pytest.approx(expected, rel=1e-12, abs=1e-14), (at, by)


@pytest.mark.parametrize("op", OPERATIONS)
def test_the_first_and_second_derivatives(op):
    function, count = EXACT.get(op) or getattr(mp, op), len(OPERATIONS[op].slopes)

    def exact(x, y):
        return function(*(x * y, x + y * y)[:count])

    points = [(0.3, 0.8), (-0.4, 1.1), (0.9, 0.7), (4.1, 0.9), (-2.5, 0.7)]
    real = [at for at in points if mp.im(exact(*map(mp.mpf, at))) == 0]
    assert real
    for at in real:
        assert_derivatives(applied(op, X * Y, X + Y * Y), exact, at)


@pytest.mark.parametrize("is_swept", [False, True])
@pytest.mark.parametrize("power", [-2, -1, -0.5, 0.3, 0.5, 1, 1.5, 2, 3, 7.5])
def test_the_derivatives_of_every_kind_of_power(power, is_swept):
    expr = (X * Y) ** (Parameter(0) if is_swept else number(power))
    for at in [(0.3, 0.8), (40.0, 3.0)] + [(-1.3, 2.0)] * (power % 1 == 0):
        assert_derivatives(expr, lambda x, y: (x * y) ** power, at, power)


def test_a_tiny_state_does_not_overflow_the_slope_of_an_inverse():
    """An infinite allowance for rounding would let Newton's method accept any guess."""
    expr = X * apply("inverse_or_zero", X) * X
    assert evaluate(gradient(expr)[X], lambda _: 1e-160) == pytest.approx(1, rel=1e-3)
    assert 0 < evaluate(rounding_size(expr), lambda _: 1e-160) < 1e-158


def test_an_operation_without_a_rule_cannot_be_made_or_differentiated():
    with pytest.raises(KeyError):
        apply("gamma", X)
    with pytest.raises(TypeError):
        apply("sin", X, Y)
    with pytest.raises(KeyError):
        gradient(operation("gamma", X))


def test_each_vector_form_agrees_with_the_form_on_arrays():
    points = np.array([[0.3, -0.4, 1.7, 0, 2, np.nan, 1, -3], [0.8, 2, -1, 0, 2, 1, np.nan, 0.5]])
    kernel, expressions = Kernel(), [applied(op, X, Y) for op in OPERATIONS]
    emit = emitter(kernel, lambda leaf: kernel.lanes("states")[leaf.component])
    for row, expr in enumerate(expressions):
        kernel.lanes("out")[row] = emit(expr)
    out = np.zeros((1, len(expressions), 8))
    kernel.compile().bind({"states": points[None], "out": out})(blocks=1)
    for op, expr, found in zip(OPERATIONS, expressions, out[0], strict=True):
        expected = evaluate(expr, lambda leaf: points[leaf.component])
        np.testing.assert_allclose(found, expected, rtol=1e-14, err_msg=op)


def test_each_spelling_reads_back_inside_any_other():
    def read(text):
        return Scope("xy").expression(text, "f", ["state"])

    written = OPERATIONS.keys() - {"side", "inverse_or_zero", "tip", "only_if"}
    for op in written:
        for name in OPERATIONS[op].spelling.names:
            arguments = ", ".join("xy"[: len(OPERATIONS[op].slopes)])
            assert read(f"{name}({arguments})") is applied(op, X, Y)
        for inner in ("+", "-", "*", "/", "^", "negative", "sin", *COMPARISONS[:2]):
            expr = applied(op, applied(inner, X, Y), applied(inner, Y, X))
            assert read(to_text(expr, Vocabulary("xy"))) is expr


@pytest.mark.filterwarnings("ignore:.*sqrt|.*fractional power")
@pytest.mark.parametrize("noise", ["100*sqrt(x)", "100*x^0.5", "100*(x^2)^0.25"])
def test_an_implicit_step_of_a_stratonovich_square_root_is_that_of_its_ito_form(noise):
    def final(drift, **more):
        model = Model.from_dict(scalar_model(drift, noise, history=1e4, end_time=2, **more))
        return solve(model, "milstein-li-implicit", 0.1, trials=20_000, observe=[2]).state.ravel()

    x = final("1e4 - x", calculus="stratonovich")
    np.testing.assert_allclose(x, final("12500 - x"), rtol=1e-9, equal_nan=False)
    # The equation's mean is 12500 - 2500 exp(-2) = 12161.7, and 20 implicit steps give this.
    assert abs(x.mean() - (12500 - 2500 / 1.1**20)) < 3 * x.std() / np.sqrt(len(x))
