"""A run warns where a derivative is not to be trusted, and only there."""

import warnings

import numpy as np
import pytest

from sddecore import Model, solve
from tests.core.models.test_derivatives import lagging


def said(table, payoff, scheme="em-li", step=2**-4, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = solve(Model.from_dict(table), scheme, step, trials=8, payoffs={"d": payoff}, **more)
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
