"""Makes a dask scheduler or worker deaf to everyone but the run that started it."""

import sys
from typing import Any

from distributed import Security

from pipeline.clusters.credentials import Credentials


class RunSecurity(Security):
    """dask's own class would write the key to a temporary file each time that it is used."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__(require_encryption=True)  # type: ignore[no-untyped-call]
        self._credentials = credentials

    def get_connection_args(self, role: str) -> dict[str, Any]:
        context = self._credentials.context(listening=False)
        return {"ssl_context": context, "require_encryption": True, "extra_conn_args": {}}

    def get_listen_args(self, role: str) -> dict[str, Any]:
        context = self._credentials.context(listening=True)
        return {"ssl_context": context, "require_encryption": True}


class Guarded:
    """Put before Scheduler or Worker among a class's bases. It shuts the ways in that skip TLS."""

    local_directory: str

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # dask imports from its scratch folder, whose parent in /tmp may belong to another user.
        if self.local_directory in sys.path:
            sys.path.remove(self.local_directory)

    def start_http_server(self, *_: Any, **__: Any) -> None:
        """dask has no setting that leaves its HTTP port closed."""
