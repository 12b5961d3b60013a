"""A scheduler that somebody else started: by address, by scheduler file, or as a Client."""

from __future__ import annotations

import asyncio
import json
import os
import re
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.clusters.supply import Pool
from pipeline.errors import RunError
from sddecore.errors import InputError, shown

if TYPE_CHECKING:
    from distributed import Client, Security

_ADDRESS = re.compile(r"(?:(?:tcp|tls|ws|wss)://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})/?")
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Remote:
    """The address of a running scheduler, and the key that it may need."""

    address: str
    key_file: str | None = None  # with a certificate and its key; else dask's configuration holds

    def security(self) -> Security:
        from distributed import Security

        if not self.key_file:
            return Security()
        file = self.key_file
        return Security(True, tls_ca_file=file, tls_client_cert=file, tls_client_key=file)


def scheduler_address(text: str) -> Remote:
    """Return the address itself, or the one in the scheduler file of that name."""
    if os.path.isfile(os.path.expanduser(text)):  # noqa: PTH111, PTH113 (they never raise)
        return address_in_file(text, "--scheduler")
    if not _host_and_port(text):
        raise InputError(
            f"--scheduler {shown(text, 300)}: give an address such as tcp://HOST:8786, or a "
            "scheduler file that exists."
        )
    return Remote(text.rstrip("/"))


def address_in_file(name: str, flag: str = "--scheduler-file") -> Remote:
    try:
        path = Path(name).expanduser()
        address, key = json.loads(path.read_bytes())["address"], path.with_suffix(".pem")
        if _host_and_port(address):
            return Remote(
                address, str(key) if address.startswith("tls:") and key.exists() else None
            )
        fault = f"its address {shown(address)} is not like tcp://HOST:8786"
    except OSError as error:
        fault = f"cannot read it ({error.strerror})"
    except (ValueError, LookupError, TypeError, RuntimeError):
        fault = "it is not JSON with an address"
    raise InputError(
        f"{flag} {shown(name, 300)}: {fault}. Give the file that `dask scheduler "
        "--scheduler-file` wrote, once the scheduler has started."
    )


def _host_and_port(address: str) -> tuple[str, int] | None:
    match = _ADDRESS.fullmatch(address)
    return (match[1].strip("[]"), int(match[2])) if match and 0 < int(match[2]) < 2**16 else None


@contextmanager
def remote_pool(remote: Remote) -> Iterator[Pool]:
    address, place = remote.address, _host_and_port(remote.address)
    assert place
    try:
        socket.create_connection(place, _CONNECT_SECONDS).close()  # dask would retry a refusal
    except (OSError, UnicodeError) as error:
        raise RunError(
            f"cannot reach the scheduler at {address}: {error}. Check that it is running, and "
            "that this node may connect to it."
        ) from None

    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    from pipeline.clusters.hosting import dask_silenced

    with dask_silenced():
        try:
            asyncio.run(asyncio.wait_for(_greet(remote), _CONNECT_SECONDS))
            with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
                client = Client(
                    address,
                    security=remote.security(),
                    timeout=_CONNECT_SECONDS,
                    set_as_default=False,
                )
        except Exception as error:  # a stranger's answer can fail in any way
            raise RunError(
                f"cannot talk to a dask scheduler at {address}: {str(error) or 'no answer'}. "
                "Check the port and dask's version. A tls:// scheduler needs its certificates in "
                "dask's configuration, under distributed.comm.tls."
            ) from error
        try:
            yield Pool(client)
        finally:
            with suppress(OSError):  # the scheduler may be gone
                client.close(timeout=2)


async def _greet(remote: Remote) -> None:
    """Shake hands first, since a Client would wait for ever on a port that says nothing."""
    from distributed.comm.core import connect

    (await connect(remote.address, **remote.security().get_connection_args("client"))).abort()


def checked_client(client: object, workers: object) -> Client:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"client = {shown(client)}: give a distributed.Client, as in Client(cluster) or "
            "Client(address), or leave it out."
        )
    if workers is not None:
        raise InputError(f"workers = {shown(workers)}: a client has its own. Leave one out.")
    if client.status in ("closing", "closed"):
        raise InputError("client: it is closed. Make a new Client.")
    if client.asynchronous:
        raise InputError("client: it is asynchronous. Make one with asynchronous=False.")
    return client
