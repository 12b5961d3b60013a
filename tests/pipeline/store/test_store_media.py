"""What shared file systems, desktops and buckets do to a store."""

import errno
import io
import os
import random
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import pipeline
from pipeline import InputError, RunError
from pipeline.execution import shards
from pipeline.store import waiting
from pipeline.store.disk import DiskFiles
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from tests.pipeline.store_support import assert_same_files, contents, fill, run, study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

TABLE = study(lean=True)
LOOKS = "open", "stat", "listdir", "scandir"
CHANGES = "replace", "link", "unlink", "mkdir", "rmdir"


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(waiting, "PAUSES", [0] * len(waiting.PAUSES))


def make_stale(patch, folder, share):
    """The first and a share of the calls of each kind give ESTALE. Some changes happen even so."""
    chance, failures = random.Random(0), Counter()

    def flaky(name, call):
        def stale(path, *arguments, **options):
            is_spared = name in failures and chance.random() >= share
            if is_spared or not str(path).startswith(str(folder)):
                return call(path, *arguments, **options)
            if name in CHANGES and chance.random() < 0.5:
                call(path, *arguments, **options)
            failures[name] += 1
            raise OSError(errno.ESTALE, "Stale file handle")

        return stale

    for name in (*LOOKS, *CHANGES):
        patch.setattr(os, name, flaky(name, getattr(os, name)))
    patch.setattr(io, "open", flaky("read", io.open))
    return failures


@pytest.mark.usefixtures("no_pauses")
def test_forty_parts_start_at_once_among_stale_handles(client, undisturbed, tmp_path, monkeypatch):
    expected, out = undisturbed(TABLE, 320), tmp_path / "out.zarr"
    with monkeypatch.context() as patch, ThreadPoolExecutor(40) as pool:
        failures = make_stale(patch, tmp_path, 0.05)
        list(pool.map(lambda i: run(client, TABLE, out, 320, part=(i, 40)), range(40)))
        assert Tally(Snapshot.of(out)).covers(320)
        run(client, TABLE, out, 320)
    assert {"read", "listdir", "replace"} <= set(failures)
    assert_same_files(out, expected)


@pytest.mark.usefixtures("no_pauses")
def test_every_command_outlasts_stale_handles(client, undisturbed, tmp_path, monkeypatch, verify):
    expected = undisturbed(TABLE, 35)
    fill(tmp_path, contents(undisturbed(study(seed=4))))
    with monkeypatch.context() as patch:
        failures = make_stale(patch, tmp_path, 0.05)
        run(client, TABLE, tmp_path, overwrite=True)
        run(client, TABLE, tmp_path, 35)
        assert verify(tmp_path).status == 0
        assert pipeline.open(tmp_path).load()["done"].all()
    assert {"read", "stat", "listdir", "replace", "unlink"} <= set(failures)
    assert_same_files(tmp_path, expected)


@pytest.mark.usefixtures("no_pauses")
def test_a_handle_that_stays_stale_is_an_error_and_not_damage(undisturbed, monkeypatch, cli):
    store = undisturbed(TABLE)
    with monkeypatch.context() as patch:
        make_stale(patch, store, 1)
        result = cli("status", store)
    assert result.status == 1
    assert "zarr.json: Stale file handle" in result.err


@pytest.mark.usefixtures("no_pauses")
@pytest.mark.parametrize(
    ("kept", "step"), [(0, "lay out"), (1, "lay out"), (2, "store the summary")]
)
def test_storage_that_loses_the_root_stops_the_run(client, tmp_path, monkeypatch, kept, step):
    swap, left = DiskFiles.swap, iter(range(kept))
    monkeypatch.setattr(DiskFiles, "swap", lambda *x: next(left, None) is not None and swap(*x))
    with pytest.raises(RunError, match=f"cannot {step} .* attempts.* loses writes"):
        run(client, TABLE, tmp_path)


@pytest.mark.usefixtures("no_pauses")
def test_a_shard_that_is_always_out_of_date_stops_the_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "_try_shard", lambda *_: False)
    with pytest.raises(RunError, match="cannot store a shard"):
        run(client, TABLE, tmp_path, 1)


def test_retries_back_off_and_end_within_seconds(monkeypatch):
    pauses = []
    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(waiting, "sleep", pauses.append)
        waiting.retried(lambda: None, TimeoutError)
    assert pauses[0] < 0.1 < pauses[-1]
    assert 3 < sum(pauses) < 10


def test_litter_disturbs_nothing(client, undisturbed, tmp_path, verify):
    names = ".DS_Store", "._zarr.json", "._c.0", ".nfs00a1", "Thumbs.db", ".snapshot/hourly/c.0"
    litter = dict.fromkeys([*names, "lost+found/#12"], b"litter")
    run(client, study(seed=4), fill(tmp_path, litter))
    folders = {key.rpartition("/")[0] for key in contents(undisturbed(study(seed=4)))} - {""}
    litter |= {f"{folder}/{name}": b"litter" for folder in folders for name in names}
    fill(tmp_path, litter)
    assert verify(tmp_path).status == 0
    run(client, TABLE, tmp_path, overwrite=True)
    run(client, TABLE, tmp_path, 35)
    assert pipeline.open(tmp_path).load()["done"].all()
    assert_same_files(tmp_path, contents(undisturbed(TABLE, 35)) | litter)


@pytest.mark.parametrize("name", [".bashrc", ".git/HEAD", "Thumbs.db.txt"])
def test_other_hidden_files_are_not_litter(tmp_path, name):
    with pytest.raises(InputError, match="holds other files"):
        run(None, TABLE, fill(tmp_path, {name: b"mine", ".DS_Store": b""}))


def test_a_case_named_like_litter_is_overwritten(client, undisturbed, tmp_path):
    cases = {"Thumbs.db": {"rate": 2}}
    run(client, TABLE | {"cases": cases, "seed": 4}, tmp_path)
    run(client, TABLE | {"cases": cases}, tmp_path, overwrite=True)
    assert_same_files(tmp_path, undisturbed(TABLE | {"cases": cases}))


class Bucket(MemoryFileSystem):
    """Only what every fsspec file system has, with a bucket's paths."""

    root_marker = ""

    @classmethod
    def _strip_protocol(cls, path):
        return path.strip("/")


@pytest.mark.parametrize(("scheme", "package"), [("gs", "gcsfs"), ("az", "adlfs")])
def test_a_bucket_needs_only_fsspec(client, undisturbed, monkeypatch, scheme, package):
    out, bucket = f"{scheme}://bucket/[é].zarr", Bucket(skip_instance_cache=True)
    bucket.store, bucket.pseudo_dirs = {}, [""]
    monkeypatch.setattr("pipeline.store.bucket._connect", lambda *_: bucket)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        run(None, TABLE, out)
    monkeypatch.setitem(sys.modules, package, fsspec)
    run(client, TABLE | {"seed": 4}, out, part=(0, 2))
    run(client, TABLE, out, overwrite=True)
    tree = pipeline.run(TABLE, out, client, trials=35, progress=False)
    stored = {k.removeprefix("bucket/[é].zarr/"): x.getvalue() for k, x in bucket.store.items()}
    assert_same_files(stored, undisturbed(TABLE, 35))
    np.testing.assert_array_equal(tree["state"], pipeline.open(undisturbed(TABLE, 35))["state"])
