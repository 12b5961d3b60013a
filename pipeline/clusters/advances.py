"""Lets a long task tell the run that it has saved progress, and so is getting somewhere."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_TOPIC = "sdde-advance"


def note_advance() -> None:
    """Called by a task. Outside a dask worker it does nothing."""
    from distributed import get_worker

    with suppress(ValueError):
        worker = get_worker()
        worker.log_event(_TOPIC, worker.get_current_task())


def recent_advances(client: Client) -> tuple[tuple[float, Any], ...]:
    """The time and the task's key of each, oldest first."""
    return client.get_events(_TOPIC)
