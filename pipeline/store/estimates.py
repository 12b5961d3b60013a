"""The store of an estimate: a root with the study and the summaries, above the levels.

Each level is a whole store in a folder of its own, and only its own root says what it holds. The
estimate's root lists the levels only beside a summary, and stops before any of them changes.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy

import numpy as np

from pipeline.errors import DamagedData
from pipeline.planning.sharding import Sharding
from pipeline.store import lifecycle
from pipeline.store.destination import (
    check_destination,
    claim,
    remove_node,
    replace_root,
    with_first_lease,
)
from pipeline.store.documents import (
    METADATA,
    Metadata,
    documents,
    group,
    join,
    spare_key,
    study_attributes,
)
from pipeline.store.files import Files
from pipeline.store.inspection import layout_problems
from pipeline.store.layout import MODEL, SUMMARY, Nodes, add_model, format_attributes
from pipeline.store.leases import with_lease
from pipeline.store.root import ShardsMerged
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy, check_study
from pipeline.study.estimates import MOST_LEVELS
from sddecore.engine import Labelled
from sddecore.frontend import without_arrays

Level = tuple[str, int]  # a case, and the number of one of its levels

_DONE = "done"  # beside the first case's summary. Its folder holds the spare root.
_NUMBERS = range(1, MOST_LEVELS + 1)


class AlreadyEstimated(Exception):
    """Another run has meanwhile stored a summary, to this run's tolerance or a smaller one."""


def level_path(case: str, number: int) -> str:
    return join(case, f"level-{number:02}")


def level_files(root: Files, case: str, number: int) -> Files:
    return root.below(level_path(case, number))


def level_folders(root: Snapshot) -> Iterator[Level]:
    """Yield the levels that exist, and those that the summary says should."""
    for case in root.cases:
        known = {*root.attributes["levels"], *(join(case, x) for x in root.files.names(case))}
        yield from ((case, number) for number in _NUMBERS if level_path(case, number) in known)


def stored_level(root: Snapshot, key: Level) -> Snapshot | None:
    """Return a level's store, or None if its folder is missing or still empty."""
    if store := Snapshot.if_ours(level_files(root.files, *key)):
        store.check_intact()
    return store


def stored_levels(root: Snapshot) -> dict[Level, Snapshot]:
    return {key: store for key in level_folders(root) if (store := stored_level(root, key))}


def without_levels(root: Snapshot) -> Snapshot:
    """Return the root without the levels that it lists, since their own roots decide."""
    own, levels = copy(root), tuple(f"{path}/" for path in root.attributes["levels"])
    own.metadata = {k: x for k, x in root.metadata.items() if not f"{k}/".startswith(levels)}
    return own


def used_trials(root: Snapshot) -> dict[Level, int]:
    """Return how many trials of each level the summary rests on."""
    cases = root.cases if root.has_summary else ()
    counts = {case: root.read(case, join(SUMMARY, "level_trials"), 0).tolist() for case in cases}
    return {(case, n): count for case in counts for n, count in enumerate(counts[case], 1)}


def with_tolerance_of(root: Snapshot, study: CheckedStudy) -> CheckedStudy:
    """Return the store's study, with its order of payoffs, at this study's tolerance."""
    return check_study(root.study.table | {"estimate": study.table["estimate"]})


def begin(files: Files, study: CheckedStudy, overwrite: bool) -> Snapshot:
    """Return the study's store, and make it if there is none. One with a summary keeps it."""

    def step(overwrite: bool) -> Snapshot:
        if (root := check_destination(files, study, overwrite)) is None:
            claim(files, _new_attributes(study), overwrite)
            root = check_destination(files, study, overwrite=False)
            assert root
        return root if root.has_summary else _commit(root, study, Nodes(), {})

    return with_first_lease(files, overwrite, step)


def reopen(root: Snapshot, study: CheckedStudy) -> Snapshot:
    """Take any summary down, mend the rest, and record the tolerance that is now wanted."""
    return with_lease(
        root.files, "lay out", lambda: _commit(root.reread_same(), study, Nodes(), {})
    )


def prepare_level(
    root: Snapshot, study: CheckedStudy, key: Level, level: CheckedStudy, sharding: Sharding
) -> tuple[Snapshot, Snapshot]:
    """Make room in a level, once the root no longer lists it. Return the root and the level."""

    def step() -> tuple[Snapshot, Snapshot]:
        now = _unless_estimated(root, study)
        if now.has_summary:
            now = reopen(now, study)
        return now, lifecycle.prepare(level_files(root.files, *key), level, {"": sharding}, False)

    return with_lease(root.files, "lay out", step)


def publish(root: Snapshot, study: CheckedStudy, summaries: Nodes) -> None:
    """Store the summaries, and list the levels that they rest on in the root."""
    done = Labelled((), np.array(True), "the summary is stored")
    summaries.add_whole(join(root.cases[0], _DONE), done)

    def step() -> None:
        now = _unless_estimated(root, study)
        levels = {key: x for key, x in stored_levels(now).items() if x.is_laid_out}
        for case in now.cases:
            used = summaries.values[join(case, SUMMARY, "level_trials")].tolist()
            for number, trials in enumerate(used, 1):
                if trials and not _holds(levels.get((case, number)), trials):
                    raise ShardsMerged.at(now.files.location)  # it was overwritten and begun again
        now = reopen(now, study)
        for case in now.cases:
            remove_node(now.files, join(case, SUMMARY))
        _commit(now, study, summaries, {level_path(*key): x for key, x in levels.items()})

    with_lease(root.files, "store the summary in", step)


def _holds(level: Snapshot | None, trials: int) -> bool:
    return level is not None and level.trials >= trials and Tally(level).covers(trials)


def _unless_estimated(root: Snapshot, study: CheckedStudy) -> Snapshot:
    """Return the root as it is now, unless another run has done this one's work."""
    now = root.reread_same()
    is_new = now.has_summary and now.content != root.content
    if is_new and (now.study.tolerance or 0) <= (study.tolerance or 0):
        raise AlreadyEstimated
    return now


def _commit(
    root: Snapshot, study: CheckedStudy, summaries: Nodes, levels: Mapping[str, Snapshot]
) -> Snapshot:
    """Make the root list just these. All that it lists is written before it."""
    files, bare = root.files, Nodes()
    attributes = root.attributes | _study_attributes(study)
    bare.add_group("", attributes | {"levels": []})
    bare.metadata |= {case: group({"case": case}) for case in root.cases if case}
    add_model(bare, root.cases[0], without_arrays(study.table)[1])

    metadata: dict[str, Metadata] = bare.metadata | summaries.metadata
    if levels:
        trials = sum(store.trials for store in levels.values())
        metadata[""] = group(attributes | {"levels": list(levels), "trials": trials})
    ours = [path for path in metadata if path]
    for path, store in levels.items():
        metadata |= {join(path, name): node for name, node in store.metadata.items()}
    texts = documents(metadata)

    contents = {join(path, METADATA): texts[path] for path in ours}
    contents[spare_key(attributes)] = documents(bare.metadata)[""]
    files.write(contents | dict(bare.chunks()) | dict(summaries.chunks()))
    replace_root(files, root.content, texts[""])
    written = Snapshot(files, texts[""])
    written.arrays_at_hand = root.arrays_at_hand
    return written


def _new_attributes(study: CheckedStudy) -> dict[str, object]:
    attributes = format_attributes() | _study_attributes(study)
    if "" not in study.cases:
        return attributes | {"levels": [], "cases": [*study.cases], "members": [*study.cases]}
    members = [_DONE, MODEL, SUMMARY, *(level_path("", number) for number in _NUMBERS)]
    return attributes | {"levels": [], "members": members}


def _study_attributes(study: CheckedStudy) -> dict[str, object]:
    """Return the study's attributes. Only beside a summary does `trials` count any."""
    return study_attributes(study.table, study.canonical) | {"trials": 0}


def meets_tolerance(root: Snapshot, tolerance: float) -> bool:
    """Return whether the store has a sound summary that is within this tolerance.

    An earlier release did not check that the levels resolve the model, so its word is not taken.
    """
    if not root.has_summary or (root.study.tolerance or 0) > tolerance:
        return False
    if "refines" not in root.metadata.get(join(root.cases[0], SUMMARY), {}).get("attributes", {}):
        return False
    return not any(lost_parts(root)) and not missed_values(root)


def missed_values(root: Snapshot) -> int:
    """Return how many of the summary's values missed their tolerance."""
    return sum(int((root.read(x, join(SUMMARY, "outcome"), 0) > 0).sum()) for x in root.cases)


def lost_parts(root: Snapshot) -> Iterator[str]:
    """Yield each damaged document or summary, and each level that lacks trials it had."""
    levels, used = stored_levels(root), {}
    with suppress(DamagedData):  # which is among the problems below
        used = used_trials(root)
    lacking = [
        level_path(*key)
        for key, trials in used.items()
        if key not in levels or levels[key].trials < trials or not Tally(levels[key]).covers(trials)
    ]
    yield from (f"{path} lacks some of its trials" for path in lacking)
    yield from (x for x in layout_problems(root) if not x.startswith(tuple(lacking)))
