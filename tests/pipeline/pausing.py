"""Runs in a process of their own, which stops itself with SIGSTOP at a chosen use of the store.

The process serves one run after another, each with its driver and its workers, so that a pause
costs no start of Python.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

from pipeline import InputError, RunError
from pipeline.estimate import levels
from pipeline.execution import shards
from pipeline.planning import sizing
from pipeline.store import leases
from tests.pipeline.store_support import run
from tests.support import ROOT

CHANGES = "os.rename", "os.remove", "os.mkdir", "os.rmdir"
LOOKS = "open", "os.listdir"


def shrink(patch):
    """Make small studies merge shards, save carries and use few levels, and wait only briefly."""
    patch.setattr(os, "fsync", lambda _: None)
    patch.setattr(sizing, "_usual_size", lambda _, __, n: sizing.power_of_two_below(n / 4))
    patch.setattr(sizing, "_SECONDS_WORTH_ANY_CARRY", 0)
    patch.setattr(sizing, "TRIAL_CHUNK_BYTES", 160)
    patch.setattr(shards, "FIRST_CARRY_SECONDS", 0)
    patch.setattr(levels, "_FIRST_LEVELS", 4)
    patch.setattr(levels, "MOST_LEVELS", 6)
    patch.setattr(leases, "EXCLUSIVE_SECONDS", 0.3)
    patch.setattr(leases, "SHARED_SECONDS", 0.05)


class Sleeper:
    """The process, as the test sees it."""

    def __init__(self, process):
        self._process = process

    def start(self, arguments, out, events=(), count=0):
        """Return True once it has stopped before its `count`th such event, or False if it ended."""
        self._process.stdin.write(json.dumps([arguments, str(out), events, count]) + "\n")
        self._process.stdin.flush()
        self.ending = json.loads(self._process.stdout.readline())
        if "paused" in self.ending:
            self.paused_at = self.ending["paused"]
            os.waitpid(self._process.pid, os.WUNTRACED)
        return "paused" in self.ending

    def wake(self):
        self._process.send_signal(signal.SIGCONT)

    def finish(self):
        """Return the error that the run ended with, if any, once its last task is over too."""
        while "error" not in self.ending:
            self.ending = json.loads(self._process.stdout.readline())
        return self.ending["error"]


@contextmanager
def sleeper():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", __name__], cwd=ROOT, **pipes) as process:
        try:
            yield Sleeper(process)
        finally:
            process.kill()


class _Alarm:
    """Counts the uses of a folder, which for an overwrite begin with its first change."""

    def __init__(self):
        self.set("", (), 0, False)
        self._lock = threading.Lock()

    def set(self, out, events, count, is_overwriting):
        self._out, self._events, self._count = out, events, count
        self._is_armed, self.seen = not is_overwriting, dict.fromkeys(CHANGES + LOOKS, 0)

    def __call__(self, event, arguments):
        if event in self.seen and self._out and str(arguments[0]).startswith(self._out):
            with self._lock:
                self._is_armed |= event == "os.rename"
                self.seen[event] += self._is_armed
                if self._count and sum(self.seen[x] for x in self._events) == self._count:
                    self._count = 0
                    print(json.dumps({"paused": f"{event} {arguments[:2]}"}), flush=True)
                    signal.pthread_kill(threading.get_ident(), signal.SIGSTOP)


def _serve():
    from distributed import Client, LocalCluster

    shrink(pytest.MonkeyPatch())
    sys.addaudithook(alarm := _Alarm())
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster,
        Client(cluster) as client,
    ):
        [worker] = cluster.workers.values()
        for arguments, out, events, count in map(json.loads, sys.stdin):
            alarm.set(out, events, count, arguments.get("overwrite"))
            error = None
            try:
                run(client, out=out, **arguments)
            except (InputError, RunError) as failure:
                error = str(failure)
            while worker.state.tasks:  # a cancelled task goes on writing
                threading.Event().wait(0.005)
            print(json.dumps({"error": error, "seen": alarm.seen}), flush=True)


if __name__ == "__main__":
    _serve()
