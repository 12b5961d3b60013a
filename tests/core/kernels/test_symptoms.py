"""An event that sticks or chatters is warned of, and our advice gives what was meant."""

import math
import warnings

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from tests.core.engine_support import simulate
from tests.core.sampling import assert_mean
from tests.support import scalar_model

pytestmark = pytest.mark.filterwarnings("error")


def run(model, step=0.01, trials=200, scheme="em-li"):
    return solve(Model.from_dict(model), scheme, step, trials=trials, observe=model["end_time"])


def warning_of(model, **more):
    with pytest.warns(AccuracyWarning) as caught:
        run(model, **more)
    return " ".join(str(x.message) for x in caught)


def changed(model, name, **keys):
    return model | {"events": model["events"] | {name: model["events"][name] | keys}}


def two_states(names, f, g, initial, end_time, events):
    return scalar_model(f, g, initial, end_time, state=names, events=events)


def spiking(**event):
    drift = ["v - v^3/3 - w + 0.5", "0.08*(v + 0.7 - 0.8*w)"]
    return two_states(["v", "w"], drift, [0.05, 0], [-1, -0.5], 400, {"spike": event})


@pytest.mark.parametrize("when", ["v >= 1", "1 < v", "-v <= -1"])
def test_a_spike_count_on_a_noisy_signal_needs_rearm(when):
    assert "spike went wrong" in (said := warning_of(spiking(when=when)))
    assert 'rearm = "v < 0"' in said
    for step in (0.05, 0.01):
        counts = run(spiking(when=when, rearm="v < 0"), step).event_count["spike"]
        assert_mean(counts, 10.69, bias=0.1)


@pytest.mark.parametrize(
    "event",
    [{"when": "x >= 0.3", "set": {"n": "n + 1"}}, {"when": "exp(x) >= 2", "set": {"n": "1 - n"}},
     {"when": "x >= 0.3", "rearm": "x < 0.3"}, {"when": "x(t - 0.1) >= 0.3"}],
)  # fmt: skip
def test_other_ways_to_count_on_a_noisy_signal_are_warned_of(event):
    model = two_states(["x", "n"], [0, 0], [1, 0], [0, 0], 1, {"e": event})
    assert "again and again" in warning_of(model)


@pytest.mark.parametrize(
    ("payoff", "warns"),
    [("count(e)", True), ("count(e) > 3", True), ("count(e) > 0", False), ("first(e)", False),
     ("min(count(e), 1)*x", False), ("(count(e) == 0) + count(e)", True)],
)  # fmt: skip
def test_chatter_matters_only_to_a_payoff_that_counts(payoff, warns):
    model = scalar_model(0, 1, 0, events={"e": {"when": "x >= 0.3"}})
    assert simulate(model, "em-li", 0.01, {"p": payoff}, trials=50).event_symptom.any() == warns


@pytest.mark.parametrize(
    ("when", "value"),
    [("x < 0", 0), ("x <= 0", 0), ("x < 0", "-x"), ("x < 0", 1e-6), ("0 > x", "max(x, 0)")],
)
def test_a_clamp_on_a_noisy_state_should_be_a_wall(when, value):
    model = scalar_model("5 - x", "sqrt(5 + abs(x))", 1, 10)
    said = warning_of(model | {"events": {"clamp": {"when": when, "set": {"x": value}}}})
    assert "event clamp" in said and "bounds = { x = [0, inf] }" in said


def test_the_wall_gives_the_mean_that_the_clamp_was_for():
    model = scalar_model("5 - x", "sqrt(5 + abs(x))", 1, 10, bounds={"x": [0, math.inf]})
    x = np.linspace(0, 60, 600_001)
    density = (5 + x) ** 19 * np.exp(-2 * x)  # the stationary one
    assert_mean(run(model, 2**-7, 20_000).state, (x * density).sum() / density.sum(), bias=0.01)


def test_a_cap_that_fires_once_should_be_a_wall():
    model = scalar_model(
        "2*cos(t)", None, 0, 3, events={"cap": {"when": "x >= 1", "set": {"x": 1}}}
    )
    assert "bounds = { x = [-inf, 1] } in [model] in place" in warning_of(model, trials=1)
    for right in (
        changed(model, "cap", when="x > 1"),
        model | {"events": {}, "bounds": {"x": [-math.inf, 1]}},
    ):
        assert run(right, 0.001, 1).state.item() == pytest.approx(2 * math.sin(3) - 1, abs=0.003)


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun", "em-li-implicit"])
@pytest.mark.parametrize("changes", [{"v": "-0.5*v"}, {"v": 0}, {"v": "-0.5*v", "h": 0}])
def test_a_ball_that_comes_to_rest_needs_a_floor(scheme, changes):
    events = {"floor": {"when": "h <= 0", "set": changes}}
    ball = two_states(["h", "v"], ["v", -9.8], None, [1, 0], 3, events)
    assert "bounds = { h = [0, inf] }" in warning_of(ball, trials=1, scheme=scheme)
    if "h" not in changes:
        height = run(ball | {"bounds": {"h": [0, math.inf]}}, 0.001, 1, scheme).state[0, 0, 0]
        assert 0 <= height < 1e-4


def test_a_ball_that_only_the_error_of_the_scheme_keeps_hopping_is_warned_of():
    events = {"floor": {"when": "h <= 0", "set": {"v": "-0.9*v"}}}
    ball = two_states(["h", "v"], ["v", -9.8], None, [1, 0], 20, events)
    assert "ever faster" in warning_of(ball, trials=1)


@pytest.mark.parametrize("when", ["h < 0", "h <= 0 and v < 0"])
def test_the_advice_on_a_ball_names_only_the_floor_and_lets_it_be_met(when):
    events = {"floor": {"when": when, "set": {"v": "-0.8*v"}}}
    ball = two_states(["h", "v"], ["v", -9.81], None, [1, 0], 6, events)
    said = warning_of(ball, trials=1, scheme="em-li-heun")
    assert "bounds = { h = [0, inf] }" in said and ("<= or >=" in said) == (when == "h < 0")


@pytest.mark.parametrize("event", [{"when": "x < 0"}, {"when": "x >= 1", "rearm": "0 > x"}])
def test_a_condition_that_a_wall_just_rules_out_is_warned_of(event):
    model = scalar_model(0, 1, 0.5, bounds={"x": [0, math.inf]}, events={"e": event})
    assert "can never hold" in warning_of(model)


def test_a_jump_through_a_wall_is_warned_of():
    events = {"come": {"rate": 1, "set": {"x": "x + 1"}}, "go": {"rate": 2, "set": {"x": "x - 1"}}}
    queue = scalar_model(history=0, end_time=60, bounds={"x": [0, math.inf]}, events=events)
    assert "go went wrong" in (said := warning_of(queue)) and 'x = "max(x - 1, 0)"' in said
    assert_mean(run(changed(queue, "go", set={"x": "max(x - 1, 0)"}), 1, 4000).state, 1)


def test_a_phase_that_events_wrap_is_told_what_to_do():
    events = {
        "over": {"when": "x > pi", "set": {"x": "x - 2*pi"}},
        "under": {"when": "x < -pi", "set": {"x": "x + 2*pi"}},
    }
    assert "wrap a phase" in warning_of(scalar_model(1, 1, 0, 30, events=events), trials=20)


def test_a_reset_by_subtraction_needs_repeat():
    kick = {"rate": 2, "set": {"x": "x + w"}, "random": {"w": "lognormal(-1, 0.7)"}}
    events = {"input": kick, "spike": {"when": "x >= 1", "set": {"x": "x - 1"}}}
    model = scalar_model(history=0, end_time=50, events=events)
    assert "spike went wrong" in (said := warning_of(model)) and "repeat = true" in said
    paths = run(changed(model, "spike", repeat=True), 0.5, 4000)
    assert_mean(paths.event_count["spike"], 100 * math.exp(-1 + 0.7**2 / 2) - 0.5)
    assert paths.state.max() < 1


@pytest.mark.parametrize("delay", [1, 1.003])
def test_a_delayed_reaction_by_counting_needs_repeat(delay):
    events = {
        "make": {"rate": 10, "set": {"born": "born + 1"}},
        "finish": {"when": f"born(t - {delay}) > gone", "set": {"gone": "gone + 1"}},
    }
    model = two_states(["born", "gone"], [0, 0], None, [0, 0], 5, events)
    assert "repeat = true" in (said := warning_of(model)) and "after = " in said
    born, gone = run(changed(model, "finish", repeat=True), trials=4000).state[:, 0].T
    assert_mean(born - gone, 10 * delay, bias=0.1)


def test_an_event_that_is_due_at_the_start_is_not_lost_in_silence():
    dose = {"dose": {"when": "t >= lag", "set": {"x": "x + 100"}}}
    model = scalar_model("-x", parameters={"lag": 0}, events=dose)
    assert 'at = "0" in place of `when`' in warning_of(model)
    assert "repeat = true" in warning_of(scalar_model(1, history=2, events={"spike": RESET}))
    cold = THERMOSTAT | {"history": [15, 0]}
    assert "event on went wrong" in warning_of(cold) and "at = 0" in warning_of(cold)


def test_a_spike_that_came_while_it_was_disarmed_is_not_lost_in_silence():
    spike = {"when": "v >= 1", "set": {"v": 0, "last": "t"}, "rearm": "t >= last + 2"}
    model = two_states(["v", "last"], [1, 0], None, [0, 0], 9.5, {"spike": spike})
    assert "repeat = true" in warning_of(model, trials=1)
    assert run(changed(model, "spike", repeat=True), trials=1).event_count["spike"] == 5


@pytest.mark.parametrize(
    ("drift", "noise", "event", "right"),
    [("cos(t)", None, {"when": "x > m", "set": {"m": "x"}}, 1),
     (0, [1, 0], {"when": "x >= m + 0.1", "set": {"m": "m + 0.1"}}, 1.346)],
)  # fmt: skip
def test_a_running_maximum_needs_repeat(drift, noise, event, right):
    """The second is 0.2, and 0.1 for each further level that Brownian motion reaches by t = 3."""
    model = two_states(["x", "m"], [drift, 0], noise, [0, 0.2], 3, {"e": event})
    assert "repeat = true" in warning_of(model, step=2**-8)
    highest = run(changed(model, "e", repeat=True), 2**-8, 4000).state[:, -1, 1]
    assert highest.mean() == pytest.approx(right, abs=0.05)


def test_a_neuron_that_is_faster_than_the_step_is_warned_of():
    assert "nearly every step" in warning_of(scalar_model(300, history=0, events={"spike": RESET}))


RESET = {"when": "x >= 1", "set": {"x": 0}}
THERMOSTAT = two_states(
    ["T_room", "heat"], ["(10 - T_room)/10 + 3*heat", 0], [0.5, 0], [20, 0], 50,
    {"on": {"when": "T_room <= 18", "set": {"heat": 1}},
     "off": {"when": "T_room >= 22", "set": {"heat": 0}}},
)  # fmt: skip


def flagged(g, **event):
    return two_states(["x", "y"], ["cos(t)", 0], g and [g, 0], [0, 0], 20, {"e": event})


QUIET = {
    "neuron": scalar_model("1.5 - x", 0.5, 0, 50, events={"spike": RESET}),
    "neuron by subtraction": scalar_model(
        2, 1, 0, 50, events={"e": RESET | {"set": {"x": "x - 1"}}}
    ),
    "neuron with inputs": scalar_model(
        "-x", 0.3, 0, 50, events={"spike": RESET, "input": {"rate": 30, "set": {"x": "x + 0.45"}}}
    ),
    "flag": flagged(1, when="x >= 0.5", set={"y": 1}),
    "guarded flag": flagged(1, when="x >= 0.5 and y == 0", set={"y": "y + 1"}),
    "flag by max": flagged(1, when="x >= 0.5", set={"y": "max(y, 1)"}),
    "time of the last crossing": flagged(1, when="x >= 0.5", set={"y": "t"}),
    "counter without noise": flagged(None, when="x >= 0.5", set={"y": "y + 1"}),
    "section that begins true": flagged(None, when="x >= -0.5", set={"y": "y + 1"}),
    "dose": flagged(1, when="t >= 3", set={"x": "x + 1"}),
    "jump onwards": flagged(None, when="x >= 0.5", set={"x": "x + 0.2"}),
    "thermostat": THERMOSTAT,
    "thermostat without noise": THERMOSTAT | {"noise": []},
    "thermostat that begins cold": THERMOSTAT | {"history": [15, 1]},
    "lively ball": two_states(
        ["h", "v"], ["v", -9.8], None, [0, 4], 3, {"e": {"when": "h <= 0", "set": {"v": "-0.9*v"}}}
    ),
}


@pytest.mark.parametrize("name", QUIET)
def test_an_event_that_does_what_was_meant_is_quiet(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = [run(QUIET[name], step).event_count for step in (2**-3, 2**-7)]
    assert not [str(x.message) for x in caught]
    assert all(x.any() for own in counts for x in own.values())
