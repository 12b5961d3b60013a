"""One trial's whole path, against what was stored."""

import csv

import numpy as np
import pytest
import zarr

import pipeline
from pipeline import InputError, RunError
from sddecore.errors import AccuracyWarning
from tests.pipeline.store_support import contents, fill, plainly_opened, run, study
from tests.support import small_study

pytest_plugins = ["tests.pipeline.store_fixtures"]

pytestmark = pytest.mark.filterwarnings("error::sddecore.errors.AccuracyWarning")


def at(path, times):
    return path.sel(time=times, method="nearest", tolerance=1e-12)


@pytest.mark.parametrize("schemes", [["em-li", "mm"], ["milstein-bridge", "mem-left"]])
def test_every_run_replays_bit_for_bit(client, tmp_path, schemes):
    table = small_study(trials=20)
    table["simulation"] |= {"schemes": schemes, "reference": schemes[-1], "steps": [0.25, 0.125]}
    run(client, table, tmp_path)
    stored = plainly_opened(tmp_path).to_dataset().sel(trial=17)
    times = stored["time"].values
    for scheme in schemes:
        for step in (0.25, 0.125):
            path = pipeline.replay(tmp_path, 17, scheme=scheme, step=step)
            assert path.sizes["time"] > 4 / step
            expected = stored["state"].sel(scheme=scheme, step=step).values
            assert at(path, times)["state"].values.tobytes() == expected.tobytes()
    path = pipeline.replay(tmp_path, 17, scheme="reference")
    assert at(path, times)["state"].values.tobytes() == stored["reference"].values.tobytes()


def test_the_command_prints_a_cases_path_without_rounding(undisturbed, cli):
    store = undisturbed(study(cases=True))
    result = cli("replay", store, 9, "--case", "fast é", "--scheme", "milstein", "--step", "2^-2")
    header, *rows = csv.reader(result.out.splitlines())
    assert (result.status, header) == (0, ["t", "x", "W[0]"])
    times, state, wiener = np.array(rows, float).T
    stored = plainly_opened(store)["fast é"].to_dataset().sel(trial=9)
    expected = stored["state"].sel(scheme="milstein", step=0.25, component="x")
    np.testing.assert_array_equal(np.interp(stored["time"], times, state), expected)
    drawn = stored["wiener"].sel(mesh_time=times, method="nearest", tolerance=1e-12)
    np.testing.assert_array_equal(wiener, drawn[:, 0])


def test_a_trial_that_is_not_stored_yet(client, undisturbed, tmp_path):
    run(client, study(), tmp_path, part=(0, 2))
    path = pipeline.replay(tmp_path, 9)
    assert (path["scheme"], path["step"]) == ("em-li", 0.125)
    assert path.identical(pipeline.replay(undisturbed(study()), 9))


def test_a_store_that_disagrees_or_is_damaged(undisturbed, tmp_path):
    fill(tmp_path, contents(undisturbed(study())))
    zarr.open_array(tmp_path / "state")[9] += 1e-9
    with pytest.warns(AccuracyWarning, match="trial 9 differs from the store by up to 1e-09"):
        pipeline.replay(tmp_path, 9)
    (tmp_path / "state/c.1.0.0.0.0").unlink()
    with pytest.raises(RunError, match="--repair"):
        pipeline.replay(tmp_path, 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trial": 20}, "trial = 20"),
        ({"trial": -1}, "trial = -1"),
        ({"case": None}, "name one of the store's cases"),
        ({"case": "slo"}, "Did you mean 'slow'"),
        ({"scheme": "mm"}, "Use: em-li, milstein"),
        ({"step": 0.5}, "Use: 0.25, 0.125"),
        ({"scheme": "reference", "step": 0.25}, "Leave it out"),
    ],
)
def test_bad_requests(undisturbed, arguments, message):
    with pytest.raises(InputError, match=message):
        pipeline.replay(undisturbed(study(cases=True)), **{"trial": 0, "case": "slow"} | arguments)
