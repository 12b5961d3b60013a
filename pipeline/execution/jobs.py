"""What a task is told: only the store's location and the study's fingerprint.

Each worker reads its case from the store and plans it once, so nothing large travels and nothing
dies with a worker.
"""

import json
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache

from pipeline.errors import RunError
from pipeline.execution.engine import Engine
from pipeline.planning.sharding import Sharding
from pipeline.store.files import Files, files_at
from pipeline.store.root import Regrouped
from pipeline.store.snapshot import Snapshot
from pipeline.study.checking import fingerprint
from sddecore.errors import InputError

# A worker meets cases one after another, but comes back to an estimate's levels in every round.
_MOST_KEPT, _KEPT_BYTES = 24, 2**24


@dataclass(frozen=True)
class Job:
    """One case of the study in one store."""

    location: str
    case: str
    fingerprint: str  # of the case, as the driver understood it
    sharding: Sharding

    def snapshot(self) -> Snapshot:
        try:
            files = files_at(self.location)
            store = self.own_document(files) or Snapshot.of(files)
        except InputError as error:
            raise RunError(f"a worker cannot use the store: {error}") from None
        if store.shardings.get(self.case) != self.sharding:
            raise Regrouped.at(self.location)
        return store

    def own_document(self, files: Files) -> Snapshot | None:
        """The root grows with the cases, so it is read only where this is not as expected."""
        store = Snapshot.of_case(files, self.case)
        return store if store and store.shardings[self.case] == self.sharding else None


def jobs_of(store: Snapshot) -> dict[str, Job]:
    return {
        name: Job(store.files.location, name, fingerprint(case.canonical), store.shardings[name])
        for name, case in store.study.cases.items()
    }


class _Engines(threading.local):
    def __init__(self) -> None:
        self.recent: OrderedDict[tuple[object, ...], Engine] = OrderedDict()


_engines = _Engines()  # for each thread, since an engine owns its buffers


def engine_for(job: Job, store: Snapshot) -> Engine:
    if not store.has_our_stream:
        raise RunError(f"a worker draws from another random stream than {job.location} holds.")
    key = (
        *store.identity(job.case),
        job.case,
        job.fingerprint,
        _as_written(store.attributes["study"]),
    )
    recent = _engines.recent
    if key not in recent:
        plan = store.plan(job.case)
        if fingerprint(plan.case.canonical) != job.fingerprint:
            raise RunError(
                f"a worker reads another study in {job.location} than the one being run. Either "
                "the store was replaced, or the worker's libraries differ from the driver's."
            )
        while len(recent) >= _MOST_KEPT or (
            len(recent) > 1 and sum(x.memory_bytes for x in recent.values()) > _KEPT_BYTES
        ):
            recent.popitem(last=False)
        recent[key] = Engine(plan, store.study.seed)
    return recent[key]


@lru_cache(maxsize=_MOST_KEPT)
def _as_written(study: str) -> str:
    """A fingerprint ignores the order of payoffs and events, but a store's columns follow it."""
    return json.dumps(json.loads(study) | {"trials": None})
