"""What a store holds of networks, events and failed trials."""

import json

import numpy as np
import pytest
import xarray as xr

import pipeline
import sddecore
from pipeline import RunError
from pipeline.reduce import blocks
from pipeline.store import snapshot
from pipeline.study.keys import STORE_NAMES
from tests.pipeline.store_support import assert_same_files, contents, fill, flip_bit, run
from tests.support import ROOT, scalar_model

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

LABELS = ["left", "right", "top"]


@pytest.fixture(scope="module")
def network(client, tmp_path_factory):
    """A study and its store. The files that the study was read from are gone."""
    folder = tmp_path_factory.mktemp("network")
    file = folder / "edges.csv"
    edges = "left,right,1,0.3", "right,top,0.5,0.2", "top,left,2,0.7", "top,right,1,0.1"
    file.write_text("\n".join(["source,target,weight,length", *edges]))
    model = scalar_model("r - x + K*net", 0.2, history="node", nodes=3, parameters={"K": 0.5})
    model["random"] = {"r": "normal(0, 1)"}
    model["coupling"] = {"net": {"edges": str(file), "delay": "length", "term": "source.x - x"}}
    model["events"] = {"kick": {"rate": 1, "set": {"x": "x + 1"}}}
    simulation = {"schemes": "em-li", "steps": [0.25, 0.125], "reference": "em-li"}
    table = {"trials": 10, "model": model, "simulation": simulation, "sweep": {"K": [0.5, 1]}}
    study = pipeline.Study.from_dict(table | {"payoffs": {"level": "mean(x)"}}).to_dict()
    file.unlink()
    run(client, study, folder / "out")
    return study, folder / "out"


@pytest.fixture
def copy(network, tmp_path):
    snapshot._latest_study.clear()  # as in a process that has never read this study
    return fill(tmp_path, contents(network[1]))


def test_nodes_are_a_dimension_with_their_labels(network):
    tree = pipeline.open(network[1])
    assert tree["state"].dims == ("trial", "K", "scheme", "step", "time", "node", "component")
    assert tree["random"].dims == ("trial", "K", "node", "random_variable")
    assert tree["summary/event_count_mean"].dims == ("K", "scheme", "step", "node", "event")
    assert list(tree["node"]) == list(tree["summary/node"]) == LABELS
    np.testing.assert_allclose(tree["payoff"][:, :, 0], tree["state"][..., 0, :, 0].mean("node"))
    squared = ((tree["state"] - tree["reference"]) ** 2).sum(["node", "component"])
    np.testing.assert_allclose(tree["summary/rmse"], np.sqrt(squared.mean("trial")))


def test_the_store_needs_no_other_file(copy, verify, cli):
    assert verify(copy).status == 0
    path = pipeline.replay(copy, 9, point={"K": 1})
    stored = pipeline.open(copy)["state"].sel(trial=9, K=1, step=0.125, time=1, scheme="em-li")
    xr.testing.assert_equal(path["state"].sel(time=1), stored)
    header = cli("replay", copy, 9, "--point", "K=1").out.splitlines()[0]
    assert header == "t,x[left],x[right],x[top],W[0],W[1],W[2]"


def test_the_store_grows_from_its_own_study(client, network, copy):
    before = pipeline.open(network[1])
    study = json.loads(before.attrs["study"])
    tree = pipeline.run(study, copy, client, trials=12, progress=False)
    assert tree["summary"].attrs["trials"] == 12
    np.testing.assert_array_equal(tree["state"][:10], before["state"])


@pytest.mark.parametrize("damage", [flip_bit, lambda path: path.unlink()], ids=["flip", "loss"])
def test_a_damaged_array_of_the_model_is_named_and_mended(client, network, copy, verify, damage):
    damage(next(copy.glob("model/weight*/c.0")))
    assert "model/weight" in verify(copy).err
    with pytest.raises(RunError, match="from its own files"):
        pipeline.replay(copy, 0, point={"K": 1})
    run(client, network[0], copy)
    assert_same_files(copy, network[1])


@pytest.mark.slow
def test_each_case_holds_its_arrays(client, network, tmp_path, verify):
    table = dict(network[0])
    del table["sweep"]
    run(client, table | {"cases": {"model": {}, "strong": {"K": 1}}}, tmp_path)
    snapshot._latest_study.clear()
    assert verify(tmp_path / "strong").status == 0
    expected = pipeline.open(network[1])["state"].sel(K=1)
    np.testing.assert_allclose(pipeline.open(tmp_path)["strong/state"], expected, atol=1e-13)


def test_event_summaries_are_those_of_the_trials(client, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_TRIALS", 4)  # some blocks have no firing
    events = {"rare": {"rate": 0.3}, "sure": {"at": [0.3, 0.6]}, "never": {"when": "x > 99"}}
    table = {"trials": 50, "model": scalar_model("-x", 0.1, events=events)}
    table["simulation"] = {"schemes": "em-li", "steps": 0.125}
    tree = pipeline.run(table, tmp_path, client, progress=False)
    summary, counts, times = tree["summary"], tree["event_count"].load(), tree["event_time"].load()
    fired = times.count("trial")
    assert fired.sel(event=["never", "sure"]).values.tolist() == [[[0, 50]]]
    assert 5 < fired.sel(event="rare") < 25
    expected = {
        "event_count_mean": counts.mean("trial"),
        "event_count_stderr": counts.std("trial", ddof=1) / np.sqrt(50),
        "event_probability": fired / 50,
        "event_time_mean": times.mean("trial"),
        "event_time_stderr": times.where(fired > 0, 0).std("trial", ddof=1) / np.sqrt(fired),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(summary[name], values, atol=1e-15, err_msg=name)
    assert summary["event_time_stderr"].sel(event="sure") == 0


def test_failures_are_counted_by_cause(client, tmp_path):
    model = scalar_model("-x(t - lag)", random={"lag": "uniform(-1, 2)"}, max_delay=1)
    model["events"] = {"tick": {"at": [0.5]}}
    table = {"trials": 40, "model": model, "simulation": {"schemes": "em-li", "steps": 0.125}}
    with pytest.warns(sddecore.AccuracyWarning):
        tree = pipeline.run(table, tmp_path, client, progress=False)
    lags, causes = tree["random"].values[:, 0], np.array(["", *tree["summary/cause"].values])
    found = causes[tree["trial_failure"].values[:, 0, 0]]
    assert ["advanced" in x for x in found] == list(lags < 0)
    assert ["max_delay" in x for x in found] == list(lags > 1)
    counts = tree["summary/failures"].squeeze().values
    assert counts.tolist() == [(found == cause).sum() for cause in causes[1:]]
    assert 0 < counts.sum() == tree["summary/diverged"] < 40
    assert tree["summary/event_probability"].isnull().all()


def test_every_name_is_documented_and_kept_from_sweeps(network):
    nodes = pipeline.open(network[1]).subtree
    names = {x for node in nodes if node.name != "model" for x in (*node.variables, *node.children)}
    # Released sweeps could have these two names, so a store leaves them out if its sweep does.
    assert names - STORE_NAMES - {"option_change", "option_change_stderr"} == {"K"}
    page = (ROOT / "docs/store-format.md").read_text()
    assert {name for name in names if f"`{name}`" not in page} == {"K"}
