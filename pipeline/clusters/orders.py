"""What a group of workers needs to know to join a run."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field

from pipeline.clusters.credentials import Credentials


@dataclass(frozen=True)
class Orders:
    scheduler: str
    processes: int
    credentials: Credentials
    lifetime: float | None = None  # seconds until the workers retire
    environment: dict[str, str] = field(default_factory=dict, repr=False)  # secrets for them

    def line(self) -> str:
        return json.dumps(asdict(self)) + "\n"

    @classmethod
    def read(cls, line: str) -> Orders:
        fields = json.loads(line)
        return cls(**fields | {"credentials": Credentials(**fields["credentials"])})
