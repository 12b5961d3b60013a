"""Checks, on a worker and before it does any work, that it is fit for the run."""

from __future__ import annotations

import pickle
import socket
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from pipeline.errors import RunError
from pipeline.versions import BEHIND_THE_NUMBERS

if TYPE_CHECKING:
    from distributed import Client

_INSTALL = "Install the same versions for the workers as here, and restart them."
Sealed = tuple[str, bytes]
Answer = tuple[str | None, Any]  # why the worker is unfit, or else the task's result


@cache
def _versions() -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in BEHIND_THE_NUMBERS)


@dataclass(frozen=True)
class Needs:
    """What a run needs of its workers, beyond the versions that this process has."""

    store: str | None = None
    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # each run checks afresh

    def seal(self, task: Callable[..., Any], *arguments: Any) -> Sealed:
        """Return arguments for `gate()` that dask can carry without importing this package."""
        import cloudpickle

        return _versions(), cloudpickle.dumps((self, task, arguments))


def gate() -> Callable[..., Answer]:
    """Return the function that dask runs. It is nested so that it travels whole, not by name."""

    def run_if_fit(*sealed: Any) -> Any:
        try:
            from pipeline.clusters.fitness import unseal_and_run
        except ImportError as error:
            return (
                f"the worker on {socket.gethostname()} ({sys.executable}) lacks sdde-pipeline, "
                f"or has another version: {error}. {_INSTALL}"
            ), None
        return unseal_and_run(*sealed)

    return run_if_fit


def unseal_and_run(versions: str, call: bytes) -> Answer:
    """Run the call if this worker is fit. Other versions call this by its name and arguments."""
    if not (fault := _version_fault(versions)):
        needs, task, arguments = pickle.loads(call)
        if not (fault := _store_fault(needs)):
            return None, task(*arguments)
    return f"the worker on {socket.gethostname()} ({sys.executable}) {fault}", None


def _version_fault(expected: str) -> str | None:
    try:
        own, theirs = _versions().split(", "), expected.split(", ")
    except metadata.PackageNotFoundError as error:
        return f"lacks {error.name}. {_INSTALL}"
    if own == theirs:
        return None
    has, wanted = [x for x in own if x not in theirs], [x for x in theirs if x not in own]
    return f"has {', '.join(has)}, but this run has {', '.join(wanted)}. {_INSTALL}"


@lru_cache(maxsize=16)
def _store_fault(needs: Needs) -> str | None:
    from pipeline.store.root import files_at
    from pipeline.store.snapshot import Snapshot
    from sddecore.errors import InputError

    try:
        if needs.store is None or Snapshot.if_ours(files_at(needs.store)):
            return None
        cause = ""
    except (OSError, InputError) as error:
        cause = f" ({error})"
    return (
        f"cannot see the store {needs.store}{cause}. Put it where every node reads and writes it "
        "under the same path: on a shared file system, or in S3."
    )


def check_workers(client: Client, needs: Needs) -> None:
    """Check those that are there. Each that joins later is checked by its first task."""
    if not client.nthreads():
        return
    _check_python(client)
    for answer in client.run(gate(), *needs.seal(int), on_error="return").values():
        if isinstance(answer, tuple) and answer[0]:  # else it has just left, or its task will say
            raise RunError(answer[0])


def _check_python(client: Client) -> None:
    """Refuse another version of Python, which the gate's bytecode would crash."""
    found: Any = client.get_versions()
    own = ".".join(map(str, sys.version_info[:2]))
    for name, versions in {"scheduler": found["scheduler"], **found["workers"]}.items():
        python = versions["host"]["python"] if isinstance(versions, dict) else f"{own}."
        if not python.startswith(f"{own}."):
            raise RunError(f"dask's {name} runs Python {python}, but this run {own}. {_INSTALL}")
