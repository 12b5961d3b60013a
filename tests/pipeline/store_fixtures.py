"""Fixtures of the store's tests, which name this module in `pytest_plugins`."""

import json
import os
from contextlib import nullcontext

import pytest

from pipeline.clusters import local
from pipeline.clusters.supply import Pool
from pipeline.execution import shards
from tests.pipeline.store_support import run


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    """Gives the store of a study that ran in one go. Copy it before changing it."""
    stores = {}

    def store_of(table, trials=None):
        key = json.dumps(table | {"trials": trials or table["trials"]})
        if key not in stores:
            stores[key] = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
            run(client, table, stores[key], trials)
        return stores[key]

    return store_of


@pytest.fixture
def no_syncing(monkeypatch):
    """Syncing takes most of a small run's time, and only a loss of power would show it."""
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture
def verify(cli, client, monkeypatch):
    """`sdde verify`, on the cluster in this process."""
    monkeypatch.setattr(local, "local_pool", lambda *_, **__: nullcontext(Pool(client)))
    return lambda *arguments: cli("verify", *arguments)


@pytest.fixture
def computed(monkeypatch):
    """The case and the trials of each simulation in this process."""
    calls, simulate = [], shards.Engine.simulate

    def counted(engine, trials):
        calls.append((engine.case.name, trials.start, trials.stop))
        return simulate(engine, trials)

    monkeypatch.setattr(shards.Engine, "simulate", counted)
    return calls
