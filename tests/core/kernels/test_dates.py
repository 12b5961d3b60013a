"""Payoffs with dates and delayed states equal numpy's answer on the path, and closed forms."""

import numpy as np
import pytest

from sddecore import Model, solve
from tests.support import scalar_model

MONTHS = np.linspace(0, 1, 13)
STOCK = {"state": "x", "end_time": 1, "initial": 1, "drift": {"f": "0.05*x"}}
STOCK |= {"noise": {"g": "0.3*x"}}
DATED = {
    "x(0.25)": lambda x: x[3],
    "max(x - x(0.5), 0)": lambda x: np.maximum(x[12] - x[6], 0),
    "path_mean(x, 1/12, 1, 1/12)": lambda x: x[1:].mean(axis=0),
    "path_max(x, 0, T, 0.25)": lambda x: x[::3].max(axis=0),
    "path_min(x*t, 1/6, 2/3, 1/6)": lambda x: (x.T * MONTHS).T[2:9:2].min(axis=0),
    "path_mean(log(x/x(t - 1/12))^2, 1/12, 1, 1/12)": lambda x: np.mean(
        np.diff(np.log(x), axis=0) ** 2, axis=0
    ),
    "path_max(x/x(0.5), 0.5, 1, 1/12)": lambda x: (x[6:] / x[6]).max(axis=0),
    "path_mean(x(t/2), 0.5, 1, 0.5)": lambda x: (x[3] + x[6]) / 2,
}
JUMP = {"at": 0.5, "set": {"x": "2*x"}}
VARIANTS = {
    "plain": {},
    "jump on a date": {"events": {"split": JUMP}},
    "stop": {"events": {"out": {"when": "x > 1.1", "stop": True}}},
    "walls": {"bounds": {"x": [0.9, 1.2]}},
    "delay": {"history": 1, "drift": {"f": "-x(t - 0.37)"}},
}


def paid(model, scheme, step, payoffs, trials=8, **more):
    named = {text: text for text in payoffs}
    return solve(Model.from_dict(model), scheme, step, trials=trials, payoffs=named, **more)


@pytest.mark.parametrize(
    ("variant", "scheme"),
    [
        *((name, "em-li") for name in VARIANTS),
        ("plain", "mem-left"),
        ("plain", "em-bridge-heun"),
        ("jump on a date", "em-li-implicit"),
        ("delay", "em-bridge"),
    ],
)
def test_dates_between_steps_give_numpys_answer(variant, scheme):
    model = STOCK | VARIANTS[variant]
    path = paid(model, scheme, 0.07, DATED, observe={"every": "1/12"}).state[..., 0].T
    for text, values in paid(model, scheme, 0.07, DATED).payoffs.items():
        np.testing.assert_allclose(values, DATED[text](path), 1e-11, 1e-13, err_msg=text)


@pytest.mark.parametrize("scheme", ["em-li", "em-left-heun", "milstein"])
def test_a_network_has_dates_at_each_node(scheme):
    net = {"weights": [[0, 1], [2, 0]], "delay": 0.25, "term": "source.x - x"}
    model = STOCK | {"nodes": 2, "history": 1, "coupling": {"net": net}, "drift": {"f": "net"}}
    payoffs = {
        "mean(x(0.25)^2)": lambda x: (x[3] ** 2).mean(axis=-1),
        "path_max(sum(x/x(0.5)), 0.5, 1, 0.25)": lambda x: (x[6::3] / x[6]).sum(-1).max(0),
        "sum(path_min(x(t - 1/12), 0.25, 1, 0.25))": lambda x: x[2::3].min(0).sum(-1),
    }
    paths = paid(model, scheme, 0.07, payoffs, observe={"every": "1/12"})
    for text, values in paths.payoffs.items():
        np.testing.assert_allclose(values, payoffs[text](paths.state[..., 0].swapaxes(0, 1)), 1e-11)


@pytest.mark.parametrize("scheme", ["em", "em-li", "milstein-bridge", "em-li-heun"])
def test_a_statistic_reads_the_history_and_does_not_smear_its_jump(scheme):
    model = scalar_model(1, history="5 + t", initial=0, end_time=2, max_delay=1)  # x = t
    expected = {
        "path_mean(x(t - 0.5))": (4.75 * 0.5 + 1.5**2 / 2) / 2,
        "path_max(x(t - 0.5))": 5,
        "path_mean(x(t - 0.5), 0.7, 1.9)": 0.8,
        "path_mean(x - x(0.3), 0.3, 2)": 0.85,
        "path_min(x - x(0.3), 0.4, 2)": 0.1,
        "x(t - 3)": 4,
    }
    if "-li" in scheme:
        expected["path_max(x(t - x/2), 1, 2)"] = 1
    for text, values in paid(model, scheme, 0.25, expected, trials=1).payoffs.items():
        assert values[0] == pytest.approx(expected[text], abs=1e-12), text


def test_a_delayed_statistic_goes_on_after_a_stop():
    model = scalar_model(1, history="t", end_time=4, events={"out": {"at": 1, "stop": True}})
    (values,) = paid(model, "em-li", 0.25, ["path_mean(x(t - 1))"], trials=1).payoffs.values()
    assert values[0] == pytest.approx((-0.5 + 0.5 + 2) / 4)


def test_the_autocovariance_of_an_ornstein_uhlenbeck_process():
    model = scalar_model("-x", "sqrt(2)", history=0, end_time=2000)
    payoff = "path_mean(x*x(t - 1), 10, T)"
    values = paid(model, "em-li-heun", 0.02, [payoff], trials=32).payoffs[payoff]
    assert abs(values.mean() - np.exp(-1)) < 4 * values.std() / np.sqrt(32) < 0.03


@pytest.mark.parametrize("scheme", ["em-li", pytest.param("mem-li", marks=pytest.mark.slow)])
def test_derivatives_pass_through_dates_definitions_and_held_inputs(scheme):
    dose = {"time": [0, 0.31, 0.4], "values": [0, 2, 0], "hold": True}
    model = scalar_model("k*u - push(t - 0.3)", "0.3*k*x", inputs={"u": dose})
    model |= {"define": {"push": "k*x^2"}}
    payoffs = [*DATED, "push(0.45)", "path_mean(x*u*x(t - 0.2))", "path_max(x/x(0.5), 0.5, 1)"]

    def at(k, texts):
        return paid(model | {"parameters": {"k": k}}, scheme, 0.07, texts).payoffs.values()

    slopes = at(0.7, [f"diff({x}, k)" for x in payoffs])
    sides = zip(payoffs, slopes, at(0.7 + 1e-6, payoffs), at(0.7 - 1e-6, payoffs), strict=True)
    for text, slope, above, below in sides:
        np.testing.assert_allclose(slope, (above - below) / 2e-6, 1e-5, 1e-8, err_msg=text)


def brownian_pair(delay, term="source.x - x", **more):
    net = {"weights": np.eye(2), "delay": delay, "term": term}
    return scalar_model(0, 1, history=0, end_time=4, nodes=2, coupling={"net": net}, **more)


@pytest.mark.parametrize("values", [{"d": 0.03}, {"d": [0.03, 0.07, 0.03]}])
@pytest.mark.parametrize(
    ("delay", "term"), [("d", "source.x - x"), (0, "x(t - d) - source.x"), (0.03, "source.x - x")]
)
def test_a_coupling_looks_back_from_dates_to_mesh_points(delay, term, values):
    model = brownian_pair(delay, term, parameters={"d": 1})
    payoffs = {"p": "path_mean(mean(net^2), 1, 4, 0.01*10)", "d": "d"}
    paths = solve(
        Model.from_dict(model), "em-li", 0.1, trials=3, payoffs=payoffs, parameters=values
    )
    ratio = paths.payoffs["p"] / (0.03 if delay == 0.03 else paths.payoffs["d"])
    assert abs(ratio.mean() - 1) < 4 * np.sqrt(2 / (31 * 2 * 3))  # interpolated, it is under 0.5


def test_each_edge_has_its_own_look_back():
    net = {"weights": np.eye(2), "lengths": np.diag([0.03, 0.17]), "delay": "length"}
    model = brownian_pair(0) | {"coupling": {"net": net | {"term": "source.x"}}}
    payoff = "path_mean(sum(net), 1, 1, 1)"
    x = paid(model, "em-li", 0.1, [payoff], observe=[0.83, 0.97]).state[..., 0]
    values = paid(model, "em-li", 0.1, [payoff]).payoffs[payoff]
    np.testing.assert_allclose(values, x[:, 1, 0] + x[:, 0, 1], 1e-11)


def test_look_backs_that_no_mesh_can_hold_are_warned_of():
    lengths = np.random.default_rng(0).uniform(0, 1, (20, 20))
    net = {"weights": np.ones((20, 20)), "lengths": lengths, "delay": "length", "term": "source.x"}
    model = brownian_pair(0, max_delay=1) | {"nodes": 20, "coupling": {"net": net}}
    with pytest.warns(UserWarning, match="coupling net has too many delays"):
        paid(model, "em-li", 0.1, ["path_mean(mean(net), 0, 4, 0.01)"], trials=1)
    with pytest.warns(UserWarning, match="not known before the run, so a payoff's dates"):
        paid(scalar_model(0, 1, history=0, max_delay=1), "em-li", 0.1, ["x(t - sin(x)^2)"])


RAMP = scalar_model(1, history="t", end_time=2, max_delay=1)  # x = t
OWN_DELAY = {"nodes": 2, "coupling": {"net": {"weights": np.eye(2), "term": "x(t - x)"}}}


@pytest.mark.parametrize(
    ("payoff", "expected", "more"),
    [
        ("path_mean(x(t - x) + 1, 0, 0.93)", 1, {}),
        ("path_max(x(t - (2 - x)), 1, 2)", 2, {}),
        ("path_mean(x(t - (x - 1)), 1, 2)", 1, {}),
        ("path_mean(x(t - 9*sin(2*pi*x)^2), 0, 2, 0.5)", 1, {}),
        ("x(t - 2*(2 - x))", 2, {}),
        ("path_mean(mean(net) + 1, 0, 0.93)", 1, OWN_DELAY),
        ("mean(path_mean(net + 1, 0, 0.93))", 1, OWN_DELAY),
    ],
)
def test_a_look_back_cannot_fail_where_its_statistic_does_not_read_it(payoff, expected, more):
    values = paid(RAMP | more, "em-li", 0.1, [payoff], trials=1).payoffs[payoff]
    assert values[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("payoff", "more"),
    [
        ("path_mean(x(t - x), 0, 0.9) + path_mean(x(t - x), 0, 1.03)", {}),
        ("path_max(x(t - x), 0, 1.5, 0.75)", {}),
        ("path_mean(x(t - 2*t*x))", {"events": {"out": {"at": 0.5, "stop": True}}}),
    ],
)
def test_it_still_fails_where_it_is_read(payoff, more):
    with pytest.warns(UserWarning, match="max_delay"):
        assert np.isnan(paid(RAMP | more, "em-li", 0.1, [payoff], trials=1).payoffs[payoff]).all()
