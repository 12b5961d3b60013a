"""Exact answers. A Monte Carlo figure may be off by four standard errors and the step's bias."""

import math

import numpy as np
import pytest

from sddecore import AccuracyWarning, InputError, Model, solve
from tests.core.sampling import assert_mean, assert_variance, brownian, final, rms
from tests.support import paper_model, scalar_model

STEPPERS = ["em", "milstein", "mem", "mm"]


@pytest.mark.parametrize("scheme", ["em", "milstein-li", "mm-left", "mem-bridge"])
def test_delayed_feedback_with_additive_noise(scheme):
    x = final(scalar_model("-x(t - 1)", 1, end_time=2), scheme, 2**-8, trials=40_000)
    assert_mean(x, -1 / 2, bias=2**-8)
    assert_variance(x, 4 / 3, bias=2**-8)


@pytest.mark.parametrize("scheme", ["em", "milstein-li"])
def test_observing_fewer_grid_times_changes_nothing(scheme):
    model = Model.from_dict(scalar_model("-x(t - 1)", 1, end_time=2))
    whole, sparse = (solve(model, scheme, 2**-5, observe=times) for times in (None, [2, 0, 0.5]))
    assert list(sparse.time) == [0, 0.5, 2]
    np.testing.assert_array_equal(sparse.state, whole.state[:, [0, 16, 64]])


@pytest.mark.parametrize("scheme", [*STEPPERS, "milstein-bridge"])
def test_no_noise(scheme):
    model = Model.from_dict(scalar_model("-x(t - 1)", end_time=3))
    paths = solve(model, scheme, 2**-12, trials=1, observe=[1, 2, 3])
    np.testing.assert_allclose(paths.state[0, :, 0], [0, -1 / 2, -1 / 6], atol=2**-12)


@pytest.mark.parametrize("scheme", ["em", "em-li", "em-left"])
def test_decimal_steps_and_an_end_time_off_the_grid(scheme):
    errors = [
        final(scalar_model("-x(t - 0.14)"), scheme, h)[0, 0] - 0.3121708 for h in (0.014, 1.4e-5)
    ]
    assert abs(errors[0]) < 0.014 / 2
    assert abs(errors[1]) < 1.4e-5 / 2


def test_delayed_noise_needs_the_delayed_integral():
    table, h = scalar_model(0, "x(t - 1)", end_time=2), 2**-3
    reference, refined, euler = (
        final(table, scheme, step, 2**-8, trials=40_000)
        for scheme, step in (("milstein", 2**-8), ("milstein", h), ("em", h))
    )
    assert_mean(reference**2, 3.5, bias=2**-8)
    assert abs(refined - reference).max() < 1e-12
    assert rms(euler - reference) == pytest.approx(math.sqrt(h / 2), rel=0.04)


def test_the_inner_integrator_is_the_first_index():
    noise = [{"g": [1, 0]}, {"g": [0, "x"]}]
    table, h = {"state": ["x", "y"], "end_time": 1, "history": [0, 0], "noise": noise}, 2**-3
    reference, refined, simple = (
        final(table, scheme, step, 2**-9, trials=40_000)[:, 1]
        for scheme, step in (("milstein", 2**-9), ("milstein", h), ("milstein-simple", h))
    )
    assert_variance(refined, 1 / 2, bias=2**-9)
    assert abs(refined - reference).max() < 1e-12
    assert rms(simple - reference) == pytest.approx(math.sqrt(h) / 2, rel=0.04)


@pytest.mark.parametrize("scheme", ["em-li", "em-left", "milstein-bridge"])
def test_a_delay_shorter_than_the_step(scheme):
    x = final(scalar_model("-x(t - 0.001)", 1, history=0), scheme, 2**-7, trials=40_000)
    assert_variance(x, 0.4323, bias=2**-7)


@pytest.mark.parametrize("scheme", ["milstein-simple-li", "milstein-li", "mm-bridge"])
def test_overlapping_integration_regions_keep_the_mean(scheme):
    assert_mean(final(scalar_model(0, "x(t - 0.0001)"), scheme, 2**-6, 2**-8, trials=40_000), 1)


GEOMETRIC = {"state": "S", "end_time": 1, "history": 90, "noise": [{"A": 0.2}]}


def test_black_scholes_call():
    assert_mean(np.maximum(final(GEOMETRIC, "mem", 1, trials=2_000_000) - 80, 0), 12.90662)


@pytest.mark.parametrize("scheme", ["mem", "mm", "mm-simple-li"])
def test_magnus_is_exact_for_geometric_brownian_motion(scheme):
    wiener = brownian(20, 1)
    paths = solve(Model.from_dict(GEOMETRIC), scheme, 0.25, 0.25, wiener=wiener)
    exact = 90 * np.exp(0.2 * wiener.values[..., 0] - 0.02 * paths.time)
    np.testing.assert_allclose(paths.state[..., 0], exact, rtol=1e-14)


@pytest.mark.parametrize("scheme", [*STEPPERS, "milstein-li", "mm-bridge"])
def test_a_conserved_total(scheme):
    flows = [[-0.3, 0.1, 0], [0.3, -0.2, 0.1], [0, 0.1, -0.1]]
    table = {
        "state": ["a", "b", "c"],
        "end_time": 2,
        "history": [0.5, 0.3, 0.2],
        "drift": {"A": flows, "f": ["-a*b(t - 0.7)", "a*b(t - 0.7) - b", "b"]},
        "noise": [
            {"A": flows, "g": ["-sin(a(t - 0.3))/5", "sin(a(t - 0.3))/5", 0]},
            {"g": [0, "-b*c/5", "b*c/5"]},
        ],
    }
    paths = solve(Model.from_dict(table), scheme, 2**-4, trials=20)
    assert paths.state[:, -1].std(axis=0).min() > 0.01
    np.testing.assert_allclose(paths.state.sum(axis=-1), 1, atol=1e-12)


def option_model(end_time):
    noise = [{"g": "0.09*x(t - 1)"}, {"g": "0.21*x(t - pi/4)"}]
    return {"state": "x", "end_time": end_time, "history": 1, "drift": {"A": 0.1}, "noise": noise}


def test_digital_option_while_the_state_is_gaussian():
    x = final(option_model("pi/4"), "milstein", 2**-8, 2**-8, trials=400_000)
    assert_mean(x > 1.54, 0.0148101, bias=2e-5)


def test_digital_option_at_the_end_time():
    x = final(option_model(4), "milstein", 2**-6, 2**-6, trials=100_000)
    assert_mean(x, 1.491825, bias=5e-4)
    assert_variance(x, 0.42511, bias=1e-3)
    assert_mean(x > 1.54, 0.418, bias=1e-3)


@pytest.mark.parametrize("scheme", ["em", "em-li", "em-left", "em-bridge"])
def test_the_initial_value_takes_over_from_the_history_at_time_zero(scheme):
    # X = 5 + t up to time 1, and Euler's sum over [1, 2] falls short of 5.5 by h/2.
    x = final(scalar_model("x(t - 1)", end_time=2, initial=5), scheme, 2**-3)
    assert x[0, 0] == 6 + 5.5 - 2**-4


@pytest.mark.parametrize("scheme", ["em", "em-li"])
def test_the_history_is_evaluated_and_never_interpolated(scheme):
    x = final(scalar_model("x(t - 1.1)", history="sin(40*t)"), scheme, 1)
    assert x[0, 0] == pytest.approx(math.sin(-44), abs=1e-14)


@pytest.mark.parametrize("scale", [1e-7, 1e6])
@pytest.mark.parametrize("scheme", ["milstein", "mm-li", "milstein-bridge"])
def test_the_unit_of_time_does_not_matter(scheme, scale):
    def run(unit):
        drift, noise = f"-x(t - 0.3*{unit})/{unit}", f"sin(x(t - {unit}/sqrt(7)))/sqrt({unit})"
        table = scalar_model(drift, noise, f"1 + t/{unit}", end_time=2 * unit)
        return final(table, scheme, 0.1 * unit, 0.025 * unit, trials=8)

    np.testing.assert_allclose(run(scale), run(1), atol=1e-10)


def test_a_trial_that_overflows_is_flagged_and_leaves_its_neighbours_alone():
    model = Model.from_dict(scalar_model("x^3", 1, history=0, end_time=2))
    with pytest.warns(AccuracyWarning, match="did not stay finite"):
        paths = solve(model, "em", 2**-5, trials=200)
    assert 20 < paths.diverged.sum() < 180
    np.testing.assert_array_equal(paths.diverged, ~np.isfinite(paths.state[:, -1, 0]))


def test_a_trial_does_not_depend_on_how_many_others_there_are():
    few, many = (final(paper_model(), "mm", 2**-3, trials=count) for count in (3, 500))
    assert few.tobytes() == many[:3].tobytes()
    assert len(np.unique(many[:, 0])) == 500


@pytest.mark.parametrize(
    ("wiener", "message"),
    [
        (lambda times: np.zeros((len(times), 2)), "shape"),
        (lambda times: np.zeros((3, len(times), 1)), "shape"),
        (lambda times: np.full((3, len(times), 2), np.nan), "not finite"),
        (np.zeros((3, 5, 2)), "give a function"),
    ],
)
def test_a_callers_path_is_checked(wiener, message):
    with pytest.raises(InputError, match=message):
        solve(Model.from_dict(paper_model()), "em", 1, wiener=wiener)


@pytest.mark.parametrize("scheme", ["em", "em-left", "em-li"])
def test_a_function_that_is_reused_at_a_delay_may_overflow_in_the_history(scheme):
    table = scalar_model("1/(1 + exp(x(t - 0.5))) + 1/(1 + exp(x))", history=1000, initial=0)
    first = 0.5 * (0 + 1 / 2)
    second = first + 0.5 * (1 / 2 + 1 / (1 + math.exp(first)))
    assert final(table, scheme, 0.5)[0, 0] == pytest.approx(second, rel=1e-15)
