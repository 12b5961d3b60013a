"""The file of --cluster, and the job scripts made from it. tests/cluster runs Slurm's."""

import signal
import subprocess
import sys

import dask
import pytest

from pipeline.clusters.batch import WorkerJob, site_clashes
from pipeline.clusters.settings import read_settings
from tests.pipeline.clusters.batch_support import cluster_file
from tests.support import ROOT


@pytest.mark.parametrize(
    ("system", "prefix", "expected"),
    [
        ("slurm", "#SBATCH", ["-p q", "-A a", "--cpus-per-task=2", "--mem=2G", "-t 26:30:00"]),
        ("pbs", "#PBS", ["-q q", "-A a", "-l select=1:ncpus=2:mem=2048MB", "-l walltime=26:30:00"]),
        ("sge", "#$", ["-q q", "-P a", "-pe smp 2", "-l mem_free=1024M", "-l h_rt=26:30:00"]),
        ("lsf", "#BSUB", ["-q q", '-P "a"', "-n 2", '-R "span[hosts=1]"', "-W 26:30"]),
    ],
)
def test_job_scripts_ask_for_what_the_file_says(tmp_path, system, prefix, expected):
    file = cluster_file(tmp_path, system, queue="q", account="a", walltime="1-02:30:00")
    handler = signal.getsignal(signal.SIGINT)
    script = WorkerJob(read_settings(str(file)), "job-1", tmp_path / "orders.json").script
    assert signal.getsignal(signal.SIGINT) is handler
    assert {f"{prefix} {line}" for line in expected} <= set(script.splitlines())


@pytest.mark.parametrize(
    ("system", "key", "value"),
    [
        ("slurm", "job-cpu", 1),
        ("slurm", "job-mem", "1G"),
        ("pbs", "resource-spec", "select=1:ncpus=1"),
        ("sge", "resource-spec", "m_mem_free=1G"),
        ("lsf", "ncpus", 1),
        ("lsf", "mem", 10**6),
    ],
)
def test_the_file_wins_over_a_site_s_jobqueue_yaml(tmp_path, system, key, value):
    settings = read_settings(str(cluster_file(tmp_path, system)))
    usual = WorkerJob(settings, "job-1", tmp_path / "orders.json").script
    assert [*site_clashes(settings)] == []
    with dask.config.set({f"jobqueue.{system}.{key}": value}):
        assert WorkerJob(settings, "job-1", tmp_path / "orders.json").script == usual
        [warning] = site_clashes(settings)
    assert f"jobqueue.{system}.{key}" in warning


@pytest.mark.parametrize(("skipped", "warnings"), [("--mem", 1), ("--cpus", 1), ("-n 1", 0)])
def test_a_site_that_drops_the_request_for_cores_or_memory_is_named(tmp_path, skipped, warnings):
    settings = read_settings(str(cluster_file(tmp_path)))
    with dask.config.set({"jobqueue.slurm.job-directives-skip": [skipped]}):
        assert [skipped in x for x in site_clashes(settings)] == [True] * warnings


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_paths_in_a_job_script_stay_text(tmp_path, system):
    (folder := tmp_path / "a b'$(touch ran)%s").mkdir()
    (python := folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$GREETING" "$@"\n')
    python.chmod(0o700)
    file = cluster_file(
        tmp_path, system, python=str(python), job_script_prologue="export GREETING=hi"
    )
    job = WorkerJob(read_settings(str(file)), "job-1", folder / "orders.json")
    subprocess.run(["bash", "-c", job.script], cwd=tmp_path, check=True)
    assert job.log.read_text().splitlines()[:5] == [
        *("hi", "-P", "-m", "pipeline.clusters.worker_group"),
        str(folder / "orders.json"),
    ]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("walltime", "lifetime"), [("00:01:00", 45), ("02:00:00", 6900)])
def test_workers_retire_before_the_walltime(tmp_path, walltime, lifetime):
    assert read_settings(str(cluster_file(tmp_path, walltime=walltime))).lifetime == lifetime


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wall_time": "01:00:00"}, "unknown key. Did you mean 'walltime'?"),
        ({"scheduler": "slrum"}, "Did you mean 'slurm'?"),
        ({"cores": None}, "cores is missing"),
        ({"cores": 0}, "cores = 0"),
        ({"max_jobs": "many"}, "max_jobs = 'many'"),
        ({"memory": 8}, "with its unit"),
        ({"memory": "8 MB"}, "too little for 2 cores"),
        ({"walltime": "1:30"}, "hours:minutes:seconds"),
        ({"walltime": "00:00:00"}, "hours:minutes:seconds"),
        ({"queue": "q\ntouch ran"}, "give one name"),
        ({"job_extra_directives": ["#SBATCH --qos=long"]}, "with no prefix"),
        ({"job_extra_directives": ["--qos=long\ntouch ran"]}, "as one line"),
        ({"job_script_prologue": [1]}, "a list of lines"),
        ({"scheduler": "sge"}, 'Add "-pe smp 2"'),
        ({"tls": "no"}, "true or false"),
        ({"python": ""}, "the workers' Python"),
        ({"interface": "lo0"}, "Did you mean 'lo'?"),
        ({}, "there is no sbatch command here"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(
    cli, tmp_path, monkeypatch, changes, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    file = cluster_file(tmp_path, **changes)
    result = cli("run", "indivisible", "--out", "out", "--cluster", file)
    assert result.status == 2
    assert message in result.err
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("module", "flags", "install"),
    [
        ("dask_jobqueue", ["--cluster", ROOT / "cluster/slurm.toml"], '".[jobqueue]"'),
        ("mpi4py", ["--allocation"], '".[mpi]"'),
    ],
)
def test_a_missing_extra_says_what_to_install(cli, tmp_path, monkeypatch, module, flags, install):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    result = cli("run", "indivisible", "--out", tmp_path / "out", *flags)
    assert result.status == 2
    assert f"pip install {install}" in result.err
