"""The secret of one run. Its scheduler and workers speak only to those who prove they have it."""

from __future__ import annotations

import datetime
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_CLOCKS_MAY_DIFFER, _LONGEST_RUN = datetime.timedelta(days=7), datetime.timedelta(days=3650)


@dataclass(frozen=True, repr=False)  # no repr, since it holds the key
class Credentials:
    """A self-signed certificate and its key, which both ends of a TLS connection must hold."""

    certificate: str
    key: str

    @classmethod
    def new(cls) -> Credentials:
        """An elliptic-curve key takes a millisecond to make. dask's own, RSA, takes a hundred."""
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
        """It trusts this certificate and no other."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.load_verify_locations(cadata=self.certificate)
        with _piped(self.certificate) as certificate, _piped(self.key) as key:
            context.load_cert_chain(certificate, key)
        return context


@contextmanager
def _piped(text: str) -> Iterator[str]:
    """`ssl` takes a key only by a file's name, and a temporary file could outlive a kill."""
    reading, writing = os.pipe()
    with os.fdopen(reading):
        with os.fdopen(writing, "w") as pipe:
            pipe.write(text)
        yield f"/dev/fd/{reading}"
