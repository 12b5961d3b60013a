"""Reading delays that vary, with time, the state, a random variable or a sweep."""

from pathlib import Path

import numpy as np
import pytest
import sympy

from sddecore import InputError, Model
from sddecore.expressions.graph import evaluate
from sddecore.expressions.leaves import TIME, Parameter, State, StateAt
from sddecore.models.reader import read_model
from tests.support import scalar_model


def read(f=0, g=None, sweep=None, **more):
    table = scalar_model(f, g, **{"end_time": 3, "parameters": {"tau": 1, "q": 1}} | more)
    return read_model(table, Path(), sweep)


@pytest.mark.parametrize(
    "time",
    [
        "t - 0.6 - 0.4*sin(3*t)",
        "t/sqrt(3)",
        "t - sin(2*t)^2/2",
        "floor(t)",
        "floor(t/0.1)*0.1",
        "0",
    ],
)
def test_a_look_back_of_time_alone_needs_no_further_key(time):
    model = read(f"x({time})", max_delay=0.1)
    [leaf] = model.equation.look_backs
    assert model.equation.f[0, 0] is leaf
    assert (model.equation.delays, model.equation.max_delay) == ((), None)
    assert read(model.canonical["drift"]["f"][0]).equation.f[0, 0] is leaf


@pytest.mark.parametrize("end_time", [3, 1e6])
@pytest.mark.parametrize(
    "time", ["ceil(t)", "t - 0.3999999 - 0.4*sin(3*t)", "t + sin(2*pi*t)", "1"]
)
def test_a_look_back_that_is_advanced_anywhere_is_refused(time, end_time):
    with pytest.raises(InputError, match=r"f\[0\] = .*advanced: .* at t = "):
        read(f"x({time})", end_time=end_time)


def test_a_look_back_is_judged_only_within_the_run():
    assert read("x(t^2)", end_time=1).equation.look_backs
    with pytest.raises(InputError, match="not finite at t = "):
        read("x(t - sqrt(2 - t))")


@pytest.mark.parametrize("end_time", [3, 1e6])
def test_the_history_is_checked_as_far_back_as_it_is_read(end_time):
    # The earliest time read is at t = acos(1/6)/3, between any two samples.
    earliest = np.arccos(1 / 6) / 3 - 2 - 2 * np.sin(np.arccos(1 / 6))

    def from_(start):
        history = {"time": [start, 0], "values": [1, 1]}
        return read("x(t - 2 - 2*sin(3*t))", history=history, end_time=end_time)

    assert from_(earliest).equation.look_backs
    with pytest.raises(InputError, match=r"must cover -3\.504"):
        from_(earliest + 1e-6)


def test_only_a_look_back_that_passes_0_needs_a_history():
    assert read("x(t/2)", history=None, initial=1).equation.look_backs
    assert read("x(t/2)", history="1/t", initial=1).equation.look_backs
    with pytest.raises(InputError, match="history is missing"):
        read("x(t/2 - 0.1)", history=None, initial=1)


def test_a_delay_of_the_state_reads_the_history_up_to_max_delay():
    equation = read("x(t - x(t - 0.5)^2)", history="sqrt(t + 2)", max_delay="2*tau").equation
    assert (equation.max_delay, equation.delays) == (2, (0.5,))
    with pytest.raises(InputError, match=r"not finite at t = -2\.5"):
        read("x(t - x^2)", history="sqrt(t + 2)", max_delay=2.5)
    with pytest.raises(InputError, match="max_delay = 0: this is not positive"):
        read("x(t - x^2)", max_delay=0)


@pytest.mark.parametrize(
    "time",
    [
        "t - tau",
        "-tau + t",
        "t - 0.3 + 3*tau/10",
        "(2*t - tau)/2 - q",
        "2*(t - tau) - t",
        "-(tau - t)",
    ],
)
def test_a_swept_delay_is_the_plain_studys_at_each_point(time):
    equation = read(f"q*x({time})", sweep={"q": [0, 2], "tau": [0, 0.1, 1]}).equation
    [leaf] = equation.look_backs
    assert (leaf.time.op, leaf.time.args[0]) == ("-", TIME)
    for q, tau in equation.points:
        plain = read(f"x({time})", parameters={"q": q, "tau": tau}).equation.f[0, 0]
        assert isinstance(plain, State)
        assert equation.with_fixed_delays([q, tau]).f[0, 0] is Parameter(0) * plain


def test_the_limits_of_an_integral_may_be_swept():
    text = "integral(x(t + s), s, -tau, 0, 5)"
    equation = read(text, sweep={"q": [1], "tau": [0.7, 2]}).equation
    assert equation.delay_parameters == [1]
    plain = read(text, parameters={"tau": 0.7}).equation
    assert equation.with_fixed_delays(equation.points[0]).delays == pytest.approx(plain.delays)


def ito_drift(g, time, tau=None):
    """With the present state 2, and 2 or 5 for a look-back that is or is not to the present."""
    equation = read(g=g, calculus="stratonovich", sweep={"tau": [0, 1]}).equation

    def leaf(x):
        if isinstance(x, StateAt):
            return 2 if evaluate(x.time, leaf) == time else 5
        return {TIME: time, Parameter(0): tau, State(0): 2}[x]

    return evaluate(equation.a[0, 0], leaf)


def test_stratonovich_counts_a_delayed_state_wherever_its_delay_stays_0():
    assert [ito_drift("x*x(t - tau)", 0.5, tau) for tau in (0, 1)] == [2**3, 5 * 2 * 5 / 2]
    assert [ito_drift("3*x(min(t, 1))", time) for time in (0.5, 2)] == [9, 0]
    assert [ito_drift("3*x(floor(t))", time) for time in (0, 1, 1.5)] == [0, 0, 0]
    with pytest.raises(InputError, match=r"stratonovich.*x\(t - abs\(x\)\).*depends on the state"):
        read(g="x(t - abs(x))", calculus="stratonovich", max_delay=1)


def test_look_backs_from_python_are_those_of_text():
    t, x = sympy.Symbol("t"), sympy.Function("x")
    expected = read("x(t/2)", "x(t - x^2)", max_delay=2, parameters={}).canonical
    shared = {"end_time": 3, "history": 1, "max_delay": 2}
    traced = Model.from_functions(
        state="x", drift=lambda t, x: x(t / 2), noise=lambda t, x: x(t - x**2), **shared
    )
    symbolic = Model.from_sympy(state=[x(t)], drift=x(t / 2), noise=x(t - x(t) ** 2), **shared)
    for model in (traced, symbolic):
        assert read_model(model.to_dict(), Path()).canonical == expected
