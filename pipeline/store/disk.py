"""A store's files in a folder. Each is written in its lease's folder, synced, and renamed.

A file is deleted by renaming it into that folder. So every change is one rename, which the file
system refuses once the lease's folder is gone.
"""

import contextlib
import errno
import functools
import os
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import ParamSpec, TypeVar

from pipeline.errors import DamagedData, RunError
from pipeline.store.files import LEASES, LITTER, WRONG_PLACE, Files, reason, unwritable
from pipeline.store.waiting import retried
from sddecore.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError
_BAD_PATH = errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENAMETOOLONG
# On NFS, another node has replaced or deleted what this one was using, and a new look-up mends
# that. Windows refuses to replace or remove a file while another process reads it.
_PASSING = errno.ESTALE, *[errno.EACCES] * (sys.platform == "win32")
_HEARTBEAT, _ANNEX = "heartbeat", ".sdde-annex-"


def _retrying(*codes: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator that starts an action again if it fails with one of these errors."""

    def decorate(action: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(action)
        def repeated(*arguments: P.args, **options: P.kwargs) -> T:
            errors: list[OSError] = []

            def attempt() -> list[T] | None:
                try:
                    return [action(*arguments, **options)]
                except OSError as error:
                    if error.errno not in (*_PASSING, *codes):
                        raise
                    errors.append(error)
                    return None

            return retried(attempt, errors.pop)[0]

        return repeated

    return decorate


_retried = _retrying()
_is_folder, _is_link = _retried(Path.is_dir), _retried(Path.is_symlink)


class DiskFiles(Files):
    """The files of a store in a folder of a local or shared file system."""

    def __init__(self, folder: Path) -> None:
        self.location = self.top = str(folder.absolute())

    def read(self, key: str) -> bytes | None:
        with self._reading(path := Path(self.location, key)):
            return _content(path)
        return None

    def exists(self, key: str) -> bool:
        with self._reading(path := Path(self.location, key)):
            return _retried(Path.is_file)(path)
        return False

    def names(self, folder: str = "") -> Iterator[str]:
        with self._reading(path := Path(self.location, folder)):
            return (name for name in _listed(path) if not LITTER.fullmatch(name))
        return iter(())

    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        for name in self.names(folder):
            with contextlib.suppress(DamagedData):
                if (content := self.read(f"{folder}/{name}")) is not None:
                    yield name, content

    def write(self, contents: Mapping[str, bytes]) -> None:
        for key, content in contents.items():
            self._change(Path(self.location, key), functools.partial(self._place, content))
        self._sync_folders(Path(self.location, key).parent for key in contents)

    def delete(self, keys: Iterable[str]) -> None:
        paths = [Path(self.location, key) for key in keys]
        for path in paths:
            self._change(path, _discard)
        self._sync_folders(path.parent for path in paths)

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        top = Path(self.location, folder)
        if _is_link(top):
            self._change(top, _discard)
        elif _is_folder(top):
            for name in self.names(folder):
                path, key = top / name, f"{folder}/{name}"
                if not _is_folder(path):
                    if is_ours(key):
                        self._change(path, _discard)
                elif not _is_link(path) or self._is_node(key, is_ours):
                    self.clear(key, is_ours)
            self.sweep([folder])
            self._sync_folders([top])
            # It may hold files of the user's. Being empty, it is no loss if a lease has passed.
            with contextlib.suppress(OSError):
                _retried(top.rmdir)()
        self._sync_folders([top.parent])

    def _is_node(self, folder: str, is_ours: Callable[[str], object]) -> bool:
        """Return whether a link leads to an array of ours, whose old chunks would pass for new."""
        return any(is_ours(f"{folder}/{name}") for name in self.names(folder))

    def create(self) -> None:
        with self._request("create"):
            _make_folders(Path(self.top))

    def check_writable(self) -> None:
        folder = Path(self.location)
        nearest = next(filter(_retried(Path.exists), (folder, *folder.parents)))
        try:
            _retried((probe := nearest / f".sdde-{uuid.uuid4().hex}.partial").write_bytes)(b"")
            _unlink(probe)
        except OSError as error:
            if error.errno in WRONG_PLACE:
                raise unwritable(self, error) from None

    def sweep(self, folders: Iterable[str]) -> None:
        for folder in (Path(self.location, name) for name in folders):
            with self._request("tidy"), contextlib.suppress(*_ABSENT):
                for name in _listed(folder):
                    if name.startswith(".sdde-") and name.endswith(".partial"):
                        _unlink(folder / name)

    def leases(self) -> list[str]:
        with self._reading(folder := Path(self.top, LEASES)):
            return _listed(folder)
        return []

    @_retrying(errno.ENOENT, errno.EEXIST)  # the last lease to end removes the folder of them all
    def begin_lease(self, name: str) -> None:
        with self._request("write to"):
            if not _is_folder(Path(self.top)):
                raise RunError(f"{self.top} was removed during this run.")
            Path(self.top, LEASES).mkdir(exist_ok=True)
            Path(self.top, LEASES, name).mkdir(exist_ok=True)

    def has_lease(self, name: str) -> bool:
        with self._reading(folder := Path(self.top, LEASES, name)):
            _listed(folder)  # NFS may answer a stat from its cache, but not this
            return True
        return False

    def end_lease(self, name: str) -> None:
        with self._request("write to"):
            _remove_lease_folder(Path(self.top, LEASES, name))
            with contextlib.suppress(OSError):  # there are other leases
                _retried(Path(self.top, LEASES).rmdir)()

    def heartbeat(self, name: str) -> bytes | None:
        with self._reading(path := Path(self.top, LEASES, name, _HEARTBEAT)):
            return _content(path)
        return None

    def _set_heartbeat(self, name: str, value: bytes) -> None:
        with contextlib.suppress(OSError):  # the next change will meet the cause
            Path(self.top, LEASES, name, _HEARTBEAT).write_bytes(value)

    @_retrying(errno.ENOENT)  # a run that is about to revoke the lease, or an empty folder gone
    def _change(self, path: Path, move: Callable[[Path, Path], None]) -> None:
        """Call `move` with the path and an unused one that lasts only as long as the lease."""
        own = Path(self.top, LEASES, self._lease)
        with self._request("write to"):
            try:
                move(path, own / uuid.uuid4().hex)
            except OSError as error:
                self._check_lease(self._lease)
                if error.errno != errno.EXDEV:
                    raise
                with _annex(own, path.parent) as near:
                    move(path, near / uuid.uuid4().hex)

    def _place(self, content: bytes, path: Path, temporary: Path) -> None:
        self._ensure_folder(path.parent)
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                _sync(file.fileno())
            temporary.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                _unlink(temporary)
            raise

    def _ensure_folder(self, folder: Path) -> None:
        if not _is_folder(folder):
            self._check_lease(self._lease)  # which ends the climb if the whole store is gone
            self._ensure_folder(folder.parent)
            self._change(folder, _place_folder)
            self._sync_folders([folder.parent])

    def _sync_folders(self, folders: Iterable[Path]) -> None:
        for folder in set(folders):
            with self._request("write to"):
                _sync_folder(folder)

    @contextlib.contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        try:
            with self._request("read"):
                yield
        except _ABSENT:
            pass
        except OSError as error:
            message = f"cannot read {path}: {reason(error)}"
            if error.errno in _BAD_PATH:
                raise InputError(f"{message}. Check the path and its permissions.") from None
            raise (DamagedData if error.errno == errno.EIO else RunError)(message) from error


def _place_folder(path: Path, temporary: Path) -> None:
    temporary.mkdir()
    try:
        temporary.rename(path)
    except OSError:
        temporary.rmdir()
        if not _is_folder(path):  # else another writer was first
            raise


def _discard(path: Path, temporary: Path) -> None:
    try:
        path.replace(temporary)
    except _ABSENT:
        if not _is_folder(temporary.parent):
            raise
    _unlink(temporary)


@contextlib.contextmanager
def _annex(lease: Path, folder: Path) -> Iterator[Path]:
    """Extend a lease's folder to an array that was moved to another file system.

    A rename cannot reach that far. The link lets whoever revokes the lease remove the annex too.
    """
    annex = folder / f"{_ANNEX}{uuid.uuid4().hex}"
    annex.mkdir()
    try:
        (lease / annex.name).symlink_to(annex)
        yield annex
    finally:
        _remove_lease_folder(annex)
        _unlink(lease / annex.name)


@_retrying(errno.ENOTEMPTY, errno.EEXIST)  # its holder has just begun another file
def _remove_lease_folder(folder: Path) -> None:
    if _is_link(folder):
        return _unlink(folder)
    with contextlib.suppress(*_ABSENT):
        names = _listed(folder)
        removable = [name for name in names if not name.startswith((".nfs", ".fuse_hidden"))]
        if removable != names:
            # Such a file stays while it is open on this node, where a new name stops the holder.
            folder = folder.rename(folder.with_name(f".sdde-{uuid.uuid4().hex}"))
            with contextlib.suppress(OSError):
                _remove_entries(folder, removable)
        else:
            _remove_entries(folder, names)


def _remove_entries(folder: Path, names: list[str]) -> None:
    """Remove a lease's folder with all that it holds. Its annexes, by their names, come first."""
    for path in (folder / name for name in sorted(names, key=lambda x: not x.startswith(_ANNEX))):
        with contextlib.suppress(FileNotFoundError):
            if _is_link(path):
                if path.name.startswith(_ANNEX) and (annex := path.readlink()).name == path.name:
                    _remove_lease_folder(annex)
                path.unlink()
            elif _is_folder(path):
                path.rmdir()
            else:
                path.unlink()
    folder.rmdir()


@_retried
def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except PermissionError:
        if path.is_dir():  # as Windows says it
            return None
        raise


@_retried
def _listed(folder: Path) -> list[str]:
    return os.listdir(folder)  # noqa: PTH208 (a Path for each of a million chunks is slow)


@_retried
def _unlink(path: Path) -> None:
    with contextlib.suppress(*_ABSENT):
        path.unlink()


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):  # as on SMB
                raise
    os.fsync(descriptor)


@_retried
def _sync_folder(folder: Path) -> None:
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder
        return
    # Another run may have removed it, and a folder above the store may be closed to reading.
    with contextlib.suppress(*_ABSENT, PermissionError):
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            _sync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
                raise
        finally:
            os.close(descriptor)


@_retried
def _make_folders(folder: Path) -> None:
    if not folder.is_dir() and folder != folder.parent:
        _make_folders(folder.parent)
        try:
            folder.mkdir(exist_ok=True)
        except FileExistsError:
            raise NotADirectoryError(errno.ENOTDIR, f"{folder} is not a folder") from None
        _sync_folder(folder.parent)
