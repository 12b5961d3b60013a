"""The dask task that simulates a shard of trials and stores it.

A task carries only the store's location and the study's fingerprint. Each worker reads the study
from the store and plans it once, so nothing large travels and nothing dies with a worker.
"""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pipeline.errors import RunError
from pipeline.planning import timing
from pipeline.planning.plan import Plan
from pipeline.store.documents import join
from pipeline.store.files import writing_to
from pipeline.store.layout import TIMING
from pipeline.store.retrying import despite_rivals
from pipeline.store.snapshot import ReplacedStore, Snapshot
from pipeline.study.checking import fingerprint
from sddecore.arrays import Array
from sddecore.engine import Seconds, Simulator
from sddecore.errors import InputError

_CASES_KEPT = 2  # a worker meets the cases one after another


@dataclass(frozen=True)
class Job:
    """One case of the study in one store."""

    location: str
    case: str
    fingerprint: str  # of the case, as the driver understood it

    def snapshot(self) -> Snapshot:
        try:
            return Snapshot.of(self.location)
        except InputError as error:
            raise RunError(f"a worker cannot use the store: {error}") from None


class Engine:
    """A case, planned and compiled."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self._plan, self._seed = plan, seed
        self._simulator = Simulator(plan.program)
        self.case = plan.case

    def simulate(self, trials: range) -> tuple[dict[str, Array], Seconds]:
        """The values of each stored variable for these trials."""
        variables = self._plan.variables
        outcome = self._simulator.run(
            self._seed, trials.start, len(trials), keep_wiener="wiener" in variables
        )
        started = perf_counter()
        values = {
            name: variable.values(outcome).reshape(len(trials), *self._plan.shape(name))
            for name, variable in variables.items()
        }
        outcome.seconds.output += perf_counter() - started
        return values, outcome.seconds


class _Engines(threading.local):
    def __init__(self) -> None:
        self.recent: OrderedDict[tuple[object, str, str], Engine] = OrderedDict()


_engines = _Engines()  # for each thread, since an engine owns its buffers


def engine_for(job: Job, store: Snapshot) -> Engine:
    if not store.has_our_stream:
        raise RunError(f"a worker draws from another random stream than {job.location} holds.")
    key, recent = (store.identity[:2], job.case, job.fingerprint), _engines.recent
    if key not in recent:
        case = store.study.cases.get(job.case)
        if case is None or fingerprint(case.canonical) != job.fingerprint:
            raise RunError(
                f"a worker reads another study in {job.location} than the one being run. Either "
                "the store was replaced, or the worker's libraries differ from the driver's."
            )
        if len(recent) == _CASES_KEPT:
            recent.popitem(last=False)
        recent[key] = Engine(store.plan(job.case), store.study.seed)
    return recent[key]


def run_shard(job: Job, shard: int) -> None:
    """It may run twice, even at once: both write the same bytes."""
    despite_rivals(lambda: _try_shard(job, shard) or None, "store a shard in", job.location)


def _try_shard(job: Job, shard: int) -> bool:
    """False if another run extended the store meanwhile, so that this shard is out of date."""
    store = job.snapshot()
    engine = engine_for(job, store)
    trials = store.trials_of(job.case, shard)
    if not trials:  # another run has undone an extension, which the driver will notice
        return True
    started = perf_counter()
    values, seconds = engine.simulate(trials)
    computed = perf_counter()

    def encoded(name: str, array: Array) -> dict[str, bytes]:
        chunks = store.chunks(job.case, name)
        return {chunks.key(shard): chunks.encode(array)}

    data = {key: x for name in values for key, x in encoded(name, values[name]).items()}
    mark = encoded("done", np.ones(len(trials), dtype=bool))
    with writing_to(store.files), store.files.locked(exclusive=False):
        if not _is_still_right(job, store, shard):
            return False
        store.files.write(data)
        written = perf_counter()
        spent = timing.seconds_by_task(engine.case, seconds, written - computed, written - started)
        store.files.write(encoded(join(TIMING, "seconds"), spent[None]))
        # Only now that the data is durable may the shard count as done.
        store.files.write(mark)
        # Without locks, the store may have changed even so, and these chunks replaced right ones.
        try:
            return _is_still_right(job, store, shard)
        except ReplacedStore:
            store.files.delete(mark)
            store.files.delete(data)
            raise


def _is_still_right(job: Job, store: Snapshot, shard: int) -> bool:
    now = Snapshot.if_ours(store.files)
    if now is None:
        raise RunError(f"{job.location} was removed during this run.")
    now.check_intact()
    now.check_same_store(store)
    return now.trials_of(job.case, shard) == store.trials_of(job.case, shard)
