"""Seeded properties of the parser, the printer and the derivatives."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import scipy.special
import sympy

from sddecore import AccuracyWarning, InputError, Model, solve
from sddecore.expressions.derivative import gradient, rough_operations
from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import evaluate
from sddecore.expressions.leaves import State
from sddecore.expressions.operations import UNARY_FUNCTIONS
from sddecore.expressions.parser import parse
from sddecore.expressions.printer import Vocabulary, to_text
from sddecore.expressions.scope import Scope
from sddecore.jit.evaluate import emitter
from sddecore.jit.kernel import Kernel
from sddecore.jit.native import lane_array
from sddecore.jit.values import LANES
from tests.support import scalar_model

NAMES = ("x", "y")
POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 2 * LANES))
NUMPY = {
    name: getattr(scipy.special, name) if "erf" in name else getattr(np, name)
    for name in UNARY_FUNCTIONS
} | {"max": np.maximum, "min": np.minimum, "pow": np.power, "where": np.where}
JUMPS = ("sign", "floor", "ceil")


def resolved(text):
    return Scope(NAMES).expression(text, "f", ("time", "state"))


def value(expr, points=POINTS):
    return np.broadcast_to(evaluate(expr, lambda leaf: points[leaf.component]), points[0].shape)


def compiled(expressions):
    kernel, count = Kernel(), len(expressions)
    emit = emitter(kernel, lambda leaf: kernel.lanes("states")[leaf.component])
    for row, expr in enumerate(expressions):
        kernel.lanes("out")[row] = emit(expr)
    arrays = {"states": lane_array(2, 2), "out": lane_array(2, count)}
    arrays["states"][:] = POINTS.reshape(2, 2, LANES).swapaxes(0, 1)
    kernel.compile().bind(arrays)(blocks=2)
    return arrays["out"].swapaxes(0, 1).reshape(count, -1)


def random_text(rng, depth):
    """Few brackets, so that Python's grammar is the judge of precedence."""

    def part():
        return random_text(rng, depth - 1)

    if depth == 0:
        return rng.choice(["x", "y", "x", "y", "0.5", "2.", ".25", "3e-1", "1.75"])
    kind = rng.integers(12)
    if kind < 5:
        return part() + rng.choice([" + ", "-", "*", " / ", "**", "*-"]) + part()
    if kind < 7:
        return rng.choice(["", "-", "+"]) + f"({part()})"
    if kind < 10:
        return f"{rng.choice(sorted(set(UNARY_FUNCTIONS) - set(JUMPS)))}({part()})"
    if kind == 10:
        return f"{rng.choice(['max', 'min', 'pow'])}({part()}, {part()})"
    return f"where(x {rng.choice(['<', '>='])} y, {part()}, {part()})"


def by_numpy(text, points=POINTS):
    with np.errstate(all="ignore"):
        result = eval(text, NUMPY | dict(zip(NAMES, points, strict=True)))
    return np.broadcast_to(result, points[0].shape)


@pytest.fixture(scope="module")
def samples():
    """Text, its expression, numpy's values, and where those are finite and well conditioned."""
    rng, found = np.random.default_rng(1), []
    for _ in range(750):
        text = random_text(rng, 4)
        with contextlib.suppress(InputError):  # a constant part is not finite, as in log(-2.)
            expr, expected = resolved(text), None
            with contextlib.suppress(ArithmeticError, TypeError):
                expected, nearby = by_numpy(text), by_numpy(text, POINTS * (1 + 1e-6))
            if expected is not None and expected.dtype == float:
                with np.errstate(all="ignore"):
                    usable = (abs(nearby - expected) < 1e-4) & (abs(expected) < 100)
                found.append((text, expr, expected, usable))
    assert sum(usable.sum() for *_, usable in found) > 6000
    return found


def test_random_expressions_evaluate_as_numpy_does(samples):
    for text, expr, expected, usable in samples:
        assert np.allclose(value(expr)[usable], expected[usable], rtol=1e-12, atol=1e-13), text


def test_compiled_random_expressions_evaluate_as_numpy_does(samples):
    results = compiled([expr for _, expr, _, _ in samples[:150]])
    for result, (text, _, expected, usable) in zip(results, samples, strict=False):
        assert np.allclose(result[usable], expected[usable], rtol=1e-11, atol=1e-12), text


def test_printing_and_parsing_give_the_same_expression(samples):
    for text, expr, _, _ in samples:
        assert parse(to_text(parse(text))) is parse(text), text
        assert resolved(to_text(expr, Vocabulary(NAMES))) is expr, text
        assert resolved(text.replace("**", "^")) is expr, text


def test_derivatives_of_random_expressions_match_differences(samples):
    checked = 0
    for text, expr, _, usable in samples:
        for component, shift in enumerate(np.eye(2)[:, :, None]):
            with np.errstate(all="ignore"):
                fine, coarse = (
                    (by_numpy(text, POINTS + h * shift) - by_numpy(text, POINTS - h * shift))
                    / h
                    / 2
                    for h in (1e-6, 1e-4)
                )
                smooth = usable & (abs(fine - coarse) < 1e-6)
            slope = value(gradient(expr).get(State(component), resolved(0)))
            assert np.allclose(slope[smooth], fine[smooth], rtol=1e-6, atol=1e-6), text
            checked += smooth.sum()
    assert checked > 12_000


@pytest.mark.parametrize(
    ("text", "at", "slope"),
    [
        ("abs(x)", 0, 0),
        ("sqrt(x)", 0, 0),
        ("sqrt(abs(x))", 0, 0),
        ("sqrt(max(x, 0))", -1, 0),
        ("x^0.3", 0, 0),
        ("x^1.5", 0, 0),
        ("max(x, 0)", 0, 0.5),
        ("min(3*x, x)", 0, 2),
        ("asin(x)", 1, 0),
        ("atan2(x, 2) + 4*arctan2(2, x)", -2, 0.25 - 1),
        ("atan2(x, x)", 0, 0),
        ("x*(x > 0) + floor(x) + sign(x) + ceil(x)", 0.5, 1),
        ("where(x > 0, sqrt(x), 3*x)", -4, 3),
        ("where(x > 0, sqrt(x), 3*x)", 4, 0.25),
        ("where(x == 0, 1, sin(x)/x)", 0, 0),
        ("sin(where(x > 0, where(x > 1, log(x - 1), log(x)), 2*x))", -1, 2 * math.cos(2)),
    ],
)
def test_a_derivative_is_defined_at_corners_and_beside_branches_not_taken(text, at, slope):
    assert value(gradient(resolved(text))[State(0)], np.full((2, 1), float(at)))[0] == slope


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1*4", 2),
        ("8/4/2 - 1 - 1", -1),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("1 > 2 and 1 > 0 or 2 ≥ 2", 1),
        ("2 × 10⁻² − 3²", 0.02 - 9),
        ("√(16)·π", 4 * math.pi),
        ("ln(e) + arctan(0) + max(1, 5, 2)", 6),
        ("atan2(1, -1)", 0.75 * math.pi),
        ("where(0, 1, 2) + where(-3, 10, 20)", 12),
    ],
)
def test_syntax_that_python_does_not_share(text, expected):
    assert Scope().constant(text, "c") == expected


def test_random_text_only_ever_raises_our_own_error():
    rng, accepted = np.random.default_rng(2), 0
    words = [*"xxyts0129..,,(((())))++--**//^<>=![]{}'\"\\_ eE\n\0−²π√½\ud800٣", *FUNCTIONS[::3]]
    words += ["1e308", "1e-320", "integral(", "x(t-", " and ", "**", "__import__", "lambda"]
    for trial in range(4000):
        text = "".join(words[i] for i in rng.integers(len(words), size=rng.integers(1, 7)))
        if trial % 2:  # a slip in a good expression gets further than noise does
            good = random_text(rng, 2).replace("y", "integral(x(t + s), s, -1, 0, 2)", 1)
            cut = rng.integers(len(good) + 1)
            text = good[:cut] + text[: rng.integers(3)] + good[cut + rng.integers(2) :]
        with contextlib.suppress(InputError):
            gradient(resolved(text))
            accepted += 1
    assert 300 < accepted < 2000


@pytest.mark.parametrize("nodes", [1, 2, 7, 8, 64])
def test_an_integral_has_the_gauss_legendre_delays_and_weights(nodes):
    slopes = gradient(resolved(f"integral(exp(s)*x(t + s), s, -3, -1, {nodes})"))
    points, weights = scipy.special.roots_legendre(nodes)
    delays = sorted((state.delay for state in slopes), reverse=True)
    assert delays == pytest.approx(2 - points, rel=1e-14)
    found = [slopes[State(0, delay)].value for delay in delays]
    assert found == pytest.approx(weights * np.exp(points - 2), rel=1e-11)


def test_integrals_nest_and_keep_their_variable_apart_from_parameters():
    double = "integral(integral(s*u, u, 0, s, 3), s, 0, 2, 3)"
    assert Scope().constant(double, "c") == pytest.approx(2, rel=1e-15)
    # The limit is the parameter, which sorts after the one that uses it.
    parameters = {"a": "integral(θ, theta, 0, theta, 2)", "theta": 4}
    assert Model.from_dict(scalar_model(end_time="a", parameters=parameters)).end_time == 8


def test_spellings_of_a_delay_are_one_delay():
    scope = Scope(NAMES)
    for text in ("x(t - 3*0.1)", "x(-0.3 + t)", "x(t - 0.1 - 0.2)", "x((10*t - 3)/10)"):
        assert scope.expression(text, "f", ["state"]) is State(0, 0.3)
    for text in ("x(t)", "x(t - 0)", "x(t + 0.3 - 3*0.1)"):
        assert scope.expression(text, "f", ["state"]) is State(0)
    assert scope.expression("x(t - 0.3 - 1e-13)", "f", ["state"]) is not State(0, 0.3)


@pytest.mark.parametrize(
    "noise",
    [
        *("sqrt(1 + x^2)", "sqrt(x*x + y^4 + 0.1)", "sqrt(2 + sin(x))", "(1 + x^2)^0.3", "x^3"),
        *("abs(-1 - x^2)", "sqrt(exp(x)/2)", "abs(t - 1)*x", "(t > 1)*x", "asin(sin(x)/2)", "2^x"),
        "atan2(x, 1 + y^2)",
    ],
)
def test_smooth_noise_is_not_called_rough(noise):
    assert rough_operations([resolved(noise)]) == []


@pytest.mark.parametrize(
    "noise",
    [
        *("abs(x)", "sqrt(x)", "sqrt(x^2)", "sqrt(1 + sin(x))", "sqrt(1 - x^2)", "x^0.75"),
        *("max(x, 0)", "x > 1", "abs(x(t - 1))", "asin(x)", "where(x > 0, x, 0)", "floor(x)"),
        "atan2(x, y)",
    ],
)
def test_rough_noise_is_found(noise):
    assert rough_operations([resolved(noise)])


def test_milstein_warns_of_rough_noise_and_stays_finite_at_the_corner():
    rough = Model.from_dict(scalar_model(f=1, g="sqrt(abs(x))", history=0))
    with pytest.warns(AccuracyWarning, match="abs, sqrt.*order of milstein is not assured"):
        paths = solve(rough, "milstein", step=0.25, trials=4)
    assert np.isfinite(paths.state).all()
    assert (paths.state[:, 1] == 0.25).all()
    with warnings.catch_warnings(action="error"):
        solve(rough, "em", step=0.25, trials=4)
        solve(Model.from_dict(scalar_model(f="abs(x)", g="sqrt(1 + x^2)")), step=0.25, trials=4)


def test_a_branch_not_taken_does_not_spoil_a_milstein_step():
    def paths(noise):
        model = Model.from_dict(scalar_model(g=noise, history=0.1, f=-1))
        with pytest.warns(AccuracyWarning, match="differentiable"):
            return solve(model, "milstein", step=0.25, trials=20).state

    expected = paths("sqrt(max(x, 0)) + min(x, 0)")
    assert (expected < 0).any()
    assert paths("where(x > 0, sqrt(x), x)") == pytest.approx(expected, rel=1e-12)


def test_a_history_may_avoid_its_singularity():
    model = Model.from_dict(scalar_model("x(t - 1)", history="where(t < 0, sin(t)/t, 1)"))
    assert solve(model, "em", step=1, trials=1).state[0, :, 0] == pytest.approx([1, 1 + np.sin(1)])


def test_atan2_is_one_function_in_text_numpy_sympy_and_kernels():
    x, y = sympy.symbols("x y")
    shared = {"state": NAMES, "end_time": 1, "history": 1}
    for model in (
        Model.from_functions(drift=lambda t, z: [np.arctan2(z[1], z[0]), 0], **shared),
        Model.from_sympy(drift=[sympy.atan2(y, x), 0], **shared),
    ):
        assert model.to_dict()["drift"]["f"][0] == "atan2(y, x)"
    assert compiled([resolved("atan2(y, x)")])[0] == pytest.approx(np.arctan2(*POINTS[::-1]))


@pytest.mark.parametrize(
    ("text", "advice"),
    [("not x", "opposite comparison"), ("(x + x)(t - 1)", "its own time"), ("2 x", r"write 2\*x")],
)
def test_a_missing_operator_gets_advice_that_can_be_followed(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text)
