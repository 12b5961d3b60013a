"""Only the run's own processes get in, and its key does not stay on disk."""

import contextlib
import os
import socket
import ssl
import sys
import tempfile
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client

import pipeline
from pipeline.clusters.credentials import Credentials
from pipeline.clusters.hosting import LOOPBACK, hosted
from pipeline.clusters.key_files import keep_written, remove_abandoned_keys
from pipeline.clusters.local import local_pool
from pipeline.clusters.orders import Orders
from pipeline.execution.dispatch import results
from tests.pipeline.clusters.batch_support import MockCommands, cluster_file
from tests.processes import PATIENCE, Started, wait_until
from tests.support import SDDE, small_study, write_study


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


def test_using_the_key_needs_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        hosted(LOOPBACK, Credentials.new()) as (client, _),
    ):
        assert client.nthreads() == {}
    assert not [x for x in tmp_path.rglob("*") if x.is_file() and "KEY" in x.read_text()]


def test_abandoned_keys_are_removed_and_living_ones_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours, old = Credentials.new(), Credentials.new()
    with hosted(LOOPBACK, ours) as (_, scheduler), socket.socket() as closed:
        closed.bind((LOOPBACK, 0))
        dead = Orders(f"tls://{LOOPBACK}:{closed.getsockname()[1]}", 1, old).line()
        for name, line in {
            "sdde-workers-living/orders.json": Orders(scheduler.address, 1, ours).line(),
            "sdde-workers-port-reused/orders.json": Orders(scheduler.address, 1, old).line(),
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
