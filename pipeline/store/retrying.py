"""The one way in which the store tries again: a few times, ever more slowly, and then an error."""

import random
from collections.abc import Callable
from time import sleep
from typing import TypeVar

from pipeline.errors import RunError

T = TypeVar("T")

# Seconds before each attempt, at most. Losing a race once or twice is usual, and costs no wait.
PAUSES = 0, 0, 0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 2
_jitter = random.SystemRandom()  # forked workers must not keep step


def retried(attempt: Callable[[], T | None], failure: Callable[[], Exception]) -> T:
    """The first result that is not None."""
    for pause in PAUSES:
        if pause:
            sleep(pause * _jitter.uniform(0.5, 1))
        if (result := attempt()) is not None:
            return result
    raise failure()


def despite_rivals(attempt: Callable[[], T | None], doing: str, location: str) -> T:
    """For a step that gives None when it finds that another run has changed the store's root."""
    return retried(
        attempt,
        lambda: RunError(
            f"cannot {doing} {location}: in {len(PAUSES)} attempts, its zarr.json never held what "
            "this run had just read or written. Either other runs keep changing the store, or the "
            "storage loses writes or shows old files. Finished trials are safe. Let the other runs "
            "end and run the same command again, or use another --out."
        ),
    )
