"""The paper's orders and errors, through the whole pipeline."""

import numpy as np
import pytest

import pipeline
from sddecore import AccuracyWarning
from tests.core.sampling import final
from tests.support import paper_model, scalar_model

ORDERS = {"em": 0.5, "milstein-simple": 0.5, "milstein": 1, "mem": 0.5, "mm-simple": 0.5, "mm": 1}


@pytest.fixture
def summarise(client, tmp_path):
    def run(model, schemes, powers, refined, trials, reference="milstein", seed=1, **more):
        simulation = {
            "schemes": list(schemes),
            "steps": [2.0**-power for power in powers],
            "refined_step": 2.0**-refined,
            "reference": reference,
        }
        study = {"trials": trials, "seed": seed, "model": model, "simulation": simulation | more}
        tree = pipeline.run(study, tmp_path / "out.zarr", client, overwrite=True, progress=False)
        return tree["summary"].to_dataset().load()

    return run


def orders(summary):
    return dict(zip(summary["scheme"].values, summary["order"].values[:, -1], strict=True))


def test_table_1_with_divisible_delays(summarise):
    expected = ORDERS | {"milstein-li": 1}
    summary = summarise(paper_model(tau1=1, tau2=0.5), expected, range(4, 9), 11, trials=400)
    assert orders(summary) == pytest.approx(expected, abs=0.15)


def test_table_1_with_indivisible_delays(summarise):
    expected = ORDERS | {"em-li": 0.5, "milstein-li": 0.5, "milstein-bridge": 1, "mm-bridge": 1}
    found = orders(summarise(paper_model(), expected, range(4, 11), 12, trials=200))
    assert found == pytest.approx(expected, abs=0.15)
    assert min(found["milstein-bridge"], found["mm-bridge"]) >= 0.9


def test_errors_of_the_papers_model(summarise):
    expected = {  # log10, from an independent implementation with 200 trials: good to about 0.06
        "em-li": [-0.80, -0.99, -1.19, -1.38, -1.53, -1.73],
        "em": [-1.09, -1.23, -1.35, -1.44, -1.70, -1.83],
        "mem": [-1.08, -1.22, -1.34, -1.43, -1.68, -1.82],
        "milstein-simple": [-1.22, -1.37, -1.49, -1.58, -1.83, -2.01],
        "milstein": [-1.72, -2.01, -2.26, -2.46, -2.88, -3.21],
        "mm": [-1.71, -2.01, -2.26, -2.44, -2.84, -3.16],
        "milstein-li": [-0.91, -1.12, -1.28, -1.53, -1.66, -1.85],
        "milstein-bridge": [-0.97, -1.25, -1.53, -1.80, -2.13, -2.45],
    }
    summary = summarise(paper_model(), expected, range(2, 8), 10, trials=2000)
    np.testing.assert_allclose(
        np.log10(summary["rmse"][..., 0]), list(expected.values()), atol=0.06
    )


def test_bridge_is_its_own_reference_with_short_delays(client, tmp_path):
    study = pipeline.Study.load("short-delays").to_dict()
    study["simulation"] |= {"steps": study["simulation"]["steps"][:5], "refined_step": 2**-11}
    found = orders(pipeline.run(study, tmp_path / "out.zarr", client, trials=200)["summary"])
    assert found["milstein-bridge"] >= 0.9
    assert found["milstein-li"] == pytest.approx(0.5, abs=0.15)


FLOORS = {
    "divisible": (paper_model(tau1=1, tau2=0.5), "milstein", 7),
    "indivisible": (paper_model(), "milstein", 5),
    "indivisible, another step": (paper_model(), "milstein", 6),
    "fixed step": (paper_model(), "milstein-bridge", 7),
    "order one half": (scalar_model("-x", "x"), "em", 6),
    "order one": (scalar_model("-x(t - 0.5)", "sin(x)", end_time=2), "milstein", 6),
    "additive noise": (scalar_model("-x(t - 0.5)", 1, end_time=2), "em", 6),
    "no noise": (scalar_model("-x(t - 1)", end_time=2), "em", 6),
    "delay of an odd number of steps": (
        scalar_model("-x", "x(t - 21/64)", end_time=2),
        "milstein",
        6,
    ),
}


@pytest.mark.parametrize("name", FLOORS)
def test_reference_error_is_within_a_factor_of_the_distance_from_a_much_finer_solution(
    name, summarise
):
    model, reference, power = FLOORS[name]
    estimate = summarise(model, [reference], [2], power, 1000, reference)["reference_error"].item()
    # A reference sees only its own mesh's increments, as a -simple scheme does.
    alone = reference.replace("milstein", "milstein-simple")
    fine = 2.0 ** -(power + 5)
    gap = final(model, alone, 2.0**-power, fine, 400) - final(model, "milstein", fine, fine, 400)
    assert 1 / 1.5 < estimate / np.sqrt((gap**2).sum(axis=1).mean()) < 1.5


def test_the_advised_refined_step_lifts_a_result_above_the_floor(summarise):
    model = paper_model(tau1=1, tau2=0.5)
    before = summarise(model, ["em", "milstein"], [3, 6], 8, trials=400)
    assert before["below_floor"][..., 0].values.tolist() == [[False, False], [False, True]]
    advised = before["resolving_refined_step"].sel(scheme="milstein", step=2**-6).item()
    after = summarise(model, ["milstein"], [6], -np.log2(advised), trials=400)
    assert 1 < after["rmse"].item() / after["reference_error"].item() < 2


def test_standard_errors_match_the_spread_over_independent_samples(client, tmp_path):
    # Each trial's errors are strongly correlated across these steps: its history sets their size.
    model = scalar_model(
        "-x(t - 1)", "0.3*x(t - 0.5)", "a", end_time=2, random={"a": "uniform(0, 2)"}
    )
    simulation = {
        "schemes": "em",
        "steps": [0.5, 0.25, 0.125],
        "refined_step": 2**-6,
        "reference": "milstein",
    }
    study = {"trials": 100_000, "model": model, "simulation": simulation}
    tree = pipeline.run(study, tmp_path / "out.zarr", client, progress=False)
    squared = ((tree["state"] - tree["reference"]) ** 2).values.reshape(400, 250, 3)
    rmse = np.sqrt(squared.mean(axis=1))
    slopes = np.polyfit(np.log(simulation["steps"]), np.log(rmse).T, 1)[0]
    summary = tree["summary"]
    assert summary["order_stderr"].item() == pytest.approx(slopes.std() / 20, rel=0.12)
    np.testing.assert_allclose(summary["rmse_stderr"][0, :, 0], rmse.std(axis=0) / 20, rtol=0.12)


def test_bridge_warns_of_a_jump_at_time_zero_and_its_advice_restores_order_one(summarise):
    model = scalar_model("-x", "x(t - 1/sqrt(3))/2", history=0, initial=1, end_time=2)
    arguments = model, ["milstein-bridge"], range(3, 10), 11, 400
    with pytest.warns(AccuracyWarning, match="add the delays to observe: 0\\.57735"):
        assert orders(summarise(*arguments))["milstein-bridge"] < 0.8
    mended = summarise(*arguments, observe=["1/sqrt(3)", 2])
    assert orders(mended)["milstein-bridge"] == pytest.approx(1, abs=0.15)
    assert mended.attrs["cautions"] == []


@pytest.mark.slow
def test_the_advised_refined_step_allows_for_order_one_quarter_under_a_reset(summarise):
    reset = {"reset": {"when": "x > 1.3", "set": {"x": 0}}}
    model = scalar_model("sin(x(t - pi/4)) - x", "0.2 + 0.6*x", end_time=3, events=reset)
    before = summarise(model, ["milstein-li"], [4], 4, 2000, "em-li")
    advised = before["resolving_refined_step"].item()
    after = summarise(model, ["em-li"], [2], -np.log2(advised), 2000, "em-li")
    assert 0.6 < after["reference_error"].item() / before["rmse"].item() < 1.1
