"""Fixtures of the store's tests, which name this module in `pytest_plugins`."""

import json
import os
from contextlib import nullcontext

import pytest

from pipeline.clusters import local
from pipeline.clusters.supply import Pool
from pipeline.execution import shards
from pipeline.execution.engine import Engine, LongRun
from pipeline.planning import sizing
from pipeline.store import leases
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
def impatient(monkeypatch):
    """A lease that is in the way is revoked at once."""
    monkeypatch.setattr(leases, "EXCLUSIVE_SECONDS", 0)
    monkeypatch.setattr(leases, "SHARED_SECONDS", 0)


@pytest.fixture
def verify(cli, client, monkeypatch):
    """`sdde verify`, on the cluster in this process."""
    monkeypatch.setattr(local, "local_pool", lambda *_, **__: nullcontext(Pool(client)))
    return lambda *arguments: cli("verify", *arguments)


@pytest.fixture
def computed(monkeypatch):
    """The case and the trials of each simulation in this process."""
    calls, simulate = [], Engine.simulate

    def counted(engine, trials, *points):
        calls.append((engine.case.name, trials.start, trials.stop))
        return simulate(engine, trials, *points)

    monkeypatch.setattr(Engine, "simulate", counted)
    return calls


@pytest.fixture
def growing_shards(monkeypatch):
    """The usual shard is about a quarter of the trials, so that a little growth merges shards."""
    monkeypatch.setattr(
        sizing, "_usual_size", lambda cost, single, trials: sizing.power_of_two_below(trials / 4)
    )


@pytest.fixture
def all_long(monkeypatch):
    """Every run of several windows saves a carry after each, and a chunk has 20 observations."""
    monkeypatch.setattr(sizing, "_SECONDS_WORTH_ANY_CARRY", 0)
    monkeypatch.setattr(sizing, "TRIAL_CHUNK_BYTES", 160)
    monkeypatch.setattr(shards, "FIRST_CARRY_SECONDS", 0)


@pytest.fixture
def windows(monkeypatch):
    """The share of its run that a shard had behind it, before each window in this process."""
    fractions, advance = [], LongRun.advance

    def counted(run):
        fractions.extend([run.fraction] * (run.fraction < 1))
        return advance(run)

    monkeypatch.setattr(LongRun, "advance", counted)
    return fractions
