"""The files at a location, whether that is a folder or a bucket."""

import os
import re
from pathlib import Path

from pipeline.store.bucket import BucketFiles, S3Files
from pipeline.store.disk import DiskFiles
from pipeline.store.storage import Files
from sddecore.errors import InputError, shown

__all__ = ["Files", "files_at"]


def files_at(location: str | os.PathLike[str]) -> Files:
    text = os.fspath(location) if isinstance(location, str | os.PathLike) else None
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InputError(f"store = {shown(location)}: give a folder, such as out.zarr.")
    if text.lower().startswith(("s3://", "gs://", "az://")):
        return S3Files(text) if text.lower().startswith("s3") else BucketFiles(text)
    # A Path turns s3://bucket into s3:/bucket, which must not become a local folder.
    if re.match(r"(s3|gs|az):/|[\w+:]+://", text, re.IGNORECASE):
        raise InputError(
            f"store = {shown(text)}: give a folder, or s3://BUCKET/NAME as a string (or gs://, az://)."
        )
    return DiskFiles(Path(os.path.expanduser(text)))  # noqa: PTH111 (Path's fails on ~name.zarr)
