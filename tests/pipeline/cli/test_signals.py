"""Real runs, stopped or robbed of workers by real signals."""

import os
import re
import signal
import sys

import pytest
import xarray as xr

import pipeline
from pipeline.clusters.signals import HAS_POSIX_SIGNALS
from tests.processes import Started, study_of_many_shards, wait_until
from tests.support import SDDE, assert_same_trials, write_study


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, client):
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    pipeline.run(study_of_many_shards(), store, client, progress=False)
    return store


def start(folder):
    study = write_study(folder / "study.toml", study_of_many_shards())
    options = "--out", "out.zarr", "--shard-size", 16, "--workers", 2
    return Started(folder, *SDDE, "run", study, *options)


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [
        (os.killpg, signal.SIGINT, 130),
        pytest.param(os.kill, signal.SIGTERM, 143, marks=pytest.mark.slow),
    ],
    ids=["Ctrl-C to the group", "SIGTERM to the driver"],
)
def test_a_stopped_run_leaves_nothing_running_and_resumes(
    tmp_path, client, undisturbed, send, number, status
):
    with start(tmp_path) as run:
        run.wait_for_text("Simulating")
        assert run.workers()
        send(run.process.pid, number)
        assert run.status() == status
        assert run.processes() == []
    said = [line for line in run.err.splitlines() if not line.startswith(("Simulating", "Waiting"))]
    assert said == ["Stopped. Finished trials are safe: run the same command again to resume."]
    done = xr.open_zarr(tmp_path / "out.zarr", chunks=None)["done"].values
    assert done.any() and not done.all()
    pipeline.run(study_of_many_shards(), tmp_path / "out.zarr", client, progress=False)
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


@pytest.mark.skipif(not HAS_POSIX_SIGNALS, reason="Windows shields workers by a process group")
@pytest.mark.parametrize("moment", ["importing", "starting workers", "listening"])
def test_ctrl_c_held_down_at_start_up(tmp_path, moment):
    with start(tmp_path) as run:
        reached = {
            "importing": lambda: any(
                "numpy" in x.path for process in run.processes() for x in process.memory_maps()
            ),
            "starting workers": run.worker_groups,
            "listening": run.listening,
        }
        wait_until(reached[moment], moment)
        wait_until(
            lambda: run.process.poll() is not None or os.killpg(run.process.pid, signal.SIGINT),
            "the end",
        )
        assert run.status() == 130
        assert run.processes() == []
    assert re.fullmatch(r"(Stopped\..*\n)?", run.err)


def test_a_signal_that_a_finaliser_swallows_still_stops_the_command(tmp_path):
    script = """if True:
        import signal, threading
        from pipeline.clusters.signals import HAS_POSIX_SIGNALS, stopping_on_signals

        class Unlucky:
            def __del__(self):
                signal.raise_signal(signal.SIGINT)

        with stopping_on_signals():
            Unlucky()
            while True:  # on Windows, no signal ends a wait
                threading.Event().wait(None if HAS_POSIX_SIGNALS else 0.1)
    """
    with Started(tmp_path, sys.executable, "-c", script) as run:
        assert (run.status(), run.err) == (130, "")


@pytest.mark.slow
def test_killed_workers_are_replaced(tmp_path, undisturbed):
    with start(tmp_path) as run:
        run.wait_for_text("Simulating")
        first = run.workers()[0]
        first.kill()
        wait_until(lambda: len(set(run.workers()) - {first}) == 2, "a new worker")
        run.worker_groups()[0].kill()
        assert "Reducing" not in run.err
        assert run.status() == 0
        assert run.processes() == []
    for line in run.err.splitlines():
        assert re.fullmatch(r"(Simulating|Reducing): [\d,]+ of 2,400 trials, \d+ s|Waiting.*", line)
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_workers_do_not_outlive_a_killed_driver(tmp_path):
    with start(tmp_path) as run:
        wait_until(run.workers, "workers")
        run.process.kill()
        wait_until(lambda: not run.processes(), "the workers to leave")
