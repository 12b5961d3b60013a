"""The zarr.json documents: their attributes, their checksum, and the spare copy of the root.

All of a store's layout follows from the root's attributes. A checksum tells a sound root from a
damaged one, and the spare keeps that one file from costing the whole store.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from typing import Any, NamedTuple

from pipeline.planning.sharding import Sharding
from pipeline.store.files import Files
from pipeline.study.checking import Case, CheckedStudy, fingerprint
from sddecore.frontend import without_arrays

METADATA, SPARE = "zarr.json", "spare-root.json"
FORMAT = "sdde-pipeline"

# The checksum leaves out all other attributes, so that users may add notes of their own.
_OUR_ATTRIBUTES = (
    *("format", "format_version", "study", "fingerprint", "seed", "trials", "random_stream"),
    *("versions", "shard_size", "cases", "case", "members", "replacing"),
)
_SINCE_FORMAT_2 = ("arithmetic", "sharding", "levels")  # in format 1, these are a user's
_LISTING = "consolidated_metadata"
_STORED_AS = {"v2_keyed": "respelt"}  # a field of Sharding, and its name in a store
_SHARED_WITH_CASES = "format", "format_version", "random_stream", "arithmetic", "versions"

Metadata = dict[str, Any]


class Root(NamedTuple):
    metadata: dict[str, Metadata]  # of itself, under '', and of all that it lists
    is_intact: bool


def join(*names: str) -> str:
    return "/".join(filter(None, names))


def group(attributes: Mapping[str, Any]) -> Metadata:
    return {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}


def documents(metadata: Mapping[str, Metadata]) -> dict[str, bytes]:
    """Return each node's document by path. A group's lists all below it, to open on its own."""
    below: dict[str, dict[str, Metadata]] = {
        path: {} for path, node in metadata.items() if node["node_type"] == "group"
    }
    for path in sorted(metadata, key=lambda path: (path.count("/"), path.split("/"))):
        names = path.split("/") if path else []
        for depth in range(len(names)):
            below[join(*names[:depth])][join(*names[depth:])] = metadata[path]
    return {
        path: json.dumps(_consolidated(node, below[path]) if path in below else node).encode()
        for path, node in metadata.items()
    }


def bare_root(attributes: Mapping[str, Any]) -> bytes:
    """Return a root document that lists nothing yet."""
    return documents({"": group(attributes)})[""]


@lru_cache(maxsize=4)  # every shard looks at the root, which seldom changes
def read_root(content: bytes | None) -> Root | None:
    """Parse a root of ours, or return None. The result is shared: do not change it."""
    try:
        root = json.loads(content or b"")
        attributes = root["attributes"]
        if attributes["format"] != FORMAT:
            return None
        members, listed = set(attributes.get("members", ())), root.get(_LISTING) or {"metadata": {}}
        ours = {k: x for k, x in listed["metadata"].items() if k.partition("/")[0] in members}
        metadata = {path: _without(node, _LISTING) for path, node in ({"": root} | ours).items()}
        is_intact = (
            attributes.get("checksum") == _checksum(metadata[""], _without(metadata, ""))
            and root == _listing(root, listed["metadata"])
            and all(x == _listing(x, {}) for x in ours.values() if x["node_type"] == "group")
        )
        return Root(metadata, is_intact)
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _consolidated(node: Metadata, below: Mapping[str, Metadata]) -> Metadata:
    if node["attributes"].get("format") == FORMAT:
        node = node | {"attributes": node["attributes"] | {"checksum": _checksum(node, below)}}
    listed = {
        path: _listing(x, {}) if x["node_type"] == "group" else x for path, x in below.items()
    }
    return _listing(node, listed)


def _listing(node: Metadata, below: Mapping[str, Metadata]) -> Metadata:
    return node | {_LISTING: {"kind": "inline", "must_understand": False, "metadata": below}}


def _checksum(root: Metadata, below: Mapping[str, Metadata]) -> str:
    is_first = root["attributes"].get("format_version") == 1
    names = _OUR_ATTRIBUTES if is_first else _OUR_ATTRIBUTES + _SINCE_FORMAT_2
    ours = {name: value for name, value in root["attributes"].items() if name in names}
    nodes = {
        path: node | {"attributes": _without(node["attributes"], "checksum")}
        for path, node in below.items()
    }
    text = json.dumps({"": root | {"attributes": ours}, **nodes}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _without(table: Metadata, key: str) -> Metadata:
    return {name: value for name, value in table.items() if name != key}


def with_study(
    attributes: Mapping[str, Any], study: CheckedStudy, shardings: Mapping[str, Sharding]
) -> dict[str, Any]:
    return with_shardings(
        {**attributes, **study_attributes(study.table, study.canonical)}, shardings
    )


def with_shardings(
    attributes: Mapping[str, Any], shardings: Mapping[str, Sharding]
) -> dict[str, Any]:
    rest: Any = [
        {_STORED_AS.get(k, k): x for k, x in asdict(y).items()} for y in shardings.values()
    ]
    sizes = [fields.pop("size") for fields in rest]
    if "" in shardings:
        own, rest = {"shard_size": sizes[0]}, rest[0]
    else:
        own = {"cases": list(shardings), "shard_size": sizes}
    if attributes["format_version"] > 1:
        own["sharding"] = json.dumps(rest)
    return {**attributes, **own}


def shardings_in(attributes: Mapping[str, Any]) -> dict[str, Sharding]:
    """Return each case's sharding from the root's attributes, in the study's order."""
    names, sizes = attributes.get("cases", [""]), attributes["shard_size"]
    if attributes["format_version"] == 1:
        rest: Any = [{}] * len(names) if "cases" in attributes else {}
    else:
        rest = json.loads(attributes["sharding"])
    if "cases" not in attributes:
        sizes, rest = [sizes], [rest]
    field_of = {stored: field for field, stored in _STORED_AS.items()}
    return {
        name: Sharding(size, **{field_of.get(k, k): _hashable(x) for k, x in fields.items()})
        for name, size, fields in zip(names, sizes, rest, strict=True)
    }


def case_attributes(
    root: Mapping[str, Any], case: Case, trials: int, sharding: Sharding
) -> dict[str, Any]:
    """Return the attributes that a store of this case alone would have."""
    own = {name: root[name] for name in _SHARED_WITH_CASES if name in root}
    if root["format_version"] == 1:
        own.pop("arithmetic", None)  # there, it is a note of the user's
    own |= study_attributes(case.table | {"trials": trials}, case.canonical)
    return with_shardings(own, {"": sharding}) | {"case": case.name}


def study_attributes(table: dict[str, Any], canonical: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "study": json.dumps(without_arrays(table)[0]),
        "fingerprint": fingerprint(canonical),
        "seed": table["seed"],
        "trials": table.get("trials"),
    }


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def spare_key(attributes: Mapping[str, Any]) -> str:
    """Return the spare root's place: in the first `done`, where zarr looks for no nodes."""
    return join(attributes.get("cases", [""])[0], "done", SPARE)


def find_spare(files: Files) -> bytes | None:
    """Return the content of the store's spare root, if a sound one is there."""
    folders = (name for name in files.names() if name != "lost+found")  # which only root may read
    keys = [join(name, "done", SPARE) for name in ("", *folders)]
    for key, content in zip(keys, files.read_many(keys), strict=True):
        root = read_root(content)
        # One that is not in its place belongs to a store above or below this folder.
        if root and root.is_intact and spare_key(root.metadata[""]["attributes"]) == key:
            return content
    return None
