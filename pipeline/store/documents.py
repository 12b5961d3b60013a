"""The zarr.json documents, and the checksum that tells a sound root from a damaged one."""

import hashlib
import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

METADATA = "zarr.json"
FORMAT = "sdde-pipeline"

# The checksum leaves out all other attributes, so that users may add notes of their own.
_OUR_ATTRIBUTES = (
    *("format", "format_version", "study", "fingerprint", "seed", "trials", "random_stream"),
    *("versions", "shard_size", "cases", "case", "members", "replacing"),
)
_SINCE_FORMAT_2 = ("arithmetic", "sharding", "levels")  # in format 1, these are a user's
_LISTING = "consolidated_metadata"

Metadata = dict[str, Any]


class Root(NamedTuple):
    metadata: dict[str, Metadata]  # of itself, under '', and of all that it lists
    is_intact: bool


def join(*names: str) -> str:
    return "/".join(filter(None, names))


def group(attributes: Mapping[str, Any]) -> Metadata:
    return {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}


def documents(metadata: Mapping[str, Metadata]) -> dict[str, bytes]:
    """Each node's document, by path. A group's lists all below it, so that it opens on its own."""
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
    """A root that lists nothing yet."""
    return documents({"": group(attributes)})[""]


@lru_cache(maxsize=4)  # every shard looks at the root, which seldom changes
def read_root(content: bytes | None) -> Root | None:
    """None unless the document reads as a root of ours. The result is shared: do not change it."""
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
