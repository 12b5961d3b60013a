"""`--cluster FILE`: the scheduler here, and workers in jobs that it submits to a batch system."""

from __future__ import annotations

import itertools
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pipeline.clusters.adaptive import JobSupply
from pipeline.clusters.batch import WorkerJob, withheld_variables
from pipeline.clusters.credentials import Credentials
from pipeline.clusters.extras import require
from pipeline.clusters.key_files import JOBS_FILE, JOBS_FOLDER, keep_written
from pipeline.clusters.orders import Orders
from pipeline.clusters.settings import Settings
from pipeline.clusters.signals import uninterrupted
from pipeline.clusters.supply import Pool
from pipeline.clusters.systems import SYSTEMS
from pipeline.errors import RunError
from pipeline.progress import Progress
from sddecore.errors import InputError, shown, suggestion


def check_this_node(settings: Settings) -> None:
    """That it has all that the settings need."""
    require("--cluster", "jobqueue", "dask_jobqueue")
    if settings.interface:
        _address_of(settings.interface)
    if not shutil.which(submit := SYSTEMS[settings.scheduler].submit):
        raise InputError(
            f"scheduler = {shown(settings.scheduler)}: there is no {submit} command here. Run on "
            "a node that can submit jobs, or name the batch system that this one has."
        )


@contextmanager
def jobqueue_pool(settings: Settings, progress: Progress) -> Iterator[Pool]:
    from pipeline.clusters.hosting import EVERY_INTERFACE, hosted

    host = _address_of(settings.interface) if settings.interface else EVERY_INTERFACE
    if not settings.tls:
        progress.note("Warning: tls = false is ignored, since anyone could then run code as you.")
    credentials = Credentials.new()
    with hosted(host, credentials) as (client, scheduler):
        address, numbers = scheduler.address, itertools.count(1)
        secrets = withheld_variables(settings)
        orders = Orders(address, settings.cores, credentials, settings.lifetime, secrets)
        with _shared(orders) as path:
            supply = JobSupply(
                scheduler,
                settings,
                lambda: WorkerJob(settings, f"job-{next(numbers)}", path),
                lambda: keep_written(path, orders.line()),
                progress,
            )
            try:
                progress.note(f"The scheduler is at {address}; workers log to {path.parent}.")
                supply.submit()  # so that a refusal comes before the store is touched
                yield Pool(client, supply, settings.memory // settings.cores)
            finally:
                supply.cancel_all()


@contextmanager
def _shared(orders: Orders) -> Iterator[Path]:
    """A file in a private folder, which also takes the logs. Those stay if the run fails."""
    with ExitStack() as stack:
        try:
            with uninterrupted():
                folder = Path(tempfile.mkdtemp(prefix=JOBS_FOLDER, dir=Path.cwd()))
                removal = stack.enter_context(ExitStack())
                removal.callback(shutil.rmtree, folder, ignore_errors=True)
            path = folder / JOBS_FILE
            keep_written(path, orders.line())
        except OSError as error:
            raise InputError(
                f"--cluster cannot write to the working directory ({error.strerror}). Run from a "
                "folder that you can write to and that all nodes share."
            ) from None
        try:
            yield path
        except RunError:
            path.unlink(missing_ok=True)
            if any(folder.glob("*.log")):
                removal.pop_all()
            raise


def _address_of(interface: str) -> str:
    import psutil

    addresses = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }
    if interface not in addresses:
        raise InputError(
            f"interface = {shown(interface)}: this node has no such network interface. "
            f"{suggestion(interface, addresses)}"
        )
    return addresses[interface]
