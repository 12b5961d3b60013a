"""A store's files in a folder: each is written beside its place, synced, and renamed."""

import contextlib
import errno
import fcntl
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from pipeline.errors import DamagedData, RunError
from pipeline.store.files import WRONG_PLACE, Files, unwritable
from sddecore.errors import InputError

_ATTEMPTS = 5
_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError
_BAD_PATH = errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENAMETOOLONG


class DiskFiles(Files):
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.location = str(self._folder)

    def read(self, key: str) -> bytes | None:
        with _reading(self._folder / key):
            return (self._folder / key).read_bytes()
        return None

    def names(self, folder: str = "") -> Iterator[str]:
        with _reading(self._folder / folder), os.scandir(self._folder / folder) as entries:
            yield from (x.name for x in entries if not _is_unfinished_write(x.name))

    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        for name in self.names(folder):
            with contextlib.suppress(DamagedData):
                if (content := self.read(f"{folder}/{name}")) is not None:
                    yield name, content

    def write(self, contents: Mapping[str, bytes]) -> None:
        for key, content in contents.items():
            _place(self._folder / key, content, _rename)
        for folder in {(self._folder / key).parent for key in contents}:
            _sync_folder(folder)

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        def move(temporary: Path, path: Path) -> bool:
            if old is None:
                with contextlib.suppress(OSError):  # it exists, or there are no hard links here
                    os.link(temporary, path)
                    return True
            return self.read(key) == old and _rename(temporary, path)

        swapped = _place(self._folder / key, new, move)
        _sync_folder((self._folder / key).parent)
        return swapped

    def delete(self, keys: Iterable[str]) -> None:
        changed = set()
        for key in keys:
            with contextlib.suppress(*_ABSENT):
                (self._folder / key).unlink()
                changed.add((self._folder / key).parent)
        for folder in changed:
            _sync_folder(folder)

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        top = self._folder / folder
        if top.is_symlink():
            top.unlink(missing_ok=True)
        elif top.is_dir():
            for name in list(self.names(folder)):
                path = top / name
                if is_ours(name) and not path.is_dir():
                    path.unlink(missing_ok=True)
                elif path.is_dir() and (not path.is_symlink() or self._is_node(path, is_ours)):
                    self.clear(f"{folder}/{name}", is_ours)
            self.sweep([folder])
            _sync_folder(top)
            with contextlib.suppress(OSError):  # it holds files of the user's
                top.rmdir()
        _sync_folder(top.parent)

    @staticmethod
    def _is_node(folder: Path, is_ours: Callable[[str], object]) -> bool:
        """A link to an array moved elsewhere must go, or its old chunks would pass for new."""
        return any(is_ours(path.name) for path in folder.iterdir())

    def check_writable(self) -> None:
        nearest = next(path for path in (self._folder, *self._folder.parents) if path.exists())
        try:
            _place(nearest / "probe", b"", lambda temporary, path: True)
        except OSError as error:
            if error.errno in WRONG_PLACE:
                raise unwritable(self, error) from None

    def sweep(self, folders: Iterable[str]) -> None:
        for folder in folders:
            with contextlib.suppress(*_ABSENT), os.scandir(self._folder / folder) as entries:
                for entry in entries:
                    if _is_unfinished_write(entry.name):
                        Path(entry).unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self, exclusive: bool) -> Iterator[None]:
        if exclusive:
            _make_folder(self._folder)
        with _opened_folder(self._folder) as descriptor:
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
            yield


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _ABSENT:
        pass
    except OSError as error:
        message = f"cannot read {path}: {error.strerror}"
        if error.errno in _BAD_PATH:
            raise InputError(f"{message}. Check the path and its permissions.") from None
        raise (DamagedData if error.errno == errno.EIO else RunError)(message) from error


def _is_unfinished_write(name: str) -> bool:
    return name.startswith(".sdde-") and name.endswith(".partial")


def _rename(temporary: Path, path: Path) -> bool:
    temporary.replace(path)
    return True


def _place(path: Path, content: bytes, move: Callable[[Path, Path], bool]) -> bool:
    """Put the content on the disk beside `path`, then `move` it there."""
    attempts = _ATTEMPTS
    while True:
        temporary = path.with_name(f".sdde-{uuid.uuid4().hex}.partial")
        try:
            _make_folder(path.parent)
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            return move(temporary, path)
        except FileNotFoundError:  # another run swept it away
            if not (attempts := attempts - 1):
                raise
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


@contextlib.contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    # Another run may have removed it, and a folder above the store may be closed to reading.
    with contextlib.suppress(FileNotFoundError, PermissionError), _opened_folder(folder) as opened:
        try:
            os.fsync(opened)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
                raise


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        try:
            folder.mkdir(exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
        _sync_folder(folder.parent)
