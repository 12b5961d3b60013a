import sys
from typing import NamedTuple

import pytest


@pytest.fixture(scope="session")
def client():
    """A cluster in this process, which spares each test the start of worker processes."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process. `support.sdde` runs it in one of its own."""
    from pipeline.cli.main import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["sdde", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Result(stopped.value.code or 0, *capsys.readouterr())

    return call
