"""Several runs on one store."""

import contextvars
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pipeline import RunError
from pipeline.execution import driver
from pipeline.execution.jobs import jobs_of
from pipeline.execution.shards import run_shard
from pipeline.planning.plan import Plan
from pipeline.store import lifecycle
from pipeline.store.disk import DiskFiles
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import load_study
from tests.pipeline.store_support import assert_same_files, assert_same_store, run, study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

TABLE = study(lean=True)


def at_once(*actions):
    start = threading.Barrier(len(actions))
    with ThreadPoolExecutor(len(actions)) as pool:
        return list(pool.map(lambda action: (start.wait(), action())[1], actions))


def just_before(monkeypatch, prefix, action):
    """Let another run act just before the first write of a key that begins with `prefix`."""
    write, waiting = DiskFiles.write, [action]

    def interrupted(files, contents):
        if waiting and any(key.startswith(prefix) for key in contents):
            contextvars.Context().run(waiting.pop())  # which does not hold this thread's lease
        write(files, contents)

    monkeypatch.setattr(DiskFiles, "write", interrupted)
    return waiting


@pytest.mark.parametrize("cases", [False, True])
def test_all_parts_start_at_once(client, undisturbed, tmp_path, computed, cases):
    table, out = study(lean=True, cases=cases), tmp_path / "new/out.zarr"
    expected = undisturbed(table, 35)
    computed.clear()
    at_once(*(lambda i=i: run(client, table, out, 35, part=(i, 6)) for i in range(6)))
    assert Tally(Snapshot.of(out)).covers(35)
    run(client, table, out, 35)
    assert len(computed) == (10 if cases else 5)
    assert_same_files(out, expected)


@pytest.mark.parametrize("counts", [(35, 35), (20, 35)])
def test_two_runs_at_once(client, undisturbed, tmp_path, counts):
    for out in (tmp_path / name for name in "abc"):
        at_once(*(lambda out=out, n=n: run(client, TABLE, out, n) for n in counts))
        assert Tally(Snapshot.of(out)).covers(35)
        run(client, TABLE, out, 35)
        assert_same_files(out, undisturbed(TABLE, 35))


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(
    "prefix", ["done/spare", "step/c", "state/zarr.json", "summary/state_mean/c", "summary/zarr"]
)
def test_a_larger_run_overtakes_a_smaller_one(client, undisturbed, tmp_path, monkeypatch, prefix):
    expected = undisturbed(TABLE, 35)
    waiting = just_before(monkeypatch, prefix, lambda: run(client, TABLE, tmp_path, 35))
    run(client, TABLE, tmp_path)
    assert not waiting
    assert_same_files(tmp_path, expected)


def test_a_run_outlasts_the_undoing_of_its_extension(client, undisturbed, tmp_path, monkeypatch):
    """A run of a release that takes no lease can put its smaller root over a larger one."""
    expected, smaller = undisturbed(TABLE, 35), Snapshot.of(prepared(tmp_path).location).content
    simulate, waiting = driver.simulate, [smaller]

    def undone(*arguments):
        if waiting:
            (tmp_path / "zarr.json").write_bytes(waiting.pop())
        simulate(*arguments)

    monkeypatch.setattr(driver, "simulate", undone)
    run(client, TABLE, tmp_path, 35)
    assert_same_files(tmp_path, expected)


def prepared(out, case=""):
    checked = load_study(study(lean=True, cases=bool(case)))
    shardings = {k: Plan(x).sharding(checked.trials, 8) for k, x in checked.cases.items()}
    return jobs_of(lifecycle.prepare(DiskFiles(out), checked, shardings, False))[case]


@pytest.mark.usefixtures("impatient")
def test_a_late_short_shard_does_not_undo_an_extension(client, undisturbed, tmp_path, monkeypatch):
    expected, job = undisturbed(TABLE, 35), prepared(tmp_path)
    just_before(monkeypatch, "state/c.2", lambda: run(client, TABLE, tmp_path, 35))
    run_shard(job, 2)
    assert_same_files(tmp_path, expected)


@pytest.mark.usefixtures("growing_shards")
def test_all_parts_grow_a_pilot_at_once(client, undisturbed, tmp_path):
    expected = undisturbed(TABLE, 35)
    run(client, TABLE, tmp_path, 10, shard_size=None)
    at_once(*(lambda i=i: run(client, TABLE, tmp_path, 35, (i, 4), None) for i in range(4)))
    assert Snapshot.of(tmp_path).shard_sizes == {"": 8}
    run(client, TABLE, tmp_path, 35, shard_size=None)
    assert_same_store(tmp_path, expected)


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("case", ["", "slow"])
def test_a_late_shard_does_not_enter_another_study(
    client, undisturbed, tmp_path, monkeypatch, case
):
    other = study(lean=True, cases=bool(case), seed=4)
    expected, job = undisturbed(other), prepared(tmp_path, case)
    key = f"{case}/state/c.1".lstrip("/")
    just_before(monkeypatch, key, lambda: run(client, other, tmp_path, overwrite=True))
    with pytest.raises(RunError, match="replaced"):
        run_shard(job, 1)
    assert_same_files(tmp_path, expected)
