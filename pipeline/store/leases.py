"""Who may change a store, and when: many writers of chunks, or one run that changes the layout.

A writer first puts up its lease, then waits until no lease that conflicts with it is left, and
only then reads the root. Of two that conflict, the later therefore always sees the earlier. It
may revoke that one at any moment, since the storage then refuses all that the holder still tries.
So the times below decide only how long a run waits, and never whether a store stays right.
"""

import contextlib
import os
import re
import socket
import time
import uuid
from collections.abc import Callable
from typing import TypeVar

import psutil

from pipeline.errors import RunError
from pipeline.store import waiting
from pipeline.store.files import Conflict, Files, Lease, held_lease, reason

T = TypeVar("T")

# How long a lease may show no sign of life. A shared one has no heartbeat, and is cheap to lose.
EXCLUSIVE_SECONDS, SHARED_SECONDS = 20.0, 3.0
_LONGEST_PAUSE = 0.5
_NAME = re.compile(r"(exclusive|shared)_[0-9]+_[0-9a-f]+_(?P<process>[0-9]{1,9})_(?P<host>.*)")


def with_lease(files: Files, doing: str, step: Callable[[], T], *, exclusive: bool = True) -> T:
    """Return the result of a step that read and changed the store while its lease lasted.

    The step is started again if the lease is revoked, so it must begin by reading the root.
    `doing` completes "cannot ... the store". Under an exclusive lease, steps may be nested.
    """
    if (outer := held_lease.get()) and outer.top == files.top:
        assert outer.is_exclusive
        return step()

    def attempt() -> list[T] | None:
        with contextlib.suppress(Conflict):
            return [_attempt(files, step, exclusive)]
        return None

    def failure() -> RunError:
        return RunError(
            f"cannot {doing} {files.location}: in {len(waiting.PAUSES)} attempts, it never held "
            "what this run had just read or written. Either other runs keep changing the store, or "
            "the storage loses writes or shows old files. Finished trials are safe. Let the other "
            "runs end and run the same command again, or use another --out."
        )

    try:
        return waiting.retried(attempt, failure)[0]
    except OSError as error:
        raise write_failure(files, error) from error


def write_failure(files: Files, error: OSError) -> RunError:
    return RunError(
        f"cannot write to {files.location}: {reason(error)}. Finished trials are safe. Free some "
        "space or mend the cause, then run the same command again."
    )


def _attempt(files: Files, step: Callable[[], T], exclusive: bool) -> T:
    kind, queue = "exclusive" if exclusive else "shared", _Queue(files)
    arrival = time.time_ns()  # it only orders the queue, so the clocks need not agree
    while True:
        name = f"{kind}_{arrival}_{uuid.uuid4().hex[:16]}_{os.getpid()}_{_host()}"
        token = held_lease.set(lease := Lease(files.top, name, exclusive))
        try:
            files.begin_lease(name)
            if queue.wait_until_first(lease):
                return _run_while_held(files, name, step)
        finally:
            held_lease.reset(token)
            with contextlib.suppress(OSError, RunError):  # the next run will revoke it
                files.end_lease(name)
        queue.wait_behind(lease)


def _run_while_held(files: Files, name: str, step: Callable[[], T]) -> T:
    """Run the step. What it finds after the lease is revoked, even an error, means nothing."""
    try:
        result = step()
    except Exception:
        if files.has_lease(name):
            raise
        raise Conflict from None
    if not files.has_lease(name):
        raise Conflict
    return result


class _Queue:
    """One writer's wait for the leases of others. It revokes those that show no sign of life."""

    def __init__(self, files: Files) -> None:
        self._files, self._began, self._has_spoken = files, time.monotonic(), False
        self._heartbeats: dict[str, tuple[bytes | None, float]] = {}

    def wait_until_first(self, lease: Lease) -> bool:
        """Wait until no other lease conflicts. Return False if this one must give way instead."""
        while rivals := self._rivals(lease):
            if _ahead_of(lease, rivals):
                return False
            self._wait_for(rivals)
        return True

    def wait_behind(self, lease: Lease) -> None:
        while rivals := _ahead_of(lease, self._rivals(lease)):
            self._wait_for(rivals)

    def _rivals(self, lease: Lease) -> list[str]:
        others = (x for x in self._files.leases() if x != lease.name and _NAME.fullmatch(x))
        return [name for name in others if lease.is_exclusive or _is_exclusive(name)]

    def _wait_for(self, rivals: list[str]) -> None:
        waited = time.monotonic() - self._began
        if waited > waiting.SILENT_SECONDS and not self._has_spoken:
            process, host = _holder(min(rivals))
            waiting.say(
                f"Waiting for process {process} on {host}, which is changing {self._files.top}. If "
                f"it does nothing for {EXCLUSIVE_SECONDS:g} s, this run goes on without it."
            )
            self._has_spoken = True
        for name in rivals:
            if self._note_silence(name) >= _patience(name):
                self._files.end_lease(name)
        waiting.pause(min(0.002 + waited / 4, _LONGEST_PAUSE))

    def _note_silence(self, name: str) -> float:
        """Take a lease's heartbeat, and return the seconds since it was seen to change."""
        heartbeat = self._files.heartbeat(name) if _is_exclusive(name) else None
        if name not in self._heartbeats or self._heartbeats[name][0] != heartbeat:
            self._heartbeats[name] = heartbeat, time.monotonic()
        return time.monotonic() - self._heartbeats[name][1]


def _ahead_of(lease: Lease, rivals: list[str]) -> list[str]:
    """Return the rivals to give way to. By name, exclusive ones come first, then the oldest."""
    return [name for name in rivals if name < lease.name]


def _patience(name: str) -> float:
    process, host = _holder(name)
    if host == _host() and not psutil.pid_exists(process):
        return 0
    return EXCLUSIVE_SECONDS if _is_exclusive(name) else SHARED_SECONDS


def _is_exclusive(name: str) -> bool:
    return name.startswith("exclusive")


def _holder(name: str) -> tuple[int, str]:
    found = _NAME.fullmatch(name)
    assert found
    return int(found["process"]), found["host"]


def _host() -> str:
    return re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname())[:40]
