"""The summary, recomputed by hand from the stored trials with plain xarray."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import pipeline
import sddecore
from pipeline.reduce import blocks
from tests.support import (
    assert_same_trials,
    paper_model,
    scalar_model,
    sdde,
    small_study,
    write_study,
)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("summary") / "out.zarr"
    pipeline.run(small_study(), path, client, shard_size=16)
    return path


def groups(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(path).load(), xr.open_zarr(path, group="summary").load()


@pytest.fixture
def run(client, tmp_path):
    def call(model, simulation, trials=64, shard_size=None, **more):
        study = {"trials": trials, "model": model, "simulation": simulation} | more
        pipeline.run(study, tmp_path / "out.zarr", client, shard_size=shard_size, overwrite=True)
        return groups(tmp_path / "out.zarr")

    return call


def test_every_variable_has_its_dimensions_coordinates_and_long_name(store):
    trials, summary = groups(store)
    expected = {
        "state": "trial scheme step time component",
        "reference": "trial time component",
        "payoff": "trial option scheme step",
        "done": "trial",
        **dict.fromkeys(["rmse", "rmse_stderr"], "scheme step time"),
        **dict.fromkeys(["order", "order_stderr"], "scheme time"),
        "reference_error": "time",
        **dict.fromkeys(["state_mean", "state_variance"], "scheme step time component"),
        **dict.fromkeys(["option_value", "option_stderr"], "option scheme step"),
        **dict.fromkeys(["mesh_points", "diverged", "scheme_seconds"], "scheme step"),
        "part_seconds": "part step",
    }
    variables = {**trials.variables, **summary.variables}
    assert {name: " ".join(variables[name].dims) for name in expected} == expected
    assert all(variable.attrs["long_name"] for variable in variables.values())
    assert all(set(group.dims) == set(group.coords) for group in (trials, summary))
    assert trials["trial"].values.tolist() == list(range(50))


def test_statistics_are_those_of_the_stored_trials(store):
    trials, summary = groups(store)
    squared = ((trials["state"] - trials["reference"]) ** 2).sum("component")
    rmse = np.sqrt(squared.mean("trial"))
    by_hand = {
        "rmse": rmse,
        "rmse_stderr": squared.std("trial", ddof=1) / np.sqrt(50) / (2 * rmse),
        "state_mean": trials["state"].mean("trial"),
        "state_variance": trials["state"].var("trial", ddof=1),
        "option_value": trials["payoff"].mean("trial"),
        "option_stderr": trials["payoff"].std("trial", ddof=1) / np.sqrt(50),
    }
    for name, values in by_hand.items():
        np.testing.assert_allclose(summary[name], values, rtol=1e-12, err_msg=name)
    slope = np.polyfit(np.log(trials["step"]), np.log(rmse.sel(scheme="milstein")), 1)[0]
    np.testing.assert_allclose(summary["order"].sel(scheme="milstein"), slope, rtol=1e-12)
    digital = trials["state"].sel(component="x1", time=4) > 1.54
    np.testing.assert_array_equal(trials["payoff"].sel(option="digital"), digital)


def test_the_change_is_from_the_next_longer_step_and_a_large_one_is_warned_of(run):
    model, simulation = scalar_model("x", 0.01), {"schemes": "em", "steps": [0.5, 0.125, 1]}
    payoffs = {"grown": "x", "positive": "x > 0"}
    with pytest.warns(sddecore.AccuracyWarning, match="step biases the payoff") as caught:
        trials, summary = run(model, simulation, shard_size=7, payoffs=payoffs)
    assert ["payoff grown" in str(x.message) for x in caught] == [True]
    longer = trials["payoff"].sel(step=[1, 0.5, 1]).values * [1, 1, np.nan]
    changes = trials["payoff"].values - longer
    np.testing.assert_allclose(summary["option_change"], changes.mean(0), rtol=1e-12)
    np.testing.assert_allclose(summary["option_change_stderr"], changes.std(0, ddof=1) / 8)
    assert summary["option_change"][0, 0, 1] == pytest.approx(1.125**8 - 1.5**2, abs=0.01)


def test_a_change_within_the_sampling_error_or_the_rounding_is_not_warned_of(run):
    simulation = {"schemes": "em", "steps": [0.1, 0.05]}
    with warnings.catch_warnings(action="error"):
        for model in (scalar_model("-x", 1), scalar_model(0.7)):
            assert run(model, simulation, payoffs={"end": "x"})[1]["option_change"].any()


def test_a_swept_parameter_keeps_the_name_option_change(run):
    model = scalar_model("option_change", parameters={"option_change": 0})
    more = {"payoffs": {"end": "x"}, "sweep": {"option_change": [1, 2]}}
    summary = run(model, {"schemes": "em", "steps": [1, 0.5]}, **more)[1]
    assert summary["option_value"].sel(option_change=2, step=1).item() == 3


def test_stored_trials_are_those_of_solve(store):
    trials, summary = groups(store)
    model = sddecore.Model.from_dict(paper_model())
    paths = sddecore.solve(model, "milstein", 2**-3, 2**-6, trials=50, seed=3)
    at = {"scheme": "milstein", "step": 2**-3}
    np.testing.assert_array_equal(trials["state"].sel(at).sel(time=4), paths.state[:, -1])
    assert summary["mesh_points"].sel(at) == len(paths.time)


@pytest.mark.parametrize(("workers", "shard_size"), [(1, 7), (2, 3)])
def test_no_bit_depends_on_shards_or_workers(store, tmp_path, workers, shard_size):
    study, other = write_study(tmp_path / "study.toml", small_study()), tmp_path / "out.zarr"
    done = sdde("run", study, "--out", other, "--workers", workers, "--shard-size", shard_size)
    assert done.returncode == 0, done.stderr
    assert_same_trials(store, other)
    timings = ["scheme_seconds", "part_seconds"]
    xr.testing.assert_identical(*(groups(path)[1].drop_vars(timings) for path in (store, other)))


def test_many_blocks_survive_a_large_mean_and_give_running_estimates(run, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_TRIALS", 64)
    model, simulation = scalar_model(0, 1, history=1e12), {"schemes": "em", "steps": 1}
    trials, summary = run(model, simulation, 1000, shard_size=100, payoffs={"end": "x"})
    centred = trials["state"].values.ravel() - 1e12
    assert summary["state_variance"].item() == pytest.approx(centred.var(ddof=1), rel=1e-4)
    sizes = summary["sample_size"].values
    assert (sizes[0], sizes[-1]) == (1, 1000)
    running = summary["option_running_value"].values.ravel() - 1e12
    np.testing.assert_allclose(running, [centred[:n].mean() for n in sizes], atol=1e-3)
    stderrs = [centred[:n].std(ddof=1) / n**0.5 for n in sizes[1:]]
    np.testing.assert_allclose(
        summary["option_running_stderr"].values.ravel()[1:], stderrs, rtol=1e-3
    )


def test_diverged_trials_are_counted_and_make_what_they_touch_nan(run, cli, tmp_path):
    model = scalar_model("-x^3", 1, history=2.7, end_time=4)
    simulation = {
        "schemes": "em",
        "steps": [0.25, 2**-7],
        "reference": "em",
        "refined_step": 2**-9,
        "observe": [0.25, 4],
    }
    with pytest.warns(sddecore.AccuracyWarning, match="diverged"):
        trials, summary = run(model, simulation, payoffs={"digital": "x > 0", "fixed": 1})
    lost = ~np.isfinite(trials["state"].values[:, 0, 0, 1, 0])
    assert 0 < lost.sum() < 64
    assert summary["diverged"].values.tolist() == [[lost.sum(), 0]]
    np.testing.assert_array_equal(np.isnan(trials["payoff"].values[:, :, 0, 0]).T, [lost, lost])
    for name in ("rmse", "state_mean", "state_variance"):
        assert np.isnan(summary[name].values.reshape(2, 2)).tolist() == [
            [False, True],
            [False, False],
        ]
    assert np.isnan(summary["option_value"].values[:, 0]).tolist() == [[True, False]] * 2

    study = write_study(tmp_path / "study.toml", json.loads(trials.attrs["study"]))
    printed = cli("run", study, "--out", tmp_path / "out.zarr")
    assert printed.status == 0
    assert f"trials diverged: {lost.sum()} at step 2^-2" in printed.out


def test_a_payoff_that_is_undefined_is_nan_and_not_false(run):
    with pytest.warns(sddecore.AccuracyWarning, match="payoff up is not finite"):
        _, summary = run(
            scalar_model(0, 1), {"schemes": "em", "steps": 1}, payoffs={"up": "log(x) > 0"}
        )
    assert np.isnan(summary["option_value"].item())


@pytest.mark.parametrize("scheme", ["em-li", "mm-bridge"])
def test_path_statistics_follow_the_whole_mesh(run, scheme):
    model = paper_model() | {"random": {"strike": "uniform(0.5, 1)"}}
    payoffs = {
        "asian": "exp(-0.05*T) * max(path_mean(x1) - strike, 0)",
        "barrier": "(path_min(x1) > 0.5) * min(path_max(t*x1 - x2), 7)",
    }
    trials, _ = run(model, {"schemes": scheme, "steps": 0.3, "observe": "grid"}, payoffs=payoffs)
    x1, x2 = trials["state"].values[:, 0, 0].transpose(2, 0, 1)
    time, strike = trials["time"].values, trials["random"].sel(random_variable="strike").values
    asian = np.exp(-0.2) * np.maximum(np.trapezoid(x1, time) / 4 - strike, 0)
    barrier = (x1.min(axis=1) > 0.5) * np.minimum((time * x1 - x2).max(axis=1), 7)
    np.testing.assert_allclose(trials["payoff"].values[..., 0, 0].T, [asian, barrier], atol=1e-13)


def test_a_payoff_is_taken_at_the_end_time_even_if_that_is_not_observed(run):
    trials, _ = run(
        scalar_model(1, end_time=2),
        {"schemes": "em", "steps": 1, "observe": 1},
        payoffs={"end": "x"},
    )
    assert (trials["state"].values.max(), trials["payoff"].values.max()) == (2, 3)


def test_the_saved_wiener_path_gives_the_stored_states_again(run):
    simulation = {"schemes": "mm-li", "steps": 0.25, "refined_step": 2**-4, "save_wiener": True}
    trials, _ = run(paper_model(), simulation, trials=10)
    model = sddecore.Model.from_dict(paper_model())
    again = sddecore.solve(
        model, "mm-li", 0.25, 2**-4, wiener=lambda t: trials["wiener"].sel(mesh_time=t)
    )
    np.testing.assert_array_equal(again.state[:, -1], trials["state"].values[:, 0, 0, 0])


def test_steps_too_near_the_reference_or_exact_are_not_fitted(run):
    steps = [2.0**-k for k in range(2, 7)]
    simulation = {
        "schemes": ["em", "milstein"],
        "steps": steps,
        "refined_step": 2**-6,
        "reference": "milstein",
    }
    _, summary = run(scalar_model(0, "x(t - 1)", end_time=2), simulation)
    assert summary["fitted"].values[..., 0].tolist() == [[True] * 3 + [False] * 2, [False] * 5]
    assert np.isnan(summary["order"].values[:, 0]).tolist() == [False, True]


def test_timing_rows_add_up_to_the_separately_measured_total(run):
    simulation = {
        "schemes": ["em", "mem", "mm"],
        "steps": [2**-6, 2**-8],
        "refined_step": 2**-11,
        "reference": "milstein",
    }
    _, summary = run(paper_model(), simulation, trials=128, shard_size=128)
    parts = summary["part_seconds"].drop_sel(part="total")
    assert {"integrals_delayed", "exponential_mm", "reference", "wiener_paths", "writing"} < set(
        parts["part"].values
    )
    assert (parts > 0).all() and (summary["scheme_seconds"] > 0).all()
    counted = parts.sum() + summary["scheme_seconds"].sum()
    assert 0.8 < counted / summary["part_seconds"].sel(part="total").sum() <= 1


def test_each_case_is_stored_as_a_study_of_its_own_would_be(store, client, tmp_path):
    cases = {"z first": {"tau1": 1, "tau2": "1/2"}, "as given": {}}
    tree = pipeline.run(small_study(cases=cases), tmp_path / "cases.zarr", client)
    assert tree.attrs["cases"] == list(cases)
    alone = pipeline.open(store)
    xr.testing.assert_equal(tree["as given"].to_dataset(), alone.to_dataset())
    xr.testing.assert_equal(tree["as given/summary/rmse"], alone["summary/rmse"])
    assert tree["as given"].attrs["fingerprint"] == alone.attrs["fingerprint"]
    assert tree["z first/time"].values.tolist() == [1, 4]
    assert tree["z first/summary/mesh_points"].values.tolist() == [[17, 33, 65]] * 2


def test_steps_that_give_one_mesh_are_fitted_once(run):
    steps = [2**-1, 2**-3, 2**-2, 2**-4]
    simulation = {"schemes": ["em", "em-li"], "steps": steps, "reference": "milstein"}
    _, summary = run(scalar_model(0, "x(t - 1/8)"), simulation)
    assert summary["fitted"].values[..., 0].tolist() == [[False, True, False, True], [True] * 4]
