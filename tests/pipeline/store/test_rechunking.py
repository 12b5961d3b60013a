"""Merging the shards of a pilot that grows, and what a shard reads of a store with many cases."""

import numpy as np
import pytest

import pipeline
from pipeline import RunError
from pipeline.execution.jobs import jobs_of
from pipeline.execution.shards import run_shard
from pipeline.planning import sizing
from pipeline.planning.plan import Plan
from pipeline.store import lifecycle
from pipeline.store.disk import DiskFiles
from pipeline.store.layout import footprint
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import load_study
from tests.pipeline.store_support import (
    assert_same_store,
    contents,
    flip_bit,
    plainly_opened,
    run,
    study,
)

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

SWEPT = study(lean=True, sweep={"rate": np.linspace(1, 2, 9).tolist()})


@pytest.mark.usefixtures("growing_shards")
@pytest.mark.parametrize(
    "table",
    [
        study(),
        *(pytest.param(x, marks=pytest.mark.slow) for x in (study(cases=True, lean=True), SWEPT)),
    ],
    ids=["plain", "cases", "sweep"],
)
def test_growth_merges_the_shards(client, tmp_path, computed, verify, monkeypatch, table):
    monkeypatch.setattr(sizing, "_BOX_POINTS", 8)
    grown, begun = tmp_path / "grown", tmp_path / "begun"
    run(client, table, grown, 10, shard_size=None)
    computed.clear()
    run(client, table, grown, 33, shard_size=None)
    assert min(start for _, start, _ in computed) == 8
    run(client, table, grown, 129, shard_size=None)
    run(client, table, begun, 129, shard_size=None)
    assert set(Snapshot.of(grown).shard_sizes.values()) == {32}
    assert_same_store(grown, begun)
    assert sorted(contents(grown)) == sorted(contents(begun))
    assert verify(grown).status == 0


@pytest.mark.usefixtures("growing_shards")
def test_merged_trials_stay_readable_and_keep_their_seconds(client, tmp_path):
    run(client, study(), tmp_path, 10, shard_size=None)
    before, opened = plainly_opened(tmp_path), pipeline.open(tmp_path)
    run(client, study(), tmp_path, 33, part=(5, 6), shard_size=None)
    for tree in (plainly_opened(tmp_path), pipeline.open(tmp_path)):
        assert tree["done"].values.tolist() == [True] * 10 + [False] * 23
        np.testing.assert_array_equal(tree["state"][:10], before["state"])
        np.testing.assert_allclose(tree["timing/seconds"][:2].sum(), before["timing/seconds"].sum())
    with pytest.raises(RunError, match="merged its shards"):
        opened["state"].load()


@pytest.mark.usefixtures("growing_shards")
@pytest.mark.slow
def test_a_damaged_chunk_is_not_merged(client, undisturbed, tmp_path):
    run(client, study(), tmp_path, 10, shard_size=None)
    flip_bit(tmp_path / "wiener/c.1.0.0")
    run(client, study(), tmp_path, 35, shard_size=None)
    assert_same_store(tmp_path, undisturbed(study(), 35))


@pytest.mark.usefixtures("growing_shards")
@pytest.mark.parametrize("first", [{"shard_size": 2}, {"shard_size": None, "part": (1, 2)}])
def test_a_chosen_size_stays_and_so_do_trials_beyond_a_gap(client, tmp_path, first):
    run(client, study(lean=True), tmp_path, 10, **first)
    done = Tally(Snapshot.of(tmp_path)).done("")
    run(client, study(lean=True), tmp_path, 33, part=(99, 100), shard_size=None)
    assert Snapshot.of(tmp_path).shard_sizes == {"": 2}
    assert Tally(Snapshot.of(tmp_path)).done("") == done


@pytest.mark.usefixtures("growing_shards")
@pytest.mark.slow
def test_a_pilot_outlasts_a_run_that_merges_its_shards(client, undisturbed, tmp_path, monkeypatch):
    simulate, waiting = pipeline.execution.driver.simulate, [33]

    def overtaken(*arguments):
        if waiting:
            run(client, study(), tmp_path, waiting.pop(), part=(9, 10), shard_size=None)
        simulate(*arguments)

    monkeypatch.setattr(pipeline.execution.driver, "simulate", overtaken)
    tree = pipeline.run(study(), tmp_path, client, trials=10, progress=False)
    expected = pipeline.open(undisturbed(study(), 10))
    np.testing.assert_array_equal(tree["summary/rmse"], expected["summary/rmse"])


@pytest.mark.slow
def test_the_papers_pilot_grows_to_as_few_files_as_a_fresh_study(client, tmp_path):
    pipeline.run("indivisible", tmp_path, client, trials=1000, progress=False)
    vast = load_study("indivisible", trials=10**8)
    fresh = {"": Plan(vast.cases[""]).sharding(10**8)}
    store = lifecycle.prepare(DiskFiles(tmp_path), vast, fresh, False)
    assert Tally(store).done("") == 1000
    files = [footprint(vast, shardings, {"": 0}).files for shardings in (store.shardings, fresh)]
    assert files[0] == files[1] < 200_000


def test_a_shard_reads_nothing_that_grows_with_the_cases(client, tmp_path, monkeypatch):
    sizes, read, totals = [], DiskFiles.read, []

    def measured(files, key):
        sizes.append(len((content := read(files, key)) or b""))
        return content

    for count in (2, 12):
        table = study(lean=True) | {"cases": {f"c{i}": {"rate": i} for i in range(count)}}
        run(client, table, out := tmp_path / str(count), part=(99, 100))
        job = jobs_of(Snapshot.of(out))["c1"]
        with monkeypatch.context() as patch:
            patch.setattr(DiskFiles, "read", measured)
            run_shard(job, 0)
        assert Tally(Snapshot.of(out)).done("c1") == 8
        totals.append(sum(sizes))
        sizes.clear()
    assert totals[0] == totals[1] > 0
