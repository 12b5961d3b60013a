"""A store as bytes under keys, on a disk or in a bucket. A write that has returned is durable."""

import contextlib
import errno
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from pipeline.errors import RunError
from sddecore.errors import InputError, shown

# Errors that another place would mend, unlike a full disk.
WRONG_PLACE = errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.ENOENT


class Files(ABC):
    location: str  # the same from any working directory

    @abstractmethod
    def read(self, key: str) -> bytes | None: ...

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return map(self.read, keys)

    @abstractmethod
    def names(self, folder: str = "") -> Iterator[str]:
        """The entries of a folder at this moment. A missing folder has none."""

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
        """Delete the files below a folder whose names are ours. Links are not followed."""

    def check_writable(self) -> None:  # noqa: B027 (a bucket can only be tried)
        """Raise InputError if no store can be written here. Nothing is left behind."""

    def sweep(self, folders: Iterable[str]) -> None:  # noqa: B027 (a bucket has nothing to sweep)
        """Delete what killed writers left in these folders. Live writers come to no harm."""

    @contextlib.contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        """Keeps changes of layout apart from writes of shards, where locks exist."""
        yield


@contextlib.contextmanager
def writing_to(files: Files) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {files.location}: {error.strerror or error}. Finished trials are "
            "safe. Free some space or mend the cause, then run the same command again."
        ) from error


def unwritable(files: Files, error: OSError) -> InputError:
    return InputError(
        f"--out {files.location}: cannot write a store here ({error.strerror}). "
        "Choose a folder that you can write to."
    )


def files_at(location: str | os.PathLike[str]) -> Files:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"store = {shown(location)}: give a folder, such as out.zarr.")
    if text.lower().startswith("s3://"):
        from pipeline.store.bucket import BucketFiles

        return BucketFiles(text)
    # A Path turns s3://bucket into s3:/bucket, which must not become a local folder.
    if re.match(r"s3:/|[\w+:]+://", text, re.IGNORECASE):
        raise InputError(f"store = {shown(text)}: give a folder, or s3://BUCKET/NAME as a string.")
    from pipeline.store.disk import DiskFiles

    return DiskFiles(Path(os.path.expanduser(text)))  # noqa: PTH111 (Path's fails on ~name.zarr)
