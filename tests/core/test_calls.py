"""`solve(parameters=)` gives what a model rebuilt with those values gives, from shared code."""

import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sddecore import AccuracyWarning, InputError, Model, solve
from sddecore.jit import kernel, native

PLAIN = {
    "state": "x",
    "end_time": 2,
    "parameters": {"a": 0.5, "b": 0.5, "tau": 0.5},
    "history": 1,
    "drift": {"f": "-a*x(t - tau)"},
    "noise": {"g": "0.4*b*x"},
}
PAIR = {"state": ["x", "y"], "drift": {"f": ["-a*y(t - tau)", "x - y"]}, "history": [1, 0]}
RING = {"weights": [[0, 1, 0], [0, 0, 1], [1, 0, 0]], "lengths": [[0, 1, 0], [0, 0, 2], [1, 0, 0]]}
NETWORK = {
    "nodes": 3,
    "coupling": {"net": RING | {"delay": "tau*length", "term": "a*sin(source.x - x)"}},
    "drift": {"f": "net - 0.1*node"},
}
LANES, MESHED = ["em-li"], ["milstein", "milstein-bridge"]


def event(**keys):
    return {"events": {"kick": {"set": {"x": "x + b"}} | keys}}


# Each place: what it changes in the model, and the schemes to try.
PLACES = {
    "a delay": ({}, ["em-li", "em-left", "em", "em-li-implicit", "mm", *MESHED]),
    "two delays": ({"drift": {"f": "-x(t - tau) + 0.3*x(t - a)"}}, ["em-li", "em"]),
    "a delay in the noise": ({"noise": {"g": "b*x(t - tau)"}}, ["em-li", "milstein-li", *MESHED]),
    "a varying delay": ({"drift": {"f": "-x(t - tau*(1 + a*sin(t)))"}}, ["em-li", "em-bridge"]),
    "a state's delay": (
        {"drift": {"f": "-x(t - tau/(1 + x^2))"}, "max_delay": 1},
        ["em-li", "em-li-implicit"],
    ),
    "an integral": ({"drift": {"f": "-integral(x(t + s), s, -tau, 0, 2)"}}, LANES),
    "a history": ({"history": "a + b*cos(t/tau)"}, ["em-li", "milstein"]),
    "the start": ({"initial": "2*b"}, LANES),
    "another parameter": (
        {"parameters": PLAIN["parameters"] | {"c": "exp(-a)"}, "noise": {"g": "c*x^2/(1 + x^2)"}},
        LANES,
    ),
    "a matrix": (PAIR | {"noise": {"A": [[0, "b"], ["a", 0]]}}, ["mem-li"]),
    "a distribution": ({"random": {"u": "uniform(a, 1 + b)"}, "history": "u"}, LANES),
    "a correlation": (
        PAIR | {"noise": [{"g": [0.2, 0]}, {"g": [0, "x"]}], "correlation": [[1, "b"], ["b", 1]]},
        LANES,
    ),
    "a wall": ({"bounds": {"x": ["a", "1 + b"]}}, LANES),
    "an input's time": (
        {"inputs": {"u": {"time": [-1, 1, 2], "values": [0, 1, 0]}}, "drift": {"f": "u(t - tau)"}},
        LANES,
    ),
    "a threshold": (event(when="x <= a"), ["em-li", "milstein"]),
    "a squared threshold": (event(when="(x - 1)^2 >= a/4"), LANES),
    "a delayed threshold": (event(when="x(t - tau) <= a"), LANES),
    "a rate": (event(rate="4*a"), LANES),
    "given times": (event(at={"from": "a", "every": "tau"}), LANES),
    "a sequel": (
        {"events": {"dose": {"at": [0.3]}} | event(after="dose", delay="tau")["events"]},
        LANES,
    ),
    "a sequel of chance": (
        {"events": {"dose": {"rate": 3}} | event(after="dose", delay="tau")["events"]},
        LANES,
    ),
    "a definition": ({"define": {"u": "a*x^2"}, "drift": {"f": "-u(t - tau)"}}, LANES),
    "a held input's time": (
        {
            "inputs": {"u": {"time": [-1, 0.33, 2], "values": [0, 1, 0], "hold": True}},
            "drift": {"f": "a*u(t - tau)"},
        },
        LANES,
    ),
    "a delay beside events": (event(rate=2) | {"noise": {"g": "b*x(t - tau)"}}, LANES),
    "a coupling": (NETWORK, ["em-li", "em-bridge"]),
}
# What a place records, beside a mean over the path.
RESULTS = {
    "a payoff's delay": {"payoffs": {"q": "path_max(x*x(t - tau))", "r": "x(t - a) + x(0.5)"}},
    "a derivative": {"payoffs": {"q": "diff(x, tau)", "r": "diff(x^2, a)"}},
    "a difference": {"payoffs": {"q": "diff(x, tau, 0.001)", "r": "diff(x > 0.5, a, 0.1)"}},
    "an output": {"outputs": {"q": {"value": "b*x(t - a)", "at": [1, 1.5]}}},
}
PLACES |= dict.fromkeys(RESULTS, ({}, LANES))
QUICK = ("a delay in the noise", "a history", "a threshold", "a sequel", "a wall")


def rebuilt(table, values):
    return Model.from_dict(table | {"parameters": table["parameters"] | values})


def assert_same(paths, expected, rows=slice(None)):
    for name, output in expected.outputs.items():
        np.testing.assert_allclose(paths.outputs[name][rows], output[rows], 1e-9)
    assert np.isfinite(expected.state).all()
    np.testing.assert_array_equal(paths.time, expected.time)
    np.testing.assert_allclose(paths.state[rows], expected.state[rows], rtol=1e-9, atol=1e-11)
    for name in ("payoffs", "event_count", "event_time", "random"):
        for key, values in getattr(expected, name).items():
            found = getattr(paths, name)[key]
            np.testing.assert_allclose(found[rows], values[rows], rtol=1e-9, atol=1e-11)


@pytest.fixture
def compilations(monkeypatch):
    """The distinct kernels that were generated, in order."""
    texts = []

    def compiled(text, parameters):
        texts.append(text)
        return native.Compiled(text, parameters)

    monkeypatch.setattr(kernel, "Compiled", compiled)
    return texts


@pytest.mark.filterwarnings("ignore::sddecore.AccuracyWarning")
@pytest.mark.parametrize(
    ("place", "scheme"),
    [
        pytest.param(place, scheme, marks=[] if place in QUICK and not i else [pytest.mark.slow])
        for place, (_, schemes) in PLACES.items()
        for i, scheme in enumerate(schemes)
    ],
)
def test_a_call_equals_a_rebuilt_model(place, scheme, compilations):
    table, random = PLAIN | PLACES[place][0], np.random.default_rng(len(place))
    model, draws = Model.from_dict(table), random.uniform(0.15, 0.9, (6, 3))
    draws[2] = draws[2].round(1)  # on the grid
    draws[3, 2] /= 20  # shorter than the step
    payoffs = {"p": "path_mean(mean(x)) + a" if "nodes" in table else "path_mean(x) + a"}
    arguments = {"step": 0.05, "refined_step": 0.025, "trials": 6, "observe": [0.7, 2]}
    arguments |= RESULTS.get(place, {})
    payoffs |= arguments.pop("payoffs", {})

    def call(model, **more):
        return solve(model, scheme, seed=3, payoffs=payoffs, **arguments, **more)

    rows = [dict(zip(("a", "b", "tau"), row, strict=True)) for row in draws]
    calls = [call(model, parameters=row) for row in rows]
    known = set(compilations)
    call(model, parameters={name: x * 1.001 for name, x in rows[-1].items()})
    assert set(compilations) == known
    together = call(model, parameters=dict(zip(rows[0], draws.T, strict=True)))
    for trial in (2, 3, 5):
        expected = call(rebuilt(table, rows[trial]))
        assert_same(calls[trial], expected)
        assert_same(together, expected, trial)


@pytest.mark.parametrize("scheme", ["em-li", "milstein"])
def test_later_calls_generate_no_code(scheme, compilations):
    model = Model.from_dict(PLAIN)
    for tau in (0.311, 0.373):
        solve(model, scheme, 0.1, parameters={"tau": tau, "a": 1})
    compilations.clear()
    for trials, tau in ((1, 0.231), (16, 1.703), (5000, 0.411), (3, 0.9001)):
        paths = solve(model, scheme, 0.1, None, trials, trials, parameters={"a": tau, "tau": tau})
        assert len(paths.state) == trials
    assert compilations == []


@pytest.mark.parametrize("scheme", ["em-li", "milstein"])
def test_a_delay_may_grow_shrink_and_vanish(scheme):
    model = Model.from_dict(PLAIN)
    for tau in (0.1, 0.14, 1.9, 50, 0.3, 0):
        expected = solve(rebuilt(PLAIN, {"tau": tau}), scheme, 0.01, trials=3)
        assert_same(solve(model, scheme, 0.01, trials=3, parameters={"tau": tau}), expected)


def test_a_parameter_may_stand_where_a_constant_must():
    table = PLAIN | {"end_time": "4*tau"}
    model, arguments = Model.from_dict(table), {"step": "b/4", "observe": ["a"], "trials": 2}
    for values in ({"tau": 0.3, "a": 1, "b": 0.2}, {"tau": 0.4, "a": "3*b", "b": 0.3}):
        expected = solve(rebuilt(table, values), "em-li", **arguments)
        assert_same(solve(model, "em-li", parameters=values, **arguments), expected)
    with pytest.raises(InputError, match=r"parameters.tau: model.end_time .* Call solve once"):
        solve(model, "em-li", parameters={"tau": [1, 2]})


def test_a_models_own_values_for_each_trial_can_be_replaced():
    model = rebuilt(PLAIN, {"tau": {"trials": [0.2, 0.3, 0.4]}})
    given = solve(Model.from_dict(PLAIN), "em-li", parameters={"tau": [0.2, 0.3, 0.4]})
    assert_same(solve(model, "em-li"), given)
    assert_same(solve(model, "em-li", trials=2), given, slice(2))
    assert_same(solve(model, "em-li", parameters={"tau": 0.3}), given, 1)


@pytest.mark.parametrize(
    ("changes", "values", "message"),
    [
        ({}, {"tua": 1}, "Did you mean 'tau'"),
        (
            {},
            {"a": [1, 2, 3], "tau": [1, 2]},
            r"parameters.tau has no value in row 2.*parameters.a",
        ),
        ({}, {"a": [1, np.nan]}, r"parameters.a: entry \[1\]: nan is not a finite"),
        ({}, {"a": np.inf}, "parameters.a: inf is not a finite"),
        ({}, {"a": True}, "not a number"),
        ({}, {"a": np.ones((2, 2))}, "one number for each trial"),
        ({}, {"tau": [1, 2, -1]}, r"negative, where tau = -1 \(row 2"),
        ({}, {"tau": -1}, "negative, where tau = -1[.]"),
        ({"noise": {"g": "1/b"}}, {"b": 0}, "divides by zero where b = 0"),
        ({"bounds": {"x": ["b", 2]}}, {"b": 1.5}, "outside the bounds where b = 1.5"),
        ({"history": "log(1 + t)"}, {"tau": 2}, "history.*not finite"),
        (event(rate="b"), {"b": [1, -1]}, r"rate is negative where b = -1 \(row 1"),
        (NETWORK, {"tau": -1}, "delay is negative.*tau = -1"),
    ],
)
def test_bad_values_are_refused_in_a_first_call_and_in_a_later_one(changes, values, message):
    model = Model.from_dict(PLAIN | changes)
    with pytest.raises(InputError, match=message):
        solve(model, "em-li", 0.1, parameters=values)
    if "row" in message or "where" in message or changes:
        good = {x: [0.5] if np.ndim(y) else 0.5 for x, y in values.items()}
        solve(model, "em-li", 0.1, parameters=good)
        with pytest.raises(InputError, match=message):
            solve(model, "em-li", 0.1, parameters=values)


def test_what_needs_one_mesh_is_refused_where_each_trial_has_its_own():
    model, values = Model.from_dict(PLAIN), {"tau": [0.3, 0.4]}
    with pytest.raises(InputError, match=r"observe is missing.*tau"):
        solve(model, "milstein", parameters=values)
    with pytest.raises(InputError, match=r"wiener.*tau"):
        solve(model, "milstein", observe=2, parameters=values, wiener=np.zeros)
    with pytest.raises(InputError, match="tau has values for only 2"):
        solve(model, "em-li", trials=3, parameters=values)


@pytest.mark.parametrize(
    ("changes", "bad", "message"),
    [
        ({"noise": {"g": "sqrt(x)"}, "bounds": {"x": ["b", "inf"]}}, 0, "vanishes on its wall"),
        ({"drift": {"f": "-integral(b*exp(b*s)*x(t + s), s, -1, 0, 4)"}}, 50, "quadrature rule"),
    ],
)
def test_cautions_follow_the_values_of_each_call_and_trial(changes, bad, message):
    model = Model.from_dict(PLAIN | {"noise": {"g": 0.1}} | changes)
    for good, doubtful in ((0.5, bad), ([0.5, 0.4], [0.5, 0.4, bad, 0.5])):
        with warnings.catch_warnings(action="error"):
            solve(model, "em-li", parameters={"b": good})
        with pytest.warns(AccuracyWarning, match=message) as caught:
            solve(model, "em-li", parameters={"b": doubtful})
        assert caught[0].filename == __file__


def test_a_parameter_that_nothing_uses_is_warned_of():
    model = Model.from_dict(PLAIN | {"noise": {"g": 0.1}})
    with pytest.warns(AccuracyWarning, match=r"parameters\.b has no effect"):
        solve(model, "em-li", parameters={"b": 1})
    with warnings.catch_warnings(action="error"):
        solve(model, "em-li", parameters={"b": 1}, payoffs={"p": "b*x"})


def test_no_bit_depends_on_threads_or_on_calls_beside_it():
    model, taus = Model.from_dict(PLAIN), np.linspace(0.1, 1, 24)

    def call(tau, threads=1):
        return solve(model, "em-li", 0.01, trials=999, parameters={"tau": tau}, threads=threads)

    expected = [call(tau).state for tau in taus]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(call, taus, [1, 2, 3, 200] * 6)
    np.testing.assert_array_equal([paths.state for paths in found], expected)


def test_trials_with_meshes_of_their_own_share_the_threads():
    values = {"tau": [0.3, 0.41, 0.3, 0.52, 0.07], "a": [1, 2, 3, 4, 5]}
    one, three = (
        solve(Model.from_dict(PLAIN), "em", observe=2, parameters=values, threads=x) for x in (1, 3)
    )
    np.testing.assert_array_equal(one.state, three.state)


def test_a_model_that_is_unpickled_again_keeps_its_plan(compilations):
    sent = pickle.dumps(Model.from_dict(PLAIN | {"end_time": 1.5}))
    first = solve(pickle.loads(sent), "em-li", parameters={"a": 2})
    compilations.clear()
    assert_same(solve(pickle.loads(sent), "em-li", parameters={"a": 2}), first)
    assert compilations == []


@pytest.mark.parametrize(("threads", "scheme"), [(1, "em-li"), (2, "em-li"), (2, "em-bridge")])
def test_ctrl_c_ends_a_call_that_would_take_hours(threads, scheme, request):
    # A shell's background job begins with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    model, taus = Model.from_dict(PLAIN | {"end_time": 1e6}), np.linspace(0.2, 0.4, 4096)
    solve(model, scheme, 1e3, observe=1, trials=1, parameters={"a": 0, "b": 0})
    threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solve(model, scheme, 1e-3, observe=1, parameters={"tau": taus}, threads=threads)
    assert not [x for x in threading.enumerate() if x.name.startswith("sdde")]


@pytest.mark.parametrize(
    "noise", [{"g": "x/2 + K*x(t - 0.25)"}, [{"g": "K"}, {"g": "x/2"}], [{"g": "x/2"}, {"A": "K"}]]
)
def test_a_factor_of_zero_changes_only_the_default_refined_step(noise):
    table = {"state": "x", "end_time": 1, "history": 1, "drift": {"f": "-x"}, "noise": noise}

    def gap(scheme, **more):
        given, built = (Model.from_dict(table | {"parameters": {"K": x}}) for x in (1, 0))
        first = solve(given, scheme, 2**-4, parameters={"K": 0}, **more)
        return abs(first.state - solve(built, scheme, 2**-4, **more).state).max()

    assert gap("milstein-li") > 0.1
    assert max(gap("milstein-li", refined_step=2**-8), gap("em-li")) < 1e-14
