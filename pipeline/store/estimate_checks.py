"""Whether an estimate's summary meets its tolerance, and still has all that it rests on."""

from collections.abc import Iterator
from contextlib import suppress

from pipeline.errors import DamagedData
from pipeline.store import estimates
from pipeline.store.documents import join
from pipeline.store.inspection import layout_problems
from pipeline.store.layout import SUMMARY
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally


def meets(root: Snapshot, tolerance: float) -> bool:
    if not root.has_summary or (root.study.tolerance or 0) > tolerance:
        return False
    return not any(lost_parts(root)) and not missed_values(root)


def missed_values(root: Snapshot) -> int:
    return sum(int((root.read(x, join(SUMMARY, "outcome"), 0) > 0).sum()) for x in root.cases)


def lost_parts(root: Snapshot) -> Iterator[str]:
    """Damaged documents and summaries, and the levels that lack trials which the summary used."""
    levels, used = estimates.stored_levels(root), {}
    with suppress(DamagedData):  # which is among the problems below
        used = estimates.used_trials(root)
    lacking = [
        estimates.level_path(*key)
        for key, trials in used.items()
        if key not in levels or levels[key].trials < trials or not Tally(levels[key]).covers(trials)
    ]
    yield from (f"{path} lacks some of its trials" for path in lacking)
    yield from (x for x in layout_problems(root) if not x.startswith(tuple(lacking)))
