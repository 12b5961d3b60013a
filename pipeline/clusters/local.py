"""Worker processes on this machine, listening on loopback only."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from sddecore.tables import as_whole_number

_LOOPBACK = "127.0.0.1"


def worker_count(asked: object) -> int:
    """By default, one worker for each CPU that this process may use."""
    return CPU_COUNT if asked is None else as_whole_number(asked, "workers", 1, 4096)


@contextmanager
def _script_not_imported_by_workers() -> Iterator[None]:
    """A new process imports the caller's script, unless that looks like a package's __main__.

    Workers need nothing from it, and without a __main__ guard it would start the run again.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    with (
        _script_not_imported_by_workers(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0", "dashboard": False},
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
