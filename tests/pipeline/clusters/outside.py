"""A dask cluster that the run did not start, and a record of what the run says."""

import sys
from contextlib import contextmanager

from distributed import Client, LocalCluster

from pipeline.progress import Progress
from tests.processes import Started

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@contextmanager
def empty_cluster():
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def outside_worker(folder, client, before="", nanny=False):
    """An ordinary dask worker, in a process that first runs the code `before`."""
    script = f"{before}\nfrom distributed.cli.dask_worker import main; main()"
    options = "--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"
    command = sys.executable, "-c", script, client.scheduler.address, *options
    return Started(folder, *command, "--nanny" if nanny else "--no-nanny")


class Notes(Progress):
    def __init__(self):
        super().__init__()
        self.notes = []

    def note(self, message):
        self.notes.append(message)
