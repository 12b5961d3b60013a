"""Resuming, extending, refusing and replacing."""

import copy
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import pipeline
from pipeline import InputError, RunError
from pipeline.store import layout, root
from pipeline.store.disk import DiskFiles
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from tests.pipeline.store_support import (
    CASES,
    assert_same_files,
    assert_same_store,
    contents,
    edit_root,
    fill,
    flip_bit,
    plainly_opened,
    run,
    study,
    untouched,
)
from tests.support import write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

both_kinds = pytest.mark.parametrize("table", [study(), study(cases=True)], ids=["plain", "cases"])


@pytest.fixture
def store(undisturbed, tmp_path):
    return Path(shutil.copytree(undisturbed(study()), tmp_path / "out.zarr"))


@both_kinds
def test_resuming_computes_only_what_is_missing(client, undisturbed, tmp_path, table, computed):
    expected, cases = undisturbed(table), list(table.get("cases", [""]))
    computed.clear()
    run(client, table, tmp_path, part=(0, 2))
    first = set(computed)
    run(client, table, tmp_path, shard_size=5)
    every_shard = [(case, x, min(x + 8, 20)) for case in cases for x in (0, 8, 16)]
    assert first == set(every_shard[::2])
    assert sorted(computed) == sorted(every_shard)
    assert_same_files(tmp_path, expected)


@pytest.mark.parametrize("trials", [20, 5])
def test_a_finished_store_needs_no_cluster_and_no_write(store, trials):
    with untouched(store):
        run(None, study(), store, trials)


@pytest.mark.parametrize("shard_size", [1, 7, 64])
def test_the_shard_size_changes_no_bit(client, undisturbed, tmp_path, shard_size):
    run(client, study(), tmp_path, shard_size=shard_size)
    assert_same_store(tmp_path, undisturbed(study()))


@both_kinds
def test_extension_past_a_part_filled_shard(client, undisturbed, tmp_path, table, computed):
    expected = undisturbed(table, 35)
    fill(tmp_path, contents(undisturbed(table)))
    computed.clear()
    run(client, table, tmp_path, 35)
    assert {call[1:] for call in computed} == {(16, 24), (24, 32), (32, 35)}
    assert_same_files(tmp_path, expected)


def test_extension_past_a_chunk_of_the_coordinates(client, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_COUNTER_ROWS", 32)
    for trials in (20, 70):
        run(client, study(lean=True), tmp_path, trials)
    tree = plainly_opened(tmp_path)
    assert tree["trial"].values.tolist() == list(range(70))
    assert tree["timing/shard"].values.tolist() == list(range(9))


@both_kinds
def test_an_unfinished_extension_has_no_summary(client, undisturbed, tmp_path, table):
    fill(tmp_path, contents(undisturbed(table)))
    run(client, table, tmp_path, 35, part=(0, 100))
    assert not list(tmp_path.rglob("summary"))
    for tree in (plainly_opened(tmp_path), pipeline.open(tmp_path)):
        for name in table.get("cases", ["/"]):
            assert set(tree[name].children) == {"timing"}
            assert tree[name]["done"].values.tolist() == [True] * 20 + [False] * 15
            is_stored = np.isfinite(tree[name]["state"].values).all(axis=(1, 2, 3, 4))
            assert is_stored.tolist() == [True] * 20 + [False] * 15


def test_fewer_trials_on_an_unfinished_store(client, undisturbed, tmp_path):
    run(client, study(), tmp_path, 35, part=(4, 5))
    before = contents(tmp_path)
    tree = pipeline.run(study(), tmp_path, client, progress=False)
    assert before.items() <= contents(tmp_path).items()
    assert tree["done"].values.tolist() == [True] * 24 + [False] * 8 + [True] * 3
    expected = pipeline.open(undisturbed(study()))["summary"]
    assert tree["summary"].attrs["trials"] == 20
    for name in ("rmse", "state_mean", "option_value"):
        np.testing.assert_array_equal(tree["summary"][name], expected[name])
    assert "summary" not in plainly_opened(tmp_path).children
    run(client, study(), tmp_path, 35)
    assert_same_files(tmp_path, undisturbed(study(), 35))


@pytest.mark.parametrize(
    ("lost", "shards"),
    [
        ("wiener/c.1.0.0", [8]),
        ("done/c.2", [16]),
        ("timing/seconds/c.0.0.0", [0]),
        *((key, []) for key in ("summary/rmse/c.0.0.0", "summary/zarr.json", "state/zarr.json")),
        *((key, []) for key in ("step/c.0", "trial/c.0", "done/spare-root.json")),
    ],
)
def test_a_run_makes_lost_files_again(client, undisturbed, store, computed, lost, shards):
    (store / lost).unlink()
    computed.clear()
    run(client, study(), store)
    assert [start for _, start, _ in computed] == shards
    assert_same_files(store, undisturbed(study()))


@pytest.mark.parametrize("key", ["state/c.1.0.0.0.0", "payoff/c.2.0.0.0", "done/c.0", "time/c.0"])
def test_an_extension_takes_no_damaged_chunk_for_data(client, undisturbed, store, key):
    flip_bit(store / key)
    run(client, study(), store, 35)
    assert_same_files(store, undisturbed(study(), 35))


def test_a_reduction_takes_no_missing_chunk_for_data(client, undisturbed, tmp_path, monkeypatch):
    expected, reduce = undisturbed(study()), pipeline.execution.plain.reduce

    def after_a_loss(*arguments, **options):
        (tmp_path / "trial_diverged/c.1.0.0").unlink()
        (tmp_path / "payoff/c.0.0.0.0").unlink()
        return reduce(*arguments, **options)

    monkeypatch.setattr(pipeline.execution.plain, "reduce", after_a_loss)
    run(client, study(), tmp_path)
    assert_same_files(tmp_path, expected)


def changed(path, value, table=None):
    table = copy.deepcopy(table or study())
    *parents, last = path.split(".")
    inner = table
    for name in parents:
        inner = inner[name]
    inner[last] = value
    return table


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (changed("seed", 4), "seed is 3 in the store, but 4 here"),
        (changed("model.parameters.rate", 1.0000001), r"model\..*1\.0000001"),
        (changed("model.history", 2), r"model\.history"),
        (changed("simulation.steps", [0.25]), r"simulation\.steps"),
        (changed("simulation.save_wiener", False), "save_wiener"),
        (changed("payoffs.put", "max(1 - x, 0)"), r"payoffs\.put is absent in the store"),
        (study(cases=True), "different study"),
    ],
)
def test_another_study_is_refused(store, table, named):
    with untouched(store), pytest.raises(InputError, match=named):
        run(None, table, store, 35)


def test_another_case_is_refused(undisturbed):
    store = undisturbed(study(cases=True))
    with untouched(store), pytest.raises(InputError, match=r"cases\.slow\.model"):
        run(None, changed("cases.slow.rate", 0.6, study(cases=True)), store)


def test_the_same_study_in_another_layout_is_the_same(client, undisturbed, store, tmp_path):
    (tmp_path / "study.toml").write_text(
        """# Reordered, respelt and commented.
        seed = 3
        [payoffs]
        call = "max( x-1/2, 0 )"
        [simulation]
        save_wiener = true
        observe = ["0.3", 1.0]
        reference = "milstein"
        refined_step = "2**-5"
        steps = ["1/4", "2^-3"]
        schemes = ["em-li", "milstein"]
        [model]
        state = ["x"]
        history = ["1"]
        end_time = 1.0
        parameters.rate = 1.0
        drift.f = ["-rate * x(t-0.3)"]
        [[model.noise]]
        g = ["x(t - 0.3) / 2"]
        """
    )
    run(client, tmp_path / "study.toml", store, 35)
    assert_same_files(store, undisturbed(study(), 35))


def test_another_random_stream_is_refused(store, monkeypatch, verify):
    monkeypatch.setattr(root, "STREAM", "a later stream")
    flip_bit(store / "state/c.0.0.0.0.0")
    with untouched(store):
        with pytest.raises(InputError, match=r"philox.*a later stream"):
            run(None, study(), store, 35)
        with pytest.raises(InputError, match="a later stream"):
            pipeline.replay(store, 10)
        assert verify(store, "--repair").status == 2
        assert verify(store).out.startswith("state/c.0.0.0.0.0 is damaged")
        assert pipeline.open(store)["done"].all()


def test_an_unknown_format_version_is_refused(store, cli, tmp_path):
    edit_root(store, format_version=99)
    file = write_study(tmp_path / "study.toml", study())
    commands = ("status",), ("verify",), ("verify", "--repair"), ("run", file, "--out")
    with untouched(store):
        for result in (*(cli(*command, store) for command in commands), cli("replay", store, 0)):
            assert result.status == 2
            assert "format_version 99" in result.err
        with pytest.raises(InputError, match="format_version 99"):
            pipeline.open(store)


def test_other_library_versions_are_pointed_out(client, tmp_path, monkeypatch, capsys):
    versions = layout.all_versions() | {"numpy": "1.0"}
    monkeypatch.setattr(layout, "all_versions", lambda: versions)
    run(client, study(), tmp_path, part=(0, 2))
    pipeline.run(study(), tmp_path, client)
    assert "begun with numpy 1.0" in capsys.readouterr().err


@pytest.mark.parametrize(("old", "new"), [(False, False), (True, False), (False, True)])
def test_overwrite_leaves_nothing_of_the_old_store(client, undisturbed, tmp_path, old, new):
    fill(tmp_path, contents(undisturbed(study(cases=old), 35)))
    table = study(cases=new, lean=True)
    run(client, table, tmp_path, overwrite=True)
    assert_same_files(tmp_path, undisturbed(table))
    assert all(any(path.iterdir()) for path in tmp_path.rglob("*") if path.is_dir())


def test_overwrite_keeps_the_files_of_the_user(client, undisturbed, store):
    xr.Dataset({"mine": ("n", [1.0])}).to_zarr(store / "derived", consolidated=False)
    fill(store, {"notes.txt": b"1", "summary/plot.png": b"2", "wiener/mine/notes.txt": b"3"})
    ours = contents(undisturbed(study()))
    theirs = {key: x for key, x in contents(store).items() if key not in ours}
    run(client, study(lean=True), store, overwrite=True)
    assert_same_files(store, contents(undisturbed(study(lean=True))) | theirs)


@pytest.mark.usefixtures("growing_shards")
def test_a_users_files_with_numbers_for_names_are_not_taken_for_chunks(client, tmp_path):
    table = study(lean=True, cases=True)
    run(client, table, tmp_path, 10, shard_size=None)
    names = "2024", "summary/2024", "summary/runs/1", "state/2024.12.21", "done/2024", "time/1.0"
    theirs = {f"slow/{name}": b"the results of a whole year" for name in names}
    fill(tmp_path, theirs)
    run(client, table, tmp_path, 33, shard_size=None)
    assert (tmp_path / "slow/done/0").exists()
    assert theirs.items() <= contents(tmp_path).items()
    run(client, study(lean=True), tmp_path, 1, overwrite=True)
    assert {k: x for k, x in contents(tmp_path).items() if k.startswith("slow/")} == theirs


def test_overwrite_through_links(client, undisturbed, store, tmp_path):
    moved, link = tmp_path / "moved", tmp_path / "link"
    moved.mkdir()
    for name in ("done", "timing/seconds"):
        (store / name).symlink_to((store / name).rename(moved / Path(name).name))
    link.symlink_to(store)
    with untouched(moved):
        run(client, study(seed=4), link, overwrite=True)
    assert link.is_symlink()
    assert_same_files(store, undisturbed(study(seed=4)))


def test_overwrite_replaces_a_store_whose_root_is_lost(client, undisturbed, store):
    (store / "zarr.json").unlink()
    run(client, study(lean=True), store, overwrite=True)
    assert_same_files(store, undisturbed(study(lean=True)))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["files", "zarr", "parent", "case", "copy"])
def test_other_folders_are_never_written(undisturbed, tmp_path, kind, overwrite):
    out = tmp_path
    if kind == "files":
        fill(out, {"thesis.tex": b"years"})
    elif kind == "zarr":
        zarr.create_group(out).create_array("state", data=np.ones(3))
    elif kind == "parent":
        shutil.copytree(undisturbed(study()), out / "a.zarr")
    elif kind == "case":
        out = fill(out, contents(undisturbed(study(cases=True)))) / "slow"
    else:  # a user's selection, which carries our attributes
        chosen = xr.open_zarr(undisturbed(study()), chunks=None)[["state"]].drop_encoding()
        chosen.drop_vars(["scheme", "component"]).to_zarr(out, mode="w", consolidated=False)
    with untouched(tmp_path), pytest.raises((InputError, RunError), match=r"store|another program"):
        run(None, study(), out, overwrite=overwrite)


@pytest.mark.parametrize("name", ["a b/é ü.zarr", "a::b.zarr", "~/x.zarr", "~x.zarr", "[*]%20#?"])
def test_odd_paths(client, undisturbed, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    tree = pipeline.run(study(lean=True), name, client, shard_size=8, progress=False)
    monkeypatch.chdir("/")
    expected = undisturbed(study(lean=True))
    assert_same_files(tmp_path / name.replace("~/", "home/"), expected)
    xr.testing.assert_identical(tree["state"], plainly_opened(expected)["state"])


@pytest.mark.parametrize(
    "out",
    ["", "file", "file/x", "dangling", "loop", "x" * 300, "a\0", "ftp://b/x", Path("s3://b/x")],
)
def test_places_that_cannot_hold_a_store(client, tmp_path, monkeypatch, out):
    monkeypatch.chdir(fill(tmp_path, {"file": b""}))
    Path("dangling").symlink_to("nowhere/at/all")
    Path("loop").symlink_to("loop")
    with pytest.raises(InputError):
        run(client, study(), out)
    assert sorted(os.listdir()) == ["dangling", "file", "loop"]  # noqa: PTH208


def test_status(client, cli, tmp_path):
    assert cli("status", tmp_path).status == 2
    run(client, study(cases=True), tmp_path, part=(0, 2))
    assert cli("status", tmp_path).out.splitlines() == [
        "slow: 12 of 20 trials done (60%)",
        "fast é: 8 of 20 trials done (40%)",
        "No summary yet: run again to finish.",
    ]
    run(client, study(cases=True), tmp_path)
    assert cli("status", tmp_path).out.endswith("(100%)\nThe summary is stored.\n")
    (tmp_path / "slow/wiener/c.0.0.0").unlink()
    assert "slow: 12 of 20" in (out := cli("status", tmp_path).out)
    assert "has lost files" in out


def test_the_shares_of_parts_add_up(client, tmp_path):
    run(client, study(cases=True, lean=True), tmp_path, 35, part=(1, 3))
    store = Snapshot.of(tmp_path)
    tally, shards = Tally(store), [(case, shard) for case in CASES for shard in range(5)]
    missing = [x for i, x in enumerate(shards) if i % 3 != 1]
    for parts in (1, 2, 3, 7, 12):
        for part in range(parts):
            own = shards[part::parts]
            pending = [x for x in own if x in missing]
            assert list(tally.pending(35, part, parts)) == pending
            sizes = (sum(len(store.trials_of(*x)) for x in chosen) for chosen in (own, pending))
            assert tally.share(35, part, parts) == tuple(sizes)


def test_a_vast_store_costs_only_what_is_done(client, tmp_path, monkeypatch, cli):
    run(client, study(lean=True), tmp_path, 2**22, part=(0, 2**22), shard_size=1)
    keys, read = [], DiskFiles.read
    monkeypatch.setattr(DiskFiles, "read", lambda self, key: keys.append(key) or read(self, key))
    assert cli("status", tmp_path).out.startswith("1 of 4,194,304 trials")
    assert len(keys) < 10
    assert json.loads(pipeline.open(tmp_path).attrs["study"])["trials"] == 2**22
