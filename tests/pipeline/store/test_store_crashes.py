"""Every state that a kill can leave: the store as it is before each rename and deletion."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr

import pipeline
from pipeline.store import disk
from pipeline.store.documents import read_root
from pipeline.store.inspection import layout_problems
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from tests.pipeline.store_support import (
    assert_same_files,
    assert_same_store,
    contents,
    fill,
    flip_bit,
    long_study,
    plainly_opened,
    run,
    study,
)

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing", "impatient")

OLD, NEW = 12, 20  # both end in a part-filled shard
both_kinds = pytest.mark.parametrize(
    "table",
    [
        pytest.param(study(lean=True), id="plain"),
        pytest.param(study(lean=True, cases=True), id="cases", marks=pytest.mark.cluster),
    ],
)


@pytest.fixture
def states_of(monkeypatch, tmp_path):
    """Runs an action on a folder, and gives the states that the folder went through."""
    out, one_at_a_time = tmp_path / "out", threading.Lock()

    def record(start, action):
        states = {}

        def watched(change):
            def call(path, *arguments, **options):
                if not str(path).startswith(str(out)):
                    return change(path, *arguments, **options)
                with one_at_a_time:
                    state = contents(out)
                    states.setdefault(frozenset(_whole(state).items()), state)
                    return change(path, *arguments, **options)

            return call

        fill(out, start)
        with monkeypatch.context() as patch:
            for name in ("replace", "unlink"):
                patch.setattr(os, name, watched(getattr(os, name)))
            action(out)
        assert len(states) > 20
        return list(states.values())

    return record


def _whole(state):
    return {key: content for key, content in state.items() if not key.startswith(".sdde-")}


def restored(state, tmp_path):
    shutil.rmtree(tmp_path / "out")
    return fill(tmp_path / "out", state)


class Onlooker:
    """Checks that a state tells the truth. `expected` has the finished stores by their trials."""

    def __init__(self, expected):
        self._expected, self._seen = expected, set()
        self._largest = plainly_opened(expected[max(expected)])

    def check(self, store, state):
        if "zarr.json" not in state:
            assert _whole(state) == {}
            return
        snapshot = Snapshot.of(store)
        assert list(layout_problems(snapshot)) == []
        for group in (
            x.removesuffix("zarr.json") for x in state if x.endswith("summary/zarr.json")
        ):
            true = contents(self._expected[snapshot.trials] / group)
            assert_same_files({key: state[group + key] for key in true}, true)
        done = {case: Tally(snapshot).done(case) for case in snapshot.shard_sizes}
        if (view := (snapshot.content, *done.values())) not in self._seen:
            self._seen.add(view)
            plain = plainly_opened(store)
            for tree in [pipeline.open(store), *[plain] * snapshot.is_laid_out]:
                for case, count in done.items():
                    stored = np.flatnonzero(tree[case or "/"]["done"])
                    assert len(stored) == count
                    np.testing.assert_array_equal(
                        tree[f"{case}/state"][stored], self._largest[f"{case}/state"][stored]
                    )


@both_kinds
def test_creation_and_publishing(client, undisturbed, tmp_path, states_of, table, computed):
    onlooker = Onlooker({OLD: undisturbed(table, OLD)})
    for state in states_of({}, lambda out: run(client, table, out, OLD)):
        onlooker.check(out := restored(state, tmp_path), state)
        computed.clear()
        run(client, table, out, OLD)
        assert_same_files(out, undisturbed(table, OLD))
        marks = sum("done/c." in key for key in state)
        assert len(computed) == 2 * len(table.get("cases", [""])) - marks


@both_kinds
def test_extension(client, undisturbed, tmp_path, states_of, table):
    expected = {trials: undisturbed(table, trials) for trials in (OLD, NEW)}
    onlooker = Onlooker(expected)
    for state in states_of(contents(expected[OLD]), lambda out: run(client, table, out, NEW)):
        onlooker.check(out := restored(state, tmp_path), state)
        store = Snapshot.of(out)
        assert Tally(store).covers(OLD)
        if store.trials == OLD:  # the user thinks better of it
            run(client, table, out, OLD)
            assert_same_files(_whole(contents(out)), expected[OLD])
            restored(state, tmp_path)
        run(client, table, out, NEW)
        assert_same_files(out, expected[NEW])


@pytest.mark.cluster
@pytest.mark.usefixtures("growing_shards")
def test_merging_shards(client, tmp_path, states_of):
    def grow(out, trials):
        run(client, study(lean=True), out, trials, shard_size=None)

    expected = {trials: tmp_path / str(trials) for trials in (10, 33)}
    for trials, out in expected.items():
        grow(out, trials)
    onlooker = Onlooker(expected)
    for state in states_of(contents(expected[10]), lambda out: grow(out, 33)):
        onlooker.check(out := restored(state, tmp_path), state)
        assert Tally(Snapshot.of(out)).covers(10)
        if Snapshot.of(out).trials == 10:
            grow(out, 10)
            assert_same_files(_whole(contents(out)), expected[10])
            restored(state, tmp_path)
        grow(out, 33)
        assert_same_store(out, expected[33])
        assert len(contents(out)) == len(contents(expected[33]))


@pytest.mark.cluster
@pytest.mark.usefixtures("all_long")
def test_raising_end_time(client, undisturbed, tmp_path, states_of, windows):
    shorter, longer = long_study(64), long_study(128)
    expected = {len(plainly_opened(x)["time"]): x for x in map(undisturbed, (shorter, longer))}
    truths = {times: plainly_opened(store) for times, store in expected.items()}
    for state in states_of(contents(expected[64]), lambda out: run(client, longer, out)):
        tree = plainly_opened(out := restored(state, tmp_path))
        true = truths[len(tree["time"])]
        assert list(layout_problems(Snapshot.of(out))) == []
        assert tree["done"].all() or len(tree["time"]) == 128
        for name in ("state", "payoff") if tree["done"].any() else ():
            np.testing.assert_array_equal(tree[name], true[name])
        windows.clear()
        run(client, longer, out)
        assert min(windows, default=1) >= 0.5
        for name in ("state", "payoff", "summary/state_mean"):
            np.testing.assert_array_equal(zarr.open_array(out / name), truths[128][name])


@pytest.mark.parametrize(
    "cases",
    [pytest.param(False, marks=pytest.mark.slow), pytest.param(True, marks=pytest.mark.cluster)],
)
def test_overwriting(client, undisturbed, tmp_path, states_of, cases):
    old, table = contents(undisturbed(study(lean=True, cases=cases, seed=4))), study(lean=True)
    states = states_of(old, lambda out: run(client, table, out, OLD, overwrite=True))
    for k, state in enumerate(states):
        attributes = read_root(state["zarr.json"]).metadata[""]["attributes"]
        # Once the old root is gone, the flag makes no difference.
        overwrite = k % 2 == 0 or attributes.get("seed") == 4
        run(client, table, out := restored(state, tmp_path), OLD, overwrite=overwrite)
        assert_same_files(out, undisturbed(table, OLD))
        if attributes.get("seed") == 3:
            break  # from here on it is a creation
    assert k > 20


@pytest.mark.cluster
def test_repairing(client, undisturbed, tmp_path, states_of, verify):
    expected = undisturbed(study(lean=True))
    broken = fill(tmp_path / "broken", contents(expected))
    for key in ("zarr.json", "state/c.1.0.0.0.0", "step/c.0"):
        flip_bit(broken / key)
    for state in states_of(contents(broken), lambda out: verify(out, "--repair")):
        out = restored(state, tmp_path)
        assert verify(out, "--repair").status == 0
        run(client, study(lean=True), out)
        assert_same_files(out, expected)


@pytest.mark.skipif(not hasattr(disk.os, "O_DIRECTORY"), reason="Windows cannot sync a folder")
def test_data_is_on_the_disk_before_its_mark(client, tmp_path, monkeypatch):
    """A node that loses power keeps a file only if both it and its folder were synced."""
    synced, renamed, durable, at_mark = set(), [], set(), []
    fsync, replace = os.fsync, os.replace

    def watched_fsync(descriptor):
        fsync(descriptor)
        synced.add(inode := os.fstat(descriptor).st_ino)
        durable.update(path for path in renamed if path.parent.stat().st_ino == inode)

    def watched_replace(source, target):
        if Path(target).is_relative_to(tmp_path):
            synced.remove(Path(source).stat().st_ino)
            if Path(target) == tmp_path / "done/c.0":
                at_mark.extend(durable)
            renamed.append(Path(target))
        replace(source, target)

    monkeypatch.setattr(os, "fsync", watched_fsync)
    monkeypatch.setattr(os, "replace", watched_replace)
    run(client, study(), tmp_path, trials=8, part=(0, 1))
    assert {tmp_path / key for key in contents(tmp_path)} - set(at_mark) == {tmp_path / "done/c.0"}
