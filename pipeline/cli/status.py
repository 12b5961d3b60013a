"""`sdde status`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pipeline.cli import documents, options

if TYPE_CHECKING:
    from pipeline.store.snapshot import Snapshot

_LOST_FILES = "The store was finished, but has lost files since: run again to mend it."
_Progress = list[dict[str, Any]]


def status(store: options.Store, as_json: options.Json = False) -> None:
    """Print how much of a store is done."""
    from pipeline.store.estimates import level_path
    from pipeline.store.snapshot import Snapshot
    from sddecore.wording import printable

    snapshot = Snapshot.of(store)
    snapshot.check_not_a_level()
    progress, state, verdict = (_of_estimate if snapshot.is_estimate else _of_trials)(snapshot)
    if as_json:
        return documents.add({"store": store, "state": state, "progress": progress})
    for row in progress:
        case, done, total, points = (row[x] for x in ("case", "done", "total", "points"))
        name = printable(level_path(case, row["level"]) if row["level"] else case)
        line = f"{name}: " * bool(name) + f"{done:,} of {total:,} trials done"
        sweep = f", of {total // points:,} at each of {points:,} points" * (points > 1)
        print(f"{line} ({100 * done // total}%){sweep}")
    print(verdict)


def _row(case: str, level: int | None, done: int, trials: int, points: int) -> dict[str, Any]:
    return {"case": case, "level": level, "done": done, "total": trials * points, "points": points}


def _of_trials(store: Snapshot) -> tuple[_Progress, str, str]:
    from pipeline.store.tally import Tally

    tally = Tally(store)
    rows = [
        _row(case, None, tally.done(case), store.trials, sharding.points)
        for case, sharding in store.shardings.items()
    ]
    if not store.has_summary:
        return rows, "unfinished", "No summary yet: run again to finish."
    if not tally.covers(store.trials):
        return rows, "damaged", _LOST_FILES
    return rows, "finished", "The summary is stored."


def _of_estimate(root: Snapshot) -> tuple[_Progress, str, str]:
    from pipeline.store.estimates import lost_parts, missed_values, stored_levels
    from pipeline.store.tally import Tally
    from sddecore.wording import counted

    rows = [
        _row(*key, Tally(level).done(""), level.trials, level.shardings[""].points)
        for key, level in stored_levels(root).items()
    ]
    tolerance = f"the tolerance of {root.study.tolerance:g}"
    if not root.has_summary:
        verdict = f"No estimate yet for {tolerance}: run again to finish. Levels may still grow."
        return rows, "unfinished", verdict
    if any(lost_parts(root)):
        return rows, "damaged", _LOST_FILES
    if missed := missed_values(root):
        verdict = f"The summary is stored, but {counted(missed, 'value')} did not meet {tolerance}."
        return rows, "missed", verdict
    return rows, "finished", f"The summary is stored, and meets {tolerance}."
