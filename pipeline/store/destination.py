"""Whether a run may use a folder, and making the folder its own.

A user may keep files among the store's, so each file is known to be ours before it is deleted.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from pipeline.errors import DamagedData, RunError
from pipeline.store.carries import CARRY_NAME
from pipeline.store.chunks import CHUNK_NAME, has_good_checksum
from pipeline.store.documents import FORMAT, METADATA, SPARE, bare_root, find_spare
from pipeline.store.files import TOMBSTONE, WRONG_PLACE, Conflict, Files, unwritable
from pipeline.store.inspection import check_computable
from pipeline.store.layout import MODEL
from pipeline.store.leases import with_lease, write_failure
from pipeline.store.lengthening import differences, longer_cases, why_not_lengthened
from pipeline.store.more_rows import changed_rows, has_more_rows
from pipeline.store.root import DamagedRoot, files_at
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from pipeline.study.estimates import is_level
from sddecore.errors import InputError
from sddecore.frontend import plain, with_arrays, without_arrays

T = TypeVar("T")

_FOR_ANOTHER_STUDY = "Use another --out, or --overwrite to replace the store."
_MOST_NUMBERS_IN_A_USERS_NAME = 4  # `state` has more, so the bulk of a store needs no reading


def check_destination(files: Files, study: CheckedStudy, overwrite: bool) -> Snapshot | None:
    """Return the store that the run would continue, if any, or refuse the run."""
    existing = _existing_store(files, overwrite)
    if existing and existing.is_intact and not is_level(study.table):
        existing.check_not_a_level()
    if existing is None or overwrite or existing.is_being_replaced:
        return None
    existing.check_format()
    existing.check_stream(_FOR_ANOTHER_STUDY)
    existing.check_intact()
    if existing.is_estimate != bool(study.tolerance):
        kind = "an estimate to a tolerance" if existing.is_estimate else "a set number of trials"
        raise InputError(
            f"{files.location} holds a different study: it was run for {kind}, unlike this one. "
            + _FOR_ANOTHER_STUDY
        )
    existing.arrays_at_hand = without_arrays(study.table)[1]
    if not existing.is_estimate and longer_cases(existing.study, study):
        if reason := why_not_lengthened(existing, study):
            raise InputError(
                f"{files.location} holds a different study, with an earlier end_time, and cannot "
                f"go on to this one: {reason}. {_FOR_ANOTHER_STUDY}"
            )
    elif has_more_rows(existing.study, study):
        if existing.is_estimate:
            raise InputError(
                f"{files.location} holds an estimate at fewer points, and a run to a tolerance "
                "cannot take more. Run the new points into another --out."
            )
    elif changes := list(islice(differences(existing.study.canonical, study.canonical), 3)):
        changes = list(islice(changed_rows(existing.study, study), 3)) or changes
        raise InputError(
            f"{files.location} holds a different study: {'; '.join(changes)}. {_FOR_ANOTHER_STUDY}"
        )
    check_computable(existing, lambda: not _has_all_trials(existing, study))
    return existing


def is_outgrown(store: Snapshot, study: CheckedStudy) -> bool:
    """Return whether the study goes on to a later end_time than the store's, or has more rows."""
    return bool(longer_cases(store.study, study)) or has_more_rows(store.study, study)


def _has_all_trials(store: Snapshot, study: CheckedStudy) -> bool:
    """Return whether a run of the study would simulate nothing. An estimate always may."""
    if store.is_estimate or store.trials < study.trials or is_outgrown(store, study):
        return False
    return Tally(store).covers(store.trials if store.has_summary else study.trials)


def with_stored_arrays(study: object, out: str | os.PathLike[str]) -> Any:
    """Return the study with the arrays that it names in the store `out` put in."""
    store = None
    with suppress(InputError, RunError):  # the run reports these, after any fault in the study
        store = Snapshot.if_ours(files_at(out)) if isinstance(study, Mapping) else None
    if store and any(MODEL in path.split("/")[:2] for path in store.metadata):
        return with_arrays(plain(study), store.model_array)
    return study


def claim(files: Files, attributes: Mapping[str, Any], overwrite: bool) -> None:
    """Put a bare root in the folder, in place of any store that is to be overwritten."""
    content = None
    if old := _existing_store(files, overwrite):
        # The old root goes first, but what takes its place still marks the folder as ours.
        members = old.attributes["members"]
        content = bare_root({"format": FORMAT, "replacing": True, "members": members})
        files.write({METADATA: content})
        present = sorted(set(members) & set(files.names()))
        for name in present:  # the documents first, since a worker goes by its case's
            remove_documents(files, name)
        for name in present:
            remove_node(files, name)
    replace_root(files, content, bare_root(attributes))


def replace_root(files: Files, old: bytes | None, new: bytes) -> None:
    """Write the root, unless a program that takes no lease has changed it since it was read."""
    if old != new and not files.swap(METADATA, old, new):
        raise Conflict


def with_first_lease(files: Files, overwrite: bool, step: Callable[[bool], T]) -> T:
    """Run a run's first step under a lease, and tell it whether it is to overwrite the store.

    If the step must start again, it overwrites only the store that it found the first time, and
    not what another run has made of the folder since.
    """
    first_roots: list[bytes | None] = []

    def leased() -> T:
        first_roots.append(files.read(METADATA))
        return step(overwrite and first_roots[-1] == first_roots[0])

    try:
        files.create()
    except OSError as error:
        if error.errno in WRONG_PLACE:
            raise unwritable(files, error) from None
        raise write_failure(files, error) from error
    return with_lease(files, "lay out", leased)


def _existing_store(files: Files, overwrite: bool) -> Snapshot | None:
    """Return the store in the folder. One to be overwritten needs a good checksum."""
    is_empty = files.is_empty()  # before the root: another run writes that first
    try:
        existing = Snapshot.if_ours(files)
        if existing and overwrite:
            existing.check_intact()
    except DamagedRoot:
        if not overwrite or not (spare := find_spare(files)):
            raise
        existing = Snapshot(files, spare)
    if existing is None and not is_empty:
        raise InputError(
            f"--out {files.location}: this holds other files, and is not a store of ours. "
            "Use a new or empty folder; even --overwrite will not replace it."
        )
    if existing:
        existing.check_whole_store()
    return existing


def remove_node(files: Files, path: str) -> None:
    """Delete a group or array of ours. Other files in it stay."""

    def is_ours(key: str) -> bool:
        name = _name(key)
        return name in (METADATA, SPARE) or bool(CARRY_NAME.fullmatch(name)) or is_chunk(files, key)

    files.clear(path, is_ours)


def remove_documents(files: Files, path: str) -> None:
    files.clear(path, lambda key: _name(key) == METADATA)


def is_chunk(files: Files, key: str) -> bool:
    """Return whether a file is a chunk. For a name such as 2024, its checksum decides."""
    if not CHUNK_NAME.fullmatch(name := _name(key)):
        return False
    if name.startswith("c") or name.count(".") >= _MOST_NUMBERS_IN_A_USERS_NAME:
        return True
    try:
        content = files.read(key) or b""
    except DamagedData:
        return False
    return has_good_checksum(content) or content.startswith(TOMBSTONE)


def _name(key: str) -> str:
    return key.rpartition("/")[2]
