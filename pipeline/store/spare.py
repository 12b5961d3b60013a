"""A second copy of the root's attributes, so that one bad file cannot cost the whole store.

It lies in the folder of the first `done` array, where zarr does not look for nodes.
"""

from collections.abc import Mapping
from typing import Any

from pipeline.store.documents import join, read_root
from pipeline.store.files import Files

SPARE = "spare-root.json"


def spare_key(attributes: Mapping[str, Any]) -> str:
    return join(attributes.get("cases", [""])[0], "done", SPARE)


def find_spare(files: Files) -> bytes | None:
    folders = (name for name in files.names() if name != "lost+found")  # which only root may read
    keys = [join(name, "done", SPARE) for name in ("", *folders)]
    for key, content in zip(keys, files.read_many(keys), strict=True):
        root = read_root(content)
        # One that is not in its place belongs to a store above or below this folder.
        if root and root.is_intact and spare_key(root.metadata[""]["attributes"]) == key:
            return content
    return None
