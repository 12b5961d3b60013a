"""The decisions of an estimate, on real trials that are kept in memory."""

import math

import numpy as np
import pytest

from benchmarks.honesty import OPTION, PROBLEMS, InMemory, errors
from pipeline.estimate import levels
from pipeline.estimate.search import Status
from tests.support import scalar_model

SEED = 2
BROWNIAN = scalar_model(g=1, history=0)
LOOSER = {"call": 6, "digital": 5, "Asian": 4, "lookback": 6, "barrier": 6, "first passage": 5}


@pytest.fixture
def few_levels(monkeypatch):
    monkeypatch.setattr(levels, "MOST_LEVELS", 12)


def found(model, payoff, tolerance, **more):
    search = InMemory(model, payoff, **more).search(tolerance, SEED)
    return search.design.value[0], Status(search.outcome[0]), search


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_the_tolerance(name):
    problem = PROBLEMS[name]
    true, stated = errors(problem._replace(tolerance=problem.tolerance * LOOSER[name]), range(6))
    assert math.sqrt(np.mean(true**2)) <= 1.1
    assert stated.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_a_tolerance_that_takes_several_rounds(name):
    true, _ = errors(PROBLEMS[name], range(100, 120))
    assert math.sqrt(np.mean(true**2)) <= 1.1


def test_only_a_regular_bias_is_extrapolated():
    call = PROBLEMS["call"]
    bridge, linear = (
        found(OPTION, call.payoff, 5e-4, simulation={"schemes": x})[2] for x in ([], "em-li")
    )
    assert str(bridge.hierarchy.scheme) == "em-bridge"
    assert (bridge.design.extrapolated[0], linear.design.extrapolated[0]) == (True, False)
    assert bridge.design.finest < linear.design.finest
    for search in (bridge, linear):
        assert abs(search.design.value[0] - call.value) < 3 * 5e-4


def test_a_single_level_serves_where_differences_gain_nothing():
    """Euler's steps are exact here."""
    value, _, search = found(BROWNIAN, "x > 1", 1e-4)
    assert abs(value - math.erfc(2**-0.5) / 2) < 3e-4
    assert search.design.coarsest == search.design.finest


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        ("x > 4.2", 1.33457e-5),
        ("1e9 * (x > 4.2)", 1.33457e4),
        ("max(x - 4.2, 0)", 2.8908e-6),
        ("x + 1e5 * (x > 4.2)", 1.33457),
    ],
)
def test_an_event_that_the_first_trials_miss_is_found(payoff, value):
    first = InMemory(BROWNIAN, "x > 4.2").first_round(1, SEED)
    assert first.evidence.never_varied[0]
    estimate, outcome, search = found(BROWNIAN, payoff, value / (2 if "max" not in payoff else 0.3))
    assert outcome == Status.MET
    assert abs(estimate - value) < 3 * search.tolerance
    assert search.design.stderr[0] > search.tolerance / 20


def test_an_event_that_never_comes_still_has_an_error():
    value, outcome, search = found(BROWNIAN, "x > 9", 1e-4)
    assert (value, outcome) == (0, Status.MET)
    assert search.design.stderr[0] >= 1 / max(search.wanted.values())


def test_a_constant_of_no_known_size_is_not_vouched_for(monkeypatch):
    monkeypatch.setattr("pipeline.estimate.sums._SEARCH", 2**10)
    model = BROWNIAN | {"state": ["x", "y"], "history": [0, 0], "noise": {"g": [1, 0]}}
    assert found(model | {"drift": {"f": [0, "x > 9"]}}, "y", 1e-3)[1] == Status.NEVER_VARIED


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (scalar_model(-0.72, 1.2, history=0, end_time=30), "exp(x)"),
        (scalar_model(-0.5, 1, history=0, end_time=25), "max(exp(x) - 1, 0)"),
        (scalar_model(0, "x", end_time=25), "x"),
    ],
)
def test_a_mean_that_lies_in_an_unreached_tail_is_not_met(model, payoff):
    """Each is about 1, and a million trials give less than a tenth of that."""
    assert found(model, payoff, 0.1)[1] == Status.HEAVY_TAIL


def test_a_tail_that_looks_heavy_in_few_trials_is_met_with_more():
    value, outcome, _ = found(scalar_model(-0.5, 1, history=0, end_time=4), "exp(x)", 0.1)
    assert (outcome, value) == (Status.MET, pytest.approx(1, abs=0.2))


def test_a_model_without_noise_needs_only_finer_steps():
    value, outcome, search = found(scalar_model("-x(t - 1)", end_time=3), "x", 1e-6)
    assert outcome == Status.MET
    assert abs(value + 1 / 6) < 1e-6
    assert search.design.stderr[0] == 0


@pytest.mark.parametrize("rate", [300, 2100], ids=["within the first round", "beyond it"])
def test_unstable_levels_are_skipped(rate):
    model = scalar_model(f"-{rate}*x", math.sqrt(2 * rate), history=0)
    value, outcome, search = found(model, "path_mean(x^2)", 0.08)
    assert outcome == Status.MET
    assert abs(value - 1) < 2 * 0.08
    assert 2.0 ** search.design.coarsest[0] > rate / 2


@pytest.mark.parametrize(
    ("model", "payoff", "tolerance", "outcome"),
    [
        (scalar_model("x^2", 0.1, end_time=2), "x > 0", 0.1, Status.TRIALS_FAILED),
        (BROWNIAN, "log(x)", 0.1, Status.TRIALS_FAILED),
        (scalar_model("1/(1 - t)", 0.1), "x", 0.1, Status.NOT_CONVERGING),
        (scalar_model("abs(x)"), "x", 1e-7, Status.TOO_BIASED),
        (scalar_model(0, 0, history=1), "x/3", 1e-20, Status.TOO_BIASED),
    ],
)
def test_what_cannot_be_met_says_why(few_levels, model, payoff, tolerance, outcome):
    assert found(model, payoff, tolerance)[1] == outcome


def test_coarse_steps_that_all_miss_a_forcing_do_not_pass_for_converged():
    model = scalar_model("sin(pi*t)^2", 0.01, history=0, end_time=128)
    value, outcome, _ = found(model, "x", 0.01)
    assert outcome == Status.MET
    assert abs(value - 64) < 0.03


def test_the_decisions_do_not_depend_on_the_units():
    def search(length, time):
        model = scalar_model(f"x/{time}", f"x/sqrt({time})", history=length, end_time=time)
        return found(model, f"max(x - 3*{length}, 0)", 0.01 * length)[2]

    usual, scaled = search(1, 1), search(2**-40, 2**20)
    assert usual.wanted == scaled.wanted
    assert scaled.design.value * 2**40 == pytest.approx(usual.design.value, rel=1e-9)
