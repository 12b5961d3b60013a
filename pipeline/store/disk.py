"""A store's files in a folder: each is written beside its place, synced, and renamed."""

import contextlib
import errno
import fcntl
import functools
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import ParamSpec, TypeVar

from pipeline.errors import DamagedData, RunError
from pipeline.store.retrying import retried
from pipeline.store.storage import LITTER, WRONG_PLACE, Files, unwritable
from sddecore.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError
_BAD_PATH = errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENAMETOOLONG


def _despite(*codes: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Starts an action again, from its paths, if it fails with one of these errors."""

    def decorate(action: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(action)
        def repeated(*arguments: P.args, **options: P.kwargs) -> T:
            errors: list[OSError] = []

            def attempt() -> list[T] | None:
                try:
                    return [action(*arguments, **options)]
                except OSError as error:
                    if error.errno not in codes:
                        raise
                    errors.append(error)
                    return None

            return retried(attempt, errors.pop)[0]

        return repeated

    return decorate


# On NFS, another node has replaced or deleted what this one was using. A new look-up mends that.
_afresh = _despite(errno.ESTALE)
_is_folder, _is_link = _afresh(Path.is_dir), _afresh(Path.is_symlink)


class DiskFiles(Files):
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.location = str(self._folder)

    def read(self, key: str) -> bytes | None:
        with _reading(self._folder / key):
            return _afresh(Path.read_bytes)(self._folder / key)
        return None

    def names(self, folder: str = "") -> Iterator[str]:
        with _reading(self._folder / folder):
            names = _listed(self._folder / folder)
            yield from (x for x in names if not (_is_unfinished_write(x) or LITTER.fullmatch(x)))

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
                    _afresh(os.link)(temporary, path)
                    return True
            return self.read(key) == old and _rename(temporary, path)

        swapped = _place(self._folder / key, new, move)
        _sync_folder((self._folder / key).parent)
        return swapped

    def delete(self, keys: Iterable[str]) -> None:
        paths = [self._folder / key for key in keys]
        for path in paths:
            _unlink(path)
        for folder in {path.parent for path in paths}:
            _sync_folder(folder)

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        top = self._folder / folder
        if _is_link(top):
            _unlink(top)
        elif _is_folder(top):
            for name in list(self.names(folder)):
                path, key = top / name, f"{folder}/{name}"
                if not _is_folder(path):
                    if is_ours(key):
                        _unlink(path)
                elif not _is_link(path) or self._is_node(key, is_ours):
                    self.clear(key, is_ours)
            self.sweep([folder])
            _sync_folder(top)
            with contextlib.suppress(OSError):  # it holds files of the user's
                _afresh(top.rmdir)()
        _sync_folder(top.parent)

    def _is_node(self, folder: str, is_ours: Callable[[str], object]) -> bool:
        """A link to an array moved elsewhere must go, or its old chunks would pass for new."""
        return any(is_ours(f"{folder}/{name}") for name in _listed(self._folder / folder))

    def check_writable(self) -> None:
        nearest = next(filter(_afresh(Path.exists), (self._folder, *self._folder.parents)))
        try:
            _place(nearest / "probe", b"", lambda temporary, path: True)
        except OSError as error:
            if error.errno in WRONG_PLACE:
                raise unwritable(self, error) from None

    def sweep(self, folders: Iterable[str]) -> None:
        for folder in folders:
            with contextlib.suppress(*_ABSENT):
                for name in filter(_is_unfinished_write, _listed(self._folder / folder)):
                    _unlink(self._folder / folder / name)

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


@_afresh
def _listed(folder: Path) -> list[str]:
    return os.listdir(folder)  # noqa: PTH208 (a Path for each of a million chunks is slow)


@_afresh
def _unlink(path: Path) -> None:
    with contextlib.suppress(*_ABSENT):
        path.unlink()


@_despite(errno.ESTALE, errno.ENOENT)  # another run may sweep the unfinished file away
def _place(path: Path, content: bytes, move: Callable[[Path, Path], bool]) -> bool:
    """Put the content on the disk beside `path`, then `move` it there."""
    temporary = path.with_name(f".sdde-{uuid.uuid4().hex}.partial")
    try:
        _make_folder(path.parent)
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return move(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            _unlink(temporary)


@contextlib.contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = _afresh(os.open)(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@_afresh
def _sync_folder(folder: Path) -> None:
    # Another run may have removed it, and a folder above the store may be closed to reading.
    with contextlib.suppress(*_ABSENT, PermissionError), _opened_folder(folder) as opened:
        try:
            os.fsync(opened)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
                raise


@_afresh
def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        try:
            folder.mkdir(exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
        _sync_folder(folder.parent)
