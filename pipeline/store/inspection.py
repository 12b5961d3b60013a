"""Finds what is damaged in a store, and what could make its bits differ from ours."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from pipeline.errors import DamagedData, RunError
from pipeline.store.documents import METADATA, documents, join, read_root, spare_key
from pipeline.store.layout import SECONDS, V2_KEY_ENCODING, is_sharded
from pipeline.store.snapshot import Snapshot, lacking_trials
from pipeline.versions import BEHIND_THE_NUMBERS, all_versions
from sddecore.arrays import Array
from sddecore.engine import ARITHMETIC, corrected_faults
from sddecore.errors import InputError

REPAIR_ADVICE = "`sdde verify --repair` mends the store."
_GROWING = "trial", "shard", "time", "point"
_LAST_FAULTY_FORMAT = 2
_SIGNS_IN_A_STUDY = ('"when"', "-implicit")  # without these, a study need not be read at all


def layout_problems(store: Snapshot) -> Iterator[str]:
    """Yield the faults in all but the shards: documents, coordinates and summaries."""
    if not store.is_laid_out:
        return
    expected = {join(path, METADATA): x for path, x in documents(store.metadata).items() if path}
    for key, content in zip(expected, store.files.read_many(expected), strict=True):
        found, wanted = (_settled_part(x, store.has_summary) for x in (content, expected[key]))
        if found != wanted and (store.has_summary or not _has_switched_keys(found, wanted)):
            yield f"{key} is missing or damaged"
    if "case" not in store.attributes:
        spare = read_root(store.files.read(spare_key(store.attributes)))
        if not (spare and spare.is_intact):
            yield f"{spare_key(store.attributes)} is missing or damaged"
    yield from (damage for _, damage in whole_chunks(store) if damage)


def whole_chunks(store: Snapshot) -> Iterator[tuple[str, str | None]]:
    """Yield the key of each chunk of the coordinates and summaries, with any damage."""
    arrays = [
        store.chunks("", path)
        for path, node in store.metadata.items()
        if node["node_type"] == "array" and not is_sharded(path, node)
    ]
    places = [(chunks, index) for chunks in arrays for index in chunks.indices()]
    contents = store.files.read_many(chunks.key(index) for chunks, index in places)
    for chunks, index in places:
        try:
            chunks.check(index, next(contents))
        except DamagedData as damage:
            yield chunks.key(index), str(damage)
        else:
            yield chunks.key(index), None


def shard_problems(store: Snapshot, case: str, shard: int, done: int) -> Iterator[str]:
    """Yield the faults in the chunks of a shard that should hold `done` trials."""
    stored: dict[str, Array] = {}
    for span in range(max(store.spans_in(case, x) for x in store.trial_arrays(case))):
        names = [x for x in store.trial_arrays(case) if span < store.spans_in(case, x)]
        for name in names:
            stored.pop(name, None)
            try:
                stored[name] = store.read(case, name, store.index(case, name, shard, span))[:done]
            except DamagedData as damage:
                yield str(damage)
        stored.pop(SECONDS, None)
        for name in filter(names.__contains__, lacking_trials(stored)):
            yield f"{store.key(case, name, shard, span)} lacks some of its trials"


def has_our_arithmetic(store: Snapshot) -> bool:
    """Return whether this release computes the store's trials with the very same bits."""
    return bool(store.version > 1 and store.attributes.get("arithmetic") == ARITHMETIC)


def version_changes(store: Snapshot) -> str:
    """Name the releases that began the store, where they could give other bits than ours."""
    if not has_our_arithmetic(store):
        return "a release that rounds some functions differently"
    then, now = json.loads(store.attributes["versions"]), all_versions()
    changed = (name for name in BEHIND_THE_NUMBERS if then.get(name) != now.get(name))
    return ", ".join(f"{name} {then.get(name)} (now {now.get(name)})" for name in changed)


def _settled_part(content: bytes | None, is_finished: bool) -> Any:
    """Return a document without what a change that was cut short may put ahead of the root."""
    try:
        node = json.loads(content or b"")
        if is_finished:
            return node
        if node["node_type"] == "group":
            return node["zarr_format"]
        if node["dimension_names"][0] in ("trial", "shard", "point"):
            lengths = zip(node["dimension_names"], node["shape"], strict=True)
            node["shape"] = [x for name, x in lengths if name not in _GROWING]
        return node
    except (ValueError, LookupError, TypeError):
        return None


def _has_switched_keys(found: Any, wanted: Any) -> bool:
    """Return whether an array's document has the keys of a rechunking that was cut short."""
    if not isinstance(found, dict) or not isinstance(wanted, dict):
        return False
    encodings = [x.get("chunk_key_encoding") for x in (found, wanted)]
    return V2_KEY_ENCODING in encodings and encodings[0] != encodings[1]


def fault_notes(store: Snapshot) -> dict[str, str]:
    """Return a warning for each case whose stored trials may be wrong."""
    text, notes = store.attributes.get("study", ""), {}
    if store.version > _LAST_FAULTY_FORMAT or not any(x in text for x in _SIGNS_IN_A_STUDY):
        return {}
    with suppress(InputError, RunError, json.JSONDecodeError):  # a damaged store still opens
        for name in store.cases:
            case = store.case(name)
            if faults := corrected_faults(case.model.equation, case.settings):
                notes[name] = (
                    "The stored numbers may be wrong, because in the release that made them "
                    f"{', and '.join(faults)}. Run the study into a new store."
                )
    return notes


def check_computable(store: Snapshot, is_needed: Callable[[], bool] = lambda: True) -> None:
    """Refuse to compute a trial that would not match those in the store.

    A corrected fault is let pass unless a trial `is_needed`, which may be slow to find out.
    """
    store.check_stream()
    if (note := next(iter(fault_notes(store).values()), None)) and is_needed():
        raise InputError(
            f"{store.files.location} cannot take or repeat trials of this release. {note}"
        )
