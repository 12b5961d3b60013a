"""A derivative that is taken exactly on a corner warns, wherever and however that is written."""

import warnings

import numpy as np
import pytest

from pipeline.study.checking import load_study
from sddecore import InputError, Model, solve
from sddecore.engine import is_continuous

# Both states rest at 0, with the tangents 1 and -1 by a. K moves no state.
REST = {"state": ["x", "y"], "end_time": 1, "parameters": {"a": 0, "K": 0}, "history": ["a", "-a"]}
REST |= {"drift": {"f": [0, 0]}}
NETWORK = REST | {"nodes": 2, "history": ["a*(2*node - 1)", "-a"]}
SPREAD = "sqrt(mean((x - mean(x))^2))"
ONE = REST | {"history": ["1 + a", "-a"], "parameters": {"a": 0, "K": 1}}


def run(model, scheme="em-li", **more):
    """Return the paths, and whether the run warned of a corner."""
    model = model if isinstance(model, Model) else Model.from_dict(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = solve(model, scheme, 2**-4, trials=8, seed=1, **more)
    assert not paths.diverged.any()
    return paths, any("exactly on a corner" in str(x.message) for x in caught)


def in_payoff(table, f, by="a", **more):
    paths, warned = run(table, payoffs={"d": f"diff({f}, {by})"}, **more)
    return paths.payoffs["d"], warned


def in_output(table, f, by="a", **more):
    paths, warned = run(table, outputs={"d": {"value": f"diff({f}, {by})", "at": [0.5]}}, **more)
    return paths.outputs["d"].values, warned


def at_a_firing(table, f, by="a"):
    outputs = {"d": {"event": "e", "value": f"diff({f}, {by})", "most": 1}}
    paths, warned = run(table | {"events": {"e": {"at": [0.5]}}}, outputs=outputs)
    return paths.outputs["d"]["value"].values, warned


def with_z(table, rate=0):
    history, drift = [*table["history"], 0], {"f": [0, 0, rate]}
    return table | {"state": ["x", "y", "z"], "history": history, "drift": drift}


def in_set(table, f, by="a"):
    return in_payoff(with_z(table) | {"events": {"e": {"at": [0.5], "set": {"z": f}}}}, "z", by)


def in_drift(table, f, by="a"):
    return in_payoff(with_z(table, f), "z", by)


def in_mean(table, f, by="a", **more):
    return in_payoff(table, f"path_mean({f})", by, **more)


PLACES = [in_payoff, in_output, at_a_firing, in_set, in_drift, in_mean]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("f", ["abs(x)", "min(max(x, 0), 1)", "sqrt(x)", "sqrt(x^2 + y^2)"])
def test_a_corner_warns_in_every_place(place, f):
    assert place(REST, f)[1]


@pytest.mark.parametrize("place", PLACES)
def test_a_tie_with_a_parameter_that_moves_no_state(place):
    assert place(ONE, "max(x - K, 0)", "K")[1]
    found, warned = place(ONE, "max(2*x - K, 0) + K*sign(y)", "K")
    assert (found == -1).all() and not warned


@pytest.mark.parametrize("place", PLACES)
def test_a_smooth_function_of_corners_is_right_and_quiet(place):
    found, warned = place(REST, "x*sqrt(x^2 + y^2) + max(x, 0) + min(x, 0) + max(y, 0)^2")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize(
    "f",
    [
        *("sqrt(x*x + y*y)", "(x^2 + y^2)^0.5", "sqrt(x^2)", "sqrt(2*x^2 + x*y + y^2)"),
        *("(x^4 + y^4)^(1/4)", "(abs(x)^3 + abs(y)^3)^(1/3)", "x^(1/3)", "sqrt(-2*x)"),
        *("sqrt(2 - 2*cos(x - y))", "sqrt((exp(x) - 1)^2 + sin(y)^2)", "abs(x) + abs(y)"),
        *("sqrt(x(0.5)^2 + y(t - 0.25)^2)", "sqrt(path_mean(x^2))", "sqrt(path_max(x^2))"),
        *("sqrt(path_mean(x(t - 0.25)^2, 0, 0.5))", "1e-30*sqrt(1e-20*x^2 + 1e-20*y^2)"),
        *("path_mean(abs(x), 0.5, 0.5, 1)", "acos(1 - x^2)", "sqrt(abs(x))"),
        *("sqrt(2*(1 - cos(x)))", "sqrt(max(x*x, 0)/2)", "sqrt(3*x*x + 2*y*y)"),
    ],
)
def test_other_ways_to_write_a_norm(f):
    assert in_payoff(REST, f)[1]


@pytest.mark.parametrize(
    "f",
    [
        *("sqrt(x^4 + y^4)", "(x^2 + y^2)^0.75", "sqrt(x^2 + y^2)^2", "sqrt(1e-40 + x^2)"),
        *("sqrt(max(x - 1, 0)^2)", "sqrt(path_mean(max(x - 1, 0)^2))", "x*sqrt(x)"),
        *("sqrt((x + y)^2)", "max(x - 1, 0)^(1/3)"),
    ],
)
def test_a_root_whose_derivative_is_zero_is_quiet(f):
    found, warned = in_payoff(REST, f)
    assert not found.any() and not warned


def test_a_norm_away_from_the_origin():
    assert in_payoff(ONE, "sqrt((x - 1)^2 + y^2)")[1]
    found, warned = in_payoff(ONE, "sqrt(x^2 + y^2)")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize(("power", "slope"), [(0.5, None), (1, 1), (1.5, 0)])
def test_a_power_that_is_given_in_the_call(power, slope):
    found, warned = in_payoff(REST, "x^K", parameters={"K": power})
    assert warned if slope is None else (found == slope).all() and not warned


@pytest.mark.parametrize("scheme", ["em-li", "mem-li"])  # the second writes the network out
@pytest.mark.parametrize("place", [in_payoff, in_output, in_mean])
def test_corners_in_a_network(scheme, place):
    for f in ("sqrt(mean(x^2))", "sum(abs(x))", "sum(sqrt(x^2 + y^2))", SPREAD):
        assert place(NETWORK, f, scheme=scheme)[1], f
    assert place(NETWORK, "sum(max(x + node, K))", "K", scheme=scheme)[1]
    assert not place(NETWORK, "sum(x*abs(x)) + sqrt(1 + sum(x^2))", scheme=scheme)[1]


def test_a_corner_at_one_node():
    assert in_output(NETWORK, "abs(x - node)")[1]
    assert in_payoff(
        NETWORK | {"events": {"e": {"at": [0.5], "set": {"x": "abs(x - node)"}}}}, "sum(x)"
    )[1]


@pytest.mark.parametrize("norm", [lambda x: np.hypot(*x), np.linalg.norm, lambda x: x.clip(0)[0]])
def test_python_functions(norm):
    model = Model.from_functions(
        state=["x", "y"],
        end_time=1,
        history=lambda t, a: [a, -a],
        drift=lambda t, x: [norm(x), 0 * x[1]],
        parameters={"a": 0},
    )
    assert in_payoff(model, "x")[1]
    assert run(model, payoffs={"d": "lyapunov(0)"})[1]


@pytest.mark.parametrize(
    "output",
    [
        {"histogram": "diff(abs(x), a)", "bins": {"from": -2, "to": 2, "count": 3}},
        {"spectrum": "diff(abs(x(t - 0.25)), a)", "at": {"every": 0.25}, "segment": 2},
    ],
)
def test_other_kinds_of_output(output):
    assert run(REST, outputs={"d": output})[1]


def test_only_the_samples_and_dates_that_are_taken_count():
    walk = REST | {"noise": {"g": [1, 0]}}
    for start, is_on in ((0, True), (0.5, False)):
        output = {"value": "diff(abs(x), a)", "at": [start, 1]}
        assert run(walk, outputs={"d": output})[1] == is_on
        assert in_payoff(walk, f"path_mean(abs(x), {start}, 1, 0.5)")[1] == is_on
    assert not in_output(REST | {"events": {"e": {"at": [0.25], "stop": True}}}, "abs(x)")[1]


def test_only_the_trials_whose_event_fires_count():
    event = {"rate": 1, "random": {"J": "uniform(1, 2)"}, "set": {"x": "J*abs(x)"}}
    with pytest.warns(match="exactly on a corner") as caught:
        model = Model.from_dict(REST | {"events": {"e": event}})
        paths = solve(model, "em-li", 2**-4, trials=40, payoffs={"d": "diff(x, a)"})
    assert f"in {np.count_nonzero(paths.event_count['e'])} of 40" in str(caught[0].message)


def test_a_state_that_is_clipped_again_and_again_is_right_and_quiet():
    event = {"at": [0.25, 0.5], "set": {"x": "min(x, K/2)"}}
    found, warned = in_payoff(ONE | {"events": {"e": event}}, "x", "K")
    assert (found == 0.5).all() and not warned


def test_a_count_ties_with_a_whole_strike():
    table = ONE | {"events": {"e": {"rate": 1}}}
    assert in_payoff(table, "max(count(e) - K, 0)", "K")[1]
    paths, warned = run(
        table, payoffs={"d": "diff(max(count(e) - K, 0), K)"}, parameters={"K": 0.5}
    )
    assert (paths.payoffs["d"] == -1.0 * (paths.event_count["e"] > 0)).all() and not warned


def test_a_delay_that_is_given_in_the_call():
    assert in_mean(REST, "abs(x(t - K))", parameters={"K": 0.3})[1]


def test_nodes_that_stay_together_whatever_the_parameter():
    found, warned = in_mean(NETWORK | {"history": ["a", 0]}, SPREAD)
    assert not found.any() and not warned


def test_an_extreme_ties_with_the_strike_unless_only_the_mesh_makes_it_so():
    noisy = ONE | {"noise": {"g": [1, 0]}, "drift": {"f": [-3, 0]}}
    assert in_payoff(ONE, "max(path_max(x) - K, 0)", "K")[1]
    assert in_payoff(noisy, "max(path_max(x, 0, 1, 0.5) - K, 0)", "K")[1]
    assert not in_payoff(noisy, "max(path_max(x) - K, 0)", "K")[1]


def test_a_start_on_a_corner():
    assert in_payoff(NETWORK | {"history": ["abs(node - a)", 0]}, "sum(x)")[1]
    found, warned = in_payoff(NETWORK | {"history": ["abs(node + 1 - a)", 0]}, "sum(x)")
    assert (found == -2).all() and not warned


def test_a_sign_that_the_user_wrote_is_no_corner():
    payoffs = {"s": "sign(y)", "d": "diff(abs(x - 2*K), K) + sign(y)"}
    assert not run(ONE, payoffs=payoffs)[1]


@pytest.mark.parametrize("f", ["abs(K*x)", "max(K*x, 0)", "sqrt(K*x)", "sqrt((K*x)^2 + (K*y)^2)"])
def test_a_factor_of_zero_puts_every_path_on_the_corner(f):
    table = ONE | {"parameters": {"a": 0, "K": 0}}
    with pytest.raises(InputError, match="no derivative at this value of K"):
        in_payoff(table, f, "K")
    assert in_payoff(table, f, "K", parameters={"K": 0})[1]
    found, warned = in_payoff(table, f"K*x + K*{f}", "K")
    assert (found == 1).all() and not warned


def coupled(term, history, **more):
    coupling = {"weights": [[0, 1, -1], [0, 0, 0], [0, 0, 0]], "term": term, **more}
    table = {"nodes": 3, "state": "x", "end_time": 1, "parameters": {"a": 0}, "history": history}
    return table | {"drift": {"f": "c"}, "coupling": {"c": coupling}}


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun", "mem-li"])
@pytest.mark.parametrize("more", [{}, {"delay": 0.3}])
@pytest.mark.parametrize("term", ["max(source.x - x, 0)", "sqrt((source.x - x)^2)"])
def test_a_corner_between_two_nodes(term, more, scheme):
    """The two weights into node 0 cancel, and its two sources differ only in their tangents."""
    assert in_payoff(coupled(term, "1 + a*node", **more), "sum(x)", scheme=scheme)[1]
    found, warned = in_payoff(coupled(term, "1 + a", **more), "sum(x)", scheme=scheme)
    assert (found == 3).all() and not warned


def test_a_corner_on_one_edge_or_in_a_factor_of_its_source():
    lengths = {"lengths": [[0, 1, 2], [0, 0, 0], [0, 0, 0]]}
    assert in_payoff(coupled("source.x*abs(length - 1 - a)", 1, **lengths), "sum(x)")[1]
    assert not in_payoff(coupled("source.x*abs(length - 3 - a)", 1, **lengths), "sum(x)")[1]
    assert in_payoff(coupled("source.x*abs(x)", "a + (node > 0)", delay=0.3), "sum(x)")[1]


DECAY = {"state": "x", "end_time": 1, "parameters": {"a": 0}, "history": "a", "drift": {"f": "-x"}}


@pytest.mark.parametrize(
    "f",
    ["path_max(x, 0, 1, 0.25)", "path_min(x, 0.5, 1)", "path_max(x*(t > 0.4))", "path_max(a*t)"],
)
def test_times_that_tie_for_an_extreme(f):
    assert in_payoff(DECAY, f)[1]
    assert in_payoff(DECAY | {"nodes": 2}, f"mean({f})")[1]


@pytest.mark.parametrize(
    ("changes", "f", "slope"),
    [
        ({"history": "1 + a"}, "path_max(x, 0, 1, 0.25)", 1),
        ({"drift": {"f": 0}}, "path_max(x)", 1),  # all times tie, and agree
        ({}, "path_max(x + max(t - 0.5, 0))", (15 / 16) ** 16),  # a later time breaks the tie
        ({"history": 0, "drift": {"f": "-t + a"}}, "path_max(x, 0.5, 1)", 0.5),
        # The state reaches its limit to the last bit, while the tangent still falls.
        ({"history": 0, "drift": {"f": "(8 + a)*(1 - x)"}, "end_time": 9}, "path_max(x, 5, 9)", 0),
    ],
)
def test_an_extreme_without_a_tie_is_right_and_quiet(changes, f, slope):
    found, warned = in_payoff(DECAY | changes, f)
    assert found == pytest.approx(slope, abs=1e-12) and not warned


@pytest.mark.parametrize(
    "law", ["normal(abs(a), 1)", "uniform(0, 1 + max(a, 0))", "lognormal(0, 1 + (a > 0))"]
)
def test_a_corner_or_a_jump_in_a_distribution_is_refused(law):
    event = {"at": [0.5], "set": {"x": "q"}, "random": {"q": law}}
    for changes in ({"history": "q", "random": {"q": law}}, {"history": 0, "events": {"e": event}}):
        with pytest.raises(InputError, match="has no derivative at this value of a"):
            in_payoff(DECAY | changes, "x")


def test_a_distribution_beside_its_corner():
    changes = {"history": "q", "random": {"q": "normal(abs(a - 1), 1)"}, "drift": {"f": 0}}
    found, warned = in_payoff(DECAY | changes, "x")
    assert (found == -1).all() and not warned


@pytest.mark.parametrize(("delay", "is_read"), [(1, True), (0.25, False)])
def test_a_corner_in_a_part_of_the_history(delay, is_read):
    changes = {"history": "abs(a + max(t + 0.3, 0))", "drift": {"f": f"x(t - {delay})"}}
    assert in_payoff(DECAY | changes, "x")[1] == is_read


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "f", ["sqrt(x^2 - 2*x + 1)", "(x*x + 1 - 2*x)^0.5", "sqrt(max(1 - cos(x - 1), 0)/2)"]
)
def test_a_norm_that_is_multiplied_out(place, f):
    assert place(ONE, f)[1]
    found, warned = place(ONE | {"history": [1, "a"]}, f"y + {f}")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize("scheme", ["em-li", "mem-li"])
@pytest.mark.parametrize("history", ["1 + a*node", "1 + a*(2*node - 1)"])
@pytest.mark.parametrize("f", ["sqrt(mean(x^2) - mean(x)^2)", "sqrt(abs(mean(x*x) - mean(x)^2))"])
def test_a_variance_over_nodes_as_a_difference(f, history, scheme):
    assert in_payoff(NETWORK | {"history": [history, 0]}, f, scheme=scheme)[1]
    found, warned = in_payoff(NETWORK | {"history": ["(2 + a)*node", 0]}, f, scheme=scheme)
    assert found == pytest.approx(0.5) and not warned


def test_a_variance_over_time_as_a_difference():
    table = REST | {"history": [1, 0], "drift": {"f": ["a", 0]}}
    assert in_payoff(table, "sqrt(path_mean(x^2) - path_mean(x)^2)")[1]


@pytest.mark.parametrize("place", [in_payoff, in_output, in_mean])
@pytest.mark.parametrize("rate", ["x^2", "x(t - 0.25)^2 + y*y - z"])
def test_a_state_that_adds_up_squares(place, rate):
    assert place(with_z(REST, rate), "sqrt(z)")[1]
    for scheme in ("em-li", "mem-li"):
        for f in ("sum(sqrt(z))", "sqrt(mean(z))"):
            assert place(with_z(NETWORK, rate), f, scheme=scheme)[1]
    found, warned = place(with_z(REST, rate), "x + z^0.75 + x*sqrt(z) + sqrt(1 + z)")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize("rate", ["x^4", "x*z", "(1 + x)*z*(1 - z)", "(x + y)^2"])
def test_a_state_that_stays_at_zero_to_second_order_is_quiet(rate):
    found, warned = in_payoff(with_z(REST, rate), "x + sqrt(z)")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize("more", [{}, {"delay": 0.3}])
def test_a_coupling_that_adds_up_squares(more):
    def total(history, rate):
        weights = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
        table = coupled("(source.x - x)^2", history, weights=weights, **more)
        return in_payoff(table | {"drift": {"f": rate}}, "sum(x)")

    assert total("1 + a*node", "sqrt(c)")[1]
    for found, warned in (total("1 + a", "sqrt(c)"), total("1 + a*node", "c*sqrt(c)")):
        assert (found == 3).all() and not warned


@pytest.mark.parametrize("place", PLACES)
def test_a_parameter_of_zero_inside_a_norm(place):
    assert place(REST, "sqrt(x^2 + K^2)", "K")[1]
    off_the_tip = REST | {"history": [1, 0]}
    for found, warned in (
        place(off_the_tip, "K + sqrt(x^2 + K^2)", "K"),
        place(REST, "K + sqrt(x^2 + K^4) + K*sqrt(x^2 + K^2)", "K"),
    ):
        assert (found == 1).all() and not warned


@pytest.mark.parametrize("f", ["abs(x)", "abs(x - x(0.5) + y)"])
def test_a_corner_in_a_short_window(f):
    assert in_payoff(REST, f"path_mean({f}, 0.5, 0.75)")[1]


def test_a_corner_before_the_window_is_quiet():
    found, warned = in_payoff(REST, "path_mean(abs(x + max(t - 0.25, 0)), 0.5, 1)")
    assert (found == 1).all() and not warned


def test_a_corner_behind_a_delay_that_the_state_decides():
    table = REST | {"max_delay": 1, "history": ["a", 1]}
    assert in_mean(table, "abs(x(t - 0.3*y))")[1]
    # Before the window, this looks further back than max_delay.
    found, warned = in_payoff(table, "path_mean(abs(1 + x(t - (1.4 - t)*y)), 0.5, 1)")
    assert (found == 1).all() and not warned


@pytest.mark.parametrize(
    ("delay", "node", "is_read"), [(1, 1, True), (0.25, 1, False), (1, 0, False)]
)
def test_a_corner_in_a_history_that_only_an_edge_reads(delay, node, is_read):
    history = f"abs(a + max(t + 0.3, 0) + (node != {node}))"
    assert in_payoff(coupled("source.x", history, delay=delay), "sum(x)")[1] == is_read


SHAKEN = {"state": ["x", "q"], "end_time": 2, "parameters": {"a": 0}, "history": [0, 0]}
SHAKEN |= {"drift": {"f": ["-x", 0]}, "noise": {"g": ["a", 0]}}
LAGGED = "(x - x(t - 0.5))^2"


def shaken(x="-x", q=0, **more):
    return SHAKEN | {"drift": {"f": [x, q]}} | more


@pytest.mark.parametrize(
    ("table", "f"),
    [
        *(
            (shaken("-x + max(t - 1, 0)"), f"sqrt({x})")
            for x in ("path_mean(x^2, 0, 1)", "path_mean(x*x, 0, 1, 0.25)", "path_max(x^2, 0, 1)")
        ),
        (SHAKEN, f"sqrt(path_mean({LAGGED}))"),
        (shaken(0, history=[100, 0]), "(252*path_mean(log(x/x(t - 0.25))^2, 0.25, 2, 0.25))^0.5"),
        (shaken(q="x^2"), "sqrt(q(1.5))"),
        (shaken(q="x^2"), "sqrt(path_mean(q))"),
        (shaken(q=LAGGED), "sqrt(q)"),
        (shaken(events={"e": {"at": [1], "set": {"q": "q + x^2"}}}), "sqrt(q)"),
        (shaken(events={"e": {"at": [1], "set": {"q": "q + x^2"}}}), "sqrt(q(1.5))"),
        (shaken("-x + node", nodes=3), "sqrt(path_mean(sum(x^2*(node == 0))))"),
        (shaken(nodes=3), "sqrt(mean(path_mean(x^2, 0, 1)))"),
        (shaken(nodes=3), "mean(sqrt(path_mean(x^2, 0, 1)))"),
        (shaken("0.1 - x", nodes=10, history=[0.1, 0]), "sqrt(abs(mean(x^2) - mean(x)^2))"),
        (shaken(0, history=[0.7, 0]), "sqrt(abs(path_mean(x^2) - path_mean(x)^2))"),
    ],
)
def test_a_spread_has_no_derivative_by_a_noise_of_zero_and_the_right_one_beside_it(table, f):
    assert in_payoff(table, f)[1]
    payoffs = {"along": f"diff({f}, a)", "across": f"diff({f}, a, 1e-4)"}
    paths, warned = run(table | {"parameters": {"a": 0.5}}, payoffs=payoffs)
    assert paths.payoffs["along"] == pytest.approx(paths.payoffs["across"], rel=1e-5)
    assert not warned


def test_the_recent_part_of_a_sum_of_squares():
    assert in_output(shaken(q="x^2"), "sqrt(q - q(t - 0.25))")[1]


def test_a_downside_deviation_of_zero_is_right_and_quiet():
    table = SHAKEN | {"parameters": {"a": 0.1}}
    found, warned = in_payoff(table, "sqrt(path_mean(min(x + 1, 0)^2))")
    assert not found.any() and not warned


def test_a_given_power_of_a_negative_statistic():
    found, warned = in_payoff(ONE, "path_mean(-x^2)^K", parameters={"K": 2})
    assert (found == 4).all() and not warned


def test_an_extreme_that_is_capped_or_has_no_noise_ties_with_the_strike():
    noisy = ONE | {"noise": {"g": [1, 0]}}
    for f in ("min(path_max(x), 1)", "path_max(min(x, 1))", "path_max(1 + y - t)"):
        assert in_payoff(noisy, f"max({f} - K, 0)", "K")[1], f


def test_a_closest_approach_at_the_start():
    table = shaken(1, noise={"g": ["0.01 + a", 0]})
    found, warned = in_payoff(table, "sqrt(path_min(x^2))")
    assert not found.any() and not warned
    assert in_payoff(table | {"history": ["a", 0]}, "sqrt(path_min(x^2))")[1]


def test_a_root_of_a_state_whose_input_the_parameter_delays():
    inputs = {"u": {"time": [-1, 3], "values": [1, 5]}}
    found, warned = in_payoff(shaken(q="u(t - a)", inputs=inputs), "sqrt(q(1))")
    assert found == pytest.approx(-0.5 / (2 + 15 / 32) ** 0.5) and not warned


def test_the_watch_for_a_tip_is_no_jump_to_an_estimate():
    study = {"model": SHAKEN, "payoffs": {"d": "diff(sqrt(path_mean(x^2)), a)"}}
    case = load_study(study | {"simulation": {"schemes": "em-li", "steps": 0.25}}).cases[""]
    assert is_continuous(case.model.equation, case.payoffs["d"])
