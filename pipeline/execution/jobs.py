"""What a task is told: only the store's location and the study's fingerprint.

Each worker reads its case from the store and plans it once, so nothing large travels and nothing
dies with a worker.
"""

import threading
from collections import OrderedDict
from dataclasses import dataclass

from pipeline.errors import RunError
from pipeline.execution.engine import Engine
from pipeline.planning.sharding import Sharding
from pipeline.store.files import Files
from pipeline.store.inspection import check_computable
from pipeline.store.root import ReplacedStore, ShardsMerged, files_at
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
    identity: tuple[object, ...]  # of the case in the store that the driver prepared
    top: str  # the outermost store, which for a level is the estimate's

    def snapshot(self) -> Snapshot:
        """Return the store as it is now, or raise ReplacedStore if it is no longer the job's."""
        try:
            files = files_at(self.top)
            if self.location != self.top:
                files = files.below(self.location.removeprefix(f"{self.top}/"))
            store = self._own_document(files) or Snapshot.if_ours(files)
        except InputError as error:
            raise RunError(f"a worker cannot use the store: {error}") from None
        if store is None:
            raise RunError(f"{self.location} was removed or replaced during this run.")
        store.check_intact()
        if store.identity(self.case) != self.identity:
            raise ReplacedStore.at(self.location)
        if not store.is_laid_out or store.shardings[self.case] != self.sharding:
            raise ShardsMerged.at(self.location)
        return store

    def _own_document(self, files: Files) -> Snapshot | None:
        """Return the case's own document if it is as expected, since the root can be large."""
        store = Snapshot.of_case(files, self.case)
        if store and store.identity(self.case) == self.identity:
            return store if store.shardings[self.case] == self.sharding else None
        return None


def jobs_of(store: Snapshot) -> dict[str, Job]:
    return {
        name: Job(
            store.files.location,
            name,
            fingerprint(case.canonical),
            store.shardings[name],
            store.identity(name),
            store.files.top,
        )
        for name, case in store.study.cases.items()
    }


class _Engines(threading.local):
    def __init__(self) -> None:
        self.recent: OrderedDict[tuple[object, ...], Engine] = OrderedDict()


_engines = _Engines()  # for each thread, since an engine owns its buffers


def engine_for(job: Job, store: Snapshot) -> Engine:
    if not store.has_our_stream:
        raise RunError(f"a worker draws from another random stream than {job.location} holds.")
    key = *job.identity, job.case, job.fingerprint, *sorted(store.trial_arrays(job.case))
    recent = _engines.recent
    if key not in recent:
        check_computable(store)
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
