"""A held input switches at its very times, wherever they fall in a step."""

import numpy as np
import pytest

from sddecore import InputError, Model, solve
from sddecore.expressions.graph import apply, number
from sddecore.expressions.leaves import TIME
from sddecore.expressions.operations import OPERATIONS
from sddecore.frontend import contents
from sddecore.jit.evaluate import evaluate_exactly
from sddecore.jit.intervals import Interval, bounds_over
from sddecore.schemes.names import known_schemes
from tests.support import scalar_model

# It has a pulse within one step, a switch on the grid, and a last value that stays.
DOSE = {"time": [-1, 0.13, 0.17, 0.5, 0.7 + 0.1], "values": [0.2, 2, 0, -1, 0.5], "hold": True}
USUAL = ["em", "em-li", "milstein-bridge", "mem-left", "mm-li", "em-li-heun", "em-left-implicit"]
RARE = [pytest.param(x, marks=pytest.mark.slow) for x in known_schemes() if x not in USUAL]


def area(start, stop, power=1):
    edges = np.clip([*DOSE["time"], np.inf], start, stop)
    return np.diff(edges) @ np.array(DOSE["values"]) ** power


def run(f, scheme="em-li", g=None, payoffs=None, wiener=None, step=0.25, **more):
    model = Model.from_dict(scalar_model(f, g, history=0, inputs={"u": DOSE}) | more)
    return solve(model, scheme, step, trials=1, observe=[1], payoffs=payoffs, wiener=wiener)


@pytest.mark.parametrize("scheme", USUAL + RARE)
def test_every_scheme_takes_in_the_exact_dose(scheme):
    paths = run(
        "u + u(t - 0.3)/2",
        scheme,
        g="u^2",
        payoffs={"mean": "path_mean(u)", "top": "path_max(u)", "last": "u", "then": "u(0.13)"},
        wiener=lambda t: t[None, :, None],
    )
    assert paths.state.item() == pytest.approx(area(0, 1) + area(-0.3, 0.7) / 2 + area(0, 1, 2))
    assert [x.item() for x in paths.payoffs.values()] == pytest.approx([area(0, 1), 2, 0.5, 2])


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun"])
@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("t/3", 3 * area(0, 1 / 3)),
        ("1 - t", area(0, 1)),
        ("0.1 + t", area(0.1, 1.1)),
        ("t - 0.3*floor(t/0.3)", 3 * area(0, 0.3) + area(0, 0.1)),
        ("0.1*floor(10*t)", 0.1 * (2 * 0.2 - 3 + 2 * 0.5)),
        ("t^2", np.diff(np.sqrt([0, *DOSE["time"][1:], 1])) @ DOSE["values"]),
    ],
)
def test_it_may_be_read_at_any_function_of_time(time, expected, scheme):
    assert run(f"u({time})", scheme).state.item() == pytest.approx(expected, abs=1e-12)


def test_its_clock_may_have_a_far_origin():
    dose = DOSE | {"time": 1.7e9 + np.array(DOSE["time"])}
    assert run("u(t + 1.7e9)", inputs={"u": dose}).state.item() == pytest.approx(area(0, 1), 1e-4)


def test_it_equals_events_that_set_a_state():
    times = DOSE["time"][1:]
    events = {f"e{i}": {"at": x, "set": {"u": DOSE["values"][i]}} for i, x in enumerate(times, 1)}
    model = {"state": ["x", "u"], "end_time": 1, "history": [0, 0.2], "events": events}
    model |= {"drift": {"f": ["u - x(t - 0.4)", 0]}, "noise": {"g": ["u*cos(x)", 0]}}
    by_events = solve(Model.from_dict(model), "milstein-li-heun", 0.25, trials=1, observe=[1])
    held = run("u - x(t - 0.4)", "milstein-li-heun", "u*cos(x)")
    assert held.state.item() == pytest.approx(by_events.state[0, 0, 0], 1e-12)


NETWORK = {"nodes": 2, "coupling": {"net": {"weights": np.eye(2), "delay": 0.3, "term": "u"}}}


@pytest.mark.parametrize("more", [{}, NETWORK])
def test_events_see_a_switch_at_its_time(more):
    events = {
        "on": {"when": "u > 1"},
        "off": {"when": "u < 0"},
        "full": {"when": "x + u > 0.21"},
        "look": {"at": 0.13, "set": {"x": "x + u"}},
    }
    paths = run("net" if more else "u", events=events, **more)
    for name, time in {"on": 0.13, "off": 0.5, "full": 0.05}.items():
        np.testing.assert_allclose(paths.event_time[name], time, 1e-9)
        np.testing.assert_array_equal(paths.event_count[name], 1)
    np.testing.assert_allclose(paths.state, area(0, 1) + 2)


def test_a_held_rate_fires_only_while_it_is_on():
    model = Model.from_dict(scalar_model(inputs={"u": DOSE}, events={"e": {"rate": "50*(u > 1)"}}))
    paths = solve(model, "em-li", 0.25, trials=4000)
    assert abs(paths.event_count["e"].mean() - 2) < 4 * np.sqrt(2 / 4000)
    assert 0.13 <= np.nanmin(paths.event_time["e"]) < np.nanmax(paths.event_time["e"]) <= 0.17


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun", "milstein"])
def test_each_node_may_have_its_own(scheme):
    dose = DOSE | {"values": np.outer(DOSE["values"], [1, 3])}
    payoffs = {"mean": "sum(path_mean(net))"} if "-li" in scheme else None
    paths = run("net", scheme, payoffs=payoffs, inputs={"u": dose}, **NETWORK)
    np.testing.assert_allclose(paths.state.ravel(), [area(0, 1), 3 * area(0, 1)])
    np.testing.assert_allclose(list(paths.payoffs.values()), 4 * area(0, 1))


def test_only_changes_add_to_the_mesh():
    times = np.linspace(0, 1, 101)
    dose = {"time": times, "values": times > 0.305, "hold": True}
    paths = solve(Model.from_dict(scalar_model("u", inputs={"u": dose})), "em-li", 0.5, trials=1)
    assert paths.time.tolist() == [0, 0.31, 0.5, 1]


def test_a_file_may_be_held_and_that_makes_another_model(tmp_path):
    (tmp_path / "dose.csv").write_text("t,u\n0,1\n1,0\n")

    def model(**keys):
        inputs = {"u": {"csv": "dose.csv"} | keys}
        return Model.from_dict(scalar_model("u", inputs=inputs), folder=tmp_path)

    held, joined = model(hold=True), contents(model()).canonical
    assert contents(Model.from_dict(held.to_dict())).canonical == contents(held).canonical != joined
    assert contents(model(hold=False)).canonical == joined
    assert "held" in str(held)
    with pytest.raises(InputError, match="hold = 'yes': write true or false"):
        model(hold="yes")
    with pytest.raises(InputError, match="it is read at t = -2"):
        run("u(t - 2)")


def above(level):
    return {"u": {"time": [-1e9, level], "values": [0, 1], "hold": True}}


@pytest.mark.parametrize(
    ("time", "level", "end_time", "share"),
    [
        ("sin(2*pi*t)", 0.9, 10_000, np.arccos(0.9) / np.pi),
        ("cos(40*pi*t)", 0.9999, 100, np.arccos(0.9999) / np.pi),
        ("sin(pi*t)*cos(pi*t)", 0.499999, 100, np.arccos(0.999998) / np.pi),
        ("exp(-(1e6*(t - 0.3))^2)", np.exp(-1), 1, 2e-6),
        ("-abs(t - 0.3)", -1e-6, 1, 2e-6),
        ("abs(t - 0.3) < 1e-6", 0.5, 1, 2e-6),
        ("atan(tan(pi*t))", np.pi * 0.4999, 100, 1e-4),
        ("atan2(sin(2*pi*t), cos(2*pi*t))", np.pi * 0.9998, 100, 1e-4),
        ("(-1)^floor(4*t)", 0, 100, 0.5),
        ("where(t > 0.3, sqrt(t - 0.3), 0)", 0.5, 1, 0.45),
        ("min(t, 0.3) - t", 0, 1, 0.3),
    ],
)
def test_no_pulse_is_too_brief_and_no_run_too_long(time, level, end_time, share):
    model = scalar_model(f"u({time})", history=0, end_time=end_time, inputs=above(level))
    paths = solve(Model.from_dict(model), "em-li", 0.5, trials=1, observe=[end_time])
    assert paths.state.item() == pytest.approx(share * end_time, 1e-8)


@pytest.mark.parametrize("scheme", ["em-li", "em-li-heun"])
@pytest.mark.parametrize("time", ["sin(t)", "2*sin(t)*cos(t)", "cos(2*pi*t)", "t*(2 - t)"])
def test_a_time_that_only_grazes_a_row_takes_in_next_to_nothing(time, scheme):
    model = Model.from_dict(scalar_model(f"u({time})", history=0, end_time=100, inputs=above(1)))
    assert solve(model, scheme, 0.5, trials=1, observe=[100]).state.item() < 1e-5


def test_countless_switches_are_refused(monkeypatch):
    monkeypatch.setattr("sddecore.meshes.switches._MOST_SWITCHES", 1000)
    with pytest.raises(InputError, match="the held input u switches"):
        run("u(sin(1e4*t))", inputs=above(0.5))


@pytest.mark.parametrize("op", OPERATIONS)
def test_the_bounds_of_each_operation_hold_its_values(op):
    rng = np.random.default_rng(0)
    left = rng.uniform(-8, 8, 300)
    right = left + 10 ** rng.uniform(-3, 1.3, 300)
    times = np.linspace(left, right, 50)
    first = apply(">", TIME, 1) if op == "only_if" else apply("floor", 4 * TIME) / 4
    for second in (1 - TIME / 2, apply("floor", 2 - TIME), number(2), number(-3), number(-0.5)):
        expr = apply(op, *[first, second][: len(OPERATIONS[op].slopes)])
        low, high = bounds_over(Interval(left, right))(expr)
        (values,) = evaluate_exactly([expr], {TIME: times})
        assert (np.isnan(values) | (low <= values) & (values <= high)).all()
