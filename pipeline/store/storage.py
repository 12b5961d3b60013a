"""A store as bytes under keys, on a disk or in a bucket. A write that has returned is durable."""

import contextlib
import errno
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping

from sddecore.errors import InputError

# Errors that another place would mend, unlike a full disk.
WRONG_PLACE = errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENOENT

# What desktops, file servers and tools put in any folder. No name in a store begins with a dot.
LITTER = re.compile(
    r"\.(DS_Store|_.*|localized|directory|nfs\w+|fuse_hidden\w+|Trash.*|fseventsd|Spotlight-V100"
    r"|snapshots?|ipynb_checkpoints|(git)?keep|gitignore)"
)
# These too, but a case could have such a name, so they are listed.
_PLAIN_LITTER = {"thumbs.db", "desktop.ini", "icon\r", "lost+found", "@eadir"}


class Files(ABC):
    location: str  # the same from any working directory

    @abstractmethod
    def read(self, key: str) -> bytes | None: ...

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return map(self.read, keys)

    @abstractmethod
    def names(self, folder: str = "") -> Iterator[str]:
        """The entries of a folder at this moment, without litter. A missing folder has none."""

    def is_empty(self) -> bool:
        return all(name.lower() in _PLAIN_LITTER for name in self.names())

    @abstractmethod
    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        """The name and content of each file, where they are small and most are alike."""

    @abstractmethod
    def write(self, contents: Mapping[str, bytes]) -> None:
        """Each key gets all of its bytes or keeps what it had. The keys are in no order."""

    @abstractmethod
    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        """Write only if the key still holds `old`, or for None is still absent."""

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Those of these files that exist."""

    @abstractmethod
    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        """Delete the files below a folder whose keys are ours. Links are not followed."""

    def check_writable(self) -> None:  # noqa: B027 (a bucket can only be tried)
        """Raise InputError if no store can be written here. Nothing is left behind."""

    def sweep(self, folders: Iterable[str]) -> None:  # noqa: B027 (a bucket has nothing to sweep)
        """Delete what killed writers left in these folders. Live writers come to no harm."""

    @contextlib.contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        """Keeps changes of layout apart from writes of shards, where locks exist."""
        yield


def unwritable(files: Files, error: OSError) -> InputError:
    return InputError(
        f"--out {files.location}: cannot write a store here ({error.strerror}). "
        "Choose a folder that you can write to."
    )
