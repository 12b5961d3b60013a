"""What a group of workers needs to know to join a run."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security


@dataclass(frozen=True, repr=False)  # no repr, since it holds the key
class Credentials:
    """One run's self-signed certificate. Each end of a connection must prove that it has it."""

    certificate: str
    key: str

    @classmethod
    def new(cls) -> Credentials:
        from distributed import Security

        made = Security.temporary().get_tls_config_for_role("worker")
        return cls(made["cert"], made["key"])

    def security(self) -> Security:
        from distributed import Security

        pairs: dict[str, str] = {}
        for role in ("client", "scheduler", "worker"):
            pairs |= {f"tls_{role}_cert": self.certificate, f"tls_{role}_key": self.key}
        return Security(require_encryption=True, tls_ca_file=self.certificate, **pairs)


@dataclass(frozen=True)
class Orders:
    scheduler: str
    processes: int
    credentials: Credentials | None = None
    lifetime: float | None = None  # seconds until the workers retire

    def line(self) -> str:
        return json.dumps(asdict(self)) + "\n"

    @classmethod
    def read(cls, line: str) -> Orders:
        fields = json.loads(line)
        credentials = fields.pop("credentials")
        return cls(**fields, credentials=credentials and Credentials(**credentials))
