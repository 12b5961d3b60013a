"""-bridge, -tamed, Stratonovich's calculus, random variables, and larger systems."""

import numpy as np
import pytest
from scipy import stats

from sddecore import AccuracyWarning, InputError, Model, solve
from sddecore.expressions.leaves import Trapezoid
from sddecore.models.model import contents
from sddecore.schemes.formula import formula
from sddecore.schemes.names import read_scheme
from tests.core.sampling import brownian, errors, final, rms, slope
from tests.support import paper_model, scalar_model


def test_bridge_keeps_order_one_with_sixteen_incommensurate_delays():
    primes = [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]
    noise = " + ".join(f"sin(x(t - sqrt({p})/10) + {p})" for p in primes)
    table = scalar_model("-x + x(t - sqrt(2)/10)/2", f"0.3 + ({noise})/6", end_time=2)
    steps = 2.0 ** -np.arange(4, 9)
    assert (
        0.9
        < slope(steps, errors(table, "milstein-bridge", steps, "milstein-bridge", 2**-11, 400))
        < 1.15
    )
    with pytest.raises(InputError, match="-bridge"):
        final(table | {"end_time": 4}, "milstein", 2**-8)


@pytest.mark.parametrize("stepper", ["em", "milstein", "mem", "mm"])
def test_every_look_up_is_the_same_scheme_when_the_delays_lie_on_the_grid(stepper):
    table = paper_model(tau1=1, tau2=0.5)
    augmented = final(table, stepper, 2**-3, 2**-5, trials=8)
    for lookup in ("li", "left", "bridge"):
        np.testing.assert_allclose(
            final(table, f"{stepper}-{lookup}", 2**-3, 2**-5, trials=8), augmented, atol=1e-13
        )


CUBIC = scalar_model("x - x^3 + x(t - pi/4)/2", "x(t - 1)/2", history=10, end_time=2)


@pytest.mark.parametrize("scheme", ["em", "milstein", "em-li", "milstein-bridge"])
@pytest.mark.filterwarnings("ignore:Taming changed")
def test_taming_stays_finite_where_the_plain_scheme_overflows(scheme):
    with pytest.warns(AccuracyWarning, match="1000 of 1000 trials"):
        final(CUBIC, scheme, 2**-3, trials=1000)
    assert abs(final(CUBIC, f"{scheme}-tamed", 2**-3, trials=1000)).max() < 30


@pytest.mark.parametrize(("scheme", "order"), [("em-tamed", 0.5), ("milstein-tamed", 1)])
@pytest.mark.filterwarnings("ignore:Taming changed")
def test_taming_keeps_the_order_and_the_limit(scheme, order):
    steps = 2.0 ** -np.arange(9, 14)  # longer steps do not resolve the first fall from 10
    assert slope(steps, errors(CUBIC, scheme, steps, "milstein", 2**-16, 400)) == pytest.approx(
        order, abs=0.15
    )


@pytest.mark.parametrize("size", [1, 1e200])
@pytest.mark.filterwarnings("ignore:Taming changed")
def test_taming_cuts_the_drifts_step_to_length_one(size):
    table = {
        "state": ["x", "y"],
        "end_time": 2,
        "history": [0, 0],
        "drift": {"f": [3 * size, -4 * size]},
    }
    np.testing.assert_allclose(final(table, "em-tamed", 2)[0], [0.6, -0.8], rtol=1e-14)


def test_taming_leaves_a_step_alone_that_does_not_need_it():
    tamed, plain = (
        final(paper_model(), x, 2**-3, trials=8) for x in ("milstein-tamed", "milstein")
    )
    np.testing.assert_array_equal(tamed, plain)


def stratonovich_error(table, scheme, step, exact):
    wiener = brownian(200, 1)
    model = Model.from_dict(table | {"calculus": "stratonovich"})
    paths = solve(model, scheme, step, step, wiener=wiener)
    return rms(paths.state[:, -1] - exact(wiener.values[:, -1]))


@pytest.mark.parametrize("scheme", ["milstein", "mm"])
@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        ({"g": "sqrt(1 + x^2)"}, lambda W: np.sinh(np.arcsinh(1) + W)),
        ({"A": 0.5, "g": "1 + x/4"}, lambda W: 7 / 3 * np.exp(0.75 * W) - 4 / 3),
    ],
)
def test_stratonovich_follows_the_ordinary_chain_rule(noise, exact, scheme):
    table, steps = scalar_model() | {"noise": [noise]}, [2**-6, 2**-12]
    found = [stratonovich_error(table, scheme, step, exact) for step in steps]
    assert found[1] < 1e-3
    assert slope(steps, found) == pytest.approx(1, abs=0.15)


def test_stratonovich_rotation_is_exact_under_magnus():
    table = {
        "state": ["x", "y"],
        "end_time": 1,
        "history": [1, 0],
        "noise": [{"A": [[0, -1], [1, 0]]}],
    }
    assert (
        stratonovich_error(table, "mem", 0.25, lambda W: np.hstack([np.cos(W), np.sin(W)])) < 1e-14
    )


def test_a_delayed_state_needs_no_stratonovich_correction():
    table = scalar_model(0, "sin(x(t - 0.3))")
    ito, stratonovich = (
        final(table | {"calculus": x}, "milstein", 0.1, trials=4) for x in ("ito", "stratonovich")
    )
    np.testing.assert_array_equal(ito, stratonovich)


RANDOM = {"a": "normal(1, 0.1)", "b": "uniform(2, 5)", "c": "lognormal(-1, 0.5)"}


def test_random_variables_have_their_distributions_and_are_independent():
    paths = solve(
        Model.from_dict(scalar_model(0, 1, history=0, random=RANDOM)), "em", 1, trials=50_000
    )
    laws = stats.norm(1, 0.1), stats.uniform(2, 3), stats.lognorm(0.5, scale=np.exp(-1))
    for name, law in zip("abc", laws, strict=True):
        assert stats.kstest(paths.random[name], law.cdf).pvalue > 1e-3
    correlation = np.corrcoef([*paths.random.values(), paths.state[:, -1, 0]])
    np.testing.assert_allclose(correlation, np.eye(4), atol=4 / 50_000**0.5)


@pytest.mark.parametrize("scheme", ["milstein", "mm-li", "mem-bridge"])
def test_a_random_model_is_each_trials_own_fixed_model(scheme):
    table = {
        "state": ["x", "y"],
        "end_time": 1.5,
        "history": ["a*cos(b*t) + sin(t)", "c"],
        "drift": {"A": [["-b", 1], ["c", 0]], "f": ["y(t - 0.4)", "a*x(t - 0.7)"]},
        "noise": [{"A": [[0, "c"], [0, 0]], "g": ["c*x(t - 0.7)", "sin(a*x(t - 0.4))"]}],
    }
    drawn = solve(Model.from_dict(table | {"random": RANDOM}), scheme, 2**-3, trials=10)
    for trial in (0, 9):
        values = {name: float(column[trial]) for name, column in drawn.random.items()}
        fixed = solve(Model.from_dict(table | {"parameters": values}), scheme, 2**-3, trials=10)
        np.testing.assert_allclose(drawn.state[trial], fixed.state[trial], atol=1e-12)


def heat_equation(points=50):
    grid = np.arange(1, points + 1) / (points + 1)
    laplacian = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (
        points + 1
    ) ** 2
    return {
        "state": [f"u{i}" for i in range(points)],
        "end_time": 4,
        "history": np.sin(np.pi * grid),
        "drift": {"A": laplacian / 10, "f": [f"u{i}(t - pi/4)/2" for i in range(points)]},
        "noise": [
            {"g": [f"u{i}(t - 1)/4 * {i == j:d}" for i in range(points)]} for j in range(points)
        ],
    }


def test_magnus_is_stable_for_the_heat_equation_where_euler_overflows():
    with pytest.warns(AccuracyWarning, match="8 of 8 trials"):
        final(heat_equation(), "em-li", 2**-7, 2**-11, trials=8)
    resolved = final(heat_equation(), "em-li", 2**-11, 2**-11, trials=8)
    assert rms(final(heat_equation(), "mem-li", 2**-7, 2**-11, trials=8) - resolved) < 0.02 * rms(
        resolved
    )


def oscillators(count=20, links=5):
    rng = np.random.default_rng(0)
    delays = rng.uniform(0.1, 1, (count, links))
    drift = [
        "1 + "
        + " + ".join(
            f"sin(p{(i + k + 1) % count}(t - {delays[i, k]}) - p{i})/5" for k in range(links)
        )
        for i in range(count)
    ]
    noise = [{"g": [f"cos(p{i})/4" if i == j else 0 for i in range(count)]} for j in range(count)]
    names = [f"p{i}" for i in range(count)]
    return {
        "state": names,
        "end_time": 2,
        "history": rng.uniform(0, 2, count),
        "drift": {"f": drift},
        "noise": noise,
    }


def test_a_network_with_a_hundred_delays_converges_with_no_integrals():
    model = Model.from_dict(oscillators())
    assert (len(model.delays), model.noises) == (100, 20)
    assert formula(contents(model).equation, read_scheme("milstein-bridge")).integrals == []
    steps = [2**-3, 2**-6]
    found = errors(oscillators(), "milstein-bridge", steps, "milstein-bridge", 2**-9, 32)
    assert slope(steps, found) == pytest.approx(1, abs=0.15)


def test_only_the_integrals_of_non_zero_derivatives_are_computed():
    table = {
        "state": ["x", "y"],
        "end_time": 2,
        "history": [1, 1],
        "drift": {"f": ["y(t - 0.3)", "x(t - 0.9)"]},
        "noise": [{"g": ["x", 0]}, {"g": [0, "x(t - 0.7)"]}, {"g": [0, 1]}],
    }
    needs = formula(contents(Model.from_dict(table)).equation, read_scheme("milstein"))
    assert needs.integrals == [Trapezoid(0.7, inner=0, outer=1)]
    assert needs.shifts == (0.7,)
