"""Says how much memory a study needs, and what would lessen that, when there is too little."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from pipeline.errors import OutOfMemory
from pipeline.planning.plan import Plan
from pipeline.progress import Progress
from pipeline.store.snapshot import Snapshot
from pipeline.study.checking import CheckedStudy
from pipeline.wording import size_text
from sddecore.wording import counted

_LESSEN = (
    "To need less, observe fewer times, or use fewer schemes, a larger smallest step or a larger "
    "refined_step."
)
_SMALLER_SHARDS, _WORTH_SAYING = 8, 0.8


@dataclass(frozen=True, order=True)
class Need:
    """A worker's peak memory."""

    bytes: int
    shard_size: int
    with_smaller_shards: int

    @classmethod
    def of(cls, plan: Plan, shard_size: int) -> Need:
        return cls(
            plan.worker_bytes(shard_size), shard_size, plan.worker_bytes(_smaller(shard_size))
        )

    @classmethod
    def greatest(cls, study: CheckedStudy, shard_sizes: Mapping[str, int]) -> Need:
        return max(cls.of(Plan(study.cases[name]), size) for name, size in shard_sizes.items())

    @classmethod
    def of_stores(cls, stores: Iterable[Snapshot]) -> Need:
        return max(cls.greatest(store.study, store.shard_sizes) for store in stores)

    def __str__(self) -> str:
        text = (
            f"Each worker needs about {size_text(self.bytes)}, for shards of "
            f"{counted(self.shard_size, 'trial')}. To give each one more, use fewer workers or ask "
            f"for more memory. {_LESSEN}"
        )
        if self.with_smaller_shards < _WORTH_SAYING * self.bytes:
            text += (
                f" In a new store with --shard-size {_smaller(self.shard_size)}, a worker would "
                f"need {size_text(self.with_smaller_shards)}."
            )
        return text

    def warn_if_above(self, available: int | None, progress: Progress) -> None:
        """Warn beforehand, since the system may kill the run and leave it no time to explain."""
        if available is not None and self.bytes > available:
            progress.note(
                f"Warning: there is only {size_text(available)} of memory for each worker. {self}"
            )


def _smaller(shard_size: int) -> int:
    return max(shard_size // _SMALLER_SHARDS, 1)


@contextmanager
def explaining_workers_shortage(need: Callable[[], Need]) -> Iterator[None]:
    try:
        yield
    except OutOfMemory as error:
        raise OutOfMemory(f"{error}\n{need()} Finished trials are safe.") from error


@contextmanager
def explaining_own_shortage() -> Iterator[None]:
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError as error:
        raise own_shortage(error) from error


def own_shortage(error: MemoryError) -> OutOfMemory:
    """Return the error for this process. numpy's message has the size that it asked for."""
    import psutil

    held = size_text(psutil.Process().memory_info().rss)
    return OutOfMemory(
        f"the main process ran out of memory. It held {held} and needed more"
        f"{f' ({error})' if str(error) else ''}. Ask for more memory, or use fewer workers on "
        f"this machine. {_LESSEN} Stored trials are safe."
    )
