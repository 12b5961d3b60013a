"""Progress on standard error: a bar at a terminal, and plain lines in a log or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 30


class Progress:
    def __init__(self, shown: bool = True) -> None:
        self._shown = shown

    def note(self, message: str) -> None:
        if self._shown:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """Gives a function that counts more trials as done."""
        if self._shown and sys.stderr.isatty():
            from rich import progress as bars
            from rich.console import Console

            console = Console(stderr=True)
            columns = bars.TextColumn(title), bars.BarColumn(), bars.MofNCompleteColumn()
            with bars.Progress(*columns, bars.TimeRemainingColumn(), console=console) as bar:
                task = bar.add_task(title, total=total, completed=done)
                yield lambda count: bar.advance(task, count)
            return
        started = last_line = time.monotonic()

        def advance(count: int) -> None:
            nonlocal done, last_line
            now, new_tenth = time.monotonic(), 10 * (done + count) // total > 10 * done // total
            done += count
            if new_tenth or now - last_line > _QUIET_SECONDS:
                self.note(f"{title}: {done:,} of {total:,} trials, {now - started:.0f} s")
                last_line = now

        yield advance
