"""The scripts and settings in cluster/, as shipped, on a real Slurm."""

import re
import signal
import sys
import tomllib

import pytest
import xarray as xr

import pipeline
from tests.cluster.one_node import isolated, require, slurm_running
from tests.processes import wait_until
from tests.support import ROOT, assert_same_trials, small_study, write_study

pytestmark = pytest.mark.cluster
SHIPPED = ROOT / "cluster"
STUDY = small_study(trials=16 * 300)
RUN = "study.toml", "--out", "out.zarr", "--shard-size", 16


@pytest.fixture(scope="module")
def running_slurm(tmp_path_factory):
    with isolated(tmp_path_factory.mktemp("slurm")) as site, slurm_running(site):
        yield site


@pytest.fixture
def slurm(running_slurm, tmp_path):
    write_study(tmp_path / "study.toml", STUDY)
    yield running_slurm
    running_slurm.ask("scancel", "--me")
    wait_until(lambda: not running_slurm.jobs(), "an empty queue")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, client):
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    pipeline.run(STUDY, store, client, progress=False)
    return store


def submit(slurm, folder, *arguments):
    return slurm.ask("sbatch", "--parsable", *arguments, folder=folder)


def log(folder, job):
    return "".join(path.read_text() for path in folder.glob(f"slurm-{job}[._]*"))


def statuses(slurm, job):
    """Of the job, or of each job of the array, once the queue is empty."""
    wait_until(lambda: not slurm.jobs(), "the jobs to end")
    return re.findall(r"\bExitCode=(\d+:\d+)", slurm.ask("scontrol", "show", "job", job))


def with_worker_jobs(slurm, folder, *more, **changes):
    settings = tomllib.loads((SHIPPED / "slurm.toml").read_text()) | changes
    file = write_study(folder / "cluster.toml", settings)
    return slurm.start(folder, "sdde", "run", *RUN, "--cluster", file, *more)


def assert_open_ports_need_the_key(slurm, folder, count):
    """Only that many ports are beyond loopback, and each turns away a client with no key."""
    ports = [port for address, port in slurm.listening("sdde", "python") if address != "127.0.0.1"]
    assert len(ports) == count
    script = """if True:
        import socket, ssl, sys
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        plain = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
        with context.wrap_socket(plain) as connection:
            try:
                print(connection.recv(1))
            except (ssl.SSLError, ConnectionResetError):
                print(b"")
    """
    for port in ports:
        assert slurm.ask(sys.executable, "-c", script, port, folder=folder) == "b''"


def test_worker_jobs_with_one_cancelled_mid_run(slurm, tmp_path, undisturbed):
    job = submit(
        slurm, tmp_path, SHIPPED / "driver.sbatch", *RUN, "--cluster", SHIPPED / "slurm.toml"
    )
    wait_until(lambda: "Simulating" in log(tmp_path, job) or not slurm.jobs(), "progress")
    workers = slurm.jobs("--name=sdde-worker", "--states=running")
    slurm.ask("scancel", min(workers, key=int))
    assert "Reducing" not in log(tmp_path, job)
    assert statuses(slurm, job) == ["0:0"], log(tmp_path, job)
    assert "\x1b" not in log(tmp_path, job) and "Traceback" not in log(tmp_path, job)
    assert {x.name for x in tmp_path.iterdir()} == {"study.toml", "out.zarr", f"slurm-{job}.out"}
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_the_only_job_is_replaced_when_cancelled_and_when_retired(slurm, tmp_path, undisturbed):
    # Slurm rounds this walltime up to a minute, so only retirement ends the job before that.
    endless = "--trials", 16 * 20_000
    with with_worker_jobs(slurm, tmp_path, *endless, max_jobs=1, walltime="00:00:24") as run:
        run.wait_for_text("Submitted")
        [first] = slurm.jobs()
        [folder] = tmp_path.glob("sdde-workers-*")
        wait_until(
            lambda: "Registered" in "".join(x.read_text() for x in folder.glob("*.log")), "it"
        )
        assert folder.stat().st_mode & 0o077 == 0
        assert_open_ports_need_the_key(slurm, tmp_path, 1)
        slurm.ask("scancel", first)
        wait_until(lambda: run.err.count("Submitted") == 3 or run.process.poll(), "a third job")
        second = re.findall(r"Submitted worker job (\d+)", run.err)[1]
        assert "worker-lifetime-reached" in (folder / f"{second}.log").read_text()
        assert "JobState=COMPLETED" in slurm.ask("scontrol", "show", "job", second)
        run.process.terminate()
        assert run.status() == 143, run.err
    stopped, whole = (xr.open_zarr(x, chunks=None) for x in (tmp_path / "out.zarr", undisturbed))
    [done] = stopped["done"][: STUDY["trials"]].values.nonzero()
    assert len(done)
    assert stopped["state"][done].values.tobytes() == whole["state"][done].values.tobytes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_cancels_the_jobs_in_the_queue(slurm, tmp_path, number):
    with with_worker_jobs(slurm, tmp_path, queue="closed") as run:
        run.wait_for_text("is PENDING (PartitionDown)")
        assert len(slurm.jobs()) == 3
        run.process.send_signal(number)
        assert run.status() == 128 + number
    assert slurm.jobs() == []
    assert "Traceback" not in run.err
    assert not list(tmp_path.glob("sdde-workers-*"))


def test_a_file_that_turns_tls_off_still_runs_with_it(slurm, tmp_path):
    with with_worker_jobs(slurm, tmp_path, "--trials", 16, tls=False, interface="lo") as run:
        assert run.status() == 0, run.err
    assert "The scheduler is at tls://127.0.0.1:" in run.err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"queue": "absent"}, "sbatch did not accept a worker job: .*invalid partition"),
        ({"queue": "short"}, r"can never start: PENDING \(PartitionTimeLimit\)"),
        (
            {"python": sys._base_executable, "job_script_prologue": ["unset PYTHONPATH"]},
            "3 worker jobs in a row.*No module named 'pipeline'",
        ),
    ],
)
def test_jobs_that_cannot_work_end_the_run(slurm, tmp_path, changes, message):
    with with_worker_jobs(slurm, tmp_path, **changes) as run:
        assert run.status() == 1
    assert re.search(f"Error: .*{message}", run.err, re.DOTALL), run.err
    wait_until(lambda: not slurm.jobs(), "the jobs to be cancelled")
    assert not list(tmp_path.glob("sdde-workers-*/orders.json"))


def test_srun_then_again_on_the_complete_store(slurm, tmp_path, undisturbed):
    job = submit(slurm, tmp_path, SHIPPED / "srun.sbatch", *RUN)
    assert statuses(slurm, job) == ["0:0"], log(tmp_path, job)
    assert log(tmp_path, job).count("Reducing: 4,800 of 4,800") == 1
    assert_same_trials(tmp_path / "out.zarr", undisturbed)
    again = submit(slurm, tmp_path, SHIPPED / "srun.sbatch", *RUN)
    assert statuses(slurm, again) == ["0:0"], log(tmp_path, again)
    assert log(tmp_path, again).count("already stored and reduced") == 1
    assert not list(tmp_path.glob(".sdde-*"))


@pytest.mark.parametrize(
    ("options", "study", "message"),
    [([], "absent.toml", "no such file"), (["--ntasks=1"], "study.toml", "needs at least 2")],
)
def test_srun_with_bad_input(slurm, tmp_path, options, study, message):
    job = submit(slurm, tmp_path, *options, SHIPPED / "srun.sbatch", study, "--out", "out.zarr")
    assert statuses(slurm, job) == ["2:0"], log(tmp_path, job)
    assert log(tmp_path, job).count("Error:") == log(tmp_path, job).count(message) == 1


def test_an_array_that_starts_at_once_on_a_new_store(slurm, tmp_path, undisturbed):
    array = submit(slurm, tmp_path, SHIPPED / "array.sbatch", *RUN)
    last = submit(
        slurm, tmp_path, f"--dependency=afterany:{array}", SHIPPED / "one-node.sbatch", *RUN
    )
    assert statuses(slurm, array) == ["0:0"] * 4, log(tmp_path, array)
    assert statuses(slurm, last) == ["0:0"], log(tmp_path, last)
    assert log(tmp_path, array).count("Simulating: 1,200 of 1,200") == 4
    assert "Simulating" not in log(tmp_path, last)
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_one_task_of_the_array_submitted_again(slurm, tmp_path):
    job = submit(slurm, tmp_path, "--array=3", SHIPPED / "array.sbatch", *RUN, "--trials", 64)
    assert statuses(slurm, job) == ["0:0"], log(tmp_path, job)
    assert "Part 3/4 is stored" in log(tmp_path, job)


def test_mpirun_inside_a_job(slurm, tmp_path, undisturbed):
    require(["mpirun"], ["mpi4py"])
    job = submit(slurm, tmp_path, "--ntasks=3", SHIPPED / "mpirun.sh", *RUN)
    assert statuses(slurm, job) == ["0:0"], log(tmp_path, job)
    assert "\x1b" not in log(tmp_path, job)
    assert_same_trials(tmp_path / "out.zarr", undisturbed)


def test_srun_s_ranks_need_the_key_and_stop_when_cancelled(slurm, tmp_path):
    job = submit(slurm, tmp_path, SHIPPED / "srun.sbatch", *RUN, "--trials", 16 * 20_000)
    marks = tmp_path / "out.zarr/done"
    wait_until(lambda: any(marks.glob("c*")) or not slurm.jobs(), "a stored shard")
    assert_open_ports_need_the_key(slurm, tmp_path, 2)  # the scheduler's, and the one for ranks
    slurm.ask("scancel", "--signal=TERM", f"{job}.0")
    assert statuses(slurm, job) == ["143:0"], log(tmp_path, job)
    assert log(tmp_path, job).count("Stopped.") == 1
    assert "Traceback" not in log(tmp_path, job)
