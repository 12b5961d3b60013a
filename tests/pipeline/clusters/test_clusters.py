"""Local workers, and schedulers that somebody else started. Everything is on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
from distributed import Client

import pipeline
from pipeline.clusters.local import local_pool
from pipeline.clusters.node import given_cpus
from pipeline.clusters.supply import Pool
from pipeline.execution.dispatch import results
from tests.pipeline.clusters.outside import Notes, empty_cluster, outside_worker
from tests.processes import PATIENCE, Started, study_of_many_shards, wait_until
from tests.support import SDDE, assert_same_trials, small_study, write_study


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, client):
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    pipeline.run(small_study(), store, client, progress=False)
    return store


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "study.toml", small_study())


@pytest.fixture
def empty_client():
    with empty_cluster() as client:
        yield client


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 16),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2"}, 8),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_CPUS_PER_TASK": "2", "SLURM_STEP_NUM_TASKS": "4"}, 2),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_STEP_NUM_TASKS": "8"}, 1),
        ({"NCPUS": "3"}, 3),
        ({"NSLOTS": "5"}, 5),
        ({"LSB_DJOB_NUMPROC": "64"}, 16),
        ({"NSLOTS": "many"}, 16),
    ],
)
def test_the_default_is_the_cpus_of_the_job(monkeypatch, variables, expected):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 16)
    monkeypatch.setattr(os, "environ", variables)
    assert given_cpus() == expected


def test_the_default_respects_the_affinity_mask():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert given_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.slow
def test_two_local_runs_at_once_listen_on_loopback_and_print_only_progress(tmp_path):
    study = write_study(tmp_path / "study.toml", study_of_many_shards())
    command = *SDDE, "run", study, "--shard-size", 16, "--workers", 1, "--out"
    with Started(tmp_path, *command, "a") as first, Started(tmp_path, *command, "b") as second:
        seen = {first: set(), second: set()}

        def both_seen_at_work():
            for run, sockets in seen.items():
                if not sockets and "Simulating" in run.err:
                    sockets |= run.listening()
            return all(seen.values())

        wait_until(both_seen_at_work, "both runs")
        for run, sockets in seen.items():
            assert len(sockets) == 2  # the scheduler and the worker
            assert {address for address, _ in sockets} == {"127.0.0.1"}
            assert run.status() == 0
            words = {line.split()[0] for line in run.err.splitlines()}
            assert words - {"Waiting"} == {"Simulating:", "Reducing:"}
    assert_same_trials(tmp_path / "a", tmp_path / "b")


def test_a_script_with_no_main_guard_and_a_running_event_loop(tmp_path, undisturbed, study):
    (tmp_path / "script.py").write_text(
        "import asyncio, pipeline, psutil\n"
        "print('started')\n"
        "async def cell():\n"
        "    pipeline.run('study.toml', 'out.zarr', workers=2, shard_size=7, progress=False)\n"
        "asyncio.run(cell())\n"
        "print(psutil.Process().children())\n"
    )
    with Started(tmp_path, sys.executable, "script.py") as run:
        assert (run.status(), run.out, run.err) == (0, "started\n[]\n", "")
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_local_workers_are_single_threaded_and_survive_all_but_a_deadly_task(tmp_path, monkeypatch):
    def die_at_first(deaths):
        if len(list(tmp_path.iterdir())) < deaths:
            (tmp_path / str(os.getpid())).touch()
            os.kill(os.getpid(), 9)
        return os.environ["OPENBLAS_NUM_THREADS"], os.environ["BLOSC_NTHREADS"]

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    too_many_for_dask = dask.config.get("distributed.scheduler.allowed-failures") + 2
    with local_pool(1) as pool:
        [(_, threads)] = results(pool, die_at_first, [(too_many_for_dask,)])
        assert threads == ("1", "1")
        assert len(list(tmp_path.iterdir())) == too_many_for_dask
        with pytest.raises(pipeline.RunError, match="12 workers in a row died on the same task"):
            list(results(pool, die_at_first, [(1000,)]))


def test_workers_load_numpy_only_after_its_threads_are_limited():
    script = "import sys, pipeline.clusters.worker_group; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_local_workers_that_cannot_start_end_the_run(monkeypatch):
    monkeypatch.setattr("pipeline.clusters.worker_group.WORKER_GROUP", "pipeline.absent")
    with (
        local_pool(1) as pool,
        pytest.raises(pipeline.RunError, match=r"(?s)cannot start.*No module named"),
    ):
        list(results(pool, abs, [(1,)]))


def test_a_task_s_exception_becomes_one_message(client):
    with pytest.raises(pipeline.RunError, match="failed on a worker: ZeroDivisionError"):
        list(results(Pool(client), divmod, [(1, 0)]))


@pytest.mark.parametrize("way", ["address", "file as address", "file"])
def test_a_running_scheduler(cli, client, tmp_path, study, undisturbed, way):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"type": "Scheduler", "address": client.scheduler.address}))
    flag = "--scheduler-file" if way == "file" else "--scheduler"
    value = client.scheduler.address if way == "address" else file
    result = cli("run", study, "--out", tmp_path / "out", "--shard-size", 9, flag, value)
    assert result.status == 0, result.err
    assert_same_trials(tmp_path / "out", undisturbed)
    assert client.submit(abs, -1).result() == 1  # it is left running


def test_a_scheduler_that_cannot_be_reached_leaves_no_store(cli, tmp_path, study):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and does not listen
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        result = cli("run", study, "--out", tmp_path / "out", "--scheduler", address)
    assert result.status == 1
    assert result.err.startswith(f"Error: cannot reach the scheduler at {address}")
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_never_answers(cli, tmp_path, study, monkeypatch):
    monkeypatch.setattr("pipeline.clusters.remote._CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        result = cli("run", study, "--out", tmp_path / "out", "--scheduler", address)
    assert result.status == 1
    assert f"{address}: no answer" in result.err
    assert not (tmp_path / "out").exists()


def test_an_empty_cluster_says_that_it_waits_until_a_worker_joins(empty_client):
    progress = Notes()
    with ThreadPoolExecutor() as pool:
        work = pool.submit(list, results(Pool(empty_client), abs, [(-1,)], progress=progress))
        wait_until(lambda: progress.notes or work.done(), "a note")
        empty_client.cluster.scale(1)
        assert work.result(PATIENCE) == [((-1,), 1)]
    assert progress.notes[0].startswith("Waiting for workers")


def test_a_lost_scheduler_is_one_message(tmp_path, study, empty_client):
    command = *SDDE, "run", study, "--out", "out", "--scheduler", empty_client.scheduler.address
    with Started(tmp_path, *command) as run:
        run.wait_for_text("Waiting for workers")
        empty_client.cluster.close()
        assert run.status() == 1
    [said] = [line for line in run.err.splitlines() if not line.startswith("Waiting")]
    assert said.startswith("Error: the dask scheduler was lost")


def test_a_worker_without_the_package_is_refused_before_the_store_exists(tmp_path, empty_client):
    with outside_worker(tmp_path, empty_client, "import sys; sys.modules['pipeline'] = None"):
        empty_client.wait_for_workers(1, PATIENCE)
        with pytest.raises(pipeline.RunError, match="lacks sdde-pipeline"):
            pipeline.run(small_study(), tmp_path / "out", empty_client, progress=False)
    assert not (tmp_path / "out").exists()


def test_a_late_worker_of_another_version_does_no_work(tmp_path, study, empty_client):
    (release := tmp_path / "sdde_pipeline-0.0.1.dist-info").mkdir()
    (release / "METADATA").write_text("Name: sdde-pipeline\nVersion: 0.0.1\n")
    address = empty_client.scheduler.address
    with Started(tmp_path, "sdde", "run", study, "--out", "out", "--scheduler", address) as run:
        run.wait_for_text("Waiting for workers")
        with outside_worker(tmp_path, empty_client):  # `python -c` looks in its folder first
            assert run.status() == 1
    assert "has sdde-pipeline 0.0.1, but this run has sdde-pipeline " in run.err
    assert not pipeline.open(tmp_path / "out")["done"].values.any()


def test_a_worker_that_cannot_see_the_store(tmp_path, empty_client, monkeypatch):
    # This path leads each process to its own working directory, as /tmp does each node.
    (tmp_path / "driver").mkdir()
    monkeypatch.chdir(tmp_path / "driver")
    with outside_worker(tmp_path, empty_client):
        empty_client.wait_for_workers(1, PATIENCE)
        with pytest.raises(pipeline.RunError, match=r"worker on .* cannot see the store"):
            pipeline.run(small_study(), "/proc/self/cwd/out", empty_client, progress=False)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--workers", 2, "--scheduler", "127.0.0.1:1"], "--scheduler and --workers each say"),
        (["--cluster", "x", "--scheduler-file", "y"], "--scheduler-file and --cluster each say"),
        (["--cluster", "x", "--allocation"], "--cluster and --allocation each say"),
        (["--workers", 0], "workers = 0"),
        (["--scheduler", "no-port"], "give an address such as"),
        (["--scheduler", "127.0.0.1:99999"], "give an address such as"),
        (["--scheduler", "study.toml"], "not JSON with an address"),
        (["--scheduler-file", "absent.json"], "cannot read it"),
        (["--scheduler-file", "odd.json"], "its address 'inproc://x' is not like"),
        (["--cluster", "absent.toml"], "no such file"),
        (["--allocation"], "not started by srun or mpirun"),
        (["--part", "5/4"], "I from 1 to N"),
    ],
)
def test_bad_flags_are_refused(cli, tmp_path, study, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("odd.json").write_text(json.dumps({"address": "inproc://x"}))
    result = cli("run", study, "--out", "out", *flags)
    assert result.status == 2
    assert message in result.err
    assert not Path("out").exists()


def test_bad_clients_are_refused(tmp_path, client):
    closed = Client(client.scheduler.address, set_as_default=False)
    closed.close()
    for options, message in [
        ({"client": client.cluster}, "give a distributed.Client"),
        ({"client": client, "workers": 2}, "a client has its own"),
        ({"client": closed}, "it is closed"),
    ]:
        with pytest.raises(pipeline.InputError, match=message):
            pipeline.run(small_study(), tmp_path / "out", **options)
