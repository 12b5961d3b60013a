"""Progress on standard error: a bar at a terminal, and plain lines in a log or a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_QUIET_SECONDS = 30
_FIRST_REMINDER, _LONGEST_REMINDER = 10.0, 600.0  # in seconds


class Wait:
    """A wait that says what it is for once it has lasted ten seconds, and ever less often after."""

    def __init__(self, subject: str | None, note: Callable[[str], None]) -> None:
        self.subject = subject  # None while nothing is waited for
        self.reason = ""
        self._note, self._lock = note, threading.RLock()
        self.restart()

    def restart(self) -> None:
        with self._lock:
            self._started, self._due, self.was_announced = time.monotonic(), _FIRST_REMINDER, False

    def announce(self) -> None:
        with self._lock:
            waited, reason = time.monotonic() - self._started, self.reason and f": {self.reason}"
            if subject := self.subject:
                self._note(f"Waiting for {subject}, {waited:.0f} s so far{reason}.")
                self._due = waited + min(max(waited, _FIRST_REMINDER), _LONGEST_REMINDER)
                self.was_announced = True

    def remind_until(self, over: threading.Event) -> None:
        while not over.wait(_FIRST_REMINDER / 20):
            with self._lock, suppress(OSError):  # the terminal may be gone
                if time.monotonic() - self._started >= self._due:
                    self.announce()


class Progress:
    """All that a run says while it works."""

    def __init__(self, shown: bool = True) -> None:
        self._shown = shown
        self._waits: list[Wait] = []

    def note(self, message: str) -> None:
        if self._shown:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def waiting(self, subject: str | None) -> Iterator[Wait]:
        """Say what the block waits for if it is slow. A thread speaks, so the block may hang."""
        wait, over = Wait(subject, self.note), threading.Event()
        threading.Thread(target=wait.remind_until, args=(over,), daemon=True).start()
        self._waits.append(wait)
        try:
            yield wait
        finally:
            over.set()
            self._waits.remove(wait)

    @contextmanager
    def stage(self, title: str, total: int, done: float = 0) -> Iterator[Callable[[float], None]]:
        """Give a function that counts more trials as done, or parts of them."""
        with self._display(title, total, done) as show:

            def advance(count: float) -> None:
                for wait in tuple(self._waits):
                    wait.restart()
                show(count)

            yield advance

    @contextmanager
    def _display(self, title: str, total: int, done: float) -> Iterator[Callable[[float], None]]:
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
