"""Jumps and sharp extremes that do not look like any are refused, and their neighbours are not."""

import math

import pytest

from sddecore import InputError
from tests.core.models.test_derivatives import paid
from tests.core.sampling import assert_mean

WALK = {"state": "x", "end_time": 1, "parameters": {"a": 0.3}, "initial": "a", "noise": {"g": 1}}
CLOCK = WALK | {"parameters": {"a": 0.53}, "initial": 0, "noise": [], "drift": {"f": 1}}


@pytest.mark.parametrize(
    "jump",
    [
        *("x/abs(x)", "abs(x)/x", "max(x, 0)/x", "x/sqrt(x^2)", "x*abs(x)^-1", "atan(2/x)"),
        *("(1e9 - x)/abs(x - 1e9)", "(x - 1e-9)/abs(2*x - 2e-9)", "atan(tan(x))"),
        *("1/(1 + exp(1/x))", "sin(x)/abs(sin(x))", "min(max(1/x, -1), 1)"),
    ],
)
def test_a_jump_that_is_written_as_a_division(jump):
    with pytest.raises(InputError, match=r"makes a jump where.*diff\(f, a, width\)"):
        paid(WALK, {"d": f"diff({jump}, a)"})
    with pytest.raises(InputError, match=r"lyapunov cannot follow.*makes a jump"):
        paid(WALK | {"drift": {"f": jump}}, {"d": "lyapunov(0)"})


def test_other_divisions_are_no_jumps_and_a_width_gives_one():
    smooth = "x/(1 + x) + sin(x)/x + (x - 25)/(1 - exp((25 - x)/10)) + tan(x) + x^3/abs(x)"
    smooth += " + tanh(x/a) + tanh(1/abs(x)) + x/(1 + x^10) + exp(-1/x^2)"
    found = paid(WALK, {"d": f"diff({smooth}, a)", "w": "diff(x/abs(x), a, 0.1)"}, trials=20_000)
    assert_mean(found["w"], 2 * math.exp(-0.045) / math.sqrt(2 * math.pi), bias=0.002)


@pytest.mark.parametrize(
    "extreme",
    [
        *("path_min(abs(x - a))", "path_max(min(x, 2*a - x))", "path_max(exp(-abs(t - a)))"),
        *("path_min(sqrt((x - a)^2))", "path_max(1/(1 + abs(x - a)), 0.2, 0.9)"),
    ],
)
def test_an_extreme_on_a_corner_that_moves(extreme):
    with pytest.raises(InputError, match=r"may lie on the corner.*diff\(f, a, width\)"):
        paid(CLOCK, {"d": f"diff({extreme}, a)"})


def test_corners_that_hold_no_sharp_extreme():
    known = {"path_max(abs(x - a))": 1, "path_max(min(x, a))": 1, "path_min(max(a - x, 0))": 0}
    known |= {"path_min(abs(x - a), 0, 1, 0.5)": 1, "path_min(a*abs(x - 0.5) + a)": 1}
    found = paid(CLOCK, {f: f"diff({f}, a)" for f in known}, trials=1)
    assert {f: x[0] for f, x in found.items()} == known


def test_a_peak_where_a_delay_reads_a_jump():
    """The path is e^t until t = a, and then falls."""
    table = CLOCK | {"parameters": {"a": 0.5}, "history": 0, "initial": 1}
    table["drift"] = {"f": "x - 5*x(t - a)"}
    with pytest.raises(InputError, match="path_max may lie on a corner of x"):
        paid(table, {"d": "diff(path_max(x), a)"})
    found = paid(table, {"d": "diff(path_max(x), a, 2^-5)"}, step=2**-10, trials=1)
    assert found["d"][0] == pytest.approx(math.exp(0.5), 2e-3)


@pytest.mark.parametrize(
    ("payoff", "words"),
    [
        ("abs(a - 0.3)*x", "no derivative at this value of a"),
        ("max(a, 0.3)", "no derivative at this value of a"),
        ("where(x > 0, -x, -2*x)", "write them with max, min or abs"),
        ("path_mean(t > a)", "'t > 0.3', in which a has its value, jumps"),
    ],
)
def test_a_refusal_says_what_it_found(payoff, words):
    with pytest.raises(InputError, match=words):
        paid(WALK, {"d": f"diff({payoff}, a)"})
