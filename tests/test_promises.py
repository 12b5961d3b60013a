"""Stores keep opening, and programs keep working. Add to what is here, and never change it."""

import inspect
import json
import tarfile

import numpy as np
import pytest
import xarray as xr

import pipeline
import sddecore
from tests.support import ROOT


@pytest.fixture(params=[("plain.zarr", ""), ("cases.zarr", "long")], ids=["plain", "cases"])
def format_1(request, tmp_path):
    """A store as the first release wrote it, and the group of one case."""
    with tarfile.open(ROOT / "tests/data/format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / request.param[0], request.param[1]


def test_a_format_1_store_opens_whole(format_1):
    store, case = format_1
    ours, plain = pipeline.open(store).load(), xr.open_datatree(store, engine="zarr").load()
    xr.testing.assert_equal(ours, plain)
    squared = ((ours[f"{case}/state"] - ours[f"{case}/reference"]) ** 2).sum("component")
    np.testing.assert_allclose(ours[f"{case}/summary/rmse"], np.sqrt(squared.mean("trial")))


def test_a_format_1_store_grows_with_the_numbers_that_it_had(format_1, client):
    store, case = format_1
    before = xr.open_zarr(store, group=case).load()
    study = json.loads(pipeline.open(store).attrs["study"])
    # Its last shard is part-filled, so those trials are computed again.
    tree = pipeline.run(study, store, client, trials=20)
    assert tree[f"{case}/summary"].attrs["trials"] == 20
    after = xr.open_zarr(store, group=case).isel(trial=slice(10))
    xr.testing.assert_allclose(after, before, rtol=0, atol=1e-13)


def test_a_format_1_store_keeps_its_format_and_its_end_time(format_1, client):
    store, _ = format_1
    study = json.loads(pipeline.open(store).attrs["study"])
    tree = pipeline.run(study, store, client, trials=11)
    assert (tree.attrs["format_version"], "sharding" in tree.attrs) == (1, False)
    study["model"]["end_time"] = 100
    with pytest.raises(pipeline.InputError, match="format 1"):
        pipeline.run(study, store, client)


@pytest.fixture
def format_2(tmp_path):
    """A swept network with events, in two boxes and four spans of time, and with its carries."""
    with tarfile.open(ROOT / "tests/data/format-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "network.zarr"


def test_a_format_2_store_opens_whole(format_2):
    ours, plain = pipeline.open(format_2).load(), xr.open_datatree(format_2, engine="zarr").load()
    xr.testing.assert_equal(ours, plain)
    assert ours["state"].shape == (3, 10, 1, 1, 33, 3, 1)
    for name, mean in (("state", "state_mean"), ("event_count", "event_count_mean")):
        np.testing.assert_allclose(ours["summary"][mean], ours[name].mean("trial"), atol=1e-15)


def test_a_format_2_store_grows_and_goes_on_with_the_numbers_that_it_had(format_2, client):
    before = pipeline.open(format_2).load()
    study = json.loads(before.attrs["study"])
    study["model"]["end_time"] = 80
    # Trials 0 and 1 go on from their carries, and trial 2 is computed again beside a fourth.
    after = pipeline.run(study, format_2, client, trials=4)["state"]
    np.testing.assert_array_equal(after.isel(trial=slice(3), time=slice(33)), before["state"])
    for point in (0.1, 1):
        path = pipeline.replay(format_2, 1, point={"K": point})["state"]
        stored = after.sel(trial=1, K=point, component="x").squeeze()
        np.testing.assert_array_equal(path.sel(time=stored["time"], component="x"), stored)


MODEL_KEYWORDS = (
    "* state end_time drift noise history initial linear_drift linear_noise parameters random "
    "calculus"
)
SIGNATURES = {
    sddecore.solve: "model scheme step refined_step trials seed observe wiener",
    sddecore.augmented_mesh: "delays end_time step observe",
    sddecore.Model.from_dict: "table * folder",
    sddecore.Model.from_functions: MODEL_KEYWORDS,
    sddecore.Model.from_sympy: MODEL_KEYWORDS,
    pipeline.run: "study out client * trials seed workers shard_size overwrite progress",
    pipeline.open: "store",
    pipeline.replay: "store trial * scheme step case",
    pipeline.Study.load: "name",
    pipeline.Study.from_dict: "table * folder",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_released_calls_still_bind(function):
    positional, _, keywords = (part.split() for part in SIGNATURES[function].partition("*"))
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))
