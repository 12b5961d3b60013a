"""A name from [model.define] means what its text would mean in its place."""

import numpy as np
import pytest
import sympy

from pipeline import Study
from pipeline.study.checking import load_study
from sddecore import InputError, Model, solve
from sddecore.frontend import contents
from tests.support import scalar_model

INPUTS = {"inputs": {"u": {"time": [-2, 0, 3], "values": [1, 0, 2]}}}
EDGES = {"weights": [[0, 1], [2, 0]], "lengths": [[0, 1], [2, 0]], "delay": "length/4"}


def network(term, f="net"):
    return {"nodes": 2, "drift": {"f": f}, "coupling": {"net": EDGES | {"term": term}}}


def event(**keys):
    return {"events": {"kick": keys}}


def drift(f, **more):
    return {"drift": {"f": f}} | more


def study(model, **more):
    return {"model": model, "simulation": {"schemes": "em-li", "steps": 0.25}} | more


@pytest.mark.parametrize(
    ("define", "named", "written"),
    [
        ({"a": "x^2"}, drift("a - a(t) + a(t - 1)"), drift("x^2 - x^2 + x(t - 1)^2")),
        ({"b": "2*a(t - 0.1)", "a": "x(t - 0.2)"}, drift("b(t - 1)"), drift("2*x(t - 1.3)")),
        ({"a": "u*t*x"}, drift("a(t - 1)", **INPUTS), drift("u(t - 1)*(t - 1)*x(t - 1)", **INPUTS)),
        ({"a": "b*x", "b": 3}, drift("a(t - 1)"), drift("3*x(t - 1)")),
        ({"a": "0*b(t - 1)", "b": "x"}, drift("1 + a(t - 1)"), drift("1 + 0*x(t - 2)")),
        ({"a": "x(t/2)"}, drift("a(t - 1)"), drift("x((t - 1)/2)")),
        ({"a": "x + 1"}, drift("a(t - x^2)", max_delay=9), drift("x(t - x^2) + 1", max_delay=9)),
        ({"a": "x^2"}, drift("x(t - a)", max_delay=9), drift("x(t - x^2)", max_delay=9)),
        (
            {"a": "s*x"},  # the integral's variable does not reach into the definition
            drift("integral(a(t + s), s, -1, 0, 3)", parameters={"s": 5}),
            drift("integral(5*x(t + r), r, -1, 0, 3)", parameters={"s": 5}),
        ),
        ({"σ": "x*x(t - 1)"}, {"noise": {"g": "sigma"}}, {"noise": {"g": "x*x(t - 1)"}}),
        ({"a": "2*k"}, {"parameters": {"b": "a", "k": 1}}, {"parameters": {"b": 2, "k": 1}}),
        ({"a": "sin(t)", "b": 4}, {"history": "a + b"}, {"history": "sin(t) + 4"}),
        ({"a": sympy.Symbol("x") ** 2}, drift("a"), drift("x^2")),
        ({"a": "x >= 2"}, event(when="a", set={"x": "a"}), event(when="x>=2", set={"x": "x>=2"})),
        (
            {"a": "x*J"},
            event(rate=1, random={"J": "normal(0, 1)"}, set={"x": "a"}),
            event(rate=1, random={"J": "normal(0, 1)"}, set={"x": "x*J"}),
        ),
        ({"a": "x*node"}, network("source.a - a"), network("source.x*source.node - x*node")),
        (
            {"a": "source.x/length", "b": "2*net"},
            network("a", "b"),
            network("source.x/length", "2*net"),
        ),
    ],
)
def test_a_definition_is_its_text(define, named, written):
    first = Model.from_dict(scalar_model() | named | {"define": define})
    second = Model.from_dict(scalar_model() | written)
    assert contents(first).canonical == contents(second).canonical
    assert contents(Model.from_dict(first.to_dict())).canonical == contents(first).canonical


def test_a_delayed_definition_gives_the_known_answer():
    model = Model.from_dict(scalar_model("lagged(t - 1)", history=2, define={"lagged": "x^2 + t"}))
    paths = solve(model, "em-li-heun", 0.25, trials=1, payoffs={"end": "lagged"})
    np.testing.assert_allclose(paths.payoffs["end"], (2 + 4 - 0.5) ** 2 + 1)


def test_definitions_follow_cases_sweeps_and_settings_and_serve_payoffs():
    define = {"a": "k*x(t - tau)", "top": "path_max(x)", "kick": "count(kick)"}
    model = scalar_model("a", parameters={"k": 1, "tau": 1}, define=define, **event(at=0.5))
    more = {"sweep": {"tau": [1, 2]}, "cases": {"one": {}, "two": {"k": 2}}}
    named = study(model, payoffs={"p": "top + kick"}, **more)
    plain = model | drift("k*x(t - tau)^2", define={})
    written = study(plain, payoffs={"p": "path_max(x) + count(kick)"}, **more)
    changed = load_study(named, ["model.define.a=k*x(t - tau)^2"])
    assert changed.canonical == load_study(written).canonical
    with pytest.raises(InputError, match="no such definition"):
        load_study(named, ["model.define.b=1"])


def test_the_account_keeps_the_names():
    model = Model.from_dict(scalar_model("-gain(t - 1)", define={"gain": "tanh(x)"}))
    page = model._repr_html_()
    assert "Definitions" in page
    assert (page.count("<mi>gain</mi>"), page.count("tanh")) == (2, 1)


@pytest.mark.parametrize(
    ("define", "more", "message"),
    [
        ({"a": "b(t - 1)", "b": "c", "c": "a"}, {}, r"from itself \(a -> b -> c -> a\)"),
        ({"a": "k"}, {"parameters": {"k": "a"}}, "defined from itself"),
        ({"a": "b", "b": "y"}, drift("a"), r"f\[0\] = 'a': model.define.b = 'y': unknown name"),
        ({"a": "y"}, {}, "model.define.a = 'y': unknown name"),
        ({"a": [1]}, {}, "model.define.a = .*expected a number"),
        ({"x": 1}, {}, "already 'x' in model.state"),
        ({"exp": 1}, {}, "is a function"),
        ({"a": "x"}, drift("a(t + 1)"), "advanced"),
        ({"a": "x"}, drift("a(x)"), "takes a time"),
        ({"a": "2*b", "b": 3}, drift("a(t - 1)"), r"For a product, write a\*"),
        ({"a": "2*r"}, drift("a(1 - x)", random={"r": "normal(0, 1)"}), "takes no time"),
        ({"a": "u(0.5)"}, drift("a(t + 1)", **INPUTS), "takes no time"),
        ({"a": "x"}, {"history": "a"}, "cannot depend on a state"),
        ({"a": "path_max(x)"}, drift("a"), "cannot depend on a path statistic"),
        ({"a": "path_max(t)"}, drift("a(t - 1)"), "write it without a time"),
        ({"a": "u"}, drift("a(t - 3)", **INPUTS), "it is read at t = -3"),
        ({"a": "u"}, INPUTS, "model.inputs.u: neither the model nor a payoff"),
        ({"a": "net"}, network("x", "a(t - 1)"), "net cannot be read at another time"),
        ({"a": "x(t - 1)"}, network("source.a"), "a depends on a delayed state"),
        ({"a": "x*t"}, network("source.a"), "a depends on t"),
        ({"a": "x"}, network("source.a(t - 1)"), "already read one delay ago"),
        ({"initial": 3}, {}, "wrong place"),
        ({f"a{i}": f"a{i + 1}" for i in range(999)} | {"a999": 1}, {}, "nest more than 60"),
        (
            {f"a{i}": f"a{i + 1}*a{i + 1}" for i in range(50)} | {"a50": "x"},
            drift("a0"),
            "written out in full",
        ),
    ],
)
def test_a_bad_definition_is_refused(define, more, message):
    with pytest.raises(InputError, match=message):
        Study.from_dict(study(scalar_model(define=define) | more))


def test_solve_may_set_a_parameter_that_a_definition_needs_as_a_constant():
    model = scalar_model(1, history=0, parameters={"d": 0.5}, define={"then": "x(d)"})
    paths = solve(Model.from_dict(model), "em-li", 1, parameters={"d": 0.3}, payoffs={"p": "then"})
    np.testing.assert_allclose(paths.payoffs["p"], 0.3)
