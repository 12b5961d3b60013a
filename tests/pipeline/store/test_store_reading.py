"""What readers see: plain zarr and xarray, and `pipeline.open`."""

import itertools
import json
import pickle
import re

import numpy as np
import pytest
import xarray as xr
import zarr

import pipeline
from pipeline import RunError
from pipeline.errors import DamagedData
from pipeline.store.chunks import Chunks, describe_array, ends_in_padding
from pipeline.store.documents import read_root
from sddecore.kernels.symptoms import SYMPTOMS
from sddecore.kernels.trial import FAILURES
from tests.pipeline.store_support import (
    contents,
    fill,
    flip_bit,
    plainly_opened,
    run,
    study,
    untouched,
)
from tests.support import ROOT

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")


@pytest.mark.parametrize(
    "values",
    [
        np.array([[1.5, np.nan], [-np.inf, -0.0], [5e-324, 3]]),
        np.arange(6).reshape(2, 3).T,
        np.array([True, False, True]),
        np.array(["é", "", "milstein"], object),
        np.array(7),
    ],
)
def test_zarr_and_we_read_each_others_chunks(tmp_path, values):
    dimensions = ("a", "b")[: values.ndim]
    metadata = describe_array(dimensions, values.shape, values.dtype, "x", values.ndim and 4)
    chunks = Chunks("x", metadata)
    files = {"x/zarr.json": json.dumps(metadata).encode(), chunks.key(0): chunks.encode(values)}
    array = zarr.open_array(fill(tmp_path, files) / "x")
    assert json.loads(json.dumps(array.metadata.to_dict())) == metadata
    np.testing.assert_equal(array[...].tolist(), values.tolist())
    (tmp_path / chunks.key(0)).unlink()
    array[...] = values
    np.testing.assert_array_equal(chunks.decode(0, contents(tmp_path)[chunks.key(0)]), values)


@pytest.mark.parametrize("chunk", [2, (2, 3), (1, 7, 2), (9, 9, 9)])
@pytest.mark.parametrize("spelling", ["default", "v2"])
def test_a_grid_of_chunks(tmp_path, chunk, spelling):
    values = np.arange(105.0).reshape(5, 7, 3)
    metadata = describe_array("abc", values.shape, "float64", "x", chunk)
    metadata["chunk_key_encoding"]["name"] = spelling
    chunks = Chunks("x", metadata)
    files = {chunks.key(i): chunks.encode(values[chunks.region(i)]) for i in chunks.indices()}
    fill(tmp_path, files | {"x/zarr.json": json.dumps(metadata).encode()})
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "x"), values)
    for index in chunks.indices():
        key = chunks.key(index)
        np.testing.assert_array_equal(
            chunks.decode(index, files[key]), values[chunks.region(index)]
        )
        assert chunks.index_of(key.removeprefix("x/")) == index
    assert list(chunks.indices(0)) == [index for index in chunks.indices() if index[0] == 0]
    for name in ("c", "c.0.0", "c.0.0.0.0", "c.00.0.0", "c.5.0.0", "c.0.7.0", "._c.0.0.0"):
        assert chunks.index_of(name) is chunks.index_of(name.removeprefix("c.")) is None
    assert chunks.index_of("c.0.0.0" if spelling == "v2" else "0.0.0") is None


@pytest.mark.parametrize("earlier", [(3, 4, 2), (2, 4, 2), (3, 3, 2), (3, 4, 1)])
def test_a_chunk_from_before_any_dimension_grew_shows_it(earlier):
    chunks = Chunks("x", describe_array("abc", (3, 4, 2), "float64", "x", (4, 5)))
    values = chunks.decode(0, chunks.encode(np.full(earlier, np.nan)))
    assert ends_in_padding(values) == (earlier != chunks.shape)


def test_every_flipped_bit_and_every_truncation_of_a_chunk_is_noticed():
    chunks = Chunks("x", describe_array(("a",), (5,), "float64", "x", None))
    sound = chunks.encode(np.arange(5.0))
    number = int.from_bytes(sound)
    flipped = ((number ^ 1 << bit).to_bytes(len(sound)) for bit in range(8 * len(sound)))
    other = Chunks("y", describe_array(("a",), (4,), "float64", "y", None)).encode(np.ones(4))
    for content in (*flipped, *(sound[:n] for n in range(len(sound))), bytes(4), other):
        with pytest.raises(DamagedData):
            chunks.decode(0, content)


def test_a_flipped_bit_in_the_root_is_noticed_or_changes_nothing(undisturbed):
    sound = (undisturbed(study(lean=True)) / "zarr.json").read_bytes()
    random = np.random.default_rng(0)
    assert read_root(sound).is_intact
    for position in random.choice(len(sound), 1500, replace=False):
        content = bytearray(sound)
        content[position] ^= 1 << random.integers(8)
        root = read_root(bytes(content))
        if root and root.is_intact:
            assert root.metadata == read_root(sound).metadata
            seen, expected = (json.loads(x)["consolidated_metadata"] for x in (content, sound))
            assert seen == expected


@pytest.mark.parametrize("cases", [False, True])
def test_open_gives_what_plain_xarray_does(undisturbed, cases):
    store = undisturbed(study(cases=cases))
    with untouched(store):
        ours, plain = pipeline.open(store), plainly_opened(store)
        assert set(ours.groups) == set(plain.groups)
        for tree in (ours, pickle.loads(pickle.dumps(ours))):
            for path in plain.groups:
                assert tree[path].attrs == plain[path].attrs
                assert set(tree[path].variables) == set(plain[path].variables)
                for name, variable in plain[path].variables.items():
                    assert variable.attrs["long_name"]
                    assert tree[path].variables[name].to_base_variable().identical(variable)


def test_a_case_opens_like_a_store_of_its_own(undisturbed, verify):
    case = undisturbed(study(cases=True)) / "fast é"
    alone = study()
    alone["model"]["parameters"]["rate"] = 2
    expected = plainly_opened(undisturbed(alone))
    for tree in (plainly_opened(case), pipeline.open(case)):
        assert tree.attrs["fingerprint"] == expected.attrs["fingerprint"]
        np.testing.assert_array_equal(tree["state"], expected["state"])
        np.testing.assert_array_equal(tree["summary/rmse"], expected["summary/rmse"])
    assert verify(case).status == 0
    assert verify(case, "--repair").status == 2


@pytest.mark.parametrize("damage", [flip_bit, lambda path: path.unlink()], ids=["flip", "loss"])
@pytest.mark.parametrize(
    "key", ["state/c.1.0.0.0.0", "done/c.1", "step/c.0", "summary/diverged/c.0.0"]
)
def test_open_gives_no_fill_value_for_lost_data(undisturbed, tmp_path, key, damage):
    fill(tmp_path, contents(undisturbed(study(cases=True))))
    damage(tmp_path / "slow" / key)
    with pytest.raises(RunError, match=rf"slow/{key} is .*sdde verify --repair"):
        pipeline.open(tmp_path).load()


def test_an_unfinished_store_tells_lost_trials_from_those_to_come(client, tmp_path):
    run(client, study(), tmp_path, part=(0, 2))
    (tmp_path / "payoff/c.0.0.0.0").unlink()
    payoff = pipeline.open(tmp_path)["payoff"]
    assert payoff[8:16].isnull().all()
    assert payoff[16:].notnull().all()
    with pytest.raises(RunError, match="is missing"):
        payoff[0].load()


def test_an_open_store_never_shows_another_study(client, undisturbed, tmp_path):
    expected = plainly_opened(undisturbed(study()))
    tree = pipeline.open(fill(tmp_path, contents(undisturbed(study()))))
    run(client, study(), tmp_path, 35)
    np.testing.assert_array_equal(tree["state"], expected["state"])
    np.testing.assert_array_equal(tree["summary/rmse"], expected["summary/rmse"])
    run(client, study(seed=4), tmp_path, overwrite=True)
    with pytest.raises(RunError, match="replaced"):
        tree["payoff"].load()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("cases", [False, True])
def test_users_may_add_attributes_and_groups(client, undisturbed, tmp_path, verify, cases):
    fill(tmp_path, contents(undisturbed(study(cases=cases))))
    zarr.open_group(tmp_path).attrs["note"] = "for figure 3"
    xr.Dataset({"mine": ("n", [1.0])}).to_zarr(tmp_path, group="derived", mode="a")
    assert verify(tmp_path).status == 0
    run(client, study(cases=cases), tmp_path, 35)
    assert pipeline.open(tmp_path).attrs["note"] == "for figure 3"
    assert xr.open_zarr(tmp_path / "derived", consolidated=False)["mine"].values == [1]


def test_the_docs_name_everything_in_a_store(undisturbed):
    named = set(re.findall(r"`([\w/-]+)`", (ROOT / "docs/store-format.md").read_text()))
    tree = plainly_opened(undisturbed(study(cases=True)))
    assert {x for node in tree.subtree for x in (*node.variables, *node.attrs)} - named == set()


def test_the_docs_give_each_code_its_meaning():
    page = (ROOT / "docs/store-format.md").read_text().replace("`", "").lower()
    rows = re.findall(r"^\| ([0-9]+) \| ?(.*?) \| (.*?) \|$", page.partition("## shards")[0], re.M)
    meanings = itertools.zip_longest(FAILURES, SYMPTOMS, fillvalue="")
    assert rows == [(str(code), *pair) for code, pair in enumerate(meanings) if code]
