"""Tells a store's own files from those that a user keeps among them, before any is deleted."""

from pipeline.errors import DamagedData
from pipeline.store.carries import CARRY_NAME
from pipeline.store.chunks import CHUNK_NAME, has_good_checksum
from pipeline.store.documents import METADATA
from pipeline.store.files import Files
from pipeline.store.spare import SPARE
from pipeline.store.storage import TOMBSTONE

_MOST_NUMBERS_IN_A_USERS_NAME = 4  # `state` has more, so the bulk of a store needs no reading


def remove_node(files: Files, path: str) -> None:
    """Delete a group or array of ours. Other files in it stay."""

    def is_ours(key: str) -> bool:
        name = _name(key)
        return name in (METADATA, SPARE) or bool(CARRY_NAME.fullmatch(name)) or is_chunk(files, key)

    files.clear(path, is_ours)


def remove_documents(files: Files, path: str) -> None:
    files.clear(path, lambda key: _name(key) == METADATA)


def is_chunk(files: Files, key: str) -> bool:
    """A name such as 2024 or 1.2.0 could be anyone's, so there the checksum decides."""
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
