"""Keeps machine code on disk, keyed by content. A cache that fails only costs a compilation."""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

_DIGEST_SIZE = hashlib.sha256().digest_size


def _folder() -> Path:
    """Return a folder on this node that nobody else can write to, since its files get executed."""
    chosen = os.environ.get("SDDE_CACHE_DIR")
    if not hasattr(os, "getuid"):
        return _folder_in_profile(chosen)
    default = Path(tempfile.gettempdir(), f"sdde-kernels-{os.getuid()}")
    folder = Path(chosen).resolve() if chosen else default
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"{folder} is not private")
    return folder


def _folder_in_profile(chosen: str | None) -> Path:
    """Windows does not tell a folder's owner and mode, so only the user's profile is trusted."""
    profile = os.environ.get("LOCALAPPDATA")
    if not profile:
        raise PermissionError("no folder is known to be private")
    folder = Path(chosen or Path(profile, "sdde-kernels")).resolve()
    if not folder.is_relative_to(Path(profile).resolve()):
        raise PermissionError(f"{folder} is not known to be private")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def read(key: str) -> bytes | None:
    try:
        content = (_folder() / key).read_bytes()
    except OSError:
        return None
    code = content[_DIGEST_SIZE:]
    return code if content[:_DIGEST_SIZE] == _digest(key, code) else None


def write(key: str, code: bytes) -> None:
    with contextlib.suppress(OSError):
        folder = _folder()
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, key).write_bytes(_digest(key, code) + code)
            Path(scratch, key).replace(folder / key)
