"""Held inputs and payoffs with dates, in sweeps, long runs and runs to a tolerance."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import pipeline
from sddecore import Model, solve
from sddecore.frontend import read_model
from sddecore.meshes.refinement import refinement_of
from tests.support import scalar_model

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

DOSE = {"time": [-1, 0.25, 0.375, 70], "values": [0, 8, 0, 1], "hold": True}
PAYOFFS = {
    "then": "x(0.5)",
    "changes": "path_mean((x - x(t - tau))^2, 0.5, T, 0.5)",
    "exposure": "path_mean(x*u(t - lag))/then",
}


def study(scheme="em-li", end_time=1, step=0.25, **parameters):
    model = scalar_model("u(t - lag) - x", "0.2*x", end_time=end_time, inputs={"u": DOSE})
    return {
        "trials": 4,
        "model": model | {"parameters": {"lag": 0.125, "tau": 0.25} | parameters},
        "simulation": {"schemes": scheme, "steps": step},
        "payoffs": PAYOFFS,
    }


@pytest.mark.parametrize("scheme", ["em-li", pytest.param("milstein", marks=pytest.mark.slow)])
def test_each_point_or_trial_has_its_own_switches_and_delays(client, cli, tmp_path, scheme):
    sweep = {"lag": [0.01, 0.3], "tau": [0.1, 0.7]}
    tree = pipeline.run(study(scheme) | {"sweep": sweep}, tmp_path / "a", client, progress=False)
    if scheme == "milstein":  # it starts workers of its own
        assert cli("verify", tmp_path / "a").status == 0
    path = pipeline.replay(tmp_path / "a", trial=1, point={"lag": 0.3, "tau": 0.1})
    assert np.isclose(path["time"].values[:, None], [0.4, 0.55, 0.675, 0.9]).any(axis=0).all()
    model, arrays = Model.from_dict(study()["model"]), {x: y * 2 for x, y in sweep.items()}
    each = solve(model, scheme, 0.25, parameters=arrays, payoffs=PAYOFFS).payoffs
    for trial, point in enumerate({x: y[i] for x, y in sweep.items()} for i in (0, 1)):
        plain = Model.from_dict(study(**point)["model"])
        for name, values in solve(plain, scheme, 0.25, trials=4, payoffs=PAYOFFS).payoffs.items():
            stored = tree["payoff"].sel(option=name, **point).values.ravel()
            np.testing.assert_allclose(stored, values, 1e-12)
            assert each[name][trial] == pytest.approx(values[trial], 1e-12)


@pytest.mark.usefixtures("all_long")
def test_a_long_run_goes_on_to_later_switches_and_dates(client, tmp_path):
    for name, ends in {"longer": [64, 128], "direct": [128]}.items():
        for end_time in ends:
            table = study(end_time=end_time, step=2**-10)
            table["simulation"]["observe"] = {"every": 16}
            pipeline.run(table, tmp_path / name, client, progress=False)
    longer, direct = (pipeline.open(tmp_path / x)["payoff"] for x in ("longer", "direct"))
    np.testing.assert_array_equal(longer, direct)


def call(mean, variance):
    """The mean of max(exp(Z) - 1, 0) for a normal Z."""
    d, spread = mean / math.sqrt(variance), math.sqrt(variance)
    return math.exp(mean + variance / 2) * norm.cdf(d + spread) - norm.cdf(d)


def estimates(client, out, model, payoffs, tolerance):
    table = {"model": model, "payoffs": payoffs}
    tree = pipeline.run(table, out, client, tolerance=tolerance, progress=False)
    return tree["summary"]["estimate"].values.ravel()


@pytest.mark.slow
def test_options_with_dates_meet_a_tolerance(client, tmp_path):
    model = {"state": "S", "end_time": 1, "initial": 1, "drift": {"f": "0.05*S"}}
    dates, drift, variance = np.arange(1, 13) / 12, 0.05 - 0.3**2 / 2, 0.3**2
    exact = {
        "max(exp(path_mean(log(S), 1/12, 1, 1/12)) - 1, 0)": call(
            drift * dates.mean(), variance * np.minimum.outer(dates, dates).mean()
        ),
        "max(S/S(0.3) - 1, 0)": call(drift * 0.7, variance * 0.7),
        "12*path_mean(log(S/S(t - 1/12))^2, 1/12, 1, 1/12)": variance + drift**2 / 12,
        "path_max(S/S(0.3), 0.3, 1, 0.7) - 1": call(drift * 0.7, variance * 0.7),
    }
    payoffs = {f"p{i}": text for i, text in enumerate(exact)}
    found = estimates(client, tmp_path / "a", model | {"noise": {"g": "0.3*S"}}, payoffs, 3e-4)
    np.testing.assert_allclose(found, list(exact.values()), 0, 3 * 3e-4)


@pytest.mark.slow
def test_a_brief_infusion_meets_a_tolerance(client, tmp_path):
    dose = {"time": [0, 0.31, 0.313], "values": [0, 300, 0], "hold": True}
    model = scalar_model("u - 2*x", "0.2*x", history=0, inputs={"u": dose})
    (found,) = estimates(client, tmp_path / "a", model, {"end": "x"}, 2e-4)
    assert found == pytest.approx(150 * (math.exp(-2 * 0.687) - math.exp(-2 * 0.69)), abs=3 * 2e-4)


@pytest.mark.parametrize("lags", [[0.0], [0.0, 0.25]])
def test_many_switches_need_only_a_step_that_resolves_them(lags):
    times = np.arange(-2000, 8000) / 8000
    dose = {"time": times, "values": np.cos(1000 * times), "hold": True}
    model = scalar_model("u(t - lag) - x", inputs={"u": dose}, parameters={"lag": 0})
    assert refinement_of(read_model(model, Path(), {"lag": lags}).equation, []).level == 13


def test_a_run_to_a_tolerance_warns_of_a_name_with_two_meanings(tmp_path):
    table = {"model": scalar_model(0, 1), "payoffs": {"e": "x", "p": "e*x"}}
    with pytest.warns(UserWarning, match="e is the usual e, and not the payoff e"):
        pipeline.run(table, tmp_path / "out.zarr", tolerance=0.5)
