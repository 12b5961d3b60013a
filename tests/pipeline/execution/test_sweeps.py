"""A sweep's points as dimensions of the store, and as shares of the work."""

import itertools
import math
import re

import numpy as np
import pytest
import xarray as xr
import zarr

import pipeline
from pipeline import InputError
from pipeline.planning import sizing
from pipeline.planning.plan import Plan
from pipeline.reduce import summary as summaries
from pipeline.study.checking import load_study
from tests.pipeline.store_support import (
    assert_same_files,
    assert_same_store,
    contents,
    fill,
    plainly_opened,
    run,
)
from tests.support import scalar_model, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing", "small_boxes")

SWEEP = {"tau": [0.25, math.pi / 8], "K": np.linspace(0.5, 1.5, 11).tolist()}
SCHEMES = ["em-li", pytest.param("milstein", marks=pytest.mark.slow)]  # one group, and two
LAST = {"tau": math.pi / 8, "K": 1.5}


def study(scheme="em-li", sweep=SWEEP, **parameters):
    parameters = {"K": 1, "tau": 0.3, "size": 0.5} | parameters
    return {
        "trials": 10,
        "seed": 2,
        "model": scalar_model("-K*x(t - tau)", "size*x", parameters=parameters),
        "simulation": {
            "schemes": [scheme],
            "steps": [2**-2, 2**-3],
            "refined_step": 2**-6,
            "reference": scheme,
            "observe": [0.5, 1],
        },
        "payoffs": {"call": "max(x - K/4, 0)"},
    } | ({"sweep": sweep} if sweep else {})


@pytest.fixture
def small_boxes(monkeypatch):
    """So that these sweeps have boxes of 8 points, with smaller ones at the edge."""
    monkeypatch.setattr(sizing, "_BOX_POINTS", 8)


def assert_point_is_the_plain_study(swept, plain, point):
    for group in ("/", "summary"):
        ours, theirs = (x[group].to_dataset() for x in (swept, plain))
        assert set(ours) == set(theirs)
        for name in (x for x in theirs if "seconds" not in x and x != "part_shared"):
            leading = ["trial"] * (group == "/") + list(point)
            assert list(ours[name].dims[: len(leading)]) == leading
            at_point = ours[name].sel(point, drop=True)
            xr.testing.assert_allclose(at_point, theirs[name], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_point_is_the_plain_study(undisturbed, scheme):
    swept = plainly_opened(undisturbed(study(scheme)))
    assert swept["summary"].attrs["swept"] == ["tau", "K"]
    for point in ({"tau": 0.25, "K": 0.5}, LAST):
        plain = plainly_opened(undisturbed(study(scheme, None, **point)))
        assert_point_is_the_plain_study(swept, plain, point)


@pytest.mark.slow
def test_a_box_may_hold_several_groups(client, undisturbed, tmp_path, monkeypatch):
    expected = plainly_opened(undisturbed(study("milstein")))
    monkeypatch.setattr(sizing, "_BOX_POINTS", 100)
    tree = pipeline.run(study("milstein"), tmp_path, client, progress=False)
    assert zarr.open_array(tmp_path / "state").nchunks == 1
    xr.testing.assert_identical(tree["state"].load(), expected["state"])
    for name in ("rmse", "order", "reference_error", "mesh_points"):
        xr.testing.assert_allclose(tree["summary"][name], expected["summary"][name], rtol=1e-12)


@pytest.mark.slow
def test_a_large_summary_is_stored_by_boxes(client, undisturbed, tmp_path, monkeypatch):
    expected = undisturbed(study())
    monkeypatch.setattr(summaries, "MOST_SUMMARY_BYTES_HELD", 100)
    run(client, study(), tmp_path)
    assert zarr.open_array(tmp_path / "summary/option_value").nchunks == 4
    assert_same_store(tmp_path, expected)


def test_a_point_that_diverges_spoils_no_other(client, undisturbed, tmp_path):
    table = study(sweep={"size": [0.25, 1e200, 0.5]}, **LAST)
    with pytest.warns(UserWarning, match="diverged"):
        tree = pipeline.run(table, tmp_path, client, progress=False)
    assert tree["summary/diverged"].min(["scheme", "step"]).values.tolist() == [0, 10, 0]
    assert tree["summary/option_value"].sel(size=1e200).isnull().all()
    plain = plainly_opened(undisturbed(study(sweep=None, **LAST)))
    assert_point_is_the_plain_study(tree, plain, {"size": 0.5})


def test_parts_resuming_and_more_trials(client, undisturbed, tmp_path, computed, cli):
    expected = undisturbed(study(), 20)
    run(client, study(), tmp_path, part=(1, 3))
    # Shards 1, 4 and 7 of 2 by 4: they have 8 trials at 3 points, 2 at 8, and 2 at 3.
    assert cli("status", tmp_path).out.startswith(
        "46 of 220 trials done (20%), of 10 at each of 22"
    )
    tree = pipeline.open(tmp_path)
    assert tree["done"].sum() == 46
    xr.testing.assert_equal(
        tree["payoff"].notnull().all(["option", "scheme", "step"]), tree["done"]
    )
    computed.clear()
    run(client, study(), tmp_path)
    assert len(computed) == 5
    run(client, study(), tmp_path, 20)
    assert len(computed) == 5 + 8
    assert_same_files(tmp_path, expected)


@pytest.mark.slow
def test_cases_each_have_the_sweep(client, undisturbed, tmp_path):
    table = study() | {"cases": {"calm": {"size": 0.1}, "usual": {}}}
    tree = pipeline.run(table, tmp_path, client, progress=False)
    expected = plainly_opened(undisturbed(study()))
    xr.testing.assert_identical(tree["usual/state"].load(), expected["state"])
    path = pipeline.replay(tmp_path, 9, case="calm", point=LAST)
    assert path["state"].sel(time=1) == tree["calm/state"].sel(LAST)[9, 0, -1, -1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_replay_names_a_point(undisturbed, cli, scheme):
    store = undisturbed(study(scheme))
    stored = pipeline.open(store)["state"].sel(trial=9, time=1, step=2**-3, **LAST).item()
    path = pipeline.replay(store, 9, point={"K": 1.5, "tau": "pi/8"})
    assert (path["state"].sel(time=1).item(), path["K"], path["tau"]) == (stored, 1.5, math.pi / 8)
    printed = cli("replay", store, 9, "--point", "K=max(1, 1.5),tau=0.392699").out
    assert printed.splitlines()[-1].split(",")[:2] == ["1.0", repr(stored)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "sweeps tau, K.*--point tau=0.25,K=0.5"),
        (["K=1", "tau=0.3"], r"point.tau = '0.3'.*Use: 0.25, 0.39"),
        (["K=0.55,tau=0.25"], r"The nearest are: 0.5, 0.6,"),
        (["k=1"], "does not sweep 'k'"),
        (["K"], "NAME=VALUE"),
        (["K=1", "K=1.5"], "once for each"),
    ],
)
def test_a_point_that_was_not_run_is_refused(undisturbed, cli, options, message):
    result = cli("replay", undisturbed(study()), 0, *(f"--point={x}" for x in options))
    assert result.status == 2
    assert re.search(message, result.err)


def test_verify_finds_a_wrong_point(undisturbed, tmp_path, verify):
    fill(tmp_path, contents(undisturbed(study())))
    assert "220 stored trials" in verify(tmp_path).out
    zarr.open_array(tmp_path / "payoff")[9, 1, 10] = 7.0
    assert "payoff of trial 9 is not" in verify(tmp_path, "--sample", 2).out
    (tmp_path / "state/c.0.1.0.0.0.0.0").unlink()
    assert verify(tmp_path, "--repair").out.endswith("Repaired 2 problems.\n")
    assert_same_files(tmp_path, undisturbed(study()))


def test_wiener_paths_on_different_meshes_are_refused(tmp_path):
    table = study("milstein")
    table["simulation"]["save_wiener"] = True
    with pytest.raises(InputError, match="each swept delay"):
        run(None, table, tmp_path)


def test_every_point_is_in_one_shard():
    sharding = Plan(load_study(study()).cases[""]).sharding(20, 8)
    pairs = [
        pair
        for shard in range(sharding.shards(20))
        for pair in itertools.product(sharding.trials_of(shard, 20), sharding.points_of(shard).flat)
    ]
    assert sorted(pairs) == list(itertools.product(range(20), range(22)))
    assert all(sharding.shard_at(sharding.index_of(x)) == x for x in range(sharding.shards(20)))


def test_few_trials_of_costly_points_are_shared_by_points(monkeypatch):
    monkeypatch.undo()
    table = study(sweep={"K": {"from": 0, "to": 1, "count": 1000}}) | {"trials": 1}
    table["simulation"] = {"schemes": "em-li", "steps": 2**-26}
    sharding = Plan(load_study(table).cases[""]).sharding(1)
    assert (sharding.size, sharding.box, sharding.shards(1)) == (1, (8,), 125)


@pytest.mark.parametrize(
    "cases", [{}, {"cases": {"a": {}, "b": {"size": 0.1}}}], ids=["one", "two"]
)
def test_plan_foresees_the_files(cli, undisturbed, tmp_path, cases):
    table = study() | cases
    printed = cli("plan", write_study(tmp_path / "study.toml", table), "--shard-size", 8).out
    assert "10 at each of 22 points, in 8 shards of up to 8 at 8 points" in printed
    files = contents(undisturbed(table))
    assert int(re.search(r"Files: +about (\d+)", printed)[1]) == pytest.approx(len(files), rel=0.1)
    described = sum(len(x) for key, x in files.items() if key.endswith(".json")) / 1024
    assert int(re.search(r"(\d+) KiB is metadata", printed)[1]) == pytest.approx(described, rel=0.2)
