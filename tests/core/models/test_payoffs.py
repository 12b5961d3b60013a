"""Payoffs that name other payoffs, dates and delayed states."""

import re

import numpy as np
import pytest

from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from sddecore import InputError, Model, solve
from sddecore.expressions.printer import Vocabulary
from sddecore.frontend import contents, naming_cautions, read_payoffs, to_text
from tests.support import scalar_model

EVENT = {"events": {"hit": {"rate": 3}}}


def read(payoffs, **more):
    return read_payoffs(payoffs, contents(Model.from_dict(scalar_model("x", "x") | more)))


def test_a_payoff_may_name_others_in_any_order():
    payoffs = {"out": "alive*call", "call": "max(x - 1, 0)", "alive": "path_max(x) < 3"}
    paid = solve(Model.from_dict(scalar_model(0, "x")), "em-li", 0.1, payoffs=payoffs).payoffs
    assert list(paid) == list(payoffs)
    assert paid["out"].any()
    np.testing.assert_array_equal(paid["out"], paid["alive"] * paid["call"])


@pytest.mark.parametrize(
    ("payoffs", "written", "more"),
    [
        ({"x": "x^2", "e": 7, "T": 3, "p": "x + e + T"}, "x + e + T", {}),
        ({"exp": "x", "p": "exp(x) + exp"}, "exp(x) + x", {}),
        ({"s": 5, "p": "s*integral(s, s, 0, 1, 2)"}, "5*integral(s, s, 0, 1, 2)", {}),
        ({"hit": "count(hit)", "p": "hit + first(hit)"}, "count(hit) + first(hit)", EVENT),
        ({"μ": "mean(x)", "p": "mean((x - mu)^2)"}, "mean((x - mean(x))^2)", {"nodes": 2}),
    ],
)
def test_the_models_own_names_keep_their_meaning(payoffs, written, more):
    assert read(payoffs, **more)["p"] is read({"p": written}, **more)["p"]


@pytest.mark.parametrize(
    ("payoffs", "more", "message"),
    [
        ({"a": "b", "b": "2*a"}, {}, r"defined from itself \(a -> b -> a\)"),
        ({"a": "a"}, {}, "unknown name 'a'"),
        ({"a": "b", "b": "y"}, {}, "payoffs.b = 'y': unknown name"),
        ({"a": "x", "b": "path_max(a)"}, {}, "cannot stand inside path_max"),
        ({"a": "count(hit)", "b": "mean(x*a)"}, EVENT | {"nodes": 2}, "cannot stand inside mean"),
        ({"p": "a(1 + 0.5)"}, {"define": {"a": "2*pi"}}, r"For a product, write a\*"),
        ({"a": "path_var(x)"}, {}, r"path_mean\(x\^2\) - path_mean\(x\)\^2"),
        ({"a": "path_sum(x)"}, {}, r"T\*path_mean\(x\)"),
    ],
)
def test_a_bad_payoff_is_refused(payoffs, more, message):
    with pytest.raises(InputError, match=message):
        read(payoffs, **more)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x(T)", "x"),
        ("x(t - 0.25)", "x(T - 0.25)"),
        ("path_max(x, 0.5, 0.5, 3)", "x(0.5)"),
        ("square(0.5)", "path_mean(x^2, 0.5, 0.5, 1)"),
        ("path_mean(x, 0, 1, 0.33333333)", "path_mean(x, 0, T, 1/3)"),
        ("ratio", "x/x(0.5)"),
    ],
)
def test_two_ways_to_write_a_date_are_one(one, other):
    define = {"square": "x^2", "ratio": "x/x(0.5)"}
    assert read({"p": one}, define=define)["p"] is read({"p": other}, define=define)["p"]


@pytest.mark.parametrize(
    "text",
    ["x(0.5)", "path_min(x/x(0), 0.5, 1, 0.25)", "path_mean(x(t - 1))", "x(t - 2)", "x(t/2)"],
)
def test_a_dated_payoff_prints_as_it_reads(text):
    payoff = read({"p": text})["p"]
    assert read({"p": to_text(payoff, Vocabulary(["x"]))})["p"] is payoff


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x(1.5)", "date 1.5 is outside the run"),
        ("x(-0.5)", "date -0.5 is outside the run"),
        ("x(t + 1)", "advanced"),
        ("x(x)", "date of x cannot depend on a state"),
        ("path_mean(x, 0, 2, 0.5)", "0 <= from < to <= end_time"),
        ("path_mean(x, 0, 1, 0.3)", "include both ends"),
        ("path_mean(x, 0, 1, 12)", "include both ends"),
        ("path_mean(x, 0, 1, 0)", "distance above 0"),
        ("path_mean(x, 0, 1, 1e-7)", "at most 1,000,000 dates"),
        ("path_max(x/x(0.5))", "date 0.5 is not yet known at t = 0"),
        ("path_max(x - x(T), 0.5, 1)", "date 1 is not yet known"),
        ("path_max(path_mean(x, 0, 0.5, 0.25), 0.5, 1)", "cannot be nested"),
        ("path_mean(x(t - 0.5), 0.25, 1)", "model.history is missing"),
        ("path_mean(x(t - x^2))", "model.max_delay"),
    ],
)
def test_a_bad_date_is_refused(text, message):
    model = Model.from_dict({"state": "x", "end_time": 1, "initial": 1})
    with pytest.raises(InputError, match=message):
        solve(model, "em-li", 0.5, payoffs={"p": text})


@pytest.mark.parametrize(
    ("name", "use", "kept"),
    [("e", "e", np.e), ("π", "pi", np.pi), ("T", "T", 1), ("t", "t", 1), ("k", "k", 3)],
)
def test_a_name_with_two_meanings_keeps_the_earlier_and_is_warned_of(name, use, kept):
    model, payoffs = scalar_model("k", parameters={"k": 3}), {name: "x + 10", "twice": f"2*{use}"}
    message = f"In payoffs.twice, {name} is the .*, and not the payoff {name}"
    with pytest.warns(UserWarning, match=message):
        paths = solve(Model.from_dict(model), "em-li", 1, trials=1, payoffs=payoffs)
    assert paths.payoffs["twice"] == 2 * kept
    study = {"model": model, "simulation": {"schemes": "em-li", "steps": 1}, "payoffs": payoffs}
    case = load_study(study).cases[""]
    assert any(re.match(message, x) for x in Plan(case).cautions)


@pytest.mark.parametrize(
    "payoffs",
    [{"x": "x", "p": "x^2"}, {"e": "x", "p": "exp(x)"}, {"t": "x", "p": "path_max(t) + x(t - 1)"}],
)
def test_a_name_with_one_plain_meaning_is_not(payoffs):
    assert not list(naming_cautions(payoffs, contents(Model.from_dict(scalar_model("x")))))
