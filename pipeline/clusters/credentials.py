"""The secret of one run, and how it reaches the workers without reaching anybody else.

A run's scheduler and workers speak only to those who prove that they have its key. The key travels
in the workers' orders: through a pipe on one node, and in a private file to other nodes.
"""

from __future__ import annotations

import datetime
import json
import os
import secrets
import socket
import ssl
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

JOBS_FOLDER, JOBS_FILE = "sdde-workers-", "orders.json"  # a folder's name begins like this
RANKS_FOLDER, RANKS_FILE = ".sdde-ranks-", "message"
_ANSWER_SECONDS = 2
_CLOCKS_MAY_DIFFER, _LONGEST_RUN = datetime.timedelta(days=7), datetime.timedelta(days=3650)


@dataclass(frozen=True, repr=False)  # no repr, since it holds the key
class Credentials:
    """A self-signed certificate and its key, which both ends of a TLS connection must hold."""

    certificate: str
    key: str

    @classmethod
    def new(cls) -> Credentials:
        """Make an elliptic-curve key, which is a hundred times as quick as dask's RSA key."""
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives import serialization as formats
        from cryptography.hazmat.primitives.asymmetric import ec

        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sdde-run")])
        certificate = x509.CertificateBuilder(
            issuer_name=name,
            subject_name=name,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
        )
        certificate = certificate.not_valid_before(now - _CLOCKS_MAY_DIFFER)
        signed = certificate.not_valid_after(now + _LONGEST_RUN).sign(key, hashes.SHA256())
        pem = formats.Encoding.PEM
        return cls(
            signed.public_bytes(pem).decode(),
            key.private_bytes(pem, formats.PrivateFormat.PKCS8, formats.NoEncryption()).decode(),
        )

    def context(self, listening: bool) -> ssl.SSLContext:
        """Return a TLS context that trusts this certificate and no other."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.load_verify_locations(cadata=self.certificate)
        # `ssl` takes a key only by a file's name, and a temporary file could outlive a kill.
        if hasattr(os, "mkfifo") and Path("/dev/fd").is_dir():
            with _piped(self.certificate) as certificate, _piped(self.key) as key:
                context.load_cert_chain(certificate, key)
        else:
            with tempfile.TemporaryDirectory() as folder:
                file, password = Path(folder, "key.pem"), secrets.token_hex().encode()
                file.write_bytes(self.certificate.encode() + self._encrypted_key(password))
                context.load_cert_chain(file, password=password)
        return context

    def _encrypted_key(self, password: bytes) -> bytes:
        from cryptography.hazmat.primitives import serialization as formats

        return formats.load_pem_private_key(self.key.encode(), None).private_bytes(
            formats.Encoding.PEM,
            formats.PrivateFormat.PKCS8,
            formats.BestAvailableEncryption(password),
        )


@contextmanager
def _piped(text: str) -> Iterator[str]:
    """Give a file name from which the text can be read once."""
    reading, writing = os.pipe()
    with os.fdopen(reading):
        with os.fdopen(writing, "w") as pipe:
            pipe.write(text)
        yield f"/dev/fd/{reading}"


@dataclass(frozen=True)
class Orders:
    """What a group of workers needs to know to join a run."""

    scheduler: str
    processes: int
    credentials: Credentials
    lifetime: float | None = None  # seconds until the workers retire
    environment: dict[str, str] = field(default_factory=dict, repr=False)  # secrets for them
    leader_port: int | None = None  # on which rank 0 of an allocation hears from the other ranks

    def line(self) -> str:
        return json.dumps({k: x for k, x in asdict(self).items() if x is not None}) + "\n"

    @classmethod
    def read(cls, line: str) -> Orders:
        fields = json.loads(line)
        return cls(**fields | {"credentials": Credentials(**fields["credentials"])})


class NotPrivate(PermissionError):
    """A file or folder belongs to another account, or is open to others."""


def _check_private(path: Path, status: os.stat_result) -> None:
    is_ours = hasattr(os, "getuid") and status.st_uid == os.getuid()
    if not is_ours or stat.S_ISLNK(status.st_mode) or stat.S_IMODE(status.st_mode) & 0o077:
        raise NotPrivate(f"{path} is not private to this account")


def make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    _check_private(folder, folder.lstat())


def _read_private(path: Path) -> str:
    """Read a file that only this account can have written, since orders say whose code to run."""
    _check_private(path.parent, path.parent.lstat())
    _check_private(path, path.lstat())
    with path.open() as file:
        _check_private(path, os.fstat(file.fileno()))  # it may have been swapped meanwhile
        return file.read()


def keep_written(path: Path, line: str) -> None:
    """Write the file if it is missing. It is written in place, as a draft would be a copy."""
    if not path.exists():
        make_private(path.parent)
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(f"{line.rstrip()}\n")


def read_when_written(path: Path, seconds: float) -> str | None:
    """Return the file's line once it is whole, or None after that long. It may raise NotPrivate."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:  # it is listed first because NFS would cache a failed look-up
            if path in path.parent.iterdir() and (line := _read_private(path)).endswith("\n"):
                return line.rstrip()
        except NotPrivate:
            raise
        except OSError:
            pass
        time.sleep(0.1)
    return None


def remove_abandoned_keys() -> None:
    """Remove from the working directory each key whose scheduler does not answer. Logs stay.

    A mistake is harmless, because a living run writes its file again.
    """
    for pattern in (f"{JOBS_FOLDER}*/{JOBS_FILE}", f"{RANKS_FOLDER}*/{RANKS_FILE}"):
        with suppress(OSError):  # the working directory may be gone
            for path in list(Path().glob(pattern)):
                with suppress(OSError):
                    if not _is_in_use(_read_private(path)):
                        path.unlink()
                        path.parent.rmdir()  # fails if there is more in it


def _is_in_use(line: str) -> bool:
    try:
        orders = Orders.read(line)
        address = urlsplit(orders.scheduler)
        with socket.create_connection((address.hostname, address.port), _ANSWER_SECONDS) as plain:
            orders.credentials.context(listening=False).wrap_socket(plain).close()
    except (OSError, ValueError, TypeError, LookupError):
        return False
    return True
