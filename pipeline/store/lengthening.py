"""How a study differs from a store's own, and whether it only has a later end_time."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from pipeline.planning.coordinates import coordinates_of
from pipeline.planning.plan import Plan
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import Case, CheckedStudy
from pipeline.wording import duration_text
from sddecore.engine import OUTPUTS, Record, Times, in_chunks, why_not_continued
from sddecore.errors import shown
from sddecore.frontend import number_text

_MOST_SECONDS_REPEATED = 600
_ROUNDING = 2**-50


def differences(stored: Any, given: Any, key: str = "") -> Iterator[str]:
    """Yield each difference between two canonical forms, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for name in stored | given:
            yield from differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
    elif stored != given:
        if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
            for index, pair in enumerate(zip(stored, given, strict=True)):
                yield from differences(*pair, f"{key}[{index}]")
        else:
            before, now = ("absent" if x is None else shown(x) for x in (stored, given))
            yield f"{key} is {before} in the store, but {now} here"


def longer_cases(stored: CheckedStudy, study: CheckedStudy) -> list[str]:
    """Return the cases whose end_time is later in the study than in the store."""
    if stored.cases.keys() != study.cases.keys():
        return []
    return [name for name, case in stored.cases.items() if _end(study.cases[name]) > _end(case)]


def why_not_lengthened(store: Snapshot, study: CheckedStudy) -> str | None:
    """Return why the store's trials cannot go on to the later end_time, or None."""
    if store.version == 1:
        return "a store of format 1 keeps no carry to go on from"
    longer = longer_cases(store.study, study)
    for name, case in store.study.cases.items():
        if name in longer:
            reasons = _obstacles(store.plan(name), Plan(study.cases[name]), store.trials)
        else:
            reasons = differences(case.canonical, study.cases[name].canonical)
        if reason := next(reasons, None):
            return f"in cases.{name}, {reason}" if name else reason
    short, tally = [name for name in longer if not store.shardings[name].carries], Tally(store)
    seconds = sum(tally.done(name) * store.plan(name).cost.seconds for name in short)
    if seconds > _MOST_SECONDS_REPEATED:
        return (
            "its trials keep no carry to go on from, so all of them would be dropped, and they "
            f"are about {duration_text(seconds)} of work"
        )
    return None


def _obstacles(shorter: Plan, longer: Plan, trials: int) -> Iterator[str]:
    before, after, end = shorter.case, longer.case, _end(shorter.case)
    # The equations hold each parameter's value, so one that only names the end may follow it.
    following = _equal_to_the_end(before) & _equal_to_the_end(after)
    stored, given = (_without_end_time(x, following) for x in (before, after))
    for change in differences(stored, given):
        yield f"more than end_time differs, or depends on it: {change}"
    later_times = {record.name: record.times for record in longer.records}
    for record in shorter.records:
        if not _begins_with(later_times.get(record.name, record.times), record, end):
            yield f"up to t = {end:g}, {record.times_key} gives other times than those in the store"
    if not _have_the_same_payoffs(before, after):
        yield "the payoffs differ too"
    labels, new_labels = coordinates_of(before), coordinates_of(after)
    for name in labels:
        if name != "time" and not np.array_equal(labels[name], new_labels.get(name, ())):
            yield f"its dimension {name} has {shown(labels[name].tolist())}: keep those, in order"
    if len(shorter.groups) != len(longer.groups):
        yield "the swept delays would shape the meshes in another way"
    firsts = (
        [int(numbers[0]) for numbers in shorter.alike(range(trials))]
        if shorter.trial_delays
        else [0]
    )
    for place in product(range(len(shorter.groups)), firsts):
        if reason := why_not_continued(shorter.meshes_of(*place), longer.meshes_of(*place)):
            yield reason.rstrip(".")
    if shorter.program.statistics != longer.program.statistics:
        yield "a path statistic of the payoffs depends on end_time, or its window does"


def _begins_with(longer: Times, record: Record, end: float) -> bool:
    """Return whether the times begin so, to rounding. Only a series can drop its old end."""
    shorter, slack = record.times, _ROUNDING * end
    begun = int(longer.searchsorted(end + slack, "right"))
    drops_end = record.is_series and abs(shorter[-1:] - end) <= slack
    if len(shorter) - begun not in (0, int(np.any(drops_end))):
        return False
    pairs = zip(in_chunks(longer, begun), in_chunks(shorter, begun), strict=True)
    return all((abs(later - earlier) <= slack).all() for later, earlier in pairs)


def _equal_to_the_end(case: Case) -> set[str]:
    end = number_text(_end(case))
    return {name for name, x in case.canonical["model"]["parameters"].items() if x == end}


def _without_end_time(case: Case, following: set[str]) -> dict[str, Any]:
    """Return the canonical form without what a later end_time may change."""
    model = dict(case.canonical["model"])
    del model["end_time"]
    model["parameters"] = {k: x for k, x in model["parameters"].items() if k not in following}
    simulation = {k: x for k, x in case.canonical["simulation"].items() if k != "observe"}
    outputs = {k: x | {"at": None} for k, x in case.canonical.get(OUTPUTS, {}).items()}
    changed = {"model": model, "simulation": simulation, "payoffs": None, OUTPUTS: outputs}
    return case.canonical | changed


def _have_the_same_payoffs(before: Case, after: Case) -> bool:
    """Return whether the payoffs agree, where one in terms of T counts as the same."""
    written = (list(case.table.get("payoffs", {}).items()) for case in (before, after))
    return bool(before.canonical["payoffs"] == after.canonical["payoffs"] or list.__eq__(*written))


def _end(case: Case) -> float:
    return case.model.equation.end_time
