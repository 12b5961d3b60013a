import pytest

from pipeline.study.checking import check_study
from sddecore.expressions.parser import parse
from sddecore.models.typesetting.account import model_blocks
from sddecore.models.typesetting.equations import Equations
from sddecore.models.typesetting.mathml import Typesetter
from tests.pipeline.report.reading import linear
from tests.support import scalar_model


def case_of(model, **more):
    study = {"model": model, "simulation": {"schemes": "em-li", "steps": 0.5}} | more
    return check_study(study).cases[""]


def equations_of(model):
    return Equations(case_of(model).model)


def account_of(model, **more):
    """The lines above the facts, and the facts by name."""
    *lines, facts = model_blocks(case_of(model, **more).model, more.get("payoffs", {}))
    return [linear(x) for x in lines], {name: linear(x) for name, x in facts.by_name.items()}


@pytest.mark.parametrize(
    ("text", "typeset"),
    [
        ("a - (b - c)", "a-(b-c)"),
        ("a + -b*c", "a-bc"),
        ("a - -b", "a-(-b)"),
        ("-(a + b)", "-(a+b)"),
        ("(a + b)*-c", "(a+b)⋅(-c)"),
        ("x*(t - 1) + x(t - 1)", "x⋅(t-1)+x(t-1)"),
        ("2*3*(1/2)", "2⋅3⋅frac{1;2}"),
        ("-x^2 + (-x)^2", "-pow{x;2}+pow{(-x);2}"),
        ("(a^b)^c + a^b^c", "pow{(pow{a;b});c}+pow{a;pow{b;c}}"),
        ("pow(a/b, 2)", "pow{(frac{a;b});2}"),
        ("sigma*sqrt(abs(tau1))", "σroot{|τ1|}"),
        ("1 < x <= 2", "1[1<x]⋅1[x≤2]"),
        ("x > 1 and y", "1[(x>1)∧(y≠0)]"),
        ("2*integral(x(t + s) + 1, s, -1, 0, 8)", "2⋅(∫-1;0(x(t+s)+1)ds[8 nodes])"),
    ],
)
def test_typesetting_keeps_the_meaning(text, typeset):
    assert linear(Typesetter([])(parse(text)).markup) == typeset


def test_names_that_would_look_alike_stay_as_written():
    typeset = Typesetter(["x1", "x_1", "x2"])
    assert [typeset.name(x) for x in ("x1", "x_1")] == ["<mi>x1</mi>", "<mi>x_1</mi>"]
    assert typeset.name("x2") == "<msub><mi>x</mi><mn>2</mn></msub>"


def test_equations_are_those_written_and_not_their_ito_form():
    equations = equations_of(
        {
            "state": ["ξ", "y"],
            "end_time": "2*tau",
            "calculus": "stratonovich",
            "history": {"time": [-1, 0], "values": [[1, 2], [3, 4]]},
            "initial": ["eta", 0],
            "random": {"eta": "normal(0, 1)"},
            "parameters": {"tau": 1},
            "drift": {"A": [[-1, "tau + 1"], [0, 0]], "f": ["-y(t - tau) - 2", 0]},
            "noise": [{"g": [0, "y"]}, {"A": [[0, 0], [1, -0.5]]}],
        }
    )
    first, second, note = (linear(x).replace(";", "") for x in equations.dynamics())
    assert first == "dξ=(-ξ+(τ+1)y-y(t-τ)-2)dt"
    assert second == "dy=y∘dW1+(ξ-0.5y)∘dW2"
    assert "Stratonovich" in note
    conditions = linear("".join(map("".join, equations.conditions([]).items())))
    for part in ("2 measurements from t = -1 to 0", "ξ(0)=η", "time2τ", "τ=1", "normal(0,1)"):
        assert part in conditions


def test_a_large_model_is_cut_short_and_says_so():
    delayed = "+".join(f"u0(t - {k}/101)" for k in range(1, 101))
    model = {"state": [f"u{i}" for i in range(50)], "end_time": 1, "history": [1] * 50}
    model["drift"] = {"f": [delayed, f"sin({delayed})", *[0] * 48]}
    lines = [linear(x) for x in equations_of(model).dynamics()]
    assert lines[0].count("u0(") == 16 and "84 more terms" in lines[0]
    assert "(shortened)" in lines[1]
    assert lines[7:] == ["du7=0", "The first 8 of 50 states are shown.", "The model has no noise."]


def test_inputs_walls_correlation_and_varying_delays_are_shown():
    lines, facts = account_of(
        {
            "state": ["x", "y"],
            "end_time": 1,
            "history": [1, 0],
            "max_delay": 3,
            "parameters": {"rho": 0.5, "K": 1},
            "inputs": {"u": {"time": [-1, 0, 2], "values": [1, 2, 3]}},
            "drift": {"f": ["K*u(t - 1) - x(t - 1 - y^2)", "x(t/2)"]},
            "noise": [{"g": [1, 0]}, {"g": [0, 1]}],
            "correlation": [[1, "-rho"], ["-rho", 1]],
            "bounds": {"x": [0, float("inf")], "y": [-1, "2*rho"]},
        },
        sweep={"K": [1, 2]},
    )
    assert "Ku(t-1)-x(t-1-pow{y;2})" in lines[0].replace("(;", "(") and "frac{t;2}" in lines[1]
    assert facts["Inputs"] == "u: 3 measurements from t = -1 to 2, joined by lines"
    assert facts["Reflecting walls"] == "0≤x" + "-1≤y≤2ρ"
    assert facts["Noise correlation"] == "(1-ρ-ρ1)"
    assert facts["Longest delay"] == "3"
    assert (facts["Parameters"], facts["Swept parameters"]) == ("ρ=0.5", "K")


@pytest.mark.parametrize(
    ("event", "text"),
    [
        ({"when": "x >= 2", "stop": True}, "when x≥2, and the trial stops"),
        ({"at": [0.5, "1/4"], "set": {"x": 0}}, "at t = 0.25, 0.5, x←0"),
        (
            {"at": {"from": 0, "every": 0.125}},
            "at t = 0, 0.125, 0.25, 0.375, 0.5, 0.625, … (9 times)",
        ),
        (
            {"rate": "2*abs(x)", "set": {"x": "x + a"}, "random": {"a": "normal(0, 1)"}},
            "at the rate 2⋅|x|, x←x+a, a∼normal(0,1)",  # noqa: RUF001
        ),
    ],
)
def test_an_event_is_shown_with_its_trigger_and_what_it_does(event, text):
    assert account_of(scalar_model(1, events={"kick": event}))[1]["Events"] == f"kick:{text}"


def test_a_network_is_shown_as_one_node_with_its_couplings():
    edges = {"weights": [[0, 1], [2, 3]], "lengths": [[0, 1], [1, 1]]}
    coupling = {"net": edges | {"delay": "length/v", "term": "sin(source.x - x)"}}
    parameters = {"v": 2, "w": {"nodes": [1, 2]}}
    lines, facts = account_of(
        scalar_model("w + net", 1, nodes=2, coupling=coupling, parameters=parameters)
    )
    assert lines[-2].startswith("Each of the 2 nodes follows these equations, with Wiener")
    assert lines[-1] == (
        "net=∑edges inweight⋅sin(xsource-x), over 3 edges in all, "
        "with the source delayed by frac{length;v}"
    )
    assert facts["Parameters"] == "v=2w has a value for each node"
