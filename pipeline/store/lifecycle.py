"""Creating, resuming and extending a store, and publishing its summary.

A kill may come between any two writes. The root document is the one source of truth: it lists a
thing only after that is written, and stops listing it before it is deleted. Every step can be
repeated, and identical runs write identical bytes. Where there are no locks, a run replaces only
the root that it read, and otherwise starts its step again.
"""

from collections.abc import Mapping
from itertools import islice

from pipeline.store.destination import check_destination, claim, remove_node
from pipeline.store.documents import METADATA, Metadata, bare_root, documents, join
from pipeline.store.files import WRONG_PLACE, Files, unwritable, writing_to
from pipeline.store.inspection import layout_problems, whole_chunks
from pipeline.store.layout import SUMMARY, Nodes, new_attributes
from pipeline.store.retrying import despite_rivals
from pipeline.store.snapshot import Snapshot
from pipeline.store.spare import find_spare, spare_key
from pipeline.study.checking import CheckedStudy

_CHUNKS_AT_ONCE = 64


def prepare(
    files: Files, study: CheckedStudy, shard_sizes: Mapping[str, int], overwrite: bool
) -> Snapshot:
    """Make the store ready for the shards of this study, and take down an outdated summary."""

    def claimed() -> Snapshot | None:
        nonlocal overwrite
        if (stored := check_destination(files, study, overwrite)) is None:
            claim(files, new_attributes(study, shard_sizes), overwrite)
            overwrite = False
        return stored

    with writing_to(files):
        try:
            with files.locked(exclusive=True):
                stored = despite_rivals(claimed, "create", files.location)
                if stored.has_summary and stored.trials >= study.trials:
                    return stored
                return _lay_out(stored, study.trials)
        except OSError as error:
            if error.errno not in WRONG_PLACE:
                raise
            raise unwritable(files, error) from None


def reopen(files: Files) -> Snapshot:
    """Take the summary down, and mend the documents and coordinates."""
    with writing_to(files), files.locked(exclusive=True):
        return _lay_out(Snapshot.of(files), 0)


def restore_root(files: Files) -> Snapshot:
    """Build a damaged root again from its spare. The trials stay, and the summary goes."""
    with writing_to(files), files.locked(exclusive=True):
        if content := find_spare(files):
            spare = Snapshot(files, content)
            spare.check_format()
            spare.check_stream()
            files.write({METADATA: content})
        return _lay_out(Snapshot.of(files), 0)


def publish(reduced: Snapshot, summaries: Nodes) -> bool:
    """Store the summaries, unless another run has extended or replaced the store meanwhile."""
    files, has_written = reduced.files, False

    def attempt() -> bool | None:
        nonlocal has_written
        stored = Snapshot.of(files)
        if (stored.identity, stored.trials) != (reduced.identity, reduced.trials):
            if has_written:  # perhaps over the other run's summary
                _lay_out(stored, 0)
            return False
        if stored.has_summary and not any(layout_problems(stored)):
            return True
        files.sweep(stored.metadata | summaries.metadata)
        has_written = True
        files.write(dict(summaries.chunks()))
        return _commit(stored, stored.metadata | summaries.metadata) or None

    with writing_to(files), files.locked(exclusive=True):
        return despite_rivals(attempt, "store the summary in", files.location)


def _lay_out(stored: Snapshot, trials: int) -> Snapshot:
    """Leave the store with room for `trials` or more, and with no summary."""

    def attempt() -> Snapshot | None:
        nonlocal stored
        is_done = _try_to_lay_out(stored, max(trials, stored.trials))
        earlier, stored = stored, Snapshot.of(stored.files)
        stored.check_same_store(earlier)
        return stored if is_done and stored.is_laid_out and stored.trials >= trials else None

    return despite_rivals(attempt, "lay out", stored.files.location)


def _try_to_lay_out(stored: Snapshot, trials: int) -> bool:
    files = stored.files
    if stored.has_summary:
        # It goes while it is still true, so no kill can leave it beside more trials.
        files.swap(METADATA, stored.content, documents(stored.nodes(stored.trials).metadata)[""])
        return False
    nodes = stored.nodes(trials)
    summaries = [join(case, SUMMARY) for case in stored.shard_sizes]
    if leftovers := [x for x in summaries if next(files.names(x), None)]:
        if not stored.is_current():
            return False
        # No reader may open what is half deleted: first goes all that points to it.
        if stored.is_laid_out:
            _write_changed(files, _inner_documents(documents(stored.metadata)))
        files.delete(join(summary, METADATA) for summary in leftovers)
        for summary in leftovers:
            remove_node(files, summary)

    attributes = nodes.metadata[""]["attributes"]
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
