"""Creating, resuming and extending a store, and publishing its summary.

A kill may come between any two writes. The root document is the one source of truth: it lists a
thing only after that is written, and stops listing it before it is deleted. Every step can be
repeated, and identical runs write identical bytes. A step holds a lease and begins by reading the
root, so it never acts on what it knew before another run changed the store.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from pipeline.planning.sharding import Sharding
from pipeline.store.carries import carry_key
from pipeline.store.chunks import Chunks
from pipeline.store.destination import (
    check_destination,
    claim,
    is_outgrown,
    remove_node,
    replace_root,
    with_first_lease,
)
from pipeline.store.documents import (
    METADATA,
    Metadata,
    bare_root,
    documents,
    find_spare,
    join,
    spare_key,
)
from pipeline.store.files import Files
from pipeline.store.inspection import layout_problems, whole_chunks
from pipeline.store.layout import SUMMARY, Nodes, new_attributes, nodes_of
from pipeline.store.leases import with_lease
from pipeline.store.lengthening import longer_cases
from pipeline.store.more_rows import has_more_rows, move_carries, moved_chunks
from pipeline.store.rechunking import (
    merged_chunks,
    outgrown_carries,
    rechunked_attributes,
    unused_chunks,
)
from pipeline.store.root import DamagedRoot
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.store.waiting import announced
from pipeline.study.checking import CheckedStudy

_CHUNKS_AT_ONCE = 64


def prepare(
    files: Files, study: CheckedStudy, shardings: Mapping[str, Sharding], overwrite: bool
) -> Snapshot:
    """Make the store ready for the shards of this study, and take down an outdated summary."""

    def step(overwrite: bool) -> Snapshot:
        if (stored := check_destination(files, study, overwrite)) is None:
            claim(files, new_attributes(study, shardings), overwrite)
            stored = check_destination(files, study, overwrite=False)
            assert stored
        elif attributes := rechunked_attributes(stored, study, shardings):
            stored = _rechunk(stored, study, attributes)
        if stored.has_summary and stored.trials >= study.trials:
            return stored
        return _lay_out(stored, study.trials)

    # Most parts of a job array find nothing to change, and must not hold up the others' workers.
    stored = None if overwrite else check_destination(files, study, overwrite)
    if stored and _is_ready(stored, study):
        return stored
    return with_first_lease(files, overwrite, step)


def _is_ready(stored: Snapshot, study: CheckedStudy) -> bool:
    """Return whether the store has room for the study, and no change to it was cut short."""
    if not stored.is_laid_out or stored.trials < study.trials or is_outgrown(stored, study):
        return False
    # Each change of the layout begins with the spare root.
    return (
        stored.files.read(spare_key(stored.attributes)) == bare_root(stored.attributes)
        and (stored.has_summary or not _summary_folders(stored))
        and not any(layout_problems(stored))
    )


def reopen(store: Snapshot, bad_shards: Sequence[tuple[str, int]] = ()) -> Snapshot:
    """Take the summary down, mend the documents and coordinates, and unmark these shards."""

    def step() -> Snapshot:
        stored = _lay_out(store.reread_same(), 0)
        store.files.delete(carry_key(case, shard) for case, shard in bad_shards)
        store.files.delete(stored.key(case, "done", shard) for case, shard in bad_shards)
        return stored

    return with_lease(store.files, "lay out", step)


def restore_root(files: Files) -> Snapshot:
    """Build a damaged root again from its spare. The trials stay, and the summary goes."""

    def step() -> Snapshot:
        with suppress(DamagedRoot):
            return Snapshot.of(files)  # another run has restored it
        if content := find_spare(files):
            spare = Snapshot(files, content)
            spare.check_format()
            spare.check_stream()
            files.write({METADATA: content})
        store = Snapshot.of(files)
        return store if store.is_estimate else _lay_out(store, 0)

    return with_lease(files, "restore the root of", step)


def write_ahead(reduced: Snapshot, chunks: Mapping[str, bytes]) -> None:
    """Store chunks of a summary that is too large to hold. Nothing lists them until `publish`."""

    def step() -> None:
        stored = reduced.reread_same()
        if stored.trials == reduced.trials and not stored.has_summary:
            reduced.files.write(chunks)

    with_lease(reduced.files, "store the summary in", step, exclusive=False)


def publish(reduced: Snapshot, summaries: Nodes) -> bool:
    """Store the summaries. Return False if they no longer describe just the store's trials."""
    files = reduced.files

    def step() -> bool:
        stored = reduced.reread_same()
        if stored.trials != reduced.trials or not Tally(stored).covers(stored.trials):
            return False
        if stored.has_summary and not any(layout_problems(stored)):
            return True
        if not all(_is_all_there(files, x, summaries.metadata[x]) for x in summaries.ahead):
            return False
        files.sweep(stored.metadata | summaries.metadata)
        files.delete(unused_chunks(stored))
        files.write(dict(summaries.chunks()))
        _commit(stored, stored.metadata | summaries.metadata)
        return True

    return with_lease(files, "store the summary in", step)


def _is_all_there(files: Files, path: str, node: Metadata) -> bool:
    chunks = Chunks(path, node)
    return set(chunks.indices()) <= set(map(chunks.index_of, files.names(path)))


def _lay_out(stored: Snapshot, trials: int) -> Snapshot:
    """Leave the store with room for `trials` or more, and with no summary."""
    trials = max(trials, stored.trials)
    with announced(f"Laying out {stored.files.location} for {trials:,} trials."):
        stored = _remove_summary(stored)
        return _write_layout(stored, stored.nodes(trials))


def _rechunk(stored: Snapshot, study: CheckedStudy, attributes: Mapping[str, Any]) -> Snapshot:
    """Give the store the chunks that these attributes describe."""
    files, is_longer = stored.files, bool(longer_cases(stored.study, study))
    has_more = has_more_rows(stored.study, study)
    with announced(f"Giving {files.location} the chunks that this run needs."):
        stored = _remove_summary(stored)
        files.delete(unused_chunks(stored))
        # The same study may list its payoffs in another order, and the columns keep the store's.
        kept = stored.as_laid_out(study) if is_longer or has_more else stored.study
        nodes = nodes_of(kept, attributes, max(study.trials, stored.trials))
        target = Snapshot(files, documents(nodes.metadata)[""])
        ahead = moved_chunks(stored, target, nodes) if has_more else merged_chunks(stored, target)
        for chunks in () if is_longer else ahead:
            files.write(chunks)
        target = _write_layout(stored, nodes)
        if has_more:
            move_carries(stored, target)
            for path in stored.metadata.keys() - target.metadata.keys():  # the shorter columns
                remove_node(files, path)
        files.delete([*unused_chunks(target), *outgrown_carries(stored, target)])
        return target


def _remove_summary(stored: Snapshot) -> Snapshot:
    files = stored.files
    if stored.has_summary:
        # It goes while it is still true, so no kill can leave it beside more trials.
        replace_root(files, stored.content, documents(stored.nodes(stored.trials).metadata)[""])
        stored = stored.reread()
    if folders := _summary_folders(stored):
        # No reader may open what is half deleted: first goes all that points to it.
        if stored.is_laid_out:
            _write_changed(files, _inner_documents(documents(stored.metadata)))
        files.delete(join(summary, METADATA) for summary in folders)
        for summary in folders:
            remove_node(files, summary)
    return stored


def _summary_folders(stored: Snapshot) -> list[str]:
    summaries = (join(case, SUMMARY) for case in stored.shardings)
    return [folder for folder in summaries if next(stored.files.names(folder), None)]


def _write_layout(stored: Snapshot, nodes: Nodes) -> Snapshot:
    files, attributes = stored.files, nodes.metadata[""]["attributes"]
    _write_changed(files, {spare_key(attributes): bare_root(attributes)})
    lacking = nodes.chunks(skipped={key for key, damage in whole_chunks(stored) if not damage})
    while batch := dict(islice(lacking, _CHUNKS_AT_ONCE)):
        files.write(batch)
    _commit(stored, nodes.metadata)
    return stored.reread()


def _commit(stored: Snapshot, metadata: Mapping[str, Metadata]) -> None:
    """Write the documents, each before those that list it."""
    texts = documents(metadata)
    arrays = {path: x for path, x in texts.items() if metadata[path]["node_type"] == "array"}
    _write_changed(stored.files, _inner_documents(arrays))
    groups = {path: x for path, x in texts.items() if path not in arrays}
    _write_changed(stored.files, _inner_documents(groups))
    replace_root(stored.files, stored.content, texts[""])


def _inner_documents(texts: Mapping[str, bytes]) -> dict[str, bytes]:
    deepest_first = sorted(filter(None, texts), key=lambda path: -path.count("/"))
    return {join(path, METADATA): texts[path] for path in deepest_first}


def _write_changed(files: Files, contents: Mapping[str, bytes]) -> None:
    found = zip(contents, files.read_many(contents), strict=True)
    files.write({key: contents[key] for key, content in found if content != contents[key]})
