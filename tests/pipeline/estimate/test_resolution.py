"""Estimates whose coarse levels agree on a wrong value, on trials that are kept in memory."""

import math

import numpy as np
import pytest

from benchmarks.honesty import DECEPTIVE, InMemory, errors
from pipeline.estimate import levels
from pipeline.estimate.search import Status
from sddecore.engine import Fault
from tests.support import scalar_model

SEED = 2
slow = pytest.mark.slow
AFTER_THE_SWITCH = 100 - 14.0005


def assert_met(model, payoff, tolerance, value, **more):
    search = InMemory(model, payoff, **more).search(tolerance, SEED)
    assert Status(search.outcome[0]) == Status.MET
    assert abs(search.design.value[0] - value) < 2 * tolerance
    assert not search.event_warnings
    return search


def long_run(f, g=0.01, **more):
    return scalar_model(f, g, **{"history": 0, "end_time": 100} | more)


def pair(drift, history, **more):
    model = {"state": ["x", "u"], "end_time": 100, "history": history, "drift": {"f": drift}}
    return model | {"noise": {"g": [0.01, 0]}, **more}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (x == "spike count")) for x in DECEPTIVE]
)
def test_levels_that_agree_on_a_wrong_value_are_passed(name):
    true, stated = errors(DECEPTIVE[name], range(1))
    assert abs(true[0]) < 2
    assert stated[0] <= 1


LATER = {"cue": {"at": [3.3]}, "on": {"after": "cue", "delay": 3.7002, "set": {"u": 1}}}
SWITCHES = {
    "comparison": long_run("t > 14.0005"),
    "steep function": long_run("(1 + tanh(5000*(t - 14.0005)))/2"),
    "history": long_run("1 - x(t - 100)", history="t < -85.9995"),
    "random time": long_run("t > r", random={"r": "uniform(14, 14.001)"}),
    "state": pair(["u < exp(-0.140005)", "-u/100"], [0, 1]),
    "delayed event": pair(["u(t - 7.0003)", 0], [0, 0], events=LATER),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (i > 2)) for i, x in enumerate(SWITCHES)]
)
def test_a_switch_that_several_levels_first_see_at_one_time(name):
    assert_met(SWITCHES[name], "x", 5e-3, AFTER_THE_SWITCH)


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (long_run("1000*(t > 14.01)*(t < 14.011)"), "x"),
        (long_run("1000*exp(-(1000*(t - 14.02))^2)/sqrt(pi)"), "x"),
        (long_run(0, "sqrt(1000)*(t > 14.01)*(t < 14.011)"), "x^2"),
    ],
)
def test_a_pulse_that_every_step_passes_over_needs_no_short_step(model, payoff):
    assert len(assert_met(model, payoff, 0.02, 1).sums) <= 11  # a step as short as it is the 17th


@slow
def test_a_forcing_that_every_mesh_point_sees_in_one_phase():
    assert_met(long_run("cos(2*pi*t)", end_time=1024), "x", 0.02, 0)


@slow
def test_an_unstable_level_does_not_round_the_others_away():
    """Levels up to the 11th reach 1e270, and have no variance."""
    model = long_run("-50*x", 0, events={"dose": {"at": [14.0005], "set": {"x": "x + 50"}}})
    assert_met(model, "path_mean(x)", 1e-3, 0.01)


@slow
def test_the_phases_of_a_network():
    """The difference of the two phases has the stationary law of the problem "phase"."""
    coupling = {"net": {"weights": [[0, 1], [1, 0]], "term": "sin(source.x - x)"}}
    model = long_run("net", 1, end_time=3000, nodes=2, coupling=coupling)
    order = (1 + DECEPTIVE["phase"].value) / 2
    assert_met(model, "mean(cos(x))^2 + mean(sin(x))^2", 0.03, order)


@slow
def test_a_chaotic_model_gets_its_mean():
    """The mean of z on the attractor of Lorenz is 23.55."""
    model = {"state": ["x", "y", "z"], "end_time": 30, "history": [1, 1, 20]}
    drift = ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"]
    model |= {"drift": {"f": drift}, "noise": {"g": [1, 0, 0]}}
    assert_met(model, "path_mean(z, 10, 30)", 0.2, 23.55)


def test_a_model_that_no_level_resolves_is_not_met(monkeypatch):
    monkeypatch.setattr(levels, "MOST_LEVELS", 11)
    stiff = DECEPTIVE["stiff"]
    runner = InMemory(stiff.model, stiff.payoff, simulation={"schemes": stiff.scheme})
    search = runner.search(stiff.tolerance, SEED)
    assert (search.outcome[0], search.resolution[1][0]) == (Status.UNRESOLVED, Fault.DAMPING)


@slow
@pytest.mark.parametrize("drift", ["1/(1 - t)", "1/(t - 0.3)^2"])
def test_a_refined_mesh_gives_no_value_to_a_pole(monkeypatch, drift):
    monkeypatch.setattr(levels, "MOST_LEVELS", 17)
    assert InMemory(scalar_model(drift, 0.1), "x").search(0.1, SEED).outcome[0] != Status.MET


def test_a_rule_that_misses_the_motion_of_the_state_is_not_met():
    """The kernel is constant, and four nodes stand for ten turns of the history."""
    model = pair([0, "integral(x(t - s), s, 1, 21, 4)"], ["cos(3*t)", 0], end_time=1)
    assert InMemory(model, "u").search(1e-3, SEED).outcome[0] == Status.SHARED_BIAS


@pytest.mark.parametrize("sign", [1, -1])
def test_a_payoff_is_sized_where_the_state_is(sign):
    model, payoff = scalar_model(0, 0.2, history=-10 * sign), f"exp({sign}*x)*({sign}*x > -10)"
    value = math.exp(-10 + 0.02) * math.erfc(-0.2 / math.sqrt(2)) / 2
    assert assert_met(model, payoff, 5e-7, value).expected_seconds < 1


def test_an_event_that_chatters_spoils_only_the_payoffs_behind_it():
    model = scalar_model("-x", 1, history=0, end_time=5, events={"up": {"when": "x >= 0.5"}})
    payoffs = {"often": "count(up) > 3", "end": "x"}
    search = InMemory(model, "x", payoffs=payoffs).search(0.05, SEED)
    np.testing.assert_array_equal(search.outcome, [Status.CHATTER, Status.MET])
    assert ["rearm" in x for x in search.event_warnings] == [True]
    assert len(search.sums) <= 11


@slow
def test_rearm():
    """In the long run it fires 0.38239 times in a unit of time; the start adds about 0.002."""
    events = {"up": {"when": "x >= 0.5", "rearm": "x <= -0.5"}}
    model = long_run("-x", "sqrt(2)", end_time=200, events=events)
    assert_met(model, "count(up)/200", 5e-3, 0.384)


@slow
def test_repeat():
    """The count is the whole part of the path's maximum, whose mean is 50 + 1/8."""
    events = {"carry": {"when": "x >= 1", "repeat": True, "set": {"x": "x - 1"}}}
    assert_met(long_run(1, 0.5, end_time=50, events=events), "count(carry)", 0.1, 49.625)


@slow
def test_after():
    finish = {"after": "start", "delay": "pi/4", "set": {"x": "x - 1"}}
    events = {"start": {"rate": 10, "set": {"x": "x + 1"}}, "finish": finish}
    assert_met(long_run(0, 0, end_time=2, events=events), "x", 0.03, 2.5 * math.pi)
