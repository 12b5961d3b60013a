"""Real processes that are killed or run at once, and disks that fill."""

import errno
import os
import random
import resource
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest

from pipeline import RunError
from tests.pipeline.store_support import assert_same_files, contents, run, study
from tests.support import SDDE, sdde, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.usefixtures("no_syncing")

TABLE = study(cases=True, lean=True, trials=100)
PATIENCE = 240


@pytest.fixture
def arguments(tmp_path):
    file = write_study(tmp_path / "study.toml", TABLE)
    return lambda out, *more: ["run", file, "--out", out, "--shard-size", 8, "--workers", 1, *more]


@contextmanager
def started(*commands, stdout=subprocess.DEVNULL):
    """Each in a process group of its own, which is killed on leaving."""
    options = {"stdout": stdout, "start_new_session": True}
    processes = [subprocess.Popen([*SDDE, *map(str, x)], **options) for x in commands]
    try:
        yield processes
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def files_in(folder):
    return sum(len(names) for _, _, names in os.walk(folder))


def kill_when(command, condition, **options):
    """Whether the run was still going. Watching files, not the clock, suits a loaded machine."""
    deadline = time.monotonic() + PATIENCE
    with started(command, **options) as [process]:
        while not condition() and process.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.001)
    assert process.returncode in (0, -signal.SIGKILL)
    return process.returncode != 0


@pytest.fixture
def full_pipe():
    """A run that prints its results into this cannot end, however late the kill comes."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, bytes(4096))
    os.set_blocking(writing, True)
    yield writing
    os.close(reading)
    os.close(writing)


@pytest.mark.slow
def test_sigkill_in_every_stage(client, undisturbed, tmp_path, arguments, verify, full_pipe):
    out, chance = tmp_path / "out", random.Random(1)
    files, shard = chance.randrange(2, 40), chance.randrange(1, 12)
    creating, simulating, reducing, publishing = (
        lambda: files_in(out) >= files,
        (out / f"slow/state/c.{shard}.0.0.0.0").exists,
        lambda: len(list(out.glob("*/done/c.*"))) == 26,
        (out / "slow/summary").exists,
    )
    for moment in (creating, simulating, reducing, publishing):
        assert kill_when(arguments(out), moment, stdout=full_pipe)
        assert verify(out).status == 0
    run(client, TABLE, out)
    assert_same_files(out, undisturbed(TABLE))


@pytest.mark.cluster
@pytest.mark.parametrize("seed", range(3))
def test_a_campaign_of_kills(undisturbed, tmp_path, arguments, verify, seed):
    out, chance = tmp_path / "out", random.Random(seed)
    for trials in (100, 150):
        command = arguments(out, "--trials", trials, "--workers", 2)
        for _ in range(4):
            before, change = files_in(out), chance.randrange(2, 150)
            kill_when(command, lambda x=before, by=change: abs(files_in(out) - x) >= by)
            assert verify(out).status == 0
        assert sdde(*command).returncode == 0
        assert_same_files(out, undisturbed(TABLE, trials))


@pytest.mark.slow
def test_two_identical_runs_at_once(undisturbed, tmp_path, arguments):
    with started(*[arguments(tmp_path / "out")] * 2) as processes:
        assert [process.wait(PATIENCE) for process in processes] == [0, 0]
    assert_same_files(tmp_path / "out", undisturbed(TABLE))


@pytest.mark.cluster
def test_parts_at_once(client, undisturbed, tmp_path, arguments, computed):
    out, expected = tmp_path / "out", undisturbed(TABLE)
    with started(*(arguments(out, "--part", f"{i}/4") for i in (1, 2, 3, 4))) as processes:
        assert [process.wait(PATIENCE) for process in processes] == [0] * 4
    computed.clear()
    run(client, TABLE, out)
    assert computed == []
    assert_same_files(out, expected)


@pytest.mark.parametrize("stage", ["", "slow/step", "slow/payoff", "slow/done", "fast é/summary"])
def test_no_space_left(client, undisturbed, tmp_path, monkeypatch, stage):
    table, replace = study(cases=True), os.replace
    expected = undisturbed(table)

    def failing(move):
        def call(source, target):
            if str(target).startswith(str(tmp_path / stage)) and (
                not stage or "/c." in str(target)
            ):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            move(source, target)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing(replace))
        with pytest.raises(RunError, match=r"No space left on device.*run the same command again"):
            run(client, table, tmp_path)
    run(client, table, tmp_path)
    assert_same_files(tmp_path, expected)


def test_a_limit_on_the_size_of_files(client, undisturbed, tmp_path, arguments):
    """The kernel cuts the write of the root short, as a full disk would."""
    expected = undisturbed(TABLE)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))

    result = sdde(*arguments(tmp_path / "out"), preexec_fn=limit)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: cannot write to {tmp_path / 'out'}: File too large.")
    run(client, TABLE, tmp_path / "out")
    assert_same_files(tmp_path / "out", expected)


@pytest.mark.cluster
def test_a_disk_that_really_fills(undisturbed, tmp_path, arguments):
    disk, expected, page = tmp_path / "disk", contents(undisturbed(TABLE)), resource.getpagesize()
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small file system is not allowed here")
    pages = {key: -(-len(content) // page) for key, content in expected.items()}
    trials = sum(count for key, count in pages.items() if "summary" not in key)
    try:
        # It fills while the store is created, then while it is simulated, then at the summary.
        for size, marks in ((10, [0]), (trials // 2 + 20, range(1, 26)), (trials + 10, [26])):
            subprocess.run(["mount", "-o", f"remount,size={size * page}", disk], check=True)
            result = sdde(*arguments(disk / "out"))
            assert result.returncode == 1
            assert "No space left on device. Finished trials are safe." in result.stderr
            assert "Traceback" not in result.stderr
            assert len(list(disk.glob("out/*/done/c.*"))) in marks
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        assert sdde(*arguments(disk / "out")).returncode == 0
        assert_same_files(disk / "out", expected)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
