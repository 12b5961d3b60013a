"""A trial has one path, and every way of writing a condition sees that path."""

import math
import random

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from tests.core.engine_support import simulate
from tests.core.sampling import assert_mean
from tests.support import scalar_model

WALL = {"x": [0, math.inf]}
SWAP = [[0, 1], [1, 0]]


def reaches(level, time=1.0):
    """The chance that a Wiener process does."""
    return math.erfc(level / math.sqrt(2 * time))


def outcome_of(events, step=2**-4, trials=20_000, scheme="em-li", **model):
    model = scalar_model(**{"g": 1, "history": 0} | model, events=events)
    return simulate(model, scheme, step, trials=trials)


def fired(events, **more):
    """By trial, any node, and event in order of name."""
    return outcome_of(events, **more).event_count[:, 0] > 0


SPELLINGS = [
    "1 <= x",
    "3*x - 3 > 0",
    "log(x) >= 0",
    "exp(4*x) >= exp(4)",
    "x^3 + x >= 2",
    "1/(x + 9) <= 0.1",
    "tanh(50*(x - 0.9)) >= tanh(5)",
    "sqrt(max(x, 0)) >= 1",
    "max(x, -x/100) >= 1",
    "floor(x) >= 1",
    "(x >= 1) == 1",
    "x >= 1 or x >= 1.01",
    "x >= 1 and x > 0.98",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_conditions_that_mean_the_same_fire_in_the_same_trials(spelling):
    plain = outcome_of({"a": {"when": "x >= 1", "stop": True}}, 2**-5, 4000)
    both = {"a": {"when": spelling, "stop": True}, "b": {"when": "x >= 1", "stop": True}}
    other = outcome_of(both, 2**-5, 4000)
    assert_mean(plain.event_count, reaches(1))
    for event in (0, 1):
        np.testing.assert_array_equal(other.event_count[..., event], plain.event_count[..., 0])
        np.testing.assert_allclose(
            other.event_time[..., event], plain.event_time[..., 0], atol=1e-4
        )
    np.testing.assert_allclose(other.state, plain.state, atol=1e-9)


@pytest.mark.parametrize("spelling", ["log(x) >= 0", "x^3 >= 1", "x >= 1"])
@pytest.mark.parametrize("noise", [None, 1e-9, 1])
def test_a_rebate_is_paid_exactly_when_the_barrier_stops_the_trial(spelling, noise):
    events = {"pay": {"when": spelling, "set": {"y": 1}}, "out": {"when": "x >= 1", "stop": True}}
    model = {"f": [1.1, 0], "g": noise and [noise, 0], "history": [0.1, 0], "state": ["x", "y"]}
    outcome = outcome_of(events, 0.25, 2000, **model)
    assert outcome.event_count.any()
    np.testing.assert_array_equal(outcome.state[:, 0, 0, 1], outcome.event_count[:, 0, 0])


@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize("action", [{"stop": True}, {"set": {"x": -50}}])
def test_a_path_that_is_taken_away_at_the_near_level_never_meets_the_far_one(names, action):
    events = {names[0]: {"when": "x >= 1"} | action, names[1]: {"when": "x >= 1.05", "stop": True}}
    near, far = fired(events).T[:: 1 if names == "ab" else -1]
    assert_mean(near, reaches(1))
    assert not far.any()


def test_a_reset_hides_a_level_beyond_it_from_a_path_without_noise():
    events = {"beyond": {"when": "x >= 1.001"}, "reset": {"when": "x >= 1", "set": {"x": 0}}}
    counts = outcome_of(events, 0.07, 1, f=1, g=None, end_time=5).event_count
    assert counts.ravel().tolist() == [0, 4]


@pytest.mark.parametrize("seed", range(3))
def test_levels_are_met_in_order_and_each_with_its_own_chance(seed):
    levels = random.Random(seed).sample([0.5, 0.52, 0.6, 0.75, 0.8, 1], 5)
    outcome = outcome_of({f"e{i}": {"when": f"x >= {x}"} for i, x in enumerate(levels)}, 0.5)
    times = np.nan_to_num(outcome.event_time[:, 0, np.argsort(levels)], nan=2)
    assert (np.diff(times) >= 0).all()
    for time, level in zip(times.T, sorted(levels), strict=True):
        assert_mean(time < 2, reaches(level))


def test_two_states_with_one_noise_cross_together_and_with_two_they_do_not():
    events = {"a": {"when": "x >= 1"}, "b": {"when": "y <= -3"}}
    two = {"state": ["x", "y"], "f": [0, 0], "history": [0, 0], "step": 1}
    a, b = fired(events, noise=[{"g": [0.6, -1.8]}, {"g": [0.8, -2.4]}], **two).T
    np.testing.assert_array_equal(a, b)
    a, b = fired(events, noise=[{"g": [1, 0]}, {"g": [0, 3]}], **two).T
    assert_mean(a & b, reaches(1) ** 2)


def test_a_circle_is_left_at_the_same_time_however_it_is_written():
    two = {"state": ["x", "y"], "f": [0, 0], "history": [0, 0]}
    two["noise"] = [{"g": [1, 0]}, {"g": [0, 1]}]
    times = [
        outcome_of({"e": {"when": x, "stop": True}}, 2**-7, 8000, end_time=9, **two).event_time
        for x in ("x^2 + y^2 >= 1", "log(x^2 + y^2) >= 0")
    ]
    assert_mean(times[0], 0.5, bias=2**-7)
    assert np.isclose(*times, atol=1e-4).mean() > 0.999


@pytest.mark.parametrize(
    "condition",
    ["x <= -0.05", "x < 0", "exp(x) < 1", "x > 1", "x^2 >= 1.1", "x >= 0.5 and x <= 0.49"],
)
def test_a_condition_that_no_state_between_the_walls_meets_never_fires(condition):
    events = {"never": {"when": condition}, "touch": {"when": "x <= 0"}}
    never, touch = fired(events, trials=2000, history=0.2, bounds={"x": [0, 1]}).T
    assert touch.mean() > 0.8 and not never.any()


def test_a_boundary_beyond_a_wall_costs_the_other_one_nothing():
    events = {"e": {"when": "x <= -0.01 or x >= 1", "stop": True}}
    times = outcome_of(events, 2**-5, history=0, end_time=30, bounds=WALL).event_time
    assert_mean(times, 1)


def test_a_logarithm_is_met_before_its_domain_ends():
    assert_mean(
        fired({"e": {"when": "log(x) <= -4", "stop": True}}, history=1), reaches(1 - math.exp(-4))
    )


def network(shared, term="source.x", weights=SWAP, **coupling):
    coupling = {"net": {"weights": weights, "term": term} | coupling}
    return {"nodes": len(weights), "noise": [{"g": 1, "shared": shared}], "coupling": coupling}


@pytest.mark.parametrize(
    ("condition", "term"), [("x - net >= 0.1", "source.x"), ("net >= 0.1", "source.x - x")]
)
def test_a_shared_noise_cancels_in_a_difference_of_nodes(condition, term):
    assert not fired({"apart": {"when": condition}}, trials=200, **network(True, term)).any()


@pytest.mark.parametrize(
    ("condition", "term", "variance"),
    [
        ("net >= 1", "source.x", 1),
        ("x - net >= 1", "source.x", 2),
        ("net <= -1", "2*source.x - x", 5),
    ],
)
def test_noise_that_comes_through_a_coupling_is_counted(condition, term, variance):
    hits = fired({"e": {"when": condition}}, step=0.5, **network(False, term))
    assert_mean(hits[:, 0], reaches(1, variance))


def test_nodes_that_watch_one_quantity_fire_together():
    mean_field = fired({"e": {"when": "net >= 1"}}, step=1, **network(False, weights=[[1] * 3] * 3))
    assert_mean(mean_field.any(axis=1), reaches(1, 3))
    np.testing.assert_array_equal(mean_field.any(axis=1), mean_field.all(axis=1))
    events = {"own": {"when": "x >= 1"}, "other": {"when": "net >= 1"}}
    both = fired(events, step=1, **network(False))
    np.testing.assert_array_equal(both[:, 0, 0], both[:, 1, 1])
    assert_mean(both[:, 0].all(axis=-1), reaches(1) ** 2)
    one_noise = fired({"e": {"when": "x >= 1 + node/50"}}, step=1, **network(True))[..., 0]
    assert_mean(one_noise.any(axis=1), reaches(1))
    assert_mean(one_noise.all(axis=1), reaches(1.02))


SPIKE = {"when": "x >= 1", "set": {"x": 0}}


@pytest.mark.parametrize("scheme", ["em-li", "em-left", "em-li-heun", "em-bridge", "em"])
@pytest.mark.parametrize("delay", [0.25, 0.253, 0.004, 0.001])
def test_every_spike_arrives_wherever_the_delay_falls_in_a_step(scheme, delay):
    events = {"arrive": {"when": f"x(t - {delay}) >= 1"}, "spike": SPIKE}
    outcome = outcome_of(events, 0.01, 1, scheme, f=1.3, g=None, end_time=5)
    assert outcome.event_count.ravel().tolist() == [6, 6]
    assert np.diff(outcome.event_time.ravel()) == pytest.approx(-delay, abs=0.0101)


@pytest.mark.parametrize("delay", ["0.253", "0.2 + t/70", "r"])
def test_every_noisy_spike_arrives(delay):
    events = {"arrive": {"when": f"x(t - ({delay})) >= 1"}, "spike": SPIKE}
    more = {"random": {"r": "uniform(0.1, 0.4)"}, "max_delay": 1, "end_time": 5}
    counts = outcome_of(
        events, 0.01, 200, f="2*(t < 4) - 9*(t >= 4)", g="(t < 4)/2", **more
    ).event_count
    assert counts.mean() > 6
    np.testing.assert_array_equal(counts[..., 0], counts[..., 1])


@pytest.mark.parametrize("length", [0.25, 0.253, 0.004])
@pytest.mark.parametrize(
    ("condition", "term"), [("net >= 1", "source.x"), ("net > 0", "source.x >= 1")]
)
def test_every_spike_arrives_along_an_edge(length, condition, term):
    coupling = {"weights": SWAP, "lengths": np.multiply(SWAP, length).tolist(), "term": term}
    more = {"nodes": 2, "coupling": {"net": coupling | {"delay": "length"}}, "end_time": 5}
    events = {"arrive": {"when": condition}, "spike": SPIKE}
    counts = outcome_of(events, 0.01, 1, f="1.3 - 0.4*node", g=None, **more).event_count
    assert counts[0, 0].tolist() == [[4, 6], [6, 4]]


def test_a_condition_that_is_false_only_inside_a_step_fires_again():
    events = {"below": {"when": "x(t - 0.253) < 0.999"}, "spike": SPIKE}
    counts = outcome_of(events, 0.01, 1, f=1.3, g=None, end_time=5).event_count
    assert counts.ravel().tolist() == [6, 6]


@pytest.mark.parametrize(
    ("condition", "more", "words"),
    [
        ("x(t - 0.3) >= 1", {}, "delayed state"),
        ("net^3 >= 1", network(False), "cannot be followed"),
        ("net <= -0.05", network(False) | {"bounds": WALL}, "cannot be followed"),
    ],
)
def test_a_crossing_that_cannot_be_drawn_is_watched_at_mesh_points(condition, more, words):
    table = scalar_model(g=1, history=0, events={"e": {"when": condition, "stop": True}}) | more
    with pytest.warns(AccuracyWarning, match=f"event e .*{words}.*square root of the step"):
        paths = solve(Model.from_dict(table), "em-li", 2**-12, trials=2000, observe=1)
    hits = paths.event_count["e"].reshape(2000, -1).any(axis=1)
    chance = {"x": reaches(1, 0.7), "n": 0 if "bounds" in more else 1 - (1 - reaches(1)) ** 2}
    assert_mean(hits, chance[condition[0]], bias=0.01 * bool(hits.any()))


@pytest.mark.parametrize("seed", range(4))
def test_a_reflected_and_rescaled_state_has_the_same_events(seed):
    draw = random.Random(seed)
    levels = [draw.uniform(0.3, 0.5) for _ in range(2)]
    curve, scale = draw.choice(["exp", "tanh", "sinh"]), draw.choice([-1, -(2.0**-30), 2.0**20])

    def outcome(s):
        x = f"(x/{s!r})"
        events = {
            "a": {"when": f"{curve}({x}) >= {curve}({levels[0]})", "rearm": f"{x} < 0"},
            "b": {"when": f"{x} > {levels[1]}", "set": {"x": f"x - {s!r}/2"}},
        }
        model = {
            "f": f"{s!r}*(0.5 - {x})",
            "g": f"{s!r}*0.6",
            "bounds": {"x": sorted([-0.3 * s, s])},
        }
        return outcome_of(events, 2**-5, 300, end_time=3, **model)

    plain, other = outcome(1.0), outcome(scale)
    assert plain.event_count.mean() > 1
    np.testing.assert_array_equal(other.event_count, plain.event_count)
    np.testing.assert_allclose(other.state / scale, plain.state, atol=1e-6)


@pytest.mark.parametrize("drift", ["0.2 - sqrt(x)", "0.2 - x^0.5"])
def test_an_implicit_step_stays_within_the_walls(drift):
    model = scalar_model(drift, 0.3, 0.3, 2, bounds=WALL)
    outcome = simulate(model, ["em-li", "em-li-implicit"], 0.01, trials=2000)
    assert not outcome.diverged.any()
    np.testing.assert_allclose(*outcome.state[:, :, 0, 0].mean(axis=0), atol=0.003)


def test_an_implicit_step_takes_the_root_on_the_inside_of_a_wall():
    """The square of a Bessel process of three dimensions grows at the rate 3."""
    model = scalar_model("1/x", 1, 0.05, bounds=WALL)
    outcome = simulate(model, "em-li-implicit", 2**-8, trials=4000)
    assert_mean(outcome.state**2, 3.0025, bias=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("noise", "bounds", "advice"),
    [
        ("sqrt(x)", WALL, r"sqrt\(max\(x, 0\)\)"),
        ("abs(x)^0.7/5", WALL, "wall at 0"),
        ("sqrt(abs((x + 9)*(1 - x)))", {"x": [-1, 1]}, r"sqrt\(max\(1 - x, 0\)\)"),
        ("x/5", WALL, None),
        ("sqrt(x + 1)", WALL, None),
        ("sqrt(max(x, 0))", {}, None),
    ],
)
def test_a_wall_where_the_noise_vanishes_is_warned_of(noise, bounds, advice):
    model = Model.from_dict(scalar_model("0.5*(0.04 - x)", noise, 0.04, bounds=bounds))
    if advice:
        with pytest.warns(AccuracyWarning, match=f"noise of x vanishes.*{advice}|{advice}.*Leave"):
            solve(model, "em-li", 0.25)
    else:
        assert not solve(model, "em-li", 0.25).diverged.any()


def test_the_advised_square_root_noise_has_the_right_mean():
    model = scalar_model("0.5*(0.04 - x)", "sqrt(max(x, 0))", 0.04)
    assert_mean(simulate(model, "em-li", 2**-6, trials=20_000).state, 0.04)


@pytest.mark.parametrize("when", ["floor(x) > k", "floor(x) >= k + 0.5", "x >= k + 1"])
def test_a_condition_that_jumps_fires_past_its_boundary(when):
    events = {"e": {"when": when, "set": {"k": "floor(x)"}}}
    model = scalar_model([0.93, 0], None, [0, 0], 10, state=["x", "k"], events=events)
    assert simulate(model, "em-li", 2**-4).state[..., -1, 1].ravel()[0] == 9


def test_a_condition_is_not_met_at_a_pole():
    events = {"e": {"when": "1/x <= 1 and x > 0", "stop": True}}
    noisy = simulate(scalar_model(0, 1, 0.5, events=events), "em-li", 2**-4, trials=4000)
    assert_mean(noisy.event_count.ravel(), math.erfc(0.5 / math.sqrt(2)), bias=0.005)
    plain = simulate(scalar_model(1, None, -0.33, 2, events=events), "em-li", 2**-6)
    np.testing.assert_allclose(plain.event_time, 1.33, atol=1e-3)
