"""Creating, resuming, extending and replacing a store, and publishing its summary.

A kill may come between any two writes. The root document is the one source of truth: it is
replaced in one step, and only after all that it lists. Every step can be repeated, and identical
runs write identical bytes, so they can do these things at the same time.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

from pipeline.errors import RunError
from pipeline.plan import Plan
from pipeline.store.chunks import METADATA
from pipeline.store.files import Files
from pipeline.store.layout import (
    FORMAT,
    FORMAT_VERSION,
    SUMMARY,
    Metadata,
    Nodes,
    add_case,
    document,
    join,
)
from pipeline.store.snapshot import Snapshot
from pipeline.study import CheckedStudy, differences, fingerprint
from pipeline.versions import all_versions
from sddecore.errors import InputError
from sddecore.kernels.normals import STREAM

_FOR_ANOTHER_STUDY = "Use another --out, or --overwrite to replace the store."


@contextmanager
def writing_to(files: Files) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {files.location}: {error.strerror or error}. Finished trials are "
            "safe. Free some space or mend the cause, then run the same command again."
        ) from error


def check_destination(files: Files, study: CheckedStudy, overwrite: bool) -> Snapshot | None:
    """The store that the run would continue, if any. Nothing is changed."""
    try:
        names = files.names()  # before the root: another run writes that first
        existing = Snapshot.if_ours(files)
    except OSError as error:
        raise _unusable(files, error) from None
    if existing is None and names:
        raise InputError(
            f"--out {files.location}: this holds other files, and is not a store of ours. "
            "Use a new or empty folder; even --overwrite will not replace it."
        )
    if existing is None or overwrite or "replacing" in existing.attributes:
        return None
    existing.check_format()
    if (stream := existing.attributes.get("random_stream")) != STREAM:
        raise InputError(
            f"{files.location} was drawn from the random stream {stream!r}, but this release "
            f"draws from {STREAM!r}. {_FOR_ANOTHER_STUDY}"
        )
    if changes := list(islice(differences(existing.study.canonical, study.canonical), 3)):
        raise InputError(
            f"{files.location} holds a different study: {'; '.join(changes)}. {_FOR_ANOTHER_STUDY}"
        )
    return existing


def check_writable(files: Files) -> None:
    try:
        files.check_writable()
    except OSError as error:
        raise _unusable(files, error) from None


def _unusable(files: Files, error: OSError) -> InputError:
    return InputError(
        f"--out {files.location}: cannot write a store here ({error.strerror or error}). "
        "Choose a folder that you can write to."
    )


def prepare(
    files: Files, study: CheckedStudy, shard_sizes: Mapping[str, int], overwrite: bool
) -> Snapshot:
    """Make the store ready for the shards of this study, and take down an outdated summary."""
    with writing_to(files), files.locked(exclusive=True):
        if check_destination(files, study, overwrite) is None:
            _claim(files, study, shard_sizes, overwrite)
        # Read it back: where there are no locks, another run may have been first.
        stored = check_destination(files, study, overwrite=False) or Snapshot.of(files)
        if study.trials > stored.trials or not stored.has_summary:
            _lay_out(stored, max(study.trials, stored.trials), stored.metadata)
        return Snapshot.of(files)


def reopen(files: Files) -> None:
    """Take the summary down and write all metadata and coordinates again."""
    with writing_to(files), files.locked(exclusive=True):
        stored = Snapshot.of(files)
        _lay_out(stored, stored.trials, already={})


def publish(reduced: Snapshot, summaries: Nodes) -> bool:
    """Store the summaries, unless another run has changed the store since `reduced`."""
    files = reduced.files
    with writing_to(files), files.locked(exclusive=True):
        stored = Snapshot.of(files)
        if stored.attributes != reduced.attributes:
            return False
        if not stored.has_summary:
            metadata = stored.metadata | summaries.metadata
            files.write(dict(summaries.chunks(already={})))
            for paths in (_arrays(summaries.metadata), _inner_groups(metadata), [""]):
                _write_documents(files, metadata, paths)
        return True


def _attributes(table: Mapping[str, Any], canonical: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "study": json.dumps(table),
        "fingerprint": fingerprint(canonical),
        "seed": table["seed"],
        "trials": table["trials"],
        "random_stream": STREAM,
    }


def _claim(
    files: Files, study: CheckedStudy, shard_sizes: Mapping[str, int], overwrite: bool
) -> None:
    attributes = _attributes(study.table, study.canonical) | {
        "versions": json.dumps(all_versions())
    }
    if "" in shard_sizes:
        attributes["shard_size"] = shard_sizes[""]
    else:
        attributes |= {"cases": list(shard_sizes), "shard_size": list(shard_sizes.values())}
    old = Snapshot.if_ours(files)
    if old is None or not (overwrite or "replacing" in old.attributes):
        files.write_if_absent(METADATA, _bare_root(attributes))
        return
    # The old root goes first, but what takes its place still marks the folder as ours.
    listed = {path.partition("/")[0] for path in old.metadata} | {
        *old.attributes.get("replacing", ())
    }
    doomed = [name for name in files.names() if name in listed or files.read(join(name, METADATA))]
    files.write({METADATA: _bare_root({"format": FORMAT, "replacing": doomed})})
    for name in doomed:
        files.delete(name)
    files.write({METADATA: _bare_root(attributes)})


def _bare_root(attributes: Mapping[str, Any]) -> bytes:
    nodes = Nodes()
    nodes.add_group("", attributes)
    return document(nodes.metadata, "")


def _lay_out(stored: Snapshot, trials: int, already: Mapping[str, Metadata]) -> None:
    files, study, nodes = stored.files, stored.study, Nodes()
    grown = {"study": json.dumps(study.table | {"trials": trials}), "trials": trials}
    nodes.add_group("", stored.attributes | grown)
    for name, case in study.cases.items():
        shard_size = stored.shard_sizes[name]
        if name:
            own = _attributes(case.table | {"trials": trials}, case.canonical)
            inherited = {"versions": stored.attributes["versions"], "shard_size": shard_size}
            nodes.add_group(name, own | inherited)
        add_case(nodes, Plan(case), trials, shard_size)

    summaries = [join(name, SUMMARY) for name in study.cases]
    for key, content in nodes.chunks(already):
        files.write({key: content})
    for summary in summaries:
        files.delete(join(summary, METADATA))
    for paths in (_arrays(nodes.metadata), _inner_groups(nodes.metadata), [""]):
        _write_documents(files, nodes.metadata, paths)
    if stored.has_summary:
        for summary in summaries:
            files.delete(summary)


def _arrays(metadata: Mapping[str, Metadata]) -> list[str]:
    return [path for path, node in metadata.items() if node["node_type"] == "array"]


def _inner_groups(metadata: Mapping[str, Metadata]) -> list[str]:
    return [path for path, node in metadata.items() if node["node_type"] == "group" and path]


def _write_documents(files: Files, metadata: Mapping[str, Metadata], paths: list[str]) -> None:
    documents = {join(path, METADATA): document(metadata, path) for path in paths}
    files.write({key: text for key, text in documents.items() if files.read(key) != text})
