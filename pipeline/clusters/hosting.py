"""A dask scheduler in the driver's process, for the workers that a run starts itself."""

import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster

from pipeline.clusters.credentials import Credentials
from pipeline.clusters.guarding import Guarded, RunSecurity
from pipeline.clusters.signals import uninterrupted
from pipeline.errors import RunError

LOOPBACK, EVERY_INTERFACE = "127.0.0.1", "0.0.0.0"

DASK_SETTINGS = {
    "distributed.scheduler.http.routes": [],  # nothing serves them, and they are slow to import
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,  # a queue may take days
}


class _NamedScheduler(Guarded, Scheduler):
    """On every interface, it goes by the host's name; dask would guess from the default route."""

    async def listen(self, *arguments: Any, **options: Any) -> None:
        options["default_host"] = socket.gethostname()
        await super().listen(*arguments, **options)  # type: ignore[no-untyped-call]


@contextmanager
def dask_silenced() -> Iterator[None]:
    """Lost workers and connections are routine, and what matters becomes a RunError."""
    muted: list[logging.Handler | logging.Logger] = [*logging.getLogger("distributed").handlers]
    muted += map(logging.getLogger, ("distributed", "tornado", "tornado.application"))
    levels = [item.level for item in muted]
    for item in muted:
        item.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for item, level in zip(muted, levels, strict=True):
            item.setLevel(level)


@contextmanager
def hosted(host: str, credentials: Credentials) -> Iterator[tuple[Client, Scheduler]]:
    security = RunSecurity(credentials)
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls",
        "security": security,
        "dashboard": False,
    }
    stack = ExitStack()
    try:
        with uninterrupted(), dask.config.set(DASK_SETTINGS):
            stack.enter_context(dask_silenced())
            try:
                scheduler = {"cls": _NamedScheduler, "options": options}
                cluster = stack.enter_context(SpecCluster(scheduler=scheduler, security=security))
                client = stack.enter_context(Client(cluster, set_as_default=False))
            except (OSError, RuntimeError) as error:
                raise RunError(f"cannot start a dask scheduler on {host}: {error}") from error
        yield client, cluster.scheduler
    finally:
        with uninterrupted():
            stack.close()
