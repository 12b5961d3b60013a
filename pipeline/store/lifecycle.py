"""Creating, resuming and extending a store, and publishing its summary.

A kill may come between any two writes. The root document is the one source of truth: it lists a
thing only after that is written, and stops listing it before it is deleted. Every step can be
repeated, and identical runs write identical bytes. Where there are no locks, a run replaces only
the root that it read, and otherwise starts its step again.
"""

from collections.abc import Mapping
from itertools import islice
from typing import Any

from pipeline.planning.sharding import Sharding
from pipeline.store.chunks import Chunks
from pipeline.store.destination import check_destination, claim
from pipeline.store.documents import METADATA, Metadata, bare_root, documents, join
from pipeline.store.files import WRONG_PLACE, Files, unwritable, writing_to
from pipeline.store.inspection import layout_problems, whole_chunks
from pipeline.store.layout import SUMMARY, Nodes, new_attributes, nodes_of
from pipeline.store.lengthening import longer_cases
from pipeline.store.ownership import remove_node
from pipeline.store.recutting import merged_chunks, outgrown_carries, recut_attributes, strays
from pipeline.store.retrying import despite_rivals
from pipeline.store.snapshot import Snapshot
from pipeline.store.spare import find_spare, spare_key
from pipeline.study.checking import CheckedStudy

_CHUNKS_AT_ONCE = 64


def prepare(
    files: Files, study: CheckedStudy, shardings: Mapping[str, Sharding], overwrite: bool
) -> Snapshot:
    """Make the store ready for the shards of this study, and take down an outdated summary."""

    def ours() -> Snapshot | None:
        nonlocal overwrite
        if (stored := check_destination(files, study, overwrite)) is None:
            claim(files, new_attributes(study, shardings), overwrite)
            overwrite = False
        elif attributes := recut_attributes(stored, study, shardings):
            _try_to_recut(stored, study, attributes)
            return None
        return stored

    with writing_to(files):
        try:
            with files.locked(exclusive=True):
                stored = despite_rivals(ours, "create", files.location)
                if stored.has_summary and stored.trials >= study.trials:
                    return stored
                return _lay_out(stored, study.trials)
        except OSError as error:
            if error.errno not in WRONG_PLACE:
                raise
            raise unwritable(files, error) from None


def reopen(store: Snapshot) -> Snapshot:
    """Take the summary down, and mend the documents and coordinates."""
    with writing_to(store.files), store.files.locked(exclusive=True):
        return _lay_out(store.again(), 0)


def restore_root(files: Files) -> Snapshot:
    """Build a damaged root again from its spare. The trials stay, and the summary goes."""
    with writing_to(files), files.locked(exclusive=True):
        if content := find_spare(files):
            spare = Snapshot(files, content)
            spare.check_format()
            spare.check_stream()
            files.write({METADATA: content})
        store = Snapshot.of(files)
        return store if store.is_estimate else _lay_out(store, 0)


def write_ahead(reduced: Snapshot, chunks: Mapping[str, bytes]) -> None:
    """Store chunks of a summary that is too large to hold. Nothing lists them until `publish`."""
    with writing_to(reduced.files), reduced.files.locked(exclusive=False):
        if not _has_the_same_trials(reduced.again(), reduced):
            return
        reduced.files.write(chunks)
        is_right = _has_the_same_trials(reduced.again(), reduced)
    if not is_right:  # with no locks, they may lie over another run's summary
        reopen(reduced)


def publish(reduced: Snapshot, summaries: Nodes) -> bool:
    """Store the summaries, unless another run has extended or replaced the store meanwhile."""
    files, has_written = reduced.files, False

    def attempt() -> bool | None:
        nonlocal has_written
        stored = reduced.again()
        if not _has_the_same_trials(stored, reduced):
            if has_written:  # perhaps over the other run's summary
                _lay_out(stored, 0)
            return False
        if stored.has_summary and not any(layout_problems(stored)):
            return True
        if not all(_is_all_there(files, x, summaries.metadata[x]) for x in summaries.ahead):
            return False
        files.sweep(stored.metadata | summaries.metadata)
        _delete_if_current(stored, strays(stored))
        has_written = True
        files.write(dict(summaries.chunks()))
        return _commit(stored, stored.metadata | summaries.metadata) or None

    with writing_to(files), files.locked(exclusive=True):
        return despite_rivals(attempt, "store the summary in", files.location)


def _has_the_same_trials(now: Snapshot, earlier: Snapshot) -> bool:
    return now.identity() == earlier.identity() and now.trials == earlier.trials


def _is_all_there(files: Files, path: str, node: Metadata) -> bool:
    chunks = Chunks(path, node)
    return set(chunks.indices()) <= set(map(chunks.index_of, files.names(path)))


def _lay_out(stored: Snapshot, trials: int) -> Snapshot:
    """Leave the store with room for `trials` or more, and with no summary."""

    def attempt() -> Snapshot | None:
        nonlocal stored
        is_done = _try_to_remove_summary(stored) and _try_to_write(
            stored, stored.nodes(max(trials, stored.trials))
        )
        earlier, stored = stored, stored.again()
        stored.check_same_store(earlier)
        return stored if is_done and stored.is_laid_out and stored.trials >= trials else None

    return despite_rivals(attempt, "lay out", stored.files.location)


def _try_to_recut(stored: Snapshot, study: CheckedStudy, attributes: Mapping[str, Any]) -> None:
    files = stored.files
    if not _try_to_remove_summary(stored) or not _delete_if_current(stored, strays(stored)):
        return
    # The same study may list its payoffs in another order, and the store's columns keep theirs.
    kept = study if longer_cases(stored.study, study) else stored.study
    nodes = nodes_of(kept, attributes, max(study.trials, stored.trials))
    target = Snapshot(files, documents(nodes.metadata)[""])
    for chunks in merged_chunks(stored, target):
        if not stored.is_current():
            return
        files.write(chunks)
    if stored.is_current() and _try_to_write(stored, nodes):
        _delete_if_current(target, [*strays(target), *outgrown_carries(stored, target)])


def _delete_if_current(store: Snapshot, keys: list[str]) -> bool:
    """The keys were listed before this look at the root, so none is of a later layout's shards."""
    if keys and not store.is_current():
        return False
    store.files.delete(keys)
    return True


def _try_to_remove_summary(stored: Snapshot) -> bool:
    """False if the root has changed, as it does when it stops listing the summary."""
    files = stored.files
    if stored.has_summary:
        # It goes while it is still true, so no kill can leave it beside more trials.
        files.swap(METADATA, stored.content, documents(stored.nodes(stored.trials).metadata)[""])
        return False
    summaries = [join(case, SUMMARY) for case in stored.shardings]
    if leftovers := [x for x in summaries if next(files.names(x), None)]:
        if not stored.is_current():
            return False
        # No reader may open what is half deleted: first goes all that points to it.
        if stored.is_laid_out:
            _write_changed(files, _inner_documents(documents(stored.metadata)))
        files.delete(join(summary, METADATA) for summary in leftovers)
        for summary in leftovers:
            remove_node(files, summary)
    return True


def _try_to_write(stored: Snapshot, nodes: Nodes) -> bool:
    files, attributes = stored.files, nodes.metadata[""]["attributes"]
    _write_changed(files, {spare_key(attributes): bare_root(attributes)})
    lacking = nodes.chunks(skipped={key for key, damage in whole_chunks(stored) if not damage})
    while batch := dict(islice(lacking, _CHUNKS_AT_ONCE)):
        files.write(batch)
    return _commit(stored, nodes.metadata)


def _commit(stored: Snapshot, metadata: Mapping[str, Metadata]) -> bool:
    """Write the documents, each before those that list it. False if the root has changed."""
    texts = documents(metadata)
    arrays = {path: x for path, x in texts.items() if metadata[path]["node_type"] == "array"}
    _write_changed(stored.files, _inner_documents(arrays))
    groups = {path: x for path, x in texts.items() if path not in arrays}
    _write_changed(stored.files, _inner_documents(groups))
    if texts[""] == stored.content:
        return stored.is_current()
    return stored.files.swap(METADATA, stored.content, texts[""])


def _inner_documents(texts: Mapping[str, bytes]) -> dict[str, bytes]:
    deepest_first = sorted(filter(None, texts), key=lambda path: -path.count("/"))
    return {join(path, METADATA): texts[path] for path in deepest_first}


def _write_changed(files: Files, contents: Mapping[str, bytes]) -> None:
    found = zip(contents, files.read_many(contents), strict=True)
    files.write({key: contents[key] for key, content in found if content != contents[key]})
