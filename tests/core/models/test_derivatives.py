"""`diff` against differences on the same noise, and against answers that are known."""

import math
import warnings

import numpy as np
import pytest

from sddecore import AccuracyWarning, InputError, Model, solve
from tests.core.sampling import assert_mean


def paid(table, payoffs, scheme="em-li", step=2**-5, trials=16, **more):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The noise may not be diff", AccuracyWarning)
        model = Model.from_dict(table)
        return solve(model, scheme, step, trials=trials, seed=3, payoffs=payoffs, **more).payoffs


def moved(table, name, amount):
    value = table["parameters"][name]
    value = {"nodes": np.add(value["nodes"], amount)} if isinstance(value, dict) else value + amount
    return table | {"parameters": table["parameters"] | {name: value}}


def assert_as_differences(table, payoffs, names, *arguments, **more):
    """Compare each trial's derivatives with central differences of two plain runs."""
    wanted = {f"{f} {p}": f"diff({f}, {p})" for f in payoffs for p in names}
    found = paid(table, wanted, *arguments, **more)
    for name in names:
        plain = {f: f for f in payoffs}
        above, below = (
            paid(moved(table, name, x), plain, *arguments, **more) for x in (1e-6, -1e-6)
        )
        assert any(found[f"{f} {name}"].any() for f in payoffs), name
        for f in payoffs:
            difference = (above[f] - below[f]) / 2e-6
            np.testing.assert_allclose(
                found[f"{f} {name}"], difference, 1e-5, 1e-7, err_msg=f + name
            )


TWO_STATES = {
    "state": ["x", "y"],
    "end_time": 1.5,
    "parameters": {"a": 0.7, "s": 0.3, "x0": 0.8, "twice": "2*a"},
    "history": ["x0*cos(t)", "0.2 + a*t"],
    "drift": {"A": [["-a", 0.2], [0, -1]], "f": ["sin(y(t - 0.4))", "twice*tanh(x(t - 0.25)*y)"]},
    "noise": [
        {"A": [["s", 0], [0, 0]], "g": [0, "s*cos(x(t - 0.4))"]},
        {"g": ["0.2*sin(a*y)", 0.1]},
    ],
}
SCHEMES = ["em-li", "milstein-bridge-heun"]
# Between them, these put each look-up with each drift rule, and with each of the usual steppers.
MORE_SCHEMES = [
    *("em-heun", "em-left-implicit", "em-bridge", "milstein", "milstein-li-implicit"),
    *("milstein-left-heun", "milstein-simple-implicit", "milstein-simple-li-heun"),
    *("milstein-simple-left", "milstein-simple-bridge-implicit", "mem-bridge", "mm-li"),
]


@pytest.mark.parametrize(
    "scheme",
    SCHEMES + [pytest.param(x, marks=pytest.mark.slow) for x in MORE_SCHEMES],
)
def test_every_scheme_agrees_with_differences(scheme):
    table = TWO_STATES | {"parameters": TWO_STATES["parameters"] | {"p": 0}}
    table["parameters"] |= {"a": "0.7 + p", "s": "0.3 - 2*p", "x0": "0.8 + 3*p"}
    assert_as_differences(table, ["x*y + a"], ["p"], scheme, 2**-3, refined_step=2**-5)


def test_several_parameters_and_every_kind_of_payoff():
    payoffs = [
        "max(x - a, 0)",
        "path_mean(x^2*s) + path_mean(y, 0.3, 1.1)",
        "path_max(x + s*t) - path_min(y*a, 0.21, 0.83)",
        "x(0.5)*y(t - 0.3) + path_mean(x*x(t - 0.6)) + path_max(x/x(0.25), 0.5, 1.5, 0.25)",
    ]
    assert_as_differences(TWO_STATES, payoffs, ["a", "s", "x0"])


@pytest.mark.parametrize("scheme", ["em-li", "milstein-li-implicit"])
def test_a_derivative_changes_no_bit_of_the_trial(scheme):
    alone = paid(TWO_STATES, {"f": "x*y"}, scheme)
    beside = paid(TWO_STATES, {"f": "x*y", "d": "diff(f, a)"}, scheme)
    assert alone["f"].tolist() == beside["f"].tolist()
    paths = solve(Model.from_dict(TWO_STATES), scheme, 0.25, payoffs={"d": "diff(x, a)"})
    assert paths.state.shape == (100, 1, 2)


ONE_STATE = {
    "state": "x",
    "end_time": 1.5,
    "parameters": {"p": 0.6},
    "history": 1,
    "drift": {"f": "cos(2*x(t - 0.4)) - x"},
    "noise": {"g": 0.4},
}
PLACES = {
    "random variables": {
        "random": {"a": "normal(p, p^2)", "b": "uniform(-p, 2*p)", "c": "lognormal(p, p/2)"},
        "history": "a",
        "drift": {"f": "b - c*x"},
    },
    "a correlation": {"noise": [{"g": "sin(x)"}, {"g": 0.3}], "correlation": [[1, "p"], ["p", 1]]},
    "stratonovich": {"noise": {"g": "p*sin(x)"}, "calculus": "stratonovich"},
    "a definition": {"define": {"u": "p*x^2"}, "drift": {"f": "u(t - 0.3) - x^3"}},
    "an exponent": {"drift": {"f": "1/(1 + abs(x(t - 0.4))^(4*p)) - x"}},
    "a gain of 0": {"parameters": {"p": 0}, "drift": {"f": "p*x(t - 0.7) - x"}},
    "a start": {"initial": "p"},
    "a branch": {"drift": {"f": "where(t > 0.5, p*x, -sqrt(p)) + (p > 0.1)*x"}},
    "a measured history": {
        "history": {"time": [-1, -0.3, 0], "values": [[0.2], [0.9], [1]]},
        "drift": {"f": "-p*x(t - 0.5 - 0.2*sin(t))"},
    },
    "doses and jumps": {
        "events": {
            "dose": {"at": [0.3, 0.9], "set": {"x": "x*p + x(t - 0.2)"}},
            "jump": {"rate": 2, "set": {"x": "x*size"}, "random": {"size": "lognormal(0, p)"}},
            "reset": {"at": 0.1, "set": {"x": 1}},
            "seen": {"when": "x > 1.1", "rearm": "x < 0.7"},
        }
    },
    "a stop that it does not move": {
        "drift": {"f": "-p*x"},
        "events": {"end": {"rate": 1, "stop": True}},
    },
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.slow
def test_a_parameter_may_stand_anywhere(place):
    assert_as_differences(ONE_STATE | PLACES[place], ["x^2 + path_max(x, 1, 1.4)"], ["p"])


def network(nodes=4, **changes):
    rng = np.random.default_rng(1)
    weights, lengths = (
        rng.uniform(0, 2 / nodes, (nodes, nodes)),
        rng.uniform(0.3, 1, (nodes, nodes)),
    )
    coupling = {"weights": weights, "lengths": lengths, "delay": "length/speed"}
    return {
        "state": "x",
        "nodes": nodes,
        "end_time": 2,
        "parameters": {"K": 1.2, "speed": 1.5, "w": {"nodes": np.linspace(0.5, 1.5, nodes)}},
        "random": {"r": "normal(K, 0.3)"},
        "history": "r",
        "coupling": {"pull": coupling | {"term": "sin(source.x - K*x) + source.w*source.r/9"}},
        "drift": {"f": "w + K*tanh(pull)"},
        "noise": {"g": "0.3 + 0.1*sin(K*x)"},
    } | changes


@pytest.mark.parametrize("scheme", ["em-li", "milstein-left-heun", "em-li-implicit"])
@pytest.mark.slow
def test_networks_agree_with_differences(scheme):
    payoffs = ["mean(x^2) + path_mean(mean(cos(x))^2) + sum(path_max(x*w))"]
    payoffs += ["path_mean(mean(pull))"] * ("implicit" not in scheme)
    assert_as_differences(network(3), payoffs, ["K", "w"], scheme, 2**-3)


def test_values_given_to_solve_agree_with_those_in_the_model():
    table = ONE_STATE | {"parameters": {"p": 0.6, "tau": 0.4}, "drift": {"f": "-p*x(t - tau)^3"}}
    payoffs = {"p": "diff(x^2, p)", "tau": "diff(x^2, tau)", "wide": "diff(x > 0.3, tau, 2^-3)"}
    model, values = Model.from_dict(table), [(0.5, 0.45), (0.9, 0.66), (0.0, 0.15)]
    for scheme in ("em-li", "em-bridge"):
        for p, tau in values:
            given = {"p": p, "tau": tau}
            found = solve(model, scheme, 2**-5, None, 16, 3, parameters=given, payoffs=payoffs)
            for name, plain in paid(table | {"parameters": given}, payoffs, scheme).items():
                np.testing.assert_allclose(found.payoffs[name], plain, 1e-9, 1e-12)


# By a delay


def lagging(tau, **changes):
    """X = W with the history 0, and dY = X(t - tau)^2 dt, so that E Y(T) = (T - tau)^2/2."""
    table = {"state": ["x", "y"], "end_time": 2, "history": [0, 0], "parameters": {"tau": tau}}
    return table | {"drift": {"f": [0, "x(t - tau)^2"]}, "noise": {"g": [1, 0]}} | changes


@pytest.mark.parametrize(
    "scheme", ["em-li", "em-left", "em-bridge-heun", "milstein", "em-li-implicit"]
)
@pytest.mark.parametrize("tau", [0.75 + 0.15 / 64, 0.75 + 0.85 / 64, 0.3 / 64])
def test_the_derivative_by_a_delay_is_right_wherever_it_falls_in_a_step(scheme, tau):
    if scheme in ("milstein", "em-li-implicit"):
        tau = max(tau, 1.3 / 64)
    found = paid(lagging(tau), {"d": "diff(y, tau)"}, scheme, 2**-6, 10_000)["d"]
    assert_mean(found, tau - 2, bias=2 * 2**-6)


@pytest.mark.parametrize(("share", "of_the_scheme"), [(0.15, 0.363), (0.85, 0.024)])
def test_the_derivative_by_a_delay_of_a_nonlinear_model(share, of_the_scheme):
    table = ONE_STATE | {"end_time": 3, "drift": {"f": "cos(2*x(t - p)) - x"}, "noise": {"g": 0.7}}
    table["parameters"] = {"p": 0.75 + share / 128}
    with pytest.warns(AccuracyWarning, match="by a fraction of the step"):
        found = paid(table, {"d": "diff(x, p)", "own": "diff(x, p, 1e-6)"}, "em-li", 2**-7, 50_000)
    assert_mean(found["d"], 0.195, bias=0.005)
    assert_mean(found["own"], of_the_scheme, bias=0.005)


@pytest.mark.parametrize("scheme", ["em-li", "milstein-li", "milstein-bridge"])
def test_the_derivative_by_a_delay_in_the_noise(scheme):
    table = ONE_STATE | {"end_time": 3, "drift": {"f": "-0.2*x"}, "noise": {"g": "0.6*x(t - p)"}}
    table["parameters"] = {"p": 0.75 + 0.15 / 16}
    found = paid(table, {"d": "diff(x^2, p)"}, scheme, 2**-4, 200_000, refined_step=2**-5)["d"]
    assert_mean(found, 0.01987, bias=0.005)


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun", "em", "em-left-implicit"])
@pytest.mark.parametrize(("drift", "slope"), [("-x(t - p)", 1), ("-x(t - p)^3", 1)])
def test_a_delay_moves_a_jump(scheme, drift, slope):
    table = ONE_STATE | {"history": 0, "initial": 1, "drift": {"f": drift}, "noise": []}
    for tau in (1, 1.003):
        found = paid(table | {"parameters": {"p": tau}}, {"d": "diff(x, p)"}, scheme, trials=1)
        assert found["d"][0] == pytest.approx(slope, abs=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": {"f": "cos(2*x(t - 0.6 - p*sin(x)/2)) - x"}, "max_delay": 1},
        {
            "drift": {"f": "cos(2*x(t - p)) - x"},
            "events": {"e": {"rate": 2, "set": {"x": "x + 1"}}},
        },
    ],
    ids=["a delay of the state", "random jumps"],
)
def test_a_rough_path_has_the_mean_derivative_that_a_width_finds(changes):
    payoffs = {"gap": "diff(x, p) - diff(x, p, 2^-4)", "own": "diff(x, p)"}
    found = paid(ONE_STATE | {"end_time": 3} | changes, payoffs, "em-li", 2**-6, 20_000)
    assert_mean(found["gap"], 0, bias=0.002)
    assert abs(found["own"].mean()) > 0.02


SMOOTH = ONE_STATE | {"noise": [], "history": "cos(t)", "end_time": 3}
MOVING = {
    "a distributed delay": {"drift": {"f": "-integral(x(t + s), s, -p, 0, 4)"}},
    "a delay that varies": {"drift": {"f": "-x(t - p - 0.3*sin(2*t))"}},
    "a pantograph": {"drift": {"f": "-x(p*t)"}},
    "a delay of the state": {"drift": {"f": "-p*x(t - 0.5 - 0.4*sin(x))"}, "max_delay": 0.9},
    "a random delay": {
        "drift": {"f": "-x(t - r)"},
        "random": {"r": "uniform(p/2, p)"},
        "max_delay": "1.1*p",
    },
    "a history that ends at the delay": {
        "drift": {"f": "-x(t - p)"},
        "history": "(t + 0.6002)^1.5",
    },
    "a late input": {
        "drift": {"f": "u(t - p) - x"},
        "inputs": {"u": {"time": [-1, 0.5, 1, 3], "values": [0, 1, -1, 2]}},
    },
}


@pytest.mark.parametrize("kind", MOVING)
@pytest.mark.slow
def test_any_look_back_may_move(kind):
    table, run = SMOOTH | MOVING[kind], ("em-li-heun", 2**-9, 4)
    found = paid(table, {"d": "diff(x, p)"}, *run)["d"]
    above, below = (paid(moved(table, "p", x), {"x": "x"}, *run)["x"] for x in (1e-4, -1e-4))
    np.testing.assert_allclose(found, (above - below) / 2e-4, rtol=0.02)
    assert found.all()


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun", "em-bridge"])
def test_the_derivative_by_a_signal_speed(scheme):
    """Each node integrates the square of the other's Wiener path, one delay ago."""
    edges = {"weights": [[0, 1], [1, 0]], "lengths": [[0, 1.51], [0.755, 0]], "delay": "length/v"}
    table = lagging(0) | {"nodes": 2, "parameters": {"v": 2}, "drift": {"f": [0, "seen"]}}
    table["coupling"] = {"seen": edges | {"term": "source.x^2"}}
    found = paid(table, {"d": "diff(sum(y), v)"}, scheme, 2**-5, 20_000)["d"]
    assert_mean(found, sum((2 - x / 2) * x / 4 for x in (1.51, 0.755)), bias=0.02)


@pytest.mark.slow
def test_the_derivative_by_the_speed_of_a_nonlinear_network():
    table, run = network(noise=[]), ("em-li-heun", 2**-8, 4)
    found = paid(table, {"d": "diff(mean(x), speed)"}, *run)["d"]
    above, below = (
        paid(moved(table, "speed", x), {"x": "mean(x)"}, *run)["x"] for x in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(found, (above - below) / 2e-3, rtol=2e-3)


# Greeks

BLACK_SCHOLES = {
    "state": "S",
    "end_time": 1,
    "parameters": {"S0": 100, "r": 0.05, "sigma": 0.2},
    "initial": "S0",
    "drift": {"f": "r*S"},
    "noise": {"g": "sigma*S"},
}
OPTIONS = {"call": "exp(-r*T)*max(S - 100, 0)", "digital": "exp(-r*T)*(S > 100)"}


def test_the_greeks_of_black_and_scholes():
    known = {
        "diff(call, S0)": 0.63683,
        "diff(call, sigma)": 37.524,
        "diff(call, r)": 53.232,
        "diff(diff(call, S0), S0, 1)": 0.018762,
        "diff(diff(call, S0, 1), S0, 1)": 0.018762,
        "diff(digital, S0, 1)": 0.018762,
    }
    found = paid(BLACK_SCHOLES, OPTIONS | {x: x for x in known}, "milstein", trials=200_000)
    for text, value in known.items():
        assert_mean(found[text], value, bias=0.003 * value)


# Never a silent zero

REFUSED = [
    ({"drift": {"f": "-p*x"}}, "x > 0.5", "'x > 0.5' jumps"),
    ({"drift": {"f": "-p*x"}}, "path_mean(floor(x))", "'floor(x)' jumps"),
    ({}, "x > p", "jumps"),
    ({"drift": {"f": "-p*x"}}, "atan2(1 - x, x)", "jumps"),
    ({"drift": {"f": "p - sign(x(t - 1))"}}, "x", "'sign(x(t - 1))' jumps"),
    ({"drift": {"f": "where(t > p, 1, 0)"}}, "x", "'t > 0.6', in which p has its value, jumps"),
    ({"history": "t > -p/2"}, "x", "jumps"),
    ({"drift": {"f": "p >= 0.6"}}, "x", "no derivative at this value of p"),
    ({"noise": {"g": "sqrt(p - 0.6)"}}, "x^2", "no derivative at this value of p"),
    ({"drift": {"f": "-p"}, "bounds": {"x": [0, math.inf]}}, "x", "x is reflected at a wall"),
    ({"bounds": {"x": ["p", math.inf]}}, "x", "x is reflected at a wall"),
    ({"events": {"e": {"when": "x < p", "set": {"x": 1}}}}, "x", "the event e sets x at a time"),
    ({"events": {"e": {"rate": "p", "set": {"x": 1}}}}, "x", "the event e sets x at a time"),
    ({"events": {"e": {"at": ["p"], "set": {"x": 1}}}}, "x", "the event e sets x at a time"),
    ({"events": {"e": {"when": "x < p", "stop": True}}}, "x", "the event e stops the trial"),
    ({"events": {"e": {"when": "x < p"}}}, "first(e)", "the event e fires at a time"),
    (
        {"events": {"e": {"at": 0.1}, "f": {"after": "e", "delay": "p", "set": {"x": 0}}}},
        "x",
        "the event f sets x at a time",
    ),
    ({}, "path_mean(x*x(t - p))", "is read at a time that moves"),
    ({"initial": 2, "drift": {"f": "-x(t - p - sin(t)/3)"}}, "x", "x jumps, and is read with"),
]


@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
@pytest.mark.parametrize(("changes", "payoff", "why"), REFUSED)
@pytest.mark.slow
def test_what_a_path_cannot_show_is_refused_and_a_width_gives_it(changes, payoff, why):
    table = ONE_STATE | changes
    with pytest.raises(InputError) as refusal:
        paid(table, {"d": f"diff({payoff}, p)"})
    assert why in str(refusal.value) and "diff(f, p, width)" in str(refusal.value)
    assert str(refusal.value).startswith("payoffs.d = ")
    if "sqrt" in str(changes) or "at" in str(changes.get("events")):
        return  # the root has no value below, and given times add to the mesh
    found = paid(table, {"d": f"diff({payoff}, p, 0.125)"}, trials=200)["d"]
    above, below = (
        paid(moved(table, "p", x), {"f": payoff}, trials=200)["f"] for x in (1 / 8, -1 / 8)
    )
    np.testing.assert_allclose(found, (above - below) * 4, atol=1e-12)
    assert found.any()


def test_what_the_parameter_does_not_move_is_no_obstacle():
    table = lagging(0.5, bounds={"x": [-1, 1]}, drift={"f": [0, "tau*(x > 0)"]})
    table["events"] = {"hit": {"when": "x > 0.9", "set": {"x": 0}}}
    assert_as_differences(table, ["y*(x > 0) + count(hit)*tau"], ["tau"])


@pytest.mark.parametrize(
    ("changes", "payoff", "message"),
    [
        ({}, "diff(x, q)", "'q' is not an entry of model.parameters"),
        ({}, "diff(x, x)", "name that as a parameter"),
        ({}, "diff(x, 2*p)", "'2*p' is not an entry of model.parameters"),
        ({}, "diff(x)", "two or three arguments"),
        ({}, "diff(x, p, 0)", "is not positive"),
        ({}, "diff(x, p, 1e-300)", "lost in rounding"),
        ({}, "diff(x, p, x)", "cannot depend on a state"),
        ({}, "diff(diff(x, p), p)", "diff(diff(...), p, width)"),
        ({}, "diff(lyapunov(0), p)", "diff(lyapunov(...), p, width)"),
        ({}, "path_mean(diff(x, p, 0.1))", "diff with a width"),
        ({"end_time": "2*p"}, "diff(x, p)", "no derivative by p, because model.end_time"),
        ({"end_time": "2*p"}, "diff(x, p, 0.1)", "no derivative by p, because model.end_time"),
        ({"drift": {"f": "-x(t - p)"}}, "diff(x, p, 1)", "with p changed by -1"),
        (PLACES["a correlation"] | {"parameters": {"p": 1}}, "diff(x, p)", "is singular. A path"),
        ({"drift": {"f": "-diff(x, p)"}}, "x", "belong in payoffs"),
    ],
)
def test_mistakes_are_refused_by_name(changes, payoff, message):
    with pytest.raises(InputError) as refusal:
        paid(ONE_STATE | changes, {"d": payoff})
    assert message in str(refusal.value)


def test_taming_is_refused_and_a_width_works_with_it():
    table = ONE_STATE | {"drift": {"f": "-p*x^3"}}
    with pytest.raises(InputError, match=r"taming.*width.*Use em-li\."):
        paid(table, {"d": "diff(x, p)"}, "em-li-tamed")
    found = paid(table, {"d": "diff(x, p, 1e-6)"}, "em-li-tamed")["d"]
    np.testing.assert_allclose(found, paid(table, {"d": "diff(x, p)"})["d"], 1e-6)


def test_a_model_keeps_its_own_meaning_of_the_new_names():
    table = {
        "state": ["diff", "lyapunov"],
        "end_time": 1,
        "history": [1, 2],
        "parameters": {"p": 3},
    }
    table["drift"] = {"f": ["p", "0*diff(t - 1)"]}
    found = paid(table, {"a": "diff(0.5) + lyapunov(0.5)", "b": "diff(diff, p)"}, trials=1)
    assert (found["a"][0], found["b"][0]) == (4.5, 1)


# In outputs


@pytest.mark.slow
def test_outputs_of_a_network_hold_derivatives():
    table, at = network(3), {"from": 0.5, "every": 0.25}
    signal = "x*x(t - 0.3) + pull + mean(x)"

    def samples(table, **outputs):
        return solve(Model.from_dict(table), "em-li", 2**-3, trials=3, outputs=outputs).outputs

    slope = {"value": f"diff({signal}, K)", "at": at}
    found = samples(table, d=slope, c={"correlation": slope["value"], "at": at})
    above, below = (
        samples(moved(table, "K", x), f={"value": signal, "at": at})["f"] for x in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(found["d"], (above - below) / 2e-6, 1e-6)
    np.testing.assert_allclose(found["c"][0], np.corrcoef(found["d"][0].transpose("node", "time")))
    with pytest.raises(InputError, match="cannot stand in an output"):
        samples(table, d={"value": "diff(x, K, 0.1)"})


def test_an_events_value_holds_a_derivative():
    table = lagging(0.5, drift={"f": [0, "tau^2"]}, events={"e": {"rate": 3, "set": {"x": 0}}})
    outputs = {"e": {"event": "e", "value": "diff(y, tau)", "most": 30}}
    found = solve(Model.from_dict(table), "em-li", 2**-5, trials=4, outputs=outputs).outputs["e"]
    np.testing.assert_allclose(found["value"], found["time"], atol=2**-5)


def test_an_output_at_an_event_that_the_parameter_moves_is_refused():
    table = ONE_STATE | {"drift": {"f": "-p"}, "events": {"e": {"when": "x < 0.5"}}}
    outputs = {"e": {"event": "e", "value": "diff(x, p)", "most": 30}}
    with pytest.raises(InputError, match="the event e fires at a time that depends on p"):
        solve(Model.from_dict(table), "em-li", outputs=outputs)
