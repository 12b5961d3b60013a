"""Real Open MPI, dask-mpi, and dask's own commands."""

import json
import os
import signal
import sys

import pytest

import pipeline
from tests.cluster.one_node import isolated, require
from tests.processes import study_of_many_shards, wait_until
from tests.support import ROOT, assert_same_trials, write_study

pytestmark = pytest.mark.cluster
RUN = "sdde", "run", "study.toml", "--out", "out.zarr", "--shard-size", 16


@pytest.fixture
def site(tmp_path):
    write_study(tmp_path / "study.toml", study_of_many_shards())
    with isolated(tmp_path) as isolated_site:
        yield isolated_site


@pytest.fixture
def mpirun(site, tmp_path):
    require(["mpirun"], ["mpi4py", "dask_mpi", "cryptography"])
    return lambda ranks, *command: site.start(tmp_path, "mpirun", "-n", ranks, *command)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, client):
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    pipeline.run(study_of_many_shards(), store, client, progress=False)
    return store


def test_mpirun_with_a_worker_killed_then_on_the_complete_store(mpirun, tmp_path, undisturbed):
    with mpirun(3, *RUN, "--allocation") as run:
        run.wait_for_text("Simulating")
        assert len(run.worker_groups()) == 2
        run.workers()[0].kill()
        assert "Reducing" not in run.err
        assert run.status() == 0, run.err
        assert run.processes() == []
    assert_same_trials(tmp_path / "out.zarr", undisturbed)
    with mpirun(3, *RUN, "--allocation") as again:
        assert again.status() == 0, again.err
    assert again.err.count("already stored and reduced") == 1
    assert again.out == run.out != ""


@pytest.mark.parametrize(
    ("ranks", "flags", "message"), [(3, ["--trials", 0], "trials = 0"), (1, [], "needs at least 2")]
)
def test_mpirun_with_bad_input(mpirun, tmp_path, ranks, flags, message):
    with mpirun(ranks, *RUN, "--allocation", *flags) as run:
        assert run.status() == 2
        wait_until(lambda: not run.processes(), "every process to end")
    assert run.err.count("Error:") == run.err.count(message) == 1
    assert not (tmp_path / "out.zarr").exists()


def test_ranks_whose_workers_cannot_start_end_the_run(site, tmp_path, monkeypatch):
    (tmp_path / "preload.py").write_text("import os; os._exit(3)")
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", "['preload.py']")
    as_by_srun = "env", "SLURM_STEP_NUM_TASKS=2"
    with (
        site.start(tmp_path, *as_by_srun, "SLURM_PROCID=0", *RUN, "--allocation") as leader,
        site.start(tmp_path, *as_by_srun, "SLURM_PROCID=1", *RUN, "--allocation") as other,
    ):
        for rank in (other, leader):
            assert rank.status() == 1
            assert "died at its start 5 times in a row, last with exit status 3" in rank.err


def test_a_client_of_dask_mpi(mpirun, tmp_path, undisturbed):
    script = """if True:
        import dask_mpi, distributed, pipeline
        dask_mpi.initialize(interface="lo", dashboard=False, dashboard_address="127.0.0.1:0")
        with distributed.Client() as client:
            pipeline.run("study.toml", "out.zarr", client)
    """
    with mpirun(4, sys.executable, "-c", script) as run:
        assert run.status() == 0, run.err
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_the_shipped_scheduler_script(site, tmp_path, undisturbed, monkeypatch):
    (planted := tmp_path / "shared/dask-scratch-space").mkdir(parents=True)
    (planted / "gilknocker.py").write_text("open('imported', 'w')\nraise ImportError")
    monkeypatch.setenv("TMPDIR", str(planted.parent))
    with site.start(tmp_path, ROOT / "cluster/scheduler.sh") as cluster:
        cluster.wait_for_text("Registered to")
        assert {address for address, _ in site.listening()} == {"127.0.0.1"}
        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        with site.start(tmp_path, *RUN, "--scheduler", address.replace("tls", "tcp")) as keyless:
            assert keyless.status() == 1
        with site.start(tmp_path, *RUN, "--scheduler-file", "scheduler.json") as run:
            assert run.status() == 0, run.err
        os.killpg(cluster.process.pid, signal.SIGINT)
        cluster.status()
        wait_until(lambda: not cluster.processes(), "the cluster to stop")
    assert not (tmp_path / "scheduler.pem").exists() and not (tmp_path / "imported").exists()
    assert_same_trials(tmp_path / "out.zarr", undisturbed)
