"""A worker that hangs is given up, one that is busy is left alone, and no wait is silent."""

import ctypes
import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import pipeline
from pipeline.clusters import watchdog
from pipeline.clusters.local import local_pool
from pipeline.clusters.supply import Pool
from pipeline.execution.dispatch import results
from tests.pipeline.clusters.outside import Notes, empty_cluster, outside_worker
from tests.processes import PATIENCE, Started, study_of_many_shards, wait_until
from tests.support import SDDE, scalar_model, write_study


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(watchdog, "_SUSPECT_SECONDS", 1.5)
    monkeypatch.setattr(watchdog, "_HUNG_SECONDS", 2)
    monkeypatch.setattr("pipeline.progress._FIRST_REMINDER", 0.5)


def said(progress, start):
    return [x for x in progress.notes if x.startswith(start)]


def test_a_wait_speaks_only_while_nothing_advances(impatient):
    progress = Notes()
    with progress.stage("Work", 10**6) as advance, progress.waiting("a lock"):
        until = time.monotonic() + 0.8
        while time.monotonic() < until:
            advance(0)
        assert progress.notes == []
        wait_until(lambda: progress.notes, "a note")
    assert re.fullmatch(r"Waiting for a lock, \d+ s so far\.", progress.notes[0])


def test_a_busy_worker_is_left_alone_and_a_stopped_one_given_up(impatient, tmp_path):
    def work(seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            pass
        return os.getpid()

    def stop_once(marker):
        if not Path(marker).exists():
            Path(marker).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGSTOP)
        return os.getpid()

    progress, marker = Notes(), tmp_path / "stopped"
    with local_pool(2) as pool:
        pool.client.wait_for_workers(2, PATIENCE)
        assert len([*results(pool, work, [(4,)], progress=progress)]) == 1
        assert said(progress, "Waiting for 1 task on 2 workers") and not said(progress, "Gave up")
        [(_, survivor)] = results(pool, stop_once, [(marker,)], progress=progress)
    assert survivor != int(marker.read_text())
    assert said(progress, "Waiting for the worker") and len(said(progress, "Gave up")) == 1


@pytest.mark.slow
def test_a_task_that_silences_its_worker_gets_longer_each_time(impatient):
    def hold_the_interpreter():
        return ctypes.PyDLL(None).sleep(6)

    progress = Notes()
    with local_pool(1) as pool:
        assert [*results(pool, hold_the_interpreter, [()], progress=progress)] == [((), 0)]
    assert 1 <= len(said(progress, "Gave up")) <= 2


@pytest.mark.slow
def test_a_worker_that_stops_as_its_result_is_fetched(impatient, tmp_path):
    class StopsItsSender:
        def __reduce__(self):
            if not (tmp_path / "stopped").exists():
                (tmp_path / "stopped").touch()
                os.kill(os.getpid(), signal.SIGSTOP)
            return int, (7,)

    progress = Notes()
    with local_pool(2) as pool:
        found = [x for _, x in results(pool, StopsItsSender, [()] * 40, progress=progress)]
    assert found == [7] * 40
    assert said(progress, "Gave up")


@pytest.mark.slow
@pytest.mark.parametrize("nanny", [False, True])
def test_a_stopped_worker_of_somebody_else_s_cluster(impatient, tmp_path, nanny):
    progress = Notes()
    with (
        empty_cluster() as client,
        outside_worker(tmp_path, client, nanny=nanny),
        outside_worker(tmp_path, client, nanny=nanny),
    ):
        client.wait_for_workers(2, PATIENCE)
        assert [*results(Pool(client), abs, [(-1,)])] == [((-1,), 1)]
        os.kill(min(client.run(os.getpid).values()), signal.SIGSTOP)
        calls = [(-x,) for x in range(40)]
        found = [x for _, x in results(Pool(client), abs, calls, True, progress=progress)]
    assert found == [*range(40)]
    assert said(progress, "Gave up")


@pytest.mark.slow
def test_a_group_that_is_stopped_does_not_keep_the_run_from_ending(tmp_path):
    study = write_study(tmp_path / "study.toml", study_of_many_shards())
    flags = "--out", "out", "--shard-size", 16, "--workers", 2
    with Started(tmp_path, *SDDE, "run", study, *flags) as run:
        run.wait_for_text("Simulating")
        run.worker_groups()[0].suspend()
        assert run.status() == 0, run.err
        wait_until(lambda: not run.processes(), "the workers to end")


ESTIMATE = {
    "estimate": {"tolerance": 2e-4},
    "model": scalar_model("-x(t - 1/2)", "x/2"),
    "payoffs": {"square": "x^2"},
}
# The study, the workers, and the line at which the first of them is stopped.
PHASES = {
    "simulating": (study_of_many_shards(), 2, "Simulating"),
    "reducing": (study_of_many_shards() | {"trials": 16 * 900}, 1, "14,400 of 14,400"),
    "estimating": (ESTIMATE, 2, "Expected work"),
    "alone": (study_of_many_shards(), 1, "Simulating"),
}


def numbers_in(store):
    return {
        (node.path, name): array.values.tobytes()
        for node in xr.open_datatree(store, engine="zarr", chunks=None).subtree
        for name, array in node.data_vars.items()
        if array.dtype.kind in "biuf" and "seconds" not in f"{node.path} {name}"
    }


@pytest.mark.slow
def test_a_run_with_a_stopped_worker_ends_with_the_same_bits(tmp_path, client):
    """The phases run side by side, since each mostly waits."""

    def run_phase(phase):
        study, workers, line = PHASES[phase]
        file = write_study(tmp_path / f"{phase}.toml", study)
        size = [] if study is ESTIMATE else ["--shard-size", 16]
        with Started(
            tmp_path, *SDDE, "run", file, "--out", phase, "--workers", workers, *size
        ) as run:
            run.wait_for_text("Simulating" if phase == "reducing" else line)
            first = run.workers()[0]  # found before the reduction, which is short
            run.wait_for_text(line)
            first.suspend()
            assert run.status() == 0, run.err
            assert "which has not answered" in run.err, (phase, run.err)
            assert run.processes() == []

    with ThreadPoolExecutor(len(PHASES)) as threads:
        list(threads.map(run_phase, PHASES))
    for phase, (study, _, _) in PHASES.items():
        size, whole = None if study is ESTIMATE else 16, tmp_path / f"{phase}-whole"
        pipeline.run(study, whole, client, shard_size=size, progress=False)
        assert numbers_in(tmp_path / phase) == numbers_in(whole) != {}
