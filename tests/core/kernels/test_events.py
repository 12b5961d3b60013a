"""Events and bounds, against values that are known exactly."""

import math

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from sddecore.engine import Simulator
from tests.core.engine_support import program_of, simulate
from tests.support import scalar_model


def assert_mean(samples, expected, bias=0.0):
    assert abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(len(samples)) + bias


def run(model, step, trials, scheme="em-li", **more):
    more.setdefault("observe", model["end_time"])
    return solve(Model.from_dict(model), scheme, step, trials=trials, seed=1, **more)


@pytest.mark.parametrize(
    ("scheme", "step"), [("em-li", 0.25), ("em-li", 0.07), ("em", 0.07), ("em-li-heun", 0.07)]
)
def test_a_kick_is_neither_missed_nor_smeared(scheme, step):
    kick = {"kick": {"at": 3, "set": {"x": "x - 0.3"}}}
    model = scalar_model("0.3*x(t - 0.5)", history=0, end_time=4, events=kick)
    paths = run(model, step, 1, scheme, observe=[2.99, 3, 3.5, 4])
    np.testing.assert_allclose(paths.state[0, :, 0], [0, -0.3, -0.3, -0.345], atol=1e-14)
    assert paths.event_time["kick"][0] == 3


def test_milstein_keeps_order_one_past_a_kick_that_the_noise_reads_later():
    drift, noise = "sin(x(t - pi/4)) - x", "0.2*cos(x) + 0.6*sin(x(t - pi/4))"
    model = scalar_model(drift, noise, end_time=3, events={"e": {"at": 1.3, "set": {"x": "x + 1"}}})
    steps, settings = 2.0 ** -np.arange(3, 8), {"reference": "milstein", "refined_step": 2**-11}
    outcome = simulate(model, ["milstein", "milstein-bridge"], list(steps), trials=400, **settings)
    final = outcome.state[:, :, 0, 0]
    errors = np.sqrt(((final[:, :10] - final[:, 10:11]) ** 2).mean(axis=0)).reshape(2, 5)
    np.testing.assert_allclose(np.polyfit(np.log(steps), np.log(errors.T), 1)[0], 1, atol=0.1)


@pytest.mark.parametrize("condition", ["abs(x) >= 1", "1 < abs(x)", "x^2 >= 1"])
def test_a_long_step_stops_on_the_one_of_two_boundaries_that_it_reached(condition):
    stop = {"exit": {"when": condition, "stop": True}}
    x = run(scalar_model(1, 1, history=0, end_time=30, events=stop), 0.25, 20_000).state
    np.testing.assert_allclose(abs(x), 1, atol=1e-6)
    assert_mean(x > 0, 0.880797, bias=0.01 * ("^" in condition))


@pytest.mark.parametrize("condition", ["abs(x - 0.4) <= 0.01", "0.01 > abs(0.4 - x)"])
def test_a_step_across_a_narrow_band_fires(condition):
    paths = run(scalar_model(1, history=0, events={"near": {"when": condition}}), 0.25, 1)
    assert paths.event_time["near"] == pytest.approx([0.39], abs=1e-12)


def test_a_dose_at_time_zero_is_in_the_first_state():
    doses = {"dose": {"at": {"from": 0, "every": 0.4}, "set": {"x": "x + 1"}}}
    paths = run(scalar_model(history=0, end_time=2, events=doses), 0.5, 1, observe=[0, 0.5, 2])
    assert paths.state[0, :, 0].tolist() == [1, 2, 6]
    assert paths.event_count["dose"].tolist() == [6]


@pytest.mark.parametrize("when", ["abs(x) >= 1", "x > 1 or x < -1"])
def test_exit_time_counts_crossings_between_mesh_points(when):
    events = {"leave": {"when": when, "stop": True}}
    model = scalar_model(1, 1, history=0, end_time=1000, events=events)
    paths = run(model, 2**-6, 400_000)
    times, final = paths.event_time["leave"], paths.state[:, 0, 0]
    assert abs(times.mean() - 0.761594) < 0.005
    assert_mean(final > 0, 0.880797, bias=0.002)
    assert abs(final).min() >= 1 and abs(final).max() < 1 + 1e-12


def test_the_time_inside_a_long_step_is_that_of_a_brownian_bridge():
    model = scalar_model(
        1, 1, history=0, end_time=100, events={"e": {"when": "x > 1", "stop": True}}
    )
    assert_mean(run(model, 1, 100_000).event_time["e"], 1)


def test_a_curved_boundary_leaves_a_bias_of_less_than_a_step():
    events = {"leave": {"when": "x^2 >= 1", "stop": True}}
    paths = run(scalar_model(1, 1, history=0, end_time=20, events=events), 2**-6, 200_000)
    assert abs(paths.event_time["leave"].mean() - 0.761594) < 2**-6
    assert abs(paths.state).min() >= 1 and np.quantile(abs(paths.state), 0.99) < 1.0001


def test_the_first_of_two_barriers_stops_the_trial():
    events = {x: {"when": y, "stop": True} for x, y in {"a": "x >= 0.3", "b": "x >= 0.2"}.items()}
    paths = run(scalar_model(1, history=0, events=events), 0.5, 1)
    assert [paths.event_count[name][0] for name in "ab"] == [0, 1]
    np.testing.assert_allclose([paths.event_time["b"][0], paths.state[0, 0, 0]], 0.2)


def test_a_narrow_band_is_not_stepped_over():
    events = {"in": {"when": "0.3 < x < 0.31"}, "never": {"when": "x < 0.2 and t > 0.3"}}
    paths = run(scalar_model(1, history=0, events=events), 0.5, 1)
    np.testing.assert_allclose(paths.event_time["in"], 0.3)
    assert paths.event_count["never"][0] == 0


def test_a_reset_fires_once_and_on_time():
    events = {"spike": {"when": "x >= 1", "set": {"x": 0}}}
    paths = run(
        scalar_model("2 - x", history=0, end_time=10, events=events), 2**-8, 1, observe=None
    )
    assert paths.event_count["spike"][0] == 14
    assert abs(paths.event_time["spike"][0] - math.log(2)) < 2**-8
    assert paths.state.max() < 1


def test_a_trial_that_starts_past_a_barrier_stops_at_once_but_is_not_counted_as_crossing():
    events = {"count": {"when": "x >= 1"}, "halt": {"when": "x >= 1", "stop": True}}
    paths = run(scalar_model(1, history=2, events=events), 0.25, 1)
    assert (paths.event_count["count"][0], paths.event_time["halt"][0]) == (0, 0)
    assert paths.state[0, 0, 0] == 2


def test_a_jump_sets_off_a_barrier_at_its_own_time():
    events = {"barrier": {"when": "x >= 1", "stop": True}, "kick": {"at": 0.3, "set": {"x": 5}}}
    paths = run(scalar_model(0.1, history=0, events=events), 0.25, 1)
    assert (paths.event_time["barrier"][0], paths.state[0, 0, 0]) == (0.3, 5)


def test_reflection_is_not_clipping():
    model = scalar_model(0, 1, history=0, bounds={"x": [0, math.inf]})
    paths = run(model, 2**-3, 200_000, observe=None)
    assert_mean(paths.state[:, -1, 0], 0.797885)
    assert paths.state.min() >= 0


def test_two_walls_fold_a_long_step_into_the_uniform_law():
    model = scalar_model(0, 20, history=1, bounds={"x": [1, 2]})
    final = run(model, 0.5, 100_000).state[:, 0, 0]
    assert_mean(final, 1.5)
    assert_mean((final - 1.5) ** 2, 1 / 12)


def test_several_jumps_fall_in_one_step():
    events = {"gain": {"rate": 2, "set": {"x": "x + x(t - 1)/2"}}}
    model = scalar_model(end_time=2, events=events)
    at_one = run(model, 0.5, 200_000, observe=1).state[:, 0, 0]
    assert_mean(at_one, 2)
    assert_mean((at_one - 2) ** 2, 0.5)
    assert_mean(run(model, 2**-7, 50_000).state[:, 0, 0], 3.5, bias=2**-7)


def test_a_rate_follows_the_state():
    model = scalar_model(events={"birth": {"rate": "x", "set": {"x": "x + 1"}}})
    final = run(model, 0.25, 400_000).state[:, 0, 0]
    assert_mean(final, math.e)
    assert_mean((final - math.e) ** 2, 4.670774)


def test_schemes_and_steps_share_their_jumps_and_sizes():
    sizes = {"a": "normal(1, 0.5)", "b": "uniform(0, 1)"}
    events = {"jump": {"rate": 3, "random": sizes, "set": {"x": "x + a*b"}}}
    model = scalar_model(0, 0.2, history=0, events=events)
    outcome = simulate(model, ["em-li", "milstein", "mem-left"], [0.5, 2**-5], trials=20_000)
    final = outcome.state[:, :, 0, 0]
    np.testing.assert_allclose(final, np.tile(final[:, :1], 6), atol=1e-13)
    assert_mean(final[:, 0], 1.5)
    assert_mean((final[:, 0] - 1.5) ** 2, 0.04 + 3 * 1.25 / 3)
    first = outcome.event_time[:, :, 0]
    np.testing.assert_allclose(first, np.tile(first[:, :1], 6), atol=1e-13)
    assert_mean(np.nan_to_num(first[:, 0], nan=1), (1 - math.exp(-3)) / 3)


def test_correlated_noises_give_hestons_price():
    model = {
        "state": ["y", "v"],
        "end_time": 1,
        "history": ["log(100)", 0.0175],
        "drift": {"f": ["-max(v, 0)/2", "1.5768*(0.0398 - max(v, 0))"]},
        "noise": [{"g": ["sqrt(max(v, 0))", 0]}, {"g": [0, "0.5751*sqrt(max(v, 0))"]}],
        "correlation": [[1, -0.5711], [-0.5711, 1]],
    }
    final = run(model, 2**-7, 100_000).state[:, 0, 0]
    assert_mean(np.maximum(np.exp(final) - 100, 0), 5.7852, bias=0.02)


def test_a_negative_rate_fails_only_its_own_trial():
    random = {"r": "uniform(0, 1)"}
    model = scalar_model("-1", history="2*r", random=random, events={"e": {"rate": "x"}})
    with pytest.warns(AccuracyWarning, match="rate was negative"):
        paths = run(model, 0.125, 40)
    assert (paths.diverged == (paths.random["r"] < 0.5)).all()
    assert set(paths.failure[paths.diverged]) == {"an event's rate was negative"}


def test_events_that_set_each_other_off_for_ever_fail_the_trial():
    events = {
        "down": {"when": "x > 1", "set": {"x": -2}},
        "up": {"when": "x < -1", "set": {"x": 2}},
    }
    with pytest.warns(AccuracyWarning, match="without end"):
        assert run(scalar_model(2, history=0, events=events), 0.25, 1).diverged.all()


def test_a_set_does_not_revive_a_trial_that_diverged():
    model = scalar_model("sqrt(0.2 - t)", events={"reset": {"at": 0.75, "set": {"x": 1}}})
    with pytest.warns(AccuracyWarning, match="did not stay finite"):
        assert run(model, 0.25, 1).diverged.all()


def test_statistics_see_both_sides_of_a_jump_and_the_time_after_a_stop():
    events = {"drop": {"at": 1, "set": {"x": 0}}, "halt": {"at": 1.5, "stop": True}}
    payoffs = {
        "path_max(x)": 1,
        "path_max(x, 1, 100)": 0.5,
        "path_mean(x)": (0.5 + 0.125 + 0.5 * 98.5) / 100,
        "path_mean(x, 0.9, 1.1)": 0.5,
        "path_min(x, 50, 60)": 0.5,
        "first(halt) + count(drop)": 2.5,
    }
    model = scalar_model(1, history=0, end_time=100, events=events)
    outcome = simulate(
        model, "em-li", 0.25, {x: x for x in payoffs}, trials=1, observe=[1, 70, 100]
    )
    np.testing.assert_allclose(outcome.payoff[0, :, 0], list(payoffs.values()))
    assert outcome.state[0, 0, :, 0].tolist() == [0, 0.5, 0.5]
    timed = simulate(model, "em-li", 0.25, {"p": "path_mean(t*x, 2, 100)"}, trials=1)
    np.testing.assert_allclose(timed.payoff, 25.5)


def test_stopped_trials_take_no_more_windows(monkeypatch):
    events = {"leave": {"when": "abs(x) >= 1", "stop": True}}
    program = program_of(scalar_model(1, 1, history=0, end_time=1e7, events=events), "em-li", 2**-6)
    asked, tables = [], program.tables
    monkeypatch.setattr(program, "tables", lambda first: asked.append(first) or tables(first))
    outcome = Simulator(program).run(1, 0, 100)
    assert max(asked) * 2**-6 < outcome.event_time.max()
