"""Leases: what a revoked one can no longer do, who waits for whom, and what a wait says."""

import errno
import itertools
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from pipeline import InputError, RunError
from pipeline.execution.jobs import jobs_of
from pipeline.execution.shards import run_shard
from pipeline.store import disk, estimates, leases, waiting
from pipeline.store.disk import DiskFiles
from pipeline.store.documents import FORMAT, bare_root
from pipeline.store.files import LEASES
from pipeline.store.leases import with_lease
from pipeline.store.snapshot import Snapshot
from tests.pipeline.store_support import (
    assert_same_files,
    contents,
    fill,
    leased,
    long_study,
    run,
    study,
    untouched,
)
from tests.support import scalar_model

pytest_plugins = ["tests.pipeline.store_fixtures"]

CALLS = "mkdir", "rmdir", "listdir", "replace", "rename", "unlink", "symlink", "fsync"


@pytest.fixture
def files(tmp_path):
    return DiskFiles(fill(tmp_path, {"root": b"old"}))


@pytest.fixture
def far_array(monkeypatch):
    """The folder `array` lies on a file system of its own."""

    def within(move):
        def call(source, target):
            if ("/array/" in str(source)) != ("/array/" in str(target)):
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            move(source, target)

        return call

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, within(getattr(os, name)))


@pytest.mark.usefixtures("impatient", "no_syncing")
@pytest.mark.parametrize("is_far", [False, True], ids=["near", "far"])
@pytest.mark.parametrize("exclusive", [False, True], ids=["shared", "exclusive"])
@pytest.mark.parametrize("change", ["write", "delete", "clear"])
def test_a_change_that_is_paused_before_any_call_harms_nothing(
    files, tmp_path, monkeypatch, request, change, exclusive, is_far
):
    if is_far:
        request.getfixturevalue("far_array")
    right = {"root": b"new", "array/c.0": b"right", "array/inner/c.0": b"right"}
    changes = {
        "write": lambda: files.write({"array/c.0": b"late", "array/inner/c.0": b"late"}),
        "delete": lambda: files.delete(["array/c.0"]),
        "clear": lambda: files.clear("array", bool),
    }

    def step():
        if files.read("root") == b"old":
            changes[change]()

    def pausing(call, calls, moment):
        def paused(*arguments, **options):
            # The threads of a cluster in this process list folders too.
            if threading.current_thread() is threading.main_thread() and next(calls) == moment:
                leased(files, lambda: files.write(right))
            return call(*arguments, **options)

        return paused

    for moment in itertools.count(1):
        fill(tmp_path, {"root": b"old", "array/c.0": b"right"})
        calls = itertools.count(1)
        with monkeypatch.context() as patch:
            for name in CALLS:
                patch.setattr(os, name, pausing(getattr(os, name), calls, moment))
            with_lease(files, "change", step, exclusive=exclusive)
        if next(calls) <= moment:
            break
        assert contents(tmp_path) == right
        assert not list(tmp_path.rglob(".sdde-*"))
        (tmp_path / "array/inner/c.0").unlink()
        (tmp_path / "array/inner").rmdir()
    assert moment > 8


def test_exclusive_leases_take_turns(files):
    def count():
        before = files.read("root")
        time.sleep(0.002)
        files.write({"root": before + b"+"})

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: with_lease(files, "count", count), range(24)))
    assert files.read("root") == b"old" + b"+" * 24


@pytest.mark.parametrize("exclusive", [False, True])
@pytest.mark.parametrize("is_hung", [False, True])
def test_a_busy_run_is_waited_for_and_a_hung_one_is_not(
    files, monkeypatch, capsys, is_hung, exclusive
):
    monkeypatch.setattr(leases, "EXCLUSIVE_SECONDS", 0.1 if is_hung else 0.5)
    monkeypatch.setattr("pipeline.store.files.HEARTBEAT_SECONDS", 0)
    monkeypatch.setattr(waiting, "SILENT_SECONDS", 0.05)
    has_begun, has_gone_on, order = threading.Event(), threading.Event(), []

    def first():
        has_begun.set()
        if is_hung:
            assert has_gone_on.wait(60)
        for _ in range(0 if is_hung else 90):
            time.sleep(0.01)
            files.read("root")
        files.write({"root": b"first"})
        order.append("first")

    with ThreadPoolExecutor(1) as pool:
        holder = pool.submit(with_lease, files, "change", first)
        assert has_begun.wait(60)
        with_lease(files, "change", lambda: order.append("second"), exclusive=exclusive)
        has_gone_on.set()
        holder.result()
    assert order == (["second", "first"] if is_hung else ["first", "second"])
    assert capsys.readouterr().err.count(f"Waiting for process {os.getpid()} on ") == 1


def test_the_lease_of_a_killed_process_is_not_waited_for(files, tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    name = f"exclusive_1_0_{ended.pid}_{leases._host()}"
    fill(tmp_path, {f"{LEASES}/{name}/half": b"written"})
    monkeypatch.setattr(leases, "EXCLUSIVE_SECONDS", 1e9)
    monkeypatch.setattr(waiting, "say", pytest.fail)
    leased(files, lambda: None)
    assert [path.name for path in tmp_path.iterdir()] == ["root"]


@pytest.mark.usefixtures("impatient")
def test_a_file_that_nfs_keeps_open_does_not_keep_a_lease(files, tmp_path, monkeypatch):
    fill(tmp_path, {f"{LEASES}/shared_1_0_1_elsewhere/.nfs0001": b"open"})
    leased(files, lambda: files.write({"root": b"new"}))
    assert not files.has_lease("shared_1_0_1_elsewhere")


def test_storage_that_does_not_answer_is_named(files, tmp_path, monkeypatch):
    said, read = [], Path.read_bytes

    def hanging(path):
        deadline = time.monotonic() + 60
        while not said and time.monotonic() < deadline:
            time.sleep(0.01)
        return read(path)

    monkeypatch.setattr(waiting, "SILENT_SECONDS", 0.05)
    monkeypatch.setattr(waiting, "say", said.append)
    monkeypatch.setattr(Path, "read_bytes", hanging)
    assert files.read("root") == b"old"
    assert said == [f"Waiting for the storage, to read {tmp_path}."]


@pytest.mark.usefixtures("no_syncing", "all_long")
@pytest.mark.parametrize("table", [study(lean=True), long_study()], ids=["short", "long"])
def test_a_task_that_begins_late_writes_nothing(client, tmp_path, table):
    run(client, table, tmp_path)
    with untouched(tmp_path):
        run_shard(jobs_of(Snapshot.of(tmp_path))[""], 0)


@pytest.mark.usefixtures("no_syncing")
def test_a_late_task_does_not_enter_its_study_with_the_payoffs_in_another_order(client, tmp_path):
    payoffs = {"high": "x > 0.3", "last": "x"}
    run(client, study(lean=True, payoffs=payoffs), tmp_path, part=(9, 10))
    job, swapped = jobs_of(Snapshot.of(tmp_path))[""], dict(reversed(payoffs.items()))
    run(client, study(lean=True, payoffs=swapped), tmp_path, part=(9, 10), overwrite=True)
    with untouched(tmp_path), pytest.raises(RunError, match="replaced"):
        run_shard(job, 0)


@pytest.mark.usefixtures("no_syncing")
def test_an_estimate_that_is_being_overwritten_is_not_called_damaged(client, tmp_path, monkeypatch):
    prepare = estimates.prepare_level

    def overtaken(*arguments):
        root, level = prepare(*arguments)
        replacing = {"format": FORMAT, "replacing": True, "members": root.attributes["members"]}
        fill(tmp_path, {"zarr.json": bare_root(replacing)})
        Path(level.files.location, "zarr.json").unlink()
        monkeypatch.setattr(estimates, "prepare_level", lambda *_: (root, level))
        return root, level

    monkeypatch.setattr(estimates, "prepare_level", overtaken)
    model = scalar_model("-x(t - 0.7)", "0.5*x", end_time=1.4)
    table = {"model": model, "payoffs": {"mean": "x"}, "estimate": {"tolerance": 0.02}}
    with pytest.raises(RunError, match="was replaced by another store"):
        run(client, table, tmp_path, shard_size=None)


@pytest.mark.usefixtures("no_syncing")
def test_a_store_whose_array_lies_on_another_file_system_grows(client, undisturbed, tmp_path):
    store, expected = tmp_path / "store", undisturbed(study(lean=True), 35)
    fill(store, contents(undisturbed(study(lean=True))))
    (store / "state").symlink_to((store / "state").rename(tmp_path / "array"))
    with pytest.MonkeyPatch.context() as patch:
        replace = os.replace

        def within(source, target):
            if len({Path(x).resolve().is_relative_to(store) for x in (source, target)}) == 2:
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            replace(source, target)

        patch.setattr(os, "replace", within)
        run(client, study(lean=True), store, 35)
    assert_same_files(tmp_path / "array", expected / "state")


@pytest.mark.skipif(not hasattr(disk.os, "O_DIRECTORY"), reason="macOS has the POSIX names")
@pytest.mark.parametrize(("refusal", "syncs"), [(None, 0), (errno.ENOTSUP, 2)])
def test_macos_is_asked_to_empty_the_drives_cache(files, monkeypatch, refusal, syncs):
    commands, plain = [], []

    def control(_, command):
        commands.append(command)
        if refusal:
            raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr(disk, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC=51))
    monkeypatch.setattr(os, "fsync", plain.append)
    leased(files, lambda: files.write({"root": b"new"}))
    assert (commands, len(plain)) == ([51, 51], syncs)  # the file, and its folder


def test_a_failure_with_no_error_number_says_why(files, monkeypatch):
    def refuse(_):
        raise OSError("the quota is used up")

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(RunError, match=r"cannot write to .*: the quota is used up\. "):
        leased(files, lambda: files.write({"root": b"new"}))


def test_more_trials_than_a_store_holds_are_refused_before_anything_starts(undisturbed, tmp_path):
    refusal = "trials = 1,000,000,000,000: .* a store holds at most 100,000,000,000"
    with untouched(tmp_path), pytest.raises(InputError, match=refusal):
        run(None, study(lean=True), tmp_path / "out", 10**12)
    with (
        untouched(store := undisturbed(study(lean=True))),
        pytest.raises(InputError, match=refusal),
    ):
        run(None, study(lean=True), store, 10**12, shard_size=None)
