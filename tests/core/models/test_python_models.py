"""Models from traced functions and from sympy."""

import contextlib
import copy
import functools
import json
import math
import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import sympy as sp

from sddecore import InputError, Model, solve
from sddecore.expressions.graph import evaluate
from sddecore.expressions.leaves import TIME
from sddecore.models.model import contents
from tests.support import paper_model

A = np.array([[-1.0, 0.5, 0.0], [0.25, -2.0, 1.5], [0.0, 3.0, -0.5]])
NOW, PRESENT = 0.4, np.array([0.7, -1.3, 0.2])


def past(time):
    return PRESENT + np.sin(3 * (time - NOW)) * np.array([1, 2, -1])


def drift_of(model):
    """The drift at NOW on the path `past`."""

    def leaf(expr):
        return NOW if expr is TIME else past(NOW - expr.delay)[expr.component]

    equation = contents(model).equation
    return [evaluate(entry, leaf) for entry in equation.a.column(equation.dimension)]


class Numbers(np.ndarray):
    def __call__(self, time):
        return past(time)


def traced(drift=None, **more):
    return Model.from_functions(**{"state": 3, "end_time": 1, "history": 1, "drift": drift} | more)


def filled(t, x):
    out = np.zeros_like(x)
    out[1:] = x[:-1]
    inner = out[1:]
    inner *= 2
    before = out.copy()
    out += np.sin(out)
    for i in range(3):
        out[i] -= before[i] * x(t - i / 4)[2 - i]
    np.add.at(out, [0, 0], x[1:])
    np.multiply(out, t, out=out)
    return out


def stored_then_changed(t, x):
    out, part = np.zeros(3, dtype=object), x[:1] * 2
    out[1:2] = part
    part += 1
    return out + part


DRIFTS = [
    filled,
    stored_then_changed,
    lambda t, x: A @ x + x(t - 1) @ A + A.dot(x) + x.dot(A) + np.dot(A, x) + x @ x,
    lambda t, x: (np.outer(x, x) @ A @ np.diag(x)).sum(axis=0) + np.einsum("ij,j->i", A, x),
    lambda t, x: np.sin(x) * np.cos(t) + np.arctan(x) + np.arcsinh(x) + abs(x) + np.cbrt(x),
    lambda t, x: np.maximum(x, 0) + np.minimum(0.5, x) + np.clip(x, 0, np.inf) + x.clip(-1, 0.5),
    lambda t, x: np.where(x > 0, np.sqrt(x), np.log(-x)) + np.where([True, False, True], x, 1),
    lambda t, x: np.select([x < -1, x < 0.5], [x, 2 * x], 7) + np.heaviside(x, 0.5),
    lambda t, x: ((x > 0) & (x < 0.5) | ~(x > -1)) * x + (x == 0.7) + 2 * (x != x[1]),
    lambda t, x: x * np.sum(x > 0) + (x > 0).mean() + sum(x > 0) + (x > 0).astype(int),
    lambda t, x: x * np.any(x > 1) + np.all(x > -2) + x.max() - np.min(x) + np.prod(x),
    lambda t, x: np.roll(x, 1) - 2 * x + x[::-1] + x[[0, 0, 2]] + np.cumsum(x),
    lambda t, x: np.diff(np.concatenate([[0], x, [1]]), 2) + np.pad(x, 1)[2:] + np.r_[x[1:], 0],
    lambda t, x: np.convolve(x, [1, -2, 1], "same") + np.polyval([1, 2, 3], x),
    lambda t, x: x - x.mean() + np.std(x) + x.var() + x / np.linalg.norm(x) + np.average(x),
    lambda t, x: np.sin(x(t - 0.5)[None, :] - x[:, None]).sum(axis=1),
    lambda t, x: scipy.special.erf(x) + scipy.special.expit(x) + scipy.special.ndtr(x),
    lambda t, x: 2**x + x**3 + x % 0.5 + x // 0.3 + np.hypot(x, t) + np.logaddexp(0, x),
    lambda t, x: [x[1], 1, -x[0] * Fraction(1, 4) + np.float32(0.5) * np.exp(x[2]) + np.sum(t)],
    lambda t, x: np.exp(np.array([x[0], x[2], t])) + np.sin(np.array([x[0], 1, 2], like=x)),
    lambda t, x: np.stack([x[2], x[0], x[1]]) * np.interp(t, [0, 0.3, 2], [1, 5, -1]),
    lambda t, x: np.full_like(x, t) + np.ones(3, like=x) + copy.deepcopy(x) + np.zeros_like(t),
    lambda t, x: functools.reduce(lambda total, k: x / k + total, range(1, 300), 0),
]


@pytest.mark.parametrize("drift", DRIFTS)
def test_a_traced_function_has_the_values_of_the_function(drift):
    with np.errstate(invalid="ignore"):
        expected = np.array(drift(NOW, PRESENT.copy().view(Numbers)), dtype=float)
    assert drift_of(traced(drift)) == pytest.approx(expected, rel=1e-13)


def test_entries_and_slices_can_be_delayed_each_by_its_own_time():
    def drift(t, x):
        S, _, R = x
        return [S(t - 1) + R(t), x[1:](t - 2)[0], x(t - np.array([1, 2, 3])).sum()]

    one, two, three = (past(NOW - delay) for delay in (1, 2, 3))
    expected = [one[0] + PRESENT[2], two[1], one[0] + two[1] + three[2]]
    assert drift_of(traced(drift)) == pytest.approx(expected, rel=1e-14)


def into_floats(t, x):
    out = np.zeros(3)
    out[0] = x[1]
    return out


def added_to_floats(t, x):
    out = np.zeros(3)
    out += x
    return out


def changes_the_state(t, x):
    x *= 2
    return x


def sets_the_state(t, x):
    x[0] = 0
    return x


def hides_the_refusal(t, x):
    with contextlib.suppress(Exception):
        return x * math.exp(x[0])
    return x


def hides_everything(t, x):
    with contextlib.suppress(BaseException):
        return x * math.exp(x[0])
    return x


def leaves_a_gap(t, x):
    out = np.empty_like(x)
    out[:2] = x[:2]
    return out


def doubles(t, x):
    for _ in range(200):
        x = x * (1 - x)
    return x


def generator(seed=np.random.default_rng(0)):  # noqa: B008
    return seed


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (
            lambda t, x: x if x[0] > 0 else -x,
            r"test_python_models.py, line \d+.*branches.*np.where",
        ),
        (lambda t, x: x if x[0] == 0 else -x, "branches"),
        (lambda t, x: x if t else -x, "branches"),
        (lambda t, x: x if x.any() else -x, "branches"),
        (lambda t, x: x * (0 < t < 1), "branches"),
        (lambda t, x: x * (t in (0, 1)), "branches"),
        (lambda t, x: x * max(x[0], 0), "np.maximum"),
        (lambda t, x: x * math.sin(x[0]), "np.sin for math.sin"),
        (lambda t, x: x * float(t), r"float\(\)"),
        (lambda t, x: np.array(x, dtype=float), "as a float"),
        (into_floats, r"out\[0\] = x\[1\].*np.zeros_like"),
        (added_to_floats, "np.zeros_like"),
        (lambda t, x: A[int(t)], "integer"),
        (lambda t, x: x * {0: 1}.get(t, 2), "key"),
        (lambda t, x: x[x > 0], "np.where"),
        (lambda t, x: x.astype(int), "converts the state to int64"),
        (lambda t, x: np.zeros_like(x, dtype=int), "converts the state to int64"),
        (lambda t, x: np.sort(x), "np.sort is not supported"),
        (lambda t, x: np.fft.fft(x), "np.fft.fft is not supported"),
        (lambda t, x: np.linalg.solve(A, x), "inverse"),
        (lambda t, x: scipy.special.gamma(x), "gamma is not supported"),
        (lambda t, x: np.add(x, 1, where=x > 0), "where="),
        (lambda t, x: scipy.sparse.csr_array(A) @ x, "dense numpy arrays"),
        (lambda t, x: (x > 0) + (x > 1), r"a \| b"),
        (lambda t, x: x ^ 2, r"\*\* for a power"),
        (lambda t, x: 1j * x, "real number"),
        (lambda t, x: x * np.nan, "not finite"),
        (changes_the_state, "in place"),
        (sets_the_state, "in place"),
        (hides_the_refusal, "as a float"),
        (hides_everything, "called with numbers"),
        (lambda t, x: x * (2 if isinstance(t, float) else 3), "called with numbers"),
        (lambda t, x: x + 1e-14 * generator().normal(), "two different results.*random="),
        (lambda t, x: np.sin(x)(t - 1), "Only x"),
        (lambda t, x: x(t + 1), "advanced"),
        (lambda t, x: x(2 * t), "advanced"),
        (lambda t, x: x(t - x[0] ** 2), "depends on a state.*max_delay"),
        (lambda t, x: x[:2], r"shape \(2,\). Give the shape \(3,\)"),
        (lambda t, x: x[0], r"shape \(\)"),
        (lambda t, x: [x[0], x, 1], "rows differ"),
        (lambda t, x: x[3], "IndexError"),
        (lambda t, x: None, "returned None"),
        (leaves_a_gap, "None in place of a real number"),
        (lambda x: x, r"Write drift\(t, x\)"),
        (lambda t, x, rate: x, "named in parameters or random"),
        (doubles, "too long when written out"),
    ],
)
def test_a_function_that_cannot_be_traced_is_told_why(drift, message):
    with pytest.raises(InputError, match=message):
        traced(drift)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": lambda t, x: x}, r"np.diag\(g\).*g\[:, None\]"),
        ({"noise": np.ones((2, 3))}, r"shape \(2, 3\). Give the shape \(3, m\)"),
        ({"noise": np.eye(3), "linear_noise": [A]}, "3 columns, but linear_noise has 1"),
        ({"linear_drift": np.ones(3)}, r"linear_drift has the shape \(3,\)"),
        ({"history": lambda t: 1 if t < -1 else 0}, "history cannot be traced"),
        ({"history": None}, "history is missing"),
        ({"state": 0}, "state = 0"),
        ({"state": {"x", "y"}}, "no order"),
        ({"calculus": "strat"}, "stratonovich"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        traced(**arguments)


@pytest.mark.parametrize(
    ("noise", "count"),
    [
        (0.5, 1),
        (lambda t, x: x, 1),
        (lambda t, x: x[0], 1),
        (lambda t, x: [x, 0.5], 2),
        (lambda t, x: [[x(t - 1), x[0], t]], 3),
    ],
)
def test_one_state_needs_no_brackets(noise, count):
    assert traced(lambda t, x: -x[0], state="x", noise=noise).noises == count


def test_functions_sympy_and_text_give_the_papers_model_alike():
    table = paper_model()
    shared = {
        "end_time": table["end_time"],
        "linear_drift": scipy.sparse.csr_array(np.array(table["drift"]["A"])),
        "linear_noise": np.array([noise["A"] for noise in table["noise"]]),
        "parameters": table["parameters"],
    }

    def history(t, m=np):
        return [(4 + t**2 * m.sin(3 * m.pi * t)) / 5, (1 + t**2 * m.cos(2 * m.pi * t)) / 5]

    def noise(first, second, m=np):
        return [
            [(second[0] - first[0]) / 3, m.sin(first[0])],
            [(first[1] - second[1]) / 3, m.exp(-(second[1] ** 2))],
        ]

    table["noise"][1]["g"] = ["sin(x1(t - tau1))", "exp(-x2(t - tau2)^2)"]
    from_functions = Model.from_functions(
        state=2,
        drift=lambda t, x: [np.sin(x[0]) / 5, np.cos(x[1]) / 5],
        noise=lambda t, x, tau2, tau1: noise(x(t - tau1), x(t - tau2)),
        history=history,
        **shared,
    )
    t, tau1, tau2 = sp.symbols("t tau1 tau2")
    x1, x2 = sp.symbols("x1 x2", cls=sp.Function)
    from_sympy = Model.from_sympy(
        state=sp.Matrix([x1(t), x2(t)]),
        drift=sp.Matrix([sp.sin(x1(t)), sp.cos(x2(t))]) / 5,
        noise=sp.Matrix(noise(*([x1(t - tau), x2(t - tau)] for tau in (tau1, tau2)), sp)),
        history=history(t, sp),
        **shared,
    )
    from_text = Model.from_dict(table)
    assert contents(from_functions).canonical == contents(from_text).canonical
    paths = [solve(x, "mm", step=0.5, trials=3).state for x in (from_text, from_sympy)]
    assert paths[1] == pytest.approx(paths[0], rel=1e-13)
    for model in (from_functions, from_sympy):
        stored = Model.from_dict(json.loads(json.dumps(model.to_dict())))
        for other in (stored, pickle.loads(pickle.dumps(model))):
            assert contents(other).canonical == contents(model).canonical


def test_functions_get_random_variables_and_parameters_by_name():
    model = Model.from_functions(
        state="x",
        end_time=1,
        drift=lambda t, x, **named: named["lambda"] * x(t - 1),
        history=lambda t, x0: x0 + t,
        initial=lambda x0: 2 * x0,
        parameters={"lambda": 3},
        random={"x0": "normal(1, 0.1)"},
    )
    paths = solve(model, "em", step=1, trials=5)
    x0 = paths.random["x0"]
    assert paths.state[:, -1, 0] == pytest.approx(2 * x0 + 3 * (x0 - 1), rel=1e-14)


def test_large_systems_keep_only_the_terms_that_they_have():
    laplacian = np.diff(np.eye(52), 2)[1:-1].T * 51**2
    heat = traced(
        lambda t, x: laplacian @ x + x(t - 1), state=50, noise=lambda t, x: np.diag(np.sin(x))
    )
    assert heat.to_dict()["drift"]["f"][1] == "2601*x1 + -5202*x2 + 2601*x3 + x2(t - 1)"
    assert heat.noises == 50

    delays = np.random.default_rng(0).uniform(0.1, 1, (20, 5))
    sources = (np.arange(20)[:, None] + np.arange(1, 6)) % 20
    network = traced(
        lambda t, x: np.sin(x[sources](t - delays) - x[:, None]).mean(axis=1),
        state=20,
        noise=0.1 * np.eye(20),
    )
    assert network.delays == tuple(np.sort(delays.flat))


t, s, a = sp.symbols("t s a")
x, y, z = sp.symbols("x y z", cls=sp.Function)


def symbolic(*drift, **more):
    arguments = {"state": [x(t), y(t), z(t)], "end_time": 1, "history": 1, "parameters": {a: 0.5}}
    return Model.from_sympy(drift=[*drift, 0, 0][:3], **arguments | more)


@pytest.mark.parametrize(
    "expr",
    [
        -x(t) / (3 * y(t) ** 2) + sp.Rational(2, 7) * z(t - a) - t,
        sp.sqrt(x(t)) + x(t) ** sp.Rational(-1, 3) + 2 ** y(t) + x(t) ** -a + 1 / sp.sqrt(z(t)),
        sp.pi * sp.E * sp.sqrt(2) * x(t - sp.pi / 4) - sp.exp(-y(-1 + t)) * sp.EulerGamma,
        sp.Max(x(t), y(t), 0) + sp.Min(x(t), a) + sp.Abs(y(t)) + sp.sign(y(t)) + sp.ceiling(z(t)),
        sp.Piecewise((sp.log(y(t)), y(t) > 0), (2, (x(t) > 1) | ~(t <= 1)), (y(t), True)),
        sp.Piecewise((x(t), (x(t) > 0) & sp.Ne(y(t), 1)), (sp.sqrt(y(t)), True)),
        sp.Heaviside(y(t)) + sp.Heaviside(x(t)) + sp.Mod(y(t), 1) + sp.log(x(t), 3),
        sp.erf(x(t)) + sp.sech(y(t)) + sp.cot(z(t)) + sp.atanh(z(t)) + sp.Abs(sp.exp(x(t))),
    ],
)
def test_a_sympy_expression_keeps_its_value(expr):
    at = expr.subs({a: 0.5})
    states = {
        call: past(float(call.args[0].subs(t, NOW)))["xyz".index(call.name)]
        for call in at.atoms(x, y, z)
    }
    expected = float(at.xreplace(states).subs(t, NOW))
    assert drift_of(symbolic(expr))[0] == pytest.approx(expected, rel=1e-14)


def test_sympy_states_may_be_symbols_or_functions_of_any_time():
    u, rate = sp.Symbol("u"), sp.Symbol(r"\lambda_{1}")
    shared = {"end_time": 2 * sp.pi, "history": 1, "parameters": {rate: sp.Rational(1, 4)}}
    text = {"state": "u", "drift": {"f": "lambda_1*u"}, "noise": {"g": "t"}}
    models = [
        Model.from_dict(text | shared),
        Model.from_dict(text | shared | {"drift": {"f": rate * u}}),
        Model.from_sympy(state=u, drift=rate * u, noise=t, **shared),
        Model.from_sympy(state=sp.Function("u")(s), drift=rate * u, noise=s, **shared),
    ]
    assert all(contents(x).canonical == contents(models[0]).canonical for x in models)


def shared_many_times():
    expr = x(t)
    for _ in range(40):
        expr = sp.Add(sp.Mul(a, expr, evaluate=False), expr, evaluate=False)
    return expr


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda: sp.Symbol("b") * x(t), "drift: the symbol b has no value"),
        (lambda: sp.Symbol("e") * x(t), "the symbol e has no value"),
        (lambda: sp.Symbol("T") * x(t), "the symbol T has no value"),
        (lambda: sp.Symbol("a + 1"), "plain name"),
        (lambda: sp.Function("sin")(t), "not a state"),
        (lambda: sp.gamma(x(t)), "gamma is not supported"),
        (lambda: x(t).diff(t), "Derivative is not supported"),
        (lambda: sp.Integral(x(t + s), (s, -1, 0)), r"integral\(x\(t \+ s\)"),
        (lambda: sp.I * x(t), "I is not a finite real number"),
        (lambda: sp.oo * x(t), "not a finite real number"),
        (lambda: sp.Piecewise((1, t > 0)), r"\(value, True\)"),
        (lambda: x(t + a), "advanced"),
        (lambda: "__import__('os').getcwd()", "unexpected"),
        (shared_many_times, "longer than 200,000 characters"),
    ],
)
def test_sympy_that_has_no_meaning_here_is_refused(drift, message):
    with pytest.raises(InputError, match=message):
        symbolic(drift())


def test_sympy_is_imported_only_by_those_who_use_it():
    code = (
        "import sys, sddecore;"
        "sddecore.Model.from_functions(state=1, end_time=1, history=1, drift=lambda t, x: x);"
        "sys.exit('sympy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
