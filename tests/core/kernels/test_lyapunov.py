"""`lyapunov` against exponents that are known."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

from sddecore import InputError, Model, solve
from tests.core.sampling import assert_mean

LINEAR = {"state": "x", "end_time": 3000, "history": 1, "drift": {"f": "-x(t - 1)"}}
MACKEY_GLASS = {
    "state": "x",
    "end_time": 45_000,
    "random": {"x0": "uniform(0.5, 1.2)"},
    "history": "x0",
    "drift": {"f": "0.2*x(t - 17)/(1 + x(t - 17)^10) - 0.1*x"},
}


def exponents(table, start, scheme="em-li-heun", step=2**-6, trials=1, **more):
    payoffs = {"rate": f"lyapunov({start})"}
    paths = solve(Model.from_dict(table), scheme, step, trials=trials, payoffs=payoffs, **more)
    return paths.payoffs["rate"]


def rightmost_root(gain, delay):
    """Of the characteristic equation of x' = -gain x(t - delay)."""
    return lambertw(-gain * delay).real / delay


@pytest.mark.parametrize("scheme", ["em-li-heun", "milstein-heun", "em-bridge-heun"])
def test_a_perturbation_that_would_underflow(scheme):
    assert exponents(LINEAR, 10, scheme)[0] == pytest.approx(-0.31813, abs=3e-4)


def test_a_perturbation_that_would_overflow_beside_a_state_at_rest():
    table = LINEAR | {"history": 0, "drift": {"f": "-4*x(t - 1)"}}
    assert exponents(table, 10.3)[0] == pytest.approx(rightmost_root(4, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("scheme", "factor"), [("em-li", 1 - 1 / 8), ("em-li-implicit", 8 / 9), ("em-li-tamed", None)]
)
def test_it_is_the_growth_of_the_schemes_own_steps(scheme, factor):
    table = LINEAR | {"drift": {"f": "-x"}}
    if factor is None:
        with pytest.raises(InputError, match="taming"):
            exponents(table, 0, scheme)
    else:
        assert exponents(table, 0, scheme, 1 / 8)[0] == pytest.approx(8 * math.log(factor), 1e-12)


@pytest.mark.parametrize("scheme", ["milstein", "mem"])
def test_it_is_the_growth_of_a_path_and_not_of_the_mean(scheme):
    table = {"state": "x", "end_time": 50, "history": 1, "noise": {"A": [[1]]}}
    assert_mean(exponents(table, 0, scheme, 2**-7, 2000), -0.5, bias=0.005)


def test_mackey_and_glass():
    """The known value, from jitcdde, has a standard error of its own."""
    found = exponents(MACKEY_GLASS, 5000, step=2**-4, trials=32)
    assert abs(found.mean() - 0.00524) < 4 * math.hypot(found.std() / 32**0.5, 0.00006)


def test_values_of_a_delay_map_where_a_model_is_stable():
    table = LINEAR | {"parameters": {"tau": 1}, "history": 0, "drift": {"f": "-x(t - tau)"}}
    delays = np.array([0.2, 0.9, 1.5, 1.65, 3.1])
    found = exponents(table, 20, trials=5, parameters={"tau": delays})
    np.testing.assert_allclose(found, rightmost_root(1, delays), atol=1e-3)
    alone = exponents(table | {"parameters": {"tau": 0.9}}, 20)
    assert alone[0] == pytest.approx(found[1], 1e-9)


def test_a_constant_is_not_the_only_mode_that_it_tries():
    """Every constant solves x' = 2 (x - x(t - 1)), and yet a mode grows at 1.5936."""
    table = LINEAR | {"end_time": 100, "drift": {"f": "2*(x - x(t - 1))"}}
    assert exponents(table, 20)[0] == pytest.approx(2 + lambertw(-2 * math.exp(-2)).real, abs=1e-3)


@pytest.mark.parametrize("scheme", ["em-li-heun", "em-bridge-heun"])
def test_a_network_in_step_with_itself_shows_the_mode_that_breaks_it(scheme):
    """The sum of the two nodes decays, and their difference obeys x' = x(t - 1)."""
    table = LINEAR | {"nodes": 2, "end_time": 1500, "history": 0, "drift": {"f": "-other"}}
    table["coupling"] = {"other": {"weights": [[0, 1], [1, 0]], "delay": 1, "term": "source.x"}}
    assert exponents(table, 20, scheme)[0] == pytest.approx(rightmost_root(-1, 1), abs=1e-4)


def test_events_at_given_times_and_two_windows():
    table = LINEAR | {"drift": {"f": 0}, "history": 0}
    table["events"] = {"double": {"at": {"from": 0.5, "to": 2000, "every": 1}, "set": {"x": "2*x"}}}
    payoffs = {"all": "lyapunov(0)", "late": "lyapunov(T/2)"}
    found = solve(Model.from_dict(table), "em-li", 0.5, trials=1, payoffs=payoffs).payoffs
    assert found["all"][0] == pytest.approx(math.log(2) * 2 / 3, 1e-12)
    assert found["late"][0] == pytest.approx(math.log(2) / 3, 1e-12)


def test_its_derivative_by_a_width():
    table = LINEAR | {"parameters": {"k": 1}, "drift": {"f": "-k*x(t - 1)"}}
    payoffs = {"slope": "diff(lyapunov(10), k, 0.1)"}
    found = solve(Model.from_dict(table), "em-li-heun", trials=1, payoffs=payoffs).payoffs["slope"]
    assert found[0] == pytest.approx(
        5 * (rightmost_root(1.1, 1) - rightmost_root(0.9, 1)), abs=3e-3
    )


@pytest.mark.parametrize(
    ("changes", "start", "message"),
    [
        ({}, -1, "from = -1, which is outside the run"),
        ({}, "T", "from = 3000, which is outside the run"),
        ({}, "x", "cannot depend on a state"),
        ({}, "1, 2", "takes one argument"),
        ({"drift": {"f": "-sign(x(t - 1))"}}, 0, "'sign(x(t - 1))' jumps"),
        ({"bounds": {"x": [0, 2]}}, 0, "x is reflected at a wall"),
        ({"events": {"e": {"when": "x < 0", "set": {"x": 1}}}}, 0, "the event e sets x at a time"),
        ({"events": {"e": {"at": 5, "stop": True}}}, 0, "the event e stops the trial"),
    ],
)
def test_what_it_cannot_measure_is_refused(changes, start, message):
    with pytest.raises(InputError) as refusal:
        exponents(LINEAR | changes, start)
    assert message in str(refusal.value)
