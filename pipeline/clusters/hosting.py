"""The dask scheduler and workers that a run starts itself, which are deaf to everyone else.

Only this module uses private interfaces of distributed. No public one serves in place of
`start_http_server`, `listen(default_host)` or `Worker.state`, so pyproject.toml bounds the version.
"""

import inspect
import logging
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster, Worker, get_worker
from distributed.comm.tcp import TLSListener

from pipeline.clusters.credentials import Credentials
from pipeline.clusters.node import private_scratch
from pipeline.clusters.signals import uninterrupted
from pipeline.errors import RunError

LOOPBACK, EVERY_INTERFACE = "127.0.0.1", "0.0.0.0"

DASK_SETTINGS = {
    "distributed.scheduler.http.routes": [],  # nothing serves them, and they are slow to import
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,  # a queue may take days
    "distributed.scheduler.worker-ttl": None,  # `watchdog.py` gives up on silent workers
}


def _check_private_interfaces() -> None:
    """Fail before a port opens if distributed would pass over one of our overrides."""
    if not all(hasattr(server, "start_http_server") for server in (Scheduler, Worker)):
        raise _unsupported("start_http_server")
    if "default_host" not in inspect.signature(TLSListener).parameters:
        raise _unsupported("listen(default_host)")


def _unsupported(interface: str) -> RunError:
    return RunError(
        f"distributed {metadata.version('distributed')} has changed {interface}, which we need. "
        "Install sdde-pipeline again with pip, which chooses a version that it supports."
    )


class RunSecurity(Security):
    """TLS with the run's key, which dask's own class would write to a file at each use."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__(require_encryption=True)  # type: ignore[no-untyped-call]
        self._credentials = credentials

    def get_connection_args(self, role: str) -> dict[str, Any]:
        context = self._credentials.context(listening=False)
        return {"ssl_context": context, "require_encryption": True, "extra_conn_args": {}}

    def get_listen_args(self, role: str) -> dict[str, Any]:
        context = self._credentials.context(listening=True)
        return {"ssl_context": context, "require_encryption": True}


class _Guarded:
    """A first base class that shuts those ways into a Scheduler or Worker that skip TLS."""

    local_directory: str

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Once a cleaner has removed the scratch folder, anybody could put modules in its place.
        if self.local_directory in sys.path:
            sys.path.remove(self.local_directory)

    def start_http_server(self, *_: Any, **__: Any) -> None:
        """Leave the HTTP port closed, for which dask has no setting."""


class GuardedWorker(_Guarded, Worker):
    """A worker with no HTTP port. Its `local_directory` must be private."""


class _NamedScheduler(_Guarded, Scheduler):
    """A scheduler that goes by the host's name, where dask would guess from the default route."""

    async def listen(self, *arguments: Any, **options: Any) -> None:
        options["default_host"] = socket.gethostname()
        await super().listen(*arguments, **options)  # type: ignore[no-untyped-call]


def task_is_cancelled() -> bool:
    """Tell whether nobody waits for the task on this thread, which dask cannot interrupt."""
    try:
        worker = get_worker()
        key = worker.get_current_task()
    except (ValueError, KeyError):  # this is not a task
        return False
    try:
        task = worker.state.tasks.get(key)
        return task is not None and task.state == "cancelled"
    except AttributeError:
        raise _unsupported("Worker.state.tasks") from None


@contextmanager
def dask_silenced() -> Iterator[None]:
    """Mute dask's logs. Lost workers are routine, and what matters becomes a RunError."""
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
def hosted(host: str, credentials: Credentials) -> Iterator[Client]:
    """Run a scheduler in this process, and give a client of it."""
    _check_private_interfaces()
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
                with dask.config.set(temporary_directory=stack.enter_context(private_scratch())):
                    cluster = SpecCluster(scheduler=scheduler, security=security)
                stack.enter_context(cluster)
                client = stack.enter_context(Client(cluster, set_as_default=False))
            except (OSError, RuntimeError) as error:
                raise RunError(f"cannot start a dask scheduler on {host}: {error}") from error
        yield client
    finally:
        with uninterrupted():
            stack.close()
