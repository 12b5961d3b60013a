"""The keys rearm, repeat and after, and swept times, against values that are known exactly."""

import math
from pathlib import Path

import numpy as np
import pytest

from sddecore import AccuracyWarning, InputError, Model, solve
from sddecore.engine import Simulator
from sddecore.frontend import read_model
from tests.core.engine_support import program_of, simulate
from tests.core.sampling import assert_mean, assert_variance
from tests.support import scalar_model


def in_flight(delay="pi/4", rate=10, **more):
    events = {
        "start": {"rate": rate, "set": {"x": "x + 1"}},
        "finish": {"after": "start", "delay": delay, "set": {"x": "x - 1"}},
    }
    return scalar_model(history=0, **{"end_time": 3} | more, events=events)


def test_rearm_is_watched_between_mesh_points():
    events = {"up": {"when": "x >= 0.5", "rearm": "x <= -0.5"}}
    model = scalar_model("-x", "sqrt(2)", 0, 1000, events=events)
    outcome = simulate(model, "em-li", 2**-6, trials=200)
    assert_mean(outcome.event_count / 1000, 0.38239, bias=0.004)  # mesh points alone give 0.33
    assert not outcome.event_symptom.any()


def test_an_event_may_be_rearmed_and_fire_in_one_step():
    events = {
        "e": {"when": "x >= 0.7", "rearm": "x >= 0.6 and x < 0.65"},
        "back": {"at": 1, "set": {"x": 0}},
    }
    outcome = simulate(scalar_model(1, history=0, end_time=2, events=events), "em-li", 0.5)
    assert (outcome.event_count[..., 1] == 2).all()


def test_repeat_fires_at_time_0_and_until_its_condition_is_false():
    events = {"carry": {"when": "x >= 1", "set": {"x": "x - 1"}, "repeat": True}}
    outcome = simulate(scalar_model(history=2500.25, events=events), "em-li", 0.5, observe=0)
    assert (outcome.event_count == 2500).all() and (outcome.state == 0.25).all()


@pytest.mark.parametrize("event", [{"when": "t >= 0.5"}, {"when": "x >= 1", "set": {"x": "x + 1"}}])
def test_a_repeat_that_never_ends_fails_its_trial_by_name(event):
    model = Model.from_dict(scalar_model(2, history=0, events={"again": event | {"repeat": True}}))
    with pytest.warns(AccuracyWarning) as caught:
        paths = solve(model, "em-li", 0.25, trials=2)
    assert set(paths.failure) == {"events fired without end"}
    assert any("event again" in str(x.message) and "repeat" in str(x.message) for x in caught)


@pytest.mark.parametrize("step", [1, 0.3, 2**-6])
def test_the_number_in_flight_is_poisson_at_any_step(step):
    x = simulate(in_flight(), "em-li", step, trials=20_000).state
    assert_mean(x, 2.5 * math.pi)
    assert_variance(x, 2.5 * math.pi)


def test_an_arrival_changes_the_rates_at_its_own_time():
    model = in_flight(state=["x", "y"], drift={"f": [0, 0]}) | {"history": [0, 0]}
    model["events"]["finish"]["set"] = {"y": "y + 1"}
    model["events"]["death"] = {"rate": "2*y", "set": {"y": "y - 1"}}
    made = simulate(model, "em-li", 3, trials=20_000).state[:, 0, 0, 1]
    assert_mean(made, 5 * -math.expm1(-2 * (3 - math.pi / 4)))


@pytest.mark.parametrize("delay", [0, 0.01, 0.4])
@pytest.mark.parametrize(
    "leader", [{"at": [0, 0.33]}, {"rate": 3}, {"when": "x >= 0.2", "set": {"x": -9}}]
)
def test_a_chain_of_sequels_keeps_exact_times(leader, delay):
    events = {"c": leader, "b": {"after": "c", "delay": delay}, "a": {"after": "b", "delay": 0.1}}
    times = simulate(scalar_model(1, 1, 0, 2, events=events), "em-li", 0.25, trials=50).event_time
    expected = times[..., 2:] + [delay + 0.1, delay, 0]
    np.testing.assert_allclose(times, np.where(expected <= 2, expected, np.nan), atol=1e-12)


def test_a_dose_with_a_lag_is_a_mesh_point():
    dose = {"set": {"x": "x + 1"}}
    later = {"order": {"at": [0, 1]}, "dose": {"after": "order", "delay": 0.33} | dose}
    first, second = (
        simulate(scalar_model("-x", end_time=2, events=x), "em-li-heun", 0.25).state
        for x in (later, {"dose": {"at": [0.33, 1.33]} | dose})
    )
    np.testing.assert_allclose(first, second, rtol=1e-14)


def test_each_node_and_each_point_has_its_own_delay():
    parameters = {"tau": 1, "own": {"nodes": [0.5, 1, 2]}}
    model = in_flight("tau*own", nodes=3, parameters=parameters)
    x = simulate(model, "em-li", 0.5, sweep={"tau": [0, 0.7]}, trials=4000).state.reshape(
        4000, 2, 3
    )
    assert not x[:, 0].any()
    for node, own in enumerate((0.5, 1, 2)):
        assert_mean(x[:, 1, node], 7 * own)


def test_pending_firings_are_carried_between_windows(monkeypatch):
    model = in_flight(g=0.1, end_time=40)
    model["events"]["finish"]["max_pending"] = 40
    model["events"]["high"] = {"when": "x > 9", "rearm": "x < 6"}
    whole = simulate(model, "em-li", 0.25)
    monkeypatch.setattr("sddecore.meshes.windows._VALUES", 8)
    simulator, carry, windows = Simulator(program_of(model, "em-li", 0.25)), None, 0
    while not (going := simulator.begin(1, 0, 8, carry=carry)).finished:
        going.advance()
        carry, windows = going.carry(), windows + 1
    assert windows > 10 and whole.event_count.min() > 2
    np.testing.assert_array_equal(going.outcome().event_count, whole.event_count)


def test_more_pending_firings_than_the_limit_fail_the_trial_by_name():
    model = in_flight(delay=9, rate=3)
    model["events"]["finish"]["max_pending"] = 9
    with pytest.warns(AccuracyWarning) as caught:
        paths = solve(Model.from_dict(model), "em-li", 0.5, trials=100)
    np.testing.assert_array_equal(paths.diverged, paths.event_count["start"] > 9)
    assert set(paths.failure) == {"", "more firings were pending than max_pending"}
    assert any("event finish" in str(x.message) and "limit is 9" in str(x.message) for x in caught)


def test_a_random_delay_that_is_negative_fails_its_trial():
    model = Model.from_dict(in_flight("d", random={"d": "normal(0, 1)"}))
    with pytest.warns(AccuracyWarning, match="delay was negative"):
        paths = solve(model, "em-li", 0.5)
    np.testing.assert_array_equal(paths.diverged, paths.random["d"] < 0)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"after": "strat", "delay": 1}, "not the name of an event.*start"),
        ({"after": "start"}, "delay is missing"),
        ({"after": "e", "delay": 1}, r"circle \(e after e\)"),
        ({"after": "start", "delay": "p - 1"}, "negative where p = 0"),
        ({"after": "start", "delay": "x"}, "cannot depend on a state"),
        ({"after": "start", "delay": 1, "max_pending": 0}, "max_pending"),
        ({"rate": 1, "delay": 1}, "delay belongs to an event with `after`"),
        ({"at": 1, "repeat": True}, "repeat belongs to an event with `when`"),
        ({"when": "x > 1", "repeat": "yes"}, "true or false"),
        ({"when": "x > 1", "rearm": 0.5}, "rearm.*not a condition"),
        ({"at": "p - 1"}, "where p = 0: a time is negative"),
        ({"at": [0, "p"]}, "where p = 0: the time 0 comes twice"),
        ({"at": {"every": "p"}}, "where p = 0: `every` is not positive"),
        ({"at": "p + 9"}, "no time is in the run"),
    ],
)
def test_a_mistake_in_the_new_keys_is_named(event, words):
    model = scalar_model(parameters={"p": 1}, events={"start": {"rate": 1}, "e": event})
    with pytest.raises(InputError, match=f"model.events.e.*{words}"):
        read_model(model, Path(), {"p": [0, 2]})
