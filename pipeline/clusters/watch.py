"""Keeps an eye on the workers while tasks are open, and says so when there are none."""

from __future__ import annotations

import math
import time

from pipeline.clusters.supply import Pool
from pipeline.progress import Progress

_SHORTEST_SILENCE, _LONGEST_SILENCE = 10, 600


class Watch:
    SECONDS = 0.5  # between looks

    def __init__(self, pool: Pool, progress: Progress) -> None:
        self._client, self._supply, self._progress = pool.client, pool.supply, progress
        self._looked, self._delivered = -math.inf, 0
        self._last_had_workers, self._next_note = time.monotonic(), 0.0
        self.threads = self._supply.capacity if self._supply else 0  # present or to come

    def look(self, unfinished: int, delivered: int) -> None:
        now = time.monotonic()
        if now - self._looked < self.SECONDS:
            return
        reason: str | None = "none has joined the scheduler"
        if self._supply:
            reason = self._supply.tend(unfinished, delivered - self._delivered)
        self._looked, self._delivered = now, delivered
        present = sum(self._client.nthreads().values())
        self.threads = max(self.threads, present)
        waited = now - self._last_had_workers
        if present:
            self._last_had_workers, self._next_note = now, 0
        elif reason and waited >= self._next_note:
            self._progress.note(f"Waiting for workers, {waited:.0f} s so far: {reason}.")
            self._next_note = waited + min(max(waited, _SHORTEST_SILENCE), _LONGEST_SILENCE)
