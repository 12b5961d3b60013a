"""Events, walls, look-backs and drift rules, where two of them meet."""

import math

import numpy as np
import pytest

from sddecore.engine import Simulator, why_not_continued
from tests.core.engine_support import program_of, simulate
from tests.support import scalar_model

WALL = {"x": [0, math.inf]}


def test_a_jump_sets_off_a_chain_of_nodes_at_once():
    chain = {"net": {"weights": [[0, 1, 0], [0, 0, 1], [0, 0, 0]], "term": "source.x"}}
    events = {
        "kick": {"at": 0.5, "set": {"x": "node == 2"}},
        "relay": {"when": "net > 0.5", "set": {"x": 1}},
    }
    model = scalar_model(history=0, nodes=3, coupling=chain, events=events)
    outcome = simulate(model, "em-li", 0.25, observe=0.5)
    np.testing.assert_array_equal(outcome.state, 1)
    np.testing.assert_array_equal(outcome.event_time[0, 0, :, 1], [0.5, 0.5, np.nan])


def test_a_condition_sees_a_jump_through_a_delay_that_vanishes():
    events = {"kick": {"at": 1, "set": {"x": 1}}, "seen": {"when": "x(floor(t)) > 0.5"}}
    outcome = simulate(scalar_model(history=0, end_time=2, events=events), "em-li", 0.25)
    assert outcome.event_time[0, 0].tolist() == [1, 1]


def test_a_path_that_is_reflected_has_touched_the_wall():
    model = scalar_model(0, 1, bounds=WALL, events={"hit": {"when": "x <= 0", "stop": True}})
    outcome = simulate(model, "em-li", 0.25, trials=40_000)
    assert outcome.event_count.mean() == pytest.approx(math.erfc(0.5**0.5), abs=0.009)
    assert outcome.state.min() >= 0


def test_a_set_reads_the_boundary_whatever_other_events_may_set():
    events = {"dose": {"at": 2, "set": {"x": 0}}, "note": {"when": "x >= 1", "set": {"y": "x"}}}
    model = scalar_model([1, 0], history=[0, 0], end_time=2, state=["x", "y"], events=events)
    np.testing.assert_allclose(simulate(model, "em-li", 0.3).state[0, 0, 0], [0, 1])


def test_a_bridge_stays_inside_the_walls():
    model = scalar_model("-sqrt(x(t - 0.3))", 1, history=0.1, end_time=2, bounds=WALL)
    assert not simulate(model, "em-bridge", 0.25, trials=100).diverged.any()


def test_a_held_sample_is_taken_on_time_whatever_the_rounding():
    outcome = simulate(scalar_model("-x(floor(t/0.1)*0.1)"), "em-li", 0.1)
    np.testing.assert_allclose(outcome.state, 0.9**10)


def test_heun_reads_a_held_sample_with_no_noise_from_the_next():
    program = program_of(scalar_model("-x(floor(t))/2", 1, end_time=3), "em-bridge-heun", 0.25)
    outcome = Simulator(program).run(1, 0, 4, keep_wiener=True)
    increments = np.diff(outcome.wiener[:, ::4, 0])
    np.testing.assert_allclose(outcome.state.ravel(), 1 / 8 + increments @ [1 / 4, 1 / 2, 1])


def test_heun_reaches_as_far_back_as_a_look_back_does_before_it_jumps():
    model = scalar_model("x(t - 10*(t - floor(t)))/1000", history=1, end_time=20)
    x = [1.0]
    for n in range(20):
        x.append(x[n] + (x[n] + x[max(n - 9, 0)]) / 2000)
    np.testing.assert_allclose(simulate(model, "em-li-heun", 1).state, x[-1], rtol=1e-13)


def test_heun_does_not_see_a_jump_a_step_early_through_a_varying_delay():
    events = {"kick": {"at": 1, "set": {"x": 1}}}
    model = scalar_model("x(t/2)", history=0, end_time=2, events=events)
    np.testing.assert_array_equal(simulate(model, "em-li-heun", 0.25).state, 1)


@pytest.mark.parametrize(
    ("time", "is_kept"), [("t - t^2/10", False), ("t/2", True), ("floor(t)", True)]
)
def test_a_longer_run_must_not_look_back_beyond_the_carry(time, is_kept):
    shorter, longer = (
        program_of(scalar_model(f"-x({time})", end_time=T), "em-li", 0.125).meshes for T in (2, 9)
    )
    reason = why_not_continued(shorter, longer)
    assert reason is None if is_kept else "looks back to t = 0.9" in reason


def test_a_window_has_room_for_a_time_that_is_a_rounding_after_its_end():
    program = program_of(scalar_model(1, end_time=2**25), "em-li", 1, observe=[0, 2**15 + 2**-21])
    assert program.tables(0).sampled["state"].stop == program.scratch["samples0"] == 2


def test_hundreds_of_payoffs_are_each_their_own_and_void_in_a_trial_that_diverged():
    model = scalar_model("sqrt(x)", 1, history=0.2)
    outcome = simulate(model, "em-li", 0.25, {f"p{k}": f"(x > 0) + {k}" for k in range(200)})
    assert 0 < outcome.diverged.sum() < 8
    expected = np.where(outcome.diverged, np.nan, (outcome.state[:, 0, 0] > 0) + np.arange(200))
    np.testing.assert_array_equal(outcome.payoff[:, :, 0], expected)


def test_each_jump_of_a_step_may_set_off_a_condition():
    events = {
        "down": {"rate": "3*x", "set": {"x": 0}},
        "seen": {"when": "x == 1"},
        "up": {"rate": "1 - x", "set": {"x": 1}},
    }
    outcome = simulate(scalar_model(history=0, end_time=20, events=events), "em-li", 1)
    assert outcome.event_count.min() > 5
    for values in (outcome.event_count, outcome.event_time):
        np.testing.assert_array_equal(values[..., 1], values[..., 2])


def test_a_jump_reaches_a_delayed_trigger_no_earlier_than_its_delay():
    events = {
        "kick": {"at": 0.5, "set": {"x": 1}},
        "rate": {"rate": "1000*x(t - 1)"},
        "when": {"when": "x(t - 1) > 0.5"},
    }
    times = simulate(scalar_model(history=0, end_time=2, events=events), "em-li", 0.25).event_time
    assert ((times[..., 1] > 1.5) & (times[..., 1] < 1.52)).all()
    np.testing.assert_array_equal(times[..., 2], 1.5)


def test_a_mean_that_starts_at_infinity_is_infinite():
    outcome = simulate(scalar_model(1, history=0), "em-li", 0.25, {"p": "path_mean(log(x))"})
    np.testing.assert_array_equal(outcome.payoff, -np.inf)
