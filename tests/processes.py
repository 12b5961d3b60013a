"""Starts commands, watches them, and makes sure that none of their processes stays behind."""

import contextlib
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil

from tests.support import small_study

PATIENCE = 240  # seconds; reached only when a test fails
WITH_OUR_COMMANDS = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def study_of_many_shards():
    """With --shard-size 16, it is far from done when the first line of progress appears."""
    return small_study(trials=16 * 150)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


class Started:
    """A command in a session of its own. A mark in the environment finds even its orphans."""

    def __init__(self, folder, *command, env=None):
        self._mark = uuid.uuid4().hex
        self._out, self._err = (folder / f"{self._mark}.{x}" for x in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | WITH_OUR_COMMANDS | (env or {}) | {"TEST_MARK": self._mark},
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        while processes := self.processes():
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        self.process.kill()
        self.process.wait()

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait_for_text(self, text):
        wait_until(lambda: text in self.err or self.process.poll() is not None, repr(text))
        assert text in self.err, self.err

    def status(self):
        return self.process.wait(PATIENCE)

    def processes(self):
        found = psutil.process_iter(["environ"])
        return [x for x in found if (x.info["environ"] or {}).get("TEST_MARK") == self._mark]

    def worker_groups(self):
        return [
            x for x in self._running_worker_code() if x.parent() not in self._running_worker_code()
        ]

    def workers(self):
        found = []
        for group in self.worker_groups():
            for child in group.children():
                with contextlib.suppress(psutil.Error):
                    if "resource_tracker import" not in " ".join(child.cmdline()):  # for spawning
                        found.append(child)
        return found

    def _running_worker_code(self):
        found = []
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                if "pipeline.clusters.worker_group" in process.cmdline():
                    found.append(process)
        return found

    def listening(self):
        """The address and port of each listening socket in the whole tree."""
        sockets = (x for process in self.processes() for x in process.net_connections("inet"))
        return {tuple(x.laddr) for x in sockets if x.status == psutil.CONN_LISTEN}
