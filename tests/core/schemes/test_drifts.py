"""The drift rules -heun and -implicit."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from sddecore import AccuracyWarning, Model, solve
from sddecore.engine import corrected_faults, read_settings
from sddecore.frontend import read_model
from tests.core.engine_support import simulate
from tests.support import scalar_model


def errors(model, schemes, steps, trials):
    settings = {"reference": "em-li-heun", "refined_step": 2**-13, "trials": trials}
    final = simulate(model, schemes, list(steps), **settings).state[:, :, 0, 0]
    return np.sqrt(((final[:, :-2] - final[:, -2:-1]) ** 2).mean(axis=0)).reshape(len(schemes), -1)


@pytest.mark.parametrize("delay", ["pi/4", 0.001])
def test_heun_has_order_two_or_more_without_noise(delay):
    model = scalar_model(f"1.8*(1 - exp(x(t - {delay}))) + cos(t)", history=0.5, end_time=8)
    steps, schemes = 2.0 ** -np.arange(4, 8), ["em-li-heun", "em-heun", "milstein-bridge-heun"]
    found = errors(model, schemes[:: 1 if delay == "pi/4" else 2], steps, 1)
    assert (np.polyfit(np.log(steps), np.log(found.T), 1)[0] > 1.9).all()


def test_heun_is_a_hundred_times_more_accurate_under_weak_noise():
    model = scalar_model("1.8*(1 - exp(x(t - pi/4)))", 0.01, history=0.5, end_time=8)
    euler, heun = errors(model, ["em-li", "em-li-heun"], [2**-7], 64)
    assert euler > 100 * heun


@pytest.mark.parametrize("scheme", ["em-heun", "em-li-heun", "em-left-heun"])
def test_heun_does_not_see_a_jump_at_time_zero_a_step_early(scheme):
    model = Model.from_dict(scalar_model("x(t - 1)", history=0, initial=1, end_time=3))
    final = solve(model, scheme, 0.25, trials=1, observe=[1, 2, 3]).state[0, :, 0]
    np.testing.assert_allclose(final, [1, 2, 3.5])


@pytest.mark.parametrize("scheme", ["em-implicit", "em-li-implicit", "milstein-bridge-implicit"])
def test_implicit_is_stable_on_a_stiff_delay_equation(scheme):
    model = Model.from_dict(scalar_model("500*x(t - 1) - 1000*x", 1, end_time=2.5))
    mean = solve(model, scheme, 2**-4, trials=2000, observe=[1.5, 2.5]).state[:, :, 0].mean(axis=0)
    np.testing.assert_allclose(mean, [0.25, 0.125], atol=5e-4)


@pytest.mark.parametrize(
    ("text", "drift", "start"),
    [
        ("-x^3", lambda x: -(x**3), 1e6),
        ("-1000*tanh(x)", lambda x: -1000 * np.tanh(x), 30),
        ("100*(1 - exp(x))", lambda x: 100 * (1 - np.exp(x)), -8),
    ],
)
def test_implicit_steps_solve_their_equations(text, drift, start):
    model = Model.from_dict(scalar_model(text, history=start, end_time=20))
    path = solve(model, "em-li-implicit", 0.5, trials=1).state[0, :, 0]
    limit = abs(start) + 1
    roots = [
        brentq(lambda y, x=x: y - x - drift(y) / 2, -limit, limit, xtol=1e-300, maxiter=5000)
        for x in path[:-1]
    ]
    np.testing.assert_allclose(path[1:], roots, rtol=1e-11, atol=1e-14)


def test_implicit_runs_robertsons_reactions_in_any_units():
    def run(a, b, c, trace=0):
        x, y, z = f"(x/{a})", f"(y/{b})", f"(z/{c})"
        slow, fast = f"(0.04*{x} - 1e4*{y}*{z})", f"3e7*{y}^2"
        drift = {"f": [f"-{a}*{slow}", f"{b}*({slow} - {fast})", f"{c}*({fast})"]}
        model = {"state": ["x", "y", "z"], "end_time": 40, "history": [a, 0, trace], "drift": drift}
        paths = solve(Model.from_dict(model), "em-li-implicit", 0.02, trials=1, observe=40)
        return paths.state[0, 0] / [a, b, c]

    np.testing.assert_allclose(run(1, 1, 1), [0.715827, 9.18553e-6, 0.284164], rtol=1e-3)
    assert run(2.0**70, 2.0**-90, 2.0**10).tolist() == run(1, 1, 1).tolist()
    np.testing.assert_allclose(run(1, 1, 1, trace=1e-200), run(1, 1, 1), rtol=1e-9)


def test_implicit_follows_a_curved_valley():
    drift = {"f": ["-900*(x^3 - y)", "1 - exp(3*y)"]}
    noise = [{"g": [1, 0]}, {"g": [0, 1]}]
    model = {"state": ["x", "y"], "end_time": 4, "history": [1, 1], "drift": drift, "noise": noise}
    assert not solve(Model.from_dict(model), "em-li-implicit", 1 / 8, trials=2000).diverged.any()


@pytest.mark.parametrize("drift", ["x^2", "3*x*(x > 1)"], ids=["no root", "a spurious root"])
def test_an_implicit_step_that_cannot_be_solved_fails_only_its_trial(drift):
    model = scalar_model(drift, history="where(r < 0.5, 0.01, 4)", random={"r": "uniform(0, 1)"})
    with pytest.warns(AccuracyWarning, match="did not converge"):
        paths = solve(Model.from_dict(model), "em-li-implicit", 0.5, trials=20)
    assert (paths.diverged == (paths.random["r"] >= 0.5)).all()


def stratonovich_model(size, noise="0.5*K*(x/K)^-0.5"):
    more = {"parameters": {"K": size}, "calculus": "stratonovich"}
    return scalar_model("3*K - x", noise, history="K", end_time=1, **more)


def test_an_implicit_stratonovich_step_is_the_same_in_any_units():
    small, large = (
        simulate(stratonovich_model(K, f"0.5*{K**1.5}*x^-0.5"), "em-li-implicit", 0.1).state / K
        for K in (1, 1e18)
    )
    assert small.min() > 1.5
    np.testing.assert_allclose(large, small, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "scheme", "is_named"),
    [
        ({}, "em-li-implicit", True),
        ({}, "em-li-heun", False),
        ({"calculus": "ito"}, "em-li-implicit", False),
        ({"noise": {"g": "sqrt(K + t)*x^2"}}, "em-li-implicit", False),
    ],
)
def test_the_studies_that_had_a_wrong_slope_are_named(changes, scheme, is_named):
    read = read_model(stratonovich_model(1) | changes, Path())
    faults = corrected_faults(read.equation, read_settings({"schemes": scheme, "steps": 0.1}, read))
    assert ["wrong slope" in x for x in faults] == [True] * is_named
