"""Reading events, bounds and correlation."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import sympy

from sddecore import InputError, Model
from sddecore.expressions.graph import ZERO, apply, evaluate, number
from sddecore.expressions.leaves import EventCount, EventFirst, PathStatistic, Size, State
from sddecore.models.model import contents
from sddecore.models.payoffs import read_payoffs
from sddecore.models.reader import read_model

BASE = {
    "state": ["x", "mode"],
    "end_time": 10,
    "history": [0.5, 0],
    "parameters": {"k": 1},
    "noise": [{"g": [1, 0]}, {"g": ["x", 0]}],
}


def read(sweep=None, **changes):
    return read_model(BASE | changes, Path(), sweep)


def event(**table):
    return {"events": {"e": table}}


def test_events_are_read_in_order_of_name_with_their_own_sizes():
    kick = {"rate": "2*x(t - 1)^2", "set": {"x": "x - s"}, "random": {"s": "normal(k, 0.1)"}}
    dose = {"at": [5, "k", 12], "set": {"mode": "s"}, "random": {"s": "uniform(0, 1)"}}
    equation = read(
        events={"kick": kick, "dose": dose, "k": {"when": "x >= 1", "stop": True}}
    ).equation
    dose, stop, kick = equation.events
    assert (dose.times.tolist(), dose.changes) == ([1, 5], {1: Size("s")})
    assert (stop.condition, stop.stops) == (apply(">=", State(0), 1), True)
    assert (kick.changes, kick.random["s"].first) == ({0: State(0) - Size("s")}, number(1))
    assert equation.delays == (1,)


def test_regular_times_include_both_ends_and_do_not_depend_on_end_time():
    model = read(**event(at={"every": 0.1}), end_time=0.3)
    assert model.equation.events[0].times.tolist() == [0, 0.1, 0.2, 0.3]
    assert (
        model.canonical["events"] == read(**event(at={"every": 0.1, "from": 0})).canonical["events"]
    )
    assert read(**event(at={"from": 1, "to": 6, "every": 2})).equation.events[0].times.tolist() == [
        1,
        3,
        5,
    ]


@pytest.mark.parametrize(
    "text",
    ["0 < x < 1", "x > 1 and mode == 1", "floor(t) == 3 or k > 2", "where(x == 0, 1, x) > 2"],
)
def test_conditions_combine(text):
    assert read(**event(when=text)).equation.events[0].condition.args


def test_payoffs_count_events_and_take_windows():
    model = read(state=["x", "count"], events={"x": {"at": 1}, "a": {"at": 2}})
    written = ["count(x)", "first(a)", "count(t)", "path_max(x, k, 5)", "path_mean(x, 0, T)"]
    assert list(read_payoffs({x: x for x in written}, model).values()) == [
        *(EventCount(1), EventFirst(0), State(1)),
        PathStatistic("max", State(0), 1, 5, 0),
        PathStatistic("mean", State(0), 0, float("inf"), 0),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("count(spoke)", "name of an event.*Did you mean 'spike'"),
        ("first(x > 1)", "name of an event"),
        ("path_max(count(spike))", "cannot be nested"),
        ("path_mean(x, 1)", r"path_mean\(f, from, to\)"),
        ("path_mean(x, 5, 5)", "0 <= from < to <= end_time"),
        ("path_mean(x, 5, 11)", "0 <= from < to <= end_time"),
        ("path_mean(x, -1, 1)", "0 <= from < to <= end_time"),
        ("path_min(x, k, T)", "window of path_min cannot depend on the swept parameter k"),
        ("path_min(x/(k - 2))", "divides by zero where k = 2"),
    ],
)
def test_a_bad_payoff_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_payoffs({"p": text}, read({"k": [1, 2]}, events={"spike": {"at": 1}}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (event(stop=True), "events.e has no trigger"),
        (event(at=1, rate=1), "the triggers at and rate"),
        ({"events": {"when": "x > 1"}}, "each event needs a name"),
        ({"events": {"a b": {"at": 1}}}, "'a b' is not a name"),
        ({"events": {"τ": {"at": 1}, "tau": {"at": 2}}}, "two entries have the name"),
        (event(at=1, set={"k": 1}), "set.k = 1: 'k' is not a state"),
        (event(at=1, set="x = 0"), "expected a table"),
        (event(at=1, stop="yes"), "write true or false"),
        (event(at=1, random={"k": "normal(0, 1)"}), "'k' is already"),
        (event(at=1, random={"s": "normal(x, 1)"}), "random.s = .*cannot depend on a state"),
        (event(when="x > s", random={"s": "normal(0, 1)"}), "unknown name 's'"),
        (event(at=[]), "no time is in the run"),
        (event(at={"from": 11, "every": 1}), "no time is in the run"),
        (event(at=[-1, 1]), "a time is negative"),
        (event(at=[0.3, "3*0.1"]), "comes twice"),
        (event(at={"every": 0}), "every = 0: this is not positive"),
        (event(at={"every": 1e-320}), "more than 1,000,000 times"),
        (event(when="x"), "not a condition"),
        (event(when=1), "not a condition"),
        (event(when="x == 1 or mode > 1"), "Compare with >="),
        (event(when="t == 1"), "Compare with >="),
        (event(rate=-1), "rate = -1: the rate is negative"),
        (event(rate="sin(t)"), "negative at t = 4.71"),
        (event(rate="count(e)"), "belong in payoffs"),
        (event(rate="x(t - 1)") | {"history": None, "initial": [0, 0]}, "history is missing"),
        ({"bounds": {"y": [0, 1]}}, "'y' is not a state"),
        ({"bounds": {"x": 0}}, r"write \[low, high\]"),
        ({"bounds": {"x": [1, 0]}}, "low is not below high"),
        ({"bounds": {"x": [math.inf, 1]}}, "low is not below high"),
        ({"bounds": {"x": [0, math.nan]}}, "not a finite number"),
        ({"bounds": {"x": [0, "t"]}}, "cannot depend on t"),
        ({"bounds": {"x": [1, math.inf]}}, "bounds.x = .*the start is outside the bounds"),
        (
            {"bounds": {"x": [0, "inf"]}, "initial": ["r", 0], "random": {"r": "normal(1, 1)"}},
            "the random start may be outside",
        ),
        ({"correlation": 0.5}, "a row and a column for each"),
        ({"correlation": [[2, 0], [0, 2]]}, "diagonal is not all 1"),
        ({"correlation": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"correlation": [[1, 1.01], [1.01, 1]]}, "not positive semidefinite"),
        ({"correlation": 1.9 * np.eye(3) - 0.9, "noise": [{}] * 3}, "not positive semidefinite"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


@pytest.mark.parametrize("no_wall", [math.inf, np.float64("inf"), "inf", " +Inf", None])
def test_a_missing_wall_survives_strict_json(no_wall):
    model = read(bounds={"x": [0, no_wall]}, initial=["r", 0], random={"r": "uniform(0, 1)"})
    assert model.equation.bounds == {0: (ZERO, None)}
    stored = json.loads(json.dumps(model.table, allow_nan=False))
    assert read_model(stored, Path()).canonical == model.canonical


def covariance(equation, parameter=None):
    b = [
        [evaluate(x[i, 0], lambda _: parameter) for x in equation.b]
        for i in range(equation.dimension)
    ]
    return np.array(b) @ np.array(b).T


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_correlated_noises_have_the_covariance_asked_for(rank):
    rng = np.random.default_rng(rank)
    correlation, g = np.corrcoef(rng.normal(size=(4, rank + 1))), rng.normal(size=(3, 4))
    model = Model.from_functions(state=3, end_time=1, history=0, noise=g, correlation=correlation)
    # The factor of a singular matrix is only as good as the root of a rounding.
    expected = pytest.approx(g @ correlation @ g.T, abs=1e-13 if rank == 4 else 1e-8)
    assert covariance(contents(model).equation) == expected


def test_a_correlation_may_be_swept_from_end_to_end():
    noise, correlation = [{"g": [1, 0]}, {"g": [0, 1]}], [[1, "k"], ["k", 1]]
    equation = read({"k": [-1, 0, 0.3, 1]}, noise=noise, correlation=correlation).equation
    for [k] in equation.points:
        assert covariance(equation, k) == pytest.approx(np.array([[1, k], [k, 1]]))


def test_stratonovich_drift_has_the_cross_terms_of_correlated_noises():
    # With b = (1, x), it is half of the sum over i and j of rho_ij b_i' b_j.
    equation = read(correlation=[[1, -0.6], [-0.6, 1]], calculus="stratonovich").equation
    assert evaluate(equation.a[0, 0], lambda _: 3.0) == pytest.approx((3 - 0.6) / 2)


def test_every_key_changes_the_canonical_form():
    sized = {"at": 1, "set": {"x": "s"}}
    variants = [
        {},
        *(event(at=x) for x in (1, 2, {"every": 1}, {"every": 1, "to": 3})),
        *(event(when="x > 1"), event(when="x > 1", stop=True), event(rate="x > 1")),
        *(event(at=1, set={x: 1}) for x in ("x", "mode")),
        *(event(**sized, random={"s": f"normal({x}, 1)"}) for x in (0, 1)),
        {"events": {"other": {"at": 1}}},
        *({"bounds": {"x": walls}} for walls in ([0, 1], [0, "inf"], ["-inf", 1])),
        *({"correlation": [[1, x], [x, 1]]} for x in (0.5, -0.5)),
        *({"drift": {"f": ["x(t - x^2)", 0]}, "max_delay": x} for x in (1, 2)),
    ]
    forms = {json.dumps(read(**x).canonical, sort_keys=True, allow_nan=False) for x in variants}
    assert len(forms) == len(variants)
    unused = {"events": {}, "bounds": {}, "correlation": np.eye(2), "max_delay": 1}
    assert read(**unused).canonical == read().canonical


def test_functions_and_sympy_give_the_model_that_text_does():
    shared = {key: BASE[key] for key in ("end_time", "history", "parameters")}
    sizes = {"s": "normal(1, 0.1)"}
    events = {
        "a": {"when": "x >= k", "set": {"x": "s*x"}, "random": sizes},
        "b": {"rate": "x(t - 1)^2", "set": {"mode": "1 - mode"}},
    }
    expected = read(events=events, bounds={"x": [0, "inf"]}, correlation=[[1, "k/2"], [0.5, 1]])
    traced = Model.from_functions(
        state=["x", "mode"],
        noise=lambda t, x: [[1, x[0]], [0, 0]],
        events={
            "a": {
                "when": lambda t, x, k: x[0] >= k,
                "set": {"x": lambda t, x, s: s * x[0]},
                "random": sizes,
            },
            "b": {"rate": lambda t, x: x(t - 1)[0] ** 2, "set": lambda t, x: [x[0], 1 - x[1]]},
        },
        bounds={"x": (0, np.inf)},
        correlation=np.array([[1, 0.5], [0.5, 1]]),
        **shared,
    )
    (u, k, s), (x, mode) = sympy.symbols("u k s"), sympy.symbols("x mode", cls=sympy.Function)
    symbolic = Model.from_sympy(
        state=[x(u), mode(u)],
        noise=[[1, x(u)], [0, 0]],
        events={
            "a": {"when": x(u) >= k, "set": {x(u): s * x(u)}, "random": {s: sizes["s"]}},
            "b": {"rate": x(u - 1) ** 2, "set": {"mode": 1 - mode(u)}},
        },
        bounds={x(u): (0, sympy.oo)},
        correlation=sympy.Matrix([[1, k / 2], [k / 2, 1]]),
        **shared,
    )
    assert contents(traced).canonical == contents(symbolic).canonical == expected.canonical


def test_an_events_function_is_checked_like_any_other():
    def when(t, x):
        return x > (0 if isinstance(t, float) else 3)

    with pytest.raises(InputError, match=r"events.e.when cannot be traced: called with numbers"):
        Model.from_functions(state=1, end_time=1, history=0, **event(when=when))
