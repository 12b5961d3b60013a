"""Workers that die, lack memory or cannot be reached end the run with the reason."""

import errno
import os
import re
import socket
import time
from contextlib import nullcontext

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pipeline
from pipeline.clusters.local import local_pool
from pipeline.clusters.node import given_memory
from pipeline.clusters.supply import Pool, note_advance
from pipeline.errors import OutOfMemory
from pipeline.execution import driver
from pipeline.execution.dispatch import results
from pipeline.execution.shards import Engine
from pipeline.planning.plan import Plan
from pipeline.study.checking import load_study
from pipeline.wording import size_text
from tests.support import small_study, write_study

# Each is dask's preload script, which a worker runs as it starts.
DEATHS = [
    pytest.param("print('no licence', file=sys.stderr); os._exit(3)", "no licence.*status 3"),
    pytest.param("os.abort()", "by signal 6", marks=pytest.mark.slow),
    pytest.param(
        "threading.Timer(0.5, os.kill, (os.getpid(), 9)).start()",
        "SIGKILL.*out of memory",
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize(("death", "message"), DEATHS, ids=["exit", "crash", "kill"])
def test_a_worker_that_dies_at_start_is_tried_a_few_times(tmp_path, monkeypatch, death, message):
    starts = tmp_path / "starts"
    (tmp_path / "preload.py").write_text(
        "import os, sys, threading, time\n"
        f"print(os.getpid(), time.monotonic(), file=open({str(starts)!r}, 'a'), flush=True)\n"
        f"{death}\n"
    )
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "preload.py")]))
    with local_pool(1) as pool, pytest.raises(pipeline.RunError, match=f"(?s){message}"):
        while True:  # with no task, whose deaths the driver would count
            pool.supply.tend([], unfinished=0, finished=0)
            time.sleep(0.1)
    pauses = np.diff([*dict(np.loadtxt(starts)).values()])
    assert len(pauses) == 4
    assert (pauses >= [0, 0.5, 1, 2]).all()


@pytest.mark.slow
def test_a_task_that_saves_progress_outlives_many_workers(tmp_path):
    def advance_and_die():
        if len(list(tmp_path.iterdir())) < 14:
            (tmp_path / str(os.getpid())).touch()
            note_advance()
            time.sleep(0.2)  # for the note to leave
            os.kill(os.getpid(), 9)
        return "done"

    with local_pool(1) as pool:
        assert [*results(pool, advance_and_die, [()])] == [((), "done")]


def test_a_result_that_the_scheduler_cannot_fetch(monkeypatch):
    monkeypatch.setattr("pipeline.execution.dispatch._LONGEST_COLLECTION", 0.6)
    monkeypatch.setattr("pipeline.execution.dispatch.check_workers", lambda *_: None)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        options["contact_address"] = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with (
            LocalCluster(n_workers=1, processes=False, **options) as cluster,
            Client(cluster, set_as_default=False) as client,
            pytest.raises(pipeline.RunError, match="cannot fetch the result"),
        ):
            list(results(Pool(client), abs, [(1,)]))


def ask_for_too_much(*_, **__):
    np.empty(2**60, np.uint8)


def fail_to_map(*_, **__):
    raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))


@pytest.mark.parametrize(("fault", "said"), [(ask_for_too_much, "1.00 EiB"), (fail_to_map, "")])
def test_a_worker_out_of_memory(tmp_path, monkeypatch, client, fault, said):
    monkeypatch.setattr(Engine, "simulate", fault)
    plan, size = Plan(load_study(small_study()).cases[""]), 2**18
    with pytest.raises(OutOfMemory, match=f"a worker ran out of memory.*{said}") as caught:
        pipeline.run(small_study(), tmp_path / "out", client, shard_size=size, progress=False)
    message = str(caught.value)
    assert f"needs about {size_text(plan.worker_bytes(size))}" in message
    assert (
        f"-size {size // 8}, a worker would need {size_text(plan.worker_bytes(size // 8))}"
        in message
    )
    assert "again" not in message


@pytest.mark.parametrize("sample", [0, 1], ids=["mending", "checking"])
def test_a_repair_out_of_memory(cli, tmp_path, monkeypatch, client, sample):
    pipeline.run(small_study(trials=2), tmp_path, client, shard_size=1, progress=False)
    (tmp_path / "done/c.0").unlink()
    monkeypatch.setattr(Engine, "simulate", ask_for_too_much)
    monkeypatch.setattr("pipeline.clusters.local.local_pool", lambda _: nullcontext(Pool(client)))
    result = cli("verify", tmp_path, "--repair", "--sample", sample)
    assert (result.status, result.err.count("Each worker needs about")) == (1, 1)


@pytest.mark.parametrize("command", ["run", "plan"])
def test_the_main_process_out_of_memory(cli, tmp_path, monkeypatch, command):
    monkeypatch.setattr(Plan, "__init__", ask_for_too_much)
    study = write_study(tmp_path / "study.toml", small_study())
    result = cli(command, study, *["--out", tmp_path / "out"] * (command == "run"))
    assert result.status == 1
    assert re.fullmatch(r"Error: the main process ran out.*1\.00 EiB.*To need less.*\n", result.err)


@pytest.mark.parametrize(("memory", "warned"), [(2**20, True), (2**40, False)])
def test_too_little_memory_is_announced_beforehand(
    tmp_path, monkeypatch, capsys, client, memory, warned
):
    monkeypatch.setattr(driver, "local_pool", lambda _: nullcontext(Pool(client, None, memory)))
    pipeline.run(small_study(trials=1), tmp_path / "out", workers=1)
    assert ("only 1.0 MiB of memory for each worker" in capsys.readouterr().err) == warned


def test_a_slurm_job_s_memory_counts(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert given_memory() == 30 * 2**20
