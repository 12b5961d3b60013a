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
    def stage(self, title: str, total: int, done: float = 0) -> Iterator[Callable[[float], None]]:
        """Gives a function that counts more trials as done, or parts of them."""
        if self._shown and sys.stderr.isatty():
            from rich import progress as bars
            from rich.console import Console

            console = Console(stderr=True)
            columns = bars.TextColumn(title), bars.BarColumn(), bars.TaskProgressColumn()
            counts = bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
            with bars.Progress(*columns, *counts, console=console) as bar:
                task = bar.add_task(title, total=total, completed=int(done))
                yield lambda count: bar.advance(task, count)
            return
        started = last_line = time.monotonic()

        def advance(count: float) -> None:
            nonlocal done, last_line
            before, done, now = round(done, 6), done + count, time.monotonic()
            after = round(done, 6)  # parts must add up to whole trials
            if 10 * after // total > 10 * before // total or now - last_line > _QUIET_SECONDS:
                shown = f"{after:,.2f}" if after % 1 and total < 1000 else f"{int(after):,}"
                self.note(f"{title}: {shown} of {total:,} trials, {now - started:.0f} s")
                last_line = now

        yield advance
