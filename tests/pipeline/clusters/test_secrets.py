"""Only the run's own processes get in, and its key does not stay on disk."""

import contextlib
import os
import socket
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client

import pipeline
from pipeline.clusters import credentials, hosting
from pipeline.clusters.batch import WorkerJob
from pipeline.clusters.credentials import Credentials, Orders, keep_written, remove_abandoned_keys
from pipeline.clusters.hosting import LOOPBACK, hosted
from pipeline.clusters.local import local_pool
from pipeline.clusters.settings import read_settings
from pipeline.clusters.worker_group import WORKER_GROUP
from pipeline.execution.dispatch import results
from tests.pipeline.clusters.batch_support import MockCommands, cluster_file
from tests.processes import PATIENCE, Started, wait_until
from tests.support import ROOT, SDDE, small_study, write_study

needs_owners = pytest.mark.skipif(
    not hasattr(credentials.os, "getuid"), reason="only batch jobs put a key in a file"
)


def is_greeted(port, context):
    """dask speaks first to a peer that it has accepted."""
    with (
        socket.create_connection((LOOPBACK, port), PATIENCE) as plain,
        contextlib.suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(plain) as connection,
    ):
        return bool(connection.recv(1))
    return False


def listening_ports(*processes):
    sockets = (x for process in processes for x in process.net_connections("inet"))
    return {x.laddr.port for x in sockets if x.status == psutil.CONN_LISTEN}


def test_every_port_of_a_local_run_needs_its_secret(monkeypatch):
    def shared_folders_on_path():
        return [x for x in sys.path if "dask-scratch-space" in x]

    ours, me = Credentials.new(), psutil.Process()
    keyless, another_run = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), Credentials.new().context(False)
    for context in (keyless, another_run):  # so that it is the run that refuses
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    monkeypatch.setattr(Credentials, "new", lambda: ours)
    monkeypatch.setattr(sys, "path", [x for x in sys.path if x not in shared_folders_on_path()])
    before = listening_ports(me)
    with local_pool(1) as pool:
        assert [*results(pool, shared_folders_on_path, [()])] == [((), [])]
        assert shared_folders_on_path() == []
        children = me.children(recursive=True)
        ports = listening_ports(me, *children) - before
        assert len(ports) == 2  # the scheduler's and the worker's, and none for HTTP
        for port in ports:
            contexts = ours.context(listening=False), keyless, another_run
            assert [is_greeted(port, x) for x in contexts] == [True, False, False]
        with pytest.raises(OSError):
            Client(pool.client.scheduler.address.replace("tls", "tcp"), timeout=0.3)
        visible = str([(x.cmdline(), x.environ()) for x in children if x.status() != "zombie"])
        assert ours.key.splitlines()[1] not in visible


@pytest.mark.skipif(not hasattr(credentials.os, "mkfifo"), reason="needs pipes with names")
def test_using_the_key_needs_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        hosted(LOOPBACK, Credentials.new()) as client,
    ):
        assert client.nthreads() == {}
    assert not [x for x in tmp_path.rglob("*") if x.is_file() and "KEY" in x.read_text()]


@needs_owners
def test_abandoned_keys_are_removed_and_living_ones_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, old = Credentials.new(), Credentials.new()
    with hosted(LOOPBACK, ours) as client, socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        dead = Orders(f"tls://{LOOPBACK}:{closed.getsockname()[1]}", 1, old).line()
        for name, line in {
            "sdde-workers-living/orders.json": Orders(client.scheduler.address, 1, ours).line(),
            "sdde-workers-port-reused/orders.json": Orders(client.scheduler.address, 1, old).line(),
            "sdde-workers-dead/orders.json": dead,
            "sdde-workers-cut-short/orders.json": dead[:-50],
            ".sdde-ranks-7-0-0/message": dead,
            "elsewhere/orders.json": dead,
        }.items():
            keep_written(Path(name), line)
        Path("sdde-workers-dead/77.log").touch()
        Path("sdde-workers-link").symlink_to("elsewhere")
        remove_abandoned_keys()
    assert {str(x) for x in Path().glob("*/*")} == {
        *("sdde-workers-living/orders.json", "sdde-workers-dead/77.log"),
        *("elsewhere/orders.json", "sdde-workers-link/orders.json"),
    }
    assert not Path(".sdde-ranks-7-0-0").exists()
    assert Path("elsewhere/orders.json").stat().st_mode & 0o077 == 0


def test_a_key_is_never_written_to_a_folder_that_others_can_enter(tmp_path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o755)
    with pytest.raises(PermissionError, match="not private"):
        keep_written(tmp_path / "open/orders.json", "key")
    assert not any((tmp_path / "open").iterdir())


@pytest.mark.slow
@needs_owners
def test_a_living_run_restores_its_key_and_the_next_removes_a_killed_one_s(
    tmp_path, monkeypatch, client
):
    commands = MockCommands(tmp_path, monkeypatch)
    commands.answer("sbatch", "Submitted batch job 77")
    commands.answer("squeue", "PENDING (Priority)")
    study = write_study(tmp_path / "study.toml", small_study())
    settings = cluster_file(tmp_path, interface="lo", tls=False)
    command = *SDDE, "run", study, "--out", "out", "--cluster", settings
    with Started(tmp_path, *command, env={"PATH": os.environ["PATH"]}) as run:
        run.wait_for_text("Waiting for workers")
        assert "tls = false is ignored" in run.err and "is at tls://" in run.err
        [key] = tmp_path.glob("sdde-workers-*/orders.json")
        key.unlink()
        wait_until(lambda: key.exists() and "PRIVATE KEY" in key.read_text(), "the key")
    assert key.exists()
    monkeypatch.chdir(tmp_path)
    pipeline.run(study, "out", client, progress=False)
    assert not list(tmp_path.glob("sdde-workers-*/orders.json"))


def test_without_named_pipes_the_key_is_on_disk_only_encrypted(tmp_path, monkeypatch):
    seen, load = [], ssl.SSLContext.load_cert_chain

    def spy(context, file, **options):
        seen.append(Path(file).read_text())
        load(context, file, **options)

    monkeypatch.delattr(os, "mkfifo", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(ssl.SSLContext, "load_cert_chain", spy)
    with hosted(LOOPBACK, Credentials.new()) as client:
        assert client.nthreads() == {}
    assert seen and all("ENCRYPTED PRIVATE KEY" in x and "BEGIN PRIVATE" not in x for x in seen)
    assert not list(tmp_path.iterdir())


def test_no_module_is_looked_up_in_a_folder_that_others_can_change(tmp_path):
    """The scheduler and each worker look for gilknocker while their scratch is on the path."""
    (shared := tmp_path / "shared").mkdir()
    (shared / "dask-scratch-space").mkdir()
    (tmp_path / "gilknocker.py").write_text(
        "import sys\n"
        f"print(sys.path[0], file=open({str(tmp_path / 'seen')!r}, 'a'), flush=True)\n"
        "raise ImportError\n"
    )
    script = """if True:
        from pathlib import Path
        from pipeline.clusters.local import local_pool
        with local_pool(1) as pool:
            pool.client.wait_for_workers(1)
            for folder in Path("seen").read_text().splitlines():
                top = Path(folder).parent.parent
                print(top.parent.name, oct(top.stat().st_mode & 0o777))
    """
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    variables = {"DASK_TEMPORARY_DIRECTORY": str(shared), "PYTHONPATH": path}
    with Started(tmp_path, sys.executable, "-c", script, env=variables) as run:
        assert (run.status(), run.out) == (0, "shared 0o700\n" * 2), run.err
    assert [x.name for x in shared.rglob("*")] == ["dask-scratch-space"]


def link_elsewhere(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file to another account")
    os.chown(path, 65534, -1)


@needs_owners
@pytest.mark.parametrize("spoil", [lambda x: x.chmod(0o777), link_elsewhere, give_away])
@pytest.mark.parametrize("spoilt", ["jobs", "jobs/orders.json"])
def test_a_job_refuses_orders_that_another_account_could_have_written(tmp_path, spoil, spoilt):
    with socket.create_server((LOOPBACK, 0)) as stranger:
        orders = Orders(f"tls://{LOOPBACK}:{stranger.getsockname()[1]}", 1, Credentials.new())
        keep_written(tmp_path / "jobs/orders.json", orders.line())
        spoil(tmp_path / spoilt)
        command = [sys.executable, "-m", WORKER_GROUP, tmp_path / "jobs/orders.json"]
        job = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert job.returncode == 1
    assert (
        job.stderr == f"Refusing the orders: {tmp_path / spoilt} is not private to this account.\n"
    )


@pytest.mark.parametrize("spoil", [link_elsewhere, give_away])
def test_a_late_job_opens_no_log_in_another_account_s_folder(tmp_path, spoil):
    (folder := tmp_path / "jobs").mkdir(0o700)
    settings = read_settings(str(cluster_file(tmp_path, python="echo")))
    script = WorkerJob(settings, "job-1", folder / "orders.json").script
    spoil(folder)
    assert subprocess.run(["bash", "-c", script]).returncode == 1
    assert not list(folder.iterdir())


def test_a_distributed_that_would_open_its_http_port_is_refused(monkeypatch):
    monkeypatch.delattr("distributed.node.ServerNode.start_http_server")
    message = r"distributed 20\S+ has changed start_http_server"
    with pytest.raises(pipeline.RunError, match=message), hosted(LOOPBACK, Credentials.new()):
        pass


def test_a_distributed_that_hides_cancelled_tasks_is_named(monkeypatch):
    monkeypatch.setattr(hosting, "get_worker", lambda: SimpleNamespace(get_current_task=str))
    with pytest.raises(pipeline.RunError, match=r"has changed Worker\.state"):
        hosting.task_is_cancelled()
