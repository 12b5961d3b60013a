"""The recipes of docs/architecture.md, as `additions.py` follows them."""

import os
import shutil
import tarfile

import numpy as np
import pytest
import xarray as xr

import pipeline
from pipeline.store.snapshot import Snapshot
from sddecore import AccuracyWarning, InputError, Model, solve
from tests.pipeline import additions
from tests.pipeline.execution.test_long_runs import interrupted
from tests.pipeline.store_support import assert_same_store, long_study, run
from tests.support import ROOT, scalar_model, sdde, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]


@pytest.fixture
def added():
    additions.add()
    yield
    additions.remove()


def test_an_added_stepper_runs_a_convergence_study_and_is_its_reference(added, client, tmp_path):
    study = {
        "trials": 400,
        "model": scalar_model("-x(t - 0.3)", "cos(x)"),
        "simulation": {
            "schemes": ["wz", "wz-bridge-heun", "milstein", "em"],
            "steps": [2**-4, 2**-5, 2**-6, 2**-7],
            "refined_step": 2**-11,
            "reference": "wz",
        },
    }
    summary = pipeline.run(study, tmp_path / "out.zarr", client, progress=False)["summary"]
    np.testing.assert_allclose(summary["order"][:, 0], [1, 1, 1, 0.5], atol=0.15)
    np.testing.assert_allclose(*summary["rmse"].sel(scheme=["wz", "milstein"]), rtol=1e-9)
    assert np.isfinite(summary["reference_error"]).all()


def test_an_added_look_up_rule_is_used(added):
    ramp = {
        "state": ["x", "y"],
        "end_time": 3,
        "history": [0, 0],
        "drift": {"f": [1, "x(t - 0.3)"]},
    }
    final = [
        solve(Model.from_dict(ramp), f"em-{rule}", 1, trials=1).state[0, -1, 1]
        for rule in ("near", "left", "li")
    ]
    np.testing.assert_allclose(final, [1 + 2, 0 + 1, 0.7 + 1.7])


def decaying_network(nodes):
    """Each node's drift is -x, and all of it comes through a coupling."""
    coupling = {"weights": np.eye(nodes), "term": "-source.x"}
    return scalar_model("net", nodes=nodes, coupling={"net": coupling})


def test_a_stepper_of_two_stages_takes_both_on_a_network_or_is_refused(added):
    paths = solve(Model.from_dict(decaying_network(3)), "midpoint-li", 0.25, trials=1)
    np.testing.assert_allclose(paths.state[0, -1], (1 - 0.25 + 0.25**2 / 2) ** 4)
    with pytest.raises(InputError, match="cannot use midpoint, which may have several stages"):
        solve(Model.from_dict(decaying_network(50)), "midpoint-li", 0.25)


TOTAL = {"sum": {"total": "x*x", "at": {"from": 1, "every": 1}}}


def assert_has_squares(tree):
    squares = (tree["state"].isel(component=0, drop=True) ** 2).sum("time")
    xr.testing.assert_allclose(tree["squares"], squares)
    xr.testing.assert_allclose(tree["summary/squares_mean"], squares.mean("trial"))
    xr.testing.assert_equal(tree["outputs/sum/value"], tree["squares"])


@pytest.mark.usefixtures("added", "no_syncing", "all_long")
def test_an_added_record_is_planned_stored_resumed_lengthened_verified_and_replayed(
    client, verify, tmp_path, monkeypatch, windows
):
    out, fresh = tmp_path / "out", tmp_path / "fresh"
    interrupted(client, long_study(128, outputs=TOTAL), out, monkeypatch)
    for end_time in (128, 192):
        windows.clear()
        run(client, long_study(end_time, outputs=TOTAL), out)
        assert min(windows) > 0.6
        assert_has_squares(pipeline.open(out))
    run(client, long_study(192, outputs=TOTAL), fresh)
    assert_same_store(out, fresh)
    store = Snapshot.of(out)
    assert store.plan("").bytes_of("squares") == 8
    pipeline.replay(out, 1)

    for key, chunk in store.encoded("", "squares", 0, store.read("", "squares", 0) + 1).items():
        (out / key).write_bytes(chunk)
    with pytest.warns(AccuracyWarning, match="In squares, the replay of trial 1 differs"):
        pipeline.replay(out, 1)
    verified = verify(out)
    assert "squares of trial 0 is not what recomputing gives" in verified.out + verified.err


def test_an_added_record_can_warn(added, client, tmp_path):
    study = {"trials": 2, "model": scalar_model(history=1e4)}
    study["simulation"] = {"schemes": "em", "steps": 0.5}
    with pytest.warns(AccuracyWarning, match="2 of 2 sums are large"):
        pipeline.run(study, tmp_path / "out", client, progress=False)


@pytest.mark.slow
def test_real_workers_run_the_additions_and_a_released_store_stays_sound(tmp_path):
    """The packages are copied and changed, as a developer would change them."""
    for package in ("sddecore", "pipeline"):
        shutil.copytree(ROOT / package, tmp_path / package)
    with (tmp_path / "sddecore/__init__.py").open("a") as file:
        file.write("from sddecore.additions import add\nadd()\n")
    shutil.copy(additions.__file__, tmp_path / "sddecore")
    changed = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}

    simulation = {"schemes": ["midpoint-near", "wz"], "steps": 0.25, "observe": [0.5, 1]}
    total = {"sum": {"total": "x*x", "at": [0.5, 1]}}
    study = {
        "trials": 3,
        "model": scalar_model("-x", 0),
        "simulation": simulation,
        "outputs": total,
    }
    file = write_study(tmp_path / "study.toml", study)
    done = sdde("run", file, "--out", "out.zarr", "--workers", 1, **changed)
    assert done.returncode == 0, done.stderr
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr").load()
    np.testing.assert_allclose(tree["state"][0, :, 0, -1, 0], [0.78125**4, 0.75**4])
    assert_has_squares(tree)

    with tarfile.open(ROOT / "tests/data/format-2.tar.gz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    (released,) = (tmp_path / "released").glob("*.zarr")
    done = sdde("verify", released, "--workers", 1, **changed)
    assert done.returncode == 0, done.stdout + done.stderr
