"""How far each long shard has got: workers say so through dask's events, and the driver counts."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pipeline.clusters.supply import Pool


def report_headway(topic: str | None, case: str, shard: int, fraction: float) -> None:
    if topic:
        from distributed import get_worker

        get_worker().log_event(topic, [case, shard, fraction])


def is_cancelled() -> bool:
    """Whether nobody waits for the task on this thread. Dask cannot interrupt it."""
    from pipeline.clusters.hosting import task_is_cancelled

    return task_is_cancelled()


class Headway:
    """Passes on what each shard has gained since it was last heard of, in trials."""

    def __init__(self, advance: Callable[[float], None], weigh: Callable[[str, int], int]) -> None:
        self._advance, self._weigh, self._lock = advance, weigh, threading.Lock()
        self._fractions: dict[tuple[str, int], float] = {}
        self._topic: str | None = None

    def reach(self, case: str, shard: int, fraction: float) -> None:
        with self._lock:
            gain = fraction - self._fractions.get((case, shard), 0.0)
            if gain > 0:
                if self._topic:  # a late event must not count a finished shard again
                    self._fractions[case, shard] = fraction
                self._advance(gain * self._weigh(case, shard))

    @contextmanager
    def listening(self, pool: Pool) -> Iterator[str]:
        def hear(event: tuple[float, Any]) -> None:
            self.reach(*event[1])

        self._topic = topic = f"headway-{uuid.uuid4().hex}"
        client: Any = pool.client
        client.subscribe_topic(topic, hear)
        try:
            yield topic
        finally:
            with suppress(Exception):  # the scheduler may be gone, which dispatch reports
                client.unsubscribe_topic(topic)
