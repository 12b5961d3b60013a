"""A store as bytes under keys, on a disk or in a bucket. A write that has returned is durable.

Every change is made under a lease, and passes through a folder that is the lease's own. Whoever
removes that folder has revoked the lease: from then on, the storage itself refuses the holder's
changes, however long ago it last looked. `leases.py` says who may hold one, and when.
"""

import contextlib
import errno
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from time import monotonic
from typing import Self

from pipeline.store.waiting import announced
from sddecore.errors import InputError

LEASES = ".sdde-leases"
TOMBSTONE = b"sdde-pipeline is deleting this file: "  # what a kill can leave of one in a bucket

# Errors that another place would mend, unlike a full disk.
WRONG_PLACE = errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENOENT

# What leases, desktops and file servers put in any folder. No name in a store begins with a dot.
LITTER = re.compile(
    r"\.(DS_Store|_.*|localized|directory|nfs\w+|fuse_hidden\w+|Trash.*|fseventsd|Spotlight-V100"
    r"|snapshots?|ipynb_checkpoints|(git)?keep|gitignore|sdde-.*)"
)
# These too, but a case could have such a name, so they are listed.
_PLAIN_LITTER = {"thumbs.db", "desktop.ini", "icon\r", "lost+found", "@eadir"}

HEARTBEAT_SECONDS = 1.0


class Conflict(Exception):
    """Another run has revoked this one's lease or changed the root, so its step starts again."""


@dataclass
class Lease:
    """The right to change the store at `top`, and all the stores below it."""

    top: str
    name: str
    is_exclusive: bool
    last_heartbeat: float = field(default_factory=monotonic)


held_lease: ContextVar[Lease | None] = ContextVar("held_lease", default=None)


class Files(ABC):
    """The files of one store."""

    location: str  # the same from any working directory
    top: str  # the location of the outermost store, which keeps the leases of all below it

    def below(self, path: str) -> Self:
        """Return the files of a store inside this one, such as a level of an estimate."""
        inner = copy(self)
        inner.location = f"{self.location}/{path}"
        return inner

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return map(self.read, keys)

    @abstractmethod
    def exists(self, key: str) -> bool: ...

    @abstractmethod
    def names(self, folder: str = "") -> Iterator[str]:
        """Yield the entries of a folder, without litter. A missing folder has none."""

    def is_empty(self) -> bool:
        return all(name.lower() in _PLAIN_LITTER for name in self.names())

    @abstractmethod
    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        """Yield the name and content of each file, where they are small and most are alike."""

    @abstractmethod
    def write(self, contents: Mapping[str, bytes]) -> None:
        """Give each key all of its bytes, or leave it as it was. The keys are in no order."""

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        """Write only if the key still holds `old`, and return whether it holds `new` afterwards."""
        if self.read(key) == old:
            self.write({key: new})
        return self.read(key) == new

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of these files that exist."""

    @abstractmethod
    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        """Delete the files below a folder whose keys are ours. Links are not followed."""

    def create(self) -> None:  # noqa: B027 (a bucket has no folders)
        """Make the folder of the outermost store."""

    def check_writable(self) -> None:  # noqa: B027 (a bucket can only be tried)
        """Raise InputError if no store can be written here. Nothing is left behind."""

    def sweep(self, folders: Iterable[str]) -> None:  # noqa: B027 (a bucket has nothing to sweep)
        """Delete the unfinished files that earlier releases left in these folders when killed."""

    @abstractmethod
    def leases(self) -> list[str]:
        """Return the names of the leases that are held, or are not yet wholly revoked."""

    @abstractmethod
    def begin_lease(self, name: str) -> None: ...

    @abstractmethod
    def has_lease(self, name: str) -> bool: ...

    @abstractmethod
    def end_lease(self, name: str) -> None:
        """Give up or revoke a lease. Once this returns, no change can be made under it."""

    @abstractmethod
    def heartbeat(self, name: str) -> bytes | None:
        """Return a value that keeps changing while the lease's holder reads or writes."""

    @abstractmethod
    def _set_heartbeat(self, name: str, value: bytes) -> None: ...

    @property
    def _lease(self) -> str:
        """Return the name of the lease under which this thread makes its changes."""
        lease = held_lease.get()
        assert lease and lease.top == self.top, "a store is changed only under a lease"
        return lease.name

    def _check_lease(self, name: str) -> None:
        if not self.has_lease(name):
            raise Conflict

    def keep_lease_alive(self) -> None:
        """Show that the holder gets on. No timer does this, since one would outlive a hang."""
        lease = held_lease.get()
        if lease and lease.top == self.top and lease.is_exclusive:
            now = monotonic()
            if now - lease.last_heartbeat >= HEARTBEAT_SECONDS:
                lease.last_heartbeat = now
                self._set_heartbeat(lease.name, str(now).encode())

    @contextlib.contextmanager
    def _request(self, doing: str) -> Iterator[None]:
        """Surround one use of the storage, which may be slow to answer."""
        self.keep_lease_alive()
        with announced(f"Waiting for the storage, to {doing} {self.location}."):
            yield


def reason(error: OSError) -> str:
    """Return why a call failed. An error that a library raised may have no `strerror`."""
    return error.strerror or str(error) or type(error).__name__


def unwritable(files: Files, error: OSError) -> InputError:
    return InputError(
        f"--out {files.location}: cannot write a store here ({reason(error)}). "
        "Choose a folder that you can write to."
    )
