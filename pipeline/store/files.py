"""A store as bytes under keys, on a disk or in a bucket. A write that has returned is durable."""

import contextlib
import errno
import fcntl
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path

from sddecore.errors import InputError, shown

_UNFINISHED = ".partial"


class Files(ABC):
    location: str  # the same from any working directory

    @abstractmethod
    def read(self, key: str) -> bytes | None: ...

    @abstractmethod
    def write(self, contents: Mapping[str, bytes]) -> None:
        """Each key gets all of its bytes or keeps what it had. The keys are in no order."""

    @abstractmethod
    def write_if_absent(self, key: str, content: bytes) -> None: ...

    @abstractmethod
    def delete(self, key: str) -> None:
        """The key and all below it, if it exists."""

    @abstractmethod
    def names(self) -> list[str]:
        """The entries at the top."""

    @abstractmethod
    def check_writable(self) -> None:
        """Raise OSError if a write is sure to fail. It leaves nothing behind."""

    @contextlib.contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        """Keeps changes of layout apart from writes of shards, where locks exist."""
        yield


class LocalFiles(Files):
    def __init__(self, folder: Path) -> None:
        self._folder = folder.expanduser().absolute()
        self.location = str(self._folder)

    def read(self, key: str) -> bytes | None:
        try:
            return (self._folder / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, contents: Mapping[str, bytes]) -> None:
        for key, content in contents.items():
            with _on_disk_beside(self._folder / key, content) as temporary:
                temporary.replace(self._folder / key)
        for folder in {(self._folder / key).parent for key in contents}:
            _sync_folder(folder)

    def write_if_absent(self, key: str, content: bytes) -> None:
        path = self._folder / key
        with _on_disk_beside(path, content) as temporary:
            try:
                os.link(temporary, path)
            except OSError:  # it exists, or the file system has no hard links
                if not path.exists():
                    temporary.replace(path)
        _sync_folder(path.parent)

    def delete(self, key: str) -> None:
        path = self._folder / key
        with contextlib.suppress(FileNotFoundError):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
            _sync_folder(path.parent)

    def names(self) -> list[str]:
        try:
            return [x.name for x in self._folder.iterdir() if not _is_unfinished_write(x.name)]
        except FileNotFoundError:
            return []

    def check_writable(self) -> None:
        nearest = next(path for path in (self._folder, *self._folder.parents) if path.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is a file")
        with _on_disk_beside(nearest / "probe", b""):
            pass

    @contextlib.contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        if exclusive:
            _make_folder(self._folder)
        with _opened_folder(self._folder) as descriptor:
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
            yield


def _is_unfinished_write(name: str) -> bool:
    return name.startswith(".sdde-") and name.endswith(_UNFINISHED)


@contextlib.contextmanager
def _on_disk_beside(path: Path, content: bytes) -> Iterator[Path]:
    _make_folder(path.parent)
    temporary = path.with_name(f".sdde-{uuid.uuid4().hex}{_UNFINISHED}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    with _opened_folder(folder) as descriptor:
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
                raise


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def files_at(location: str | os.PathLike[str]) -> Files:
    if not isinstance(location, str | os.PathLike) or not str(location).strip():
        raise InputError(f"store = {shown(location)}: give a folder, such as out.zarr.")
    if "://" in str(location):
        raise InputError(f"store = {shown(location)}: give a folder, or an s3:// address.")
    return LocalFiles(Path(location))
