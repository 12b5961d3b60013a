"""In other units, the summary is the same summary, or there is a warning."""

import numpy as np
import pytest

import pipeline
from pipeline.wording import with_stderr
from sddecore import AccuracyWarning
from tests.units import Units

pytestmark = pytest.mark.filterwarnings("error::sddecore.AccuracyWarning")


def summary_in(units, client, folder, payoff="path_mean(x)", **simulation):
    """refined_step is left to its default."""
    study = {
        "trials": 16,
        "model": units.model(),
        "simulation": {
            "schemes": ["em-li"],
            "steps": ["c/2", "c/4", "c/8"],
            "reference": "em-li",
            "observe": ["c/3", "2*c"],
        }
        | simulation,
        "payoffs": {"mean": payoff},
    }
    return pipeline.run(study, folder / "s", client, progress=False)["summary"].to_dataset()


@pytest.fixture(scope="module")
def plain(client, tmp_path_factory):
    return summary_in(Units(), client, tmp_path_factory.mktemp("units"))


@pytest.mark.parametrize(("time", "size"), [(2.0**-90, 2.0**190), (2.0**70, 2.0**-190)])
def test_every_statistic_scales_with_the_units(client, plain, tmp_path, time, size):
    scaled = summary_in(Units(time, size, size), client, tmp_path)
    factors = {"state_variance": size**2, "resolving_refined_step": time}
    factors |= dict.fromkeys(["state_mean", "rmse", "rmse_stderr", "reference_error"], size)
    assert plain["order"].notnull().all() and plain["reference_error"].notnull().all()
    assert scaled.attrs["refined_step"] == plain.attrs["refined_step"] * time
    for name in (x for x in plain.data_vars if not x.endswith("seconds")):
        factor = size if name.startswith("option") else factors.get(name, 1)
        np.testing.assert_allclose(scaled[name] / factor, plain[name], rtol=1e-9, err_msg=name)


def test_an_error_that_one_state_dominates_is_warned_of(client, plain, tmp_path):
    units = Units(1.0, 2.0**-40, 2.0**30)
    with pytest.warns(AccuracyWarning, match="may say nothing about x"):
        scaled = summary_in(units, client, tmp_path)
    np.testing.assert_allclose(scaled["state_mean"] / units.states, plain["state_mean"], rtol=1e-9)


@pytest.mark.parametrize(
    ("size", "payoff", "message"),
    [
        (2.0**300, "x", "state x .* overflow"),
        (2.0**-300, "x", "state x .* vanish"),
        (1.0, "x*1e-200", "payoff mean .* vanish"),
    ],
)
def test_sizes_whose_powers_are_out_of_range_are_warned_of(client, tmp_path, size, payoff, message):
    with pytest.warns(AccuracyWarning, match=message):
        summary_in(Units(1.0, size, size), client, tmp_path, payoff)


@pytest.mark.parametrize("unit", 2.0 ** np.arange(-200, 201, 25))
def test_a_table_gives_a_value_to_its_standard_error_in_any_unit(unit):
    value, stderr = 1.2345678912345 * unit, 3.21e-9 * unit
    shown_value, shown_stderr = map(float, with_stderr(value, stderr).split(" ± "))
    assert abs(shown_value - value) <= stderr / 20 and abs(shown_stderr - stderr) <= stderr / 20
