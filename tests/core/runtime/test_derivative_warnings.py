"""A run warns where a derivative is not to be trusted, and only there."""

import warnings

import numpy as np
import pytest

from sddecore import AccuracyWarning, Model, solve
from tests.core.models.test_derivatives import lagging, paid
from tests.core.sampling import assert_mean


def said(table, payoff, scheme="em-li", step=2**-4, trials=8, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = solve(
            Model.from_dict(table), scheme, step, trials=trials, payoffs={"d": payoff}, **more
        )
    assert not paths.diverged.any()
    return " ".join(str(x.message) for x in caught)


def ikeda(end_time=200, gain=7, size=1, time=1):
    table = {"state": "x", "end_time": end_time * time, "history": 0.5 * size}
    table["parameters"] = {"k": gain / time, "push": 0}
    table["drift"] = {"f": f"push - {size}*k*sin(x(t - {time})/{size}) - x/{time}"}
    return table | {"noise": {"g": 0.01 * size / time**0.5}}


@pytest.mark.parametrize("by", ["k", "push"])
@pytest.mark.parametrize(("size", "time"), [(1, 1), (2.0**-40, 2.0**20)])
def test_a_chaotic_model_explodes_in_any_units(by, size, time):
    table = ikeda(size=size, time=time)
    assert "exploded in 8 of 8" in said(table, f"diff(x, {by})", step=time / 32)


def test_a_tangent_that_overflows_leaves_the_trial_sound():
    assert "exploded in 8 of 8" in said(ikeda(5000), "diff(x, k)")


@pytest.mark.parametrize(
    "table",
    [
        ikeda(3000, gain=1),
        ikeda(30_000, gain=2.6) | {"noise": []},  # on a cycle, the phase drifts without limit
        ikeda(40) | {"drift": {"f": "k*x/10"}},  # the state grows as fast as its tangent
        ikeda(40) | {"drift": {"f": "k*exp(-(t - 35)^2) - x"}},  # the parameter acts late
    ],
)
def test_other_growth_is_no_explosion(table):
    assert said(table, "diff(x, k)") == ""


def test_a_width_and_an_exponent_do_not_explode():
    assert said(ikeda(), "diff(path_mean(x^2), k, 0.5) + lyapunov(10)") == ""


def test_one_path_gives_an_exponent_no_standard_error():
    table = ikeda() | {"noise": []}
    assert "Give the history a random variable" in said(table, "lyapunov(10)")
    assert said(table | {"history": "r", "random": {"r": "uniform(0, 1)"}}, "lyapunov(10)") == ""
    assert said(table | {"history": 0}, "lyapunov(10)") == ""
    assert said(table | {"drift": {"f": "-x(t - 1)"}}, "lyapunov(10)") == ""


def test_a_width_must_move_a_delay_by_whole_steps():
    table = lagging(0.77)
    assert "by a fraction of the step" in said(table, "diff(y, tau, 0.01)")
    assert "by a fraction" in said(table, "diff(y, tau, 0.01)", parameters={"tau": np.full(8, 0.3)})
    assert said(table, "diff(y, tau, 2^-5)") == said(table, "diff(y, tau, 0.01)", "em-bridge") == ""
    assert said(table | {"noise": []}, "diff(y, tau, 0.01)") == ""


def test_a_delay_that_is_too_short_for_the_step():
    in_noise = lagging(0.1, noise={"g": [1, "x(t - tau)"]})
    assert "the noise has a delay of only 0.1" in said(in_noise, "diff(y, tau)")
    assert said(in_noise, "diff(y, tau)", step=0.05) == ""
    assert "as a whole step" in said(lagging(0.05), "diff(y, tau)", "em-li-implicit")
    assert said(lagging(0.05), "diff(y, tau)") == ""


def test_a_step_that_is_cut_where_a_jump_is_read():
    table = lagging(0.72, initial=[1, 0], noise=[])
    assert "by a share of the jump in x" in said(table, "diff(y, tau)", observe=[0.79])
    assert said(table, "diff(y, tau)", observe=[0.3, 0.72]) == ""


def at_rest(drift, **more):
    table = {"state": "x", "end_time": 20, "parameters": {"a": 0}, "history": "a"}
    return table | {"drift": {"f": drift}} | more


WELLS = at_rest("x - x^3", noise={"g": 0.1})


@pytest.mark.parametrize(
    "table",
    [
        WELLS,
        WELLS | {"noise": [], "history": "r", "random": {"r": "normal(a, 1)"}},
        WELLS | {"history": 0, "drift": {"f": "x - 1e18*x^3 + a"}, "noise": {"g": 1e-10}},
    ],
)
def test_rare_paths_between_two_basins(table):
    assert "too rare to be drawn" in said(table, "diff(x, a)", trials=1000)


def test_a_width_sees_the_boundary_between_two_basins():
    table = WELLS | {"noise": [], "history": "r", "random": {"r": "normal(a, 1)"}}
    assert_mean(paid(table, {"d": "diff(x, a, 0.1)"}, trials=4000)["d"], 0.798, bias=0.002)


@pytest.mark.parametrize(
    "table",
    [
        WELLS | {"history": "1 + a"},
        WELLS | {"end_time": 2},  # the trials still cover the boundary
        at_rest("0", history="1 + a", end_time=1, noise={"g": "1.5*x"}),
        at_rest("(1 + a)*exp(-(t - 5)^2) - x - x^3", noise={"g": 1}),
    ],
)
def test_other_spreads_of_the_tangents_are_quiet(table):
    assert said(table, "diff(x, a)", trials=1000) == ""


RELU = {"c": {"weights": [[0, 1], [1, 0]], "delay": 1, "term": "max(source.x, 0)"}}
NO_NOISE = at_rest("0", noise={"g": "a"}, history=0)


@pytest.mark.parametrize(
    ("table", "payoff"),
    [
        (at_rest("1.5*max(x, 0) - x"), "lyapunov(5)"),
        (at_rest("2*abs(x(t - 1)) - x"), "lyapunov(5)"),
        (at_rest("2*sqrt(x) - x"), "diff(x, a)"),
        (at_rest("2*c - x", nodes=2, coupling=RELU), "lyapunov(5)"),
        (at_rest("-x"), "diff(sqrt(x), a)"),
        (at_rest("-x", nodes=2), "diff(mean(abs(x)), a)"),
        (NO_NOISE, "diff(max(x, 0), a)"),
        (NO_NOISE, "diff(path_mean(abs(x)), a)"),
        (NO_NOISE, "diff(path_max(x), a)"),
    ],
)
def test_a_path_that_rests_on_a_corner(table, payoff):
    assert "exactly on a corner" in said(table, payoff)


@pytest.mark.parametrize(
    ("table", "payoff"),
    [
        (at_rest("-x*abs(x) - max(x, 0)^2 - max(x, 0) - min(x, 0)"), "lyapunov(5)"),
        (at_rest("-abs(x)", noise={"g": 1}, end_time=1), "diff(max(path_max(x), 0), a)"),
        (at_rest("sqrt(max(x, 0))", history="a - 1"), "diff(sqrt(max(x, 0)) + x, a)"),
        (at_rest("1", end_time=1), "diff(path_mean(abs(x - 0.125)), a)"),
        (at_rest("x*(1 - x)"), "diff(x, a)"),  # it grows like e^t, and that is no explosion
    ],
)
def test_a_corner_that_does_not_matter_is_quiet(table, payoff):
    assert said(table, payoff) == ""


def test_an_exponent_that_starts_within_the_longest_delay():
    table = at_rest("0.5*x(t - r) - 2*x", end_time=40, random={"r": "uniform(0.1, 0.1001)"})
    assert "a max_delay that is no longer" in said(table | {"max_delay": 10}, "lyapunov(5)")
    for longest, start in [(0.2, 5), (10, 20)]:
        found = paid(table | {"max_delay": longest}, {"d": f"lyapunov({start})"}, "em-li-heun")
        np.testing.assert_allclose(found["d"], -1.4235, atol=2e-3)
    passive = at_rest(["-x", "x(t - 30) - 5*y"], state=["x", "y"], history=[0, 0], end_time=100)
    assert "the longest delay, 30," in said(passive, "lyapunov(35)")
    assert paid(passive, {"d": "lyapunov(65)"}, "em-li-heun")["d"][0] == pytest.approx(-1, 1e-3)


@pytest.mark.parametrize("start", [5, 15])
def test_a_reset_leaves_no_perturbation(start):
    table = at_rest("-x", events={"e": {"at": [10], "set": {"x": 1}}})
    with pytest.warns(AccuracyWarning, match="became exactly 0 in 16 of 16"):
        assert (paid(table, {"d": f"lyapunov({start})"})["d"] == -np.inf).all()
