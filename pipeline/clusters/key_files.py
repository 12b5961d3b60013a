"""The one place where a run's key goes to disk: a private file, for workers on other nodes.

A killed run cannot remove its file, so each run removes those whose scheduler does not answer.
That is safe even when it is mistaken, because a living run writes its file again.
"""

import os
import socket
import stat
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from pipeline.clusters.orders import Orders

JOBS_FOLDER, JOBS_FILE = "sdde-workers-", "orders.json"  # a folder's name begins like this
RANKS_FOLDER, RANKS_FILE = ".sdde-ranks-", "message"
_ANSWER_SECONDS = 2


def make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or stat.S_IMODE(status.st_mode) & 0o077:
        raise PermissionError(f"{folder} is not private")


def keep_written(path: Path, line: str) -> None:
    """In place, since a draft would be a second copy. A reader waits for the end of the line."""
    if not path.exists():
        make_private(path.parent)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(f"{line.rstrip()}\n")


def read_when_written(path: Path, seconds: float) -> str | None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):  # it is listed first because NFS would cache a failed look-up
            if path in path.parent.iterdir() and (line := path.read_text()).endswith("\n"):
                return line.rstrip()
        time.sleep(0.1)
    return None


def remove_abandoned_keys() -> None:
    """Those in the working directory. Logs stay."""
    for pattern in (f"{JOBS_FOLDER}*/{JOBS_FILE}", f"{RANKS_FOLDER}*/{RANKS_FILE}"):
        for path in _matches(pattern):
            with suppress(OSError):
                folder = path.parent.lstat()
                if stat.S_ISDIR(folder.st_mode) and folder.st_uid == os.getuid():
                    _remove_unless_used(path)


def _matches(pattern: str) -> list[Path]:
    try:
        return list(Path().glob(pattern))
    except OSError:  # the working directory may be gone
        return []


def _remove_unless_used(path: Path) -> None:
    try:
        orders = Orders.read(path.read_text())
        address = urlsplit(orders.scheduler)
        with socket.create_connection((address.hostname, address.port), _ANSWER_SECONDS) as plain:
            orders.credentials.context(listening=False).wrap_socket(plain).close()
    except (OSError, ValueError, TypeError, LookupError):
        path.unlink()
        path.parent.rmdir()  # fails if there is more in it
