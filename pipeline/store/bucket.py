"""A store's files in an S3 bucket, where each put is whole and durable, and nothing locks."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from pipeline.errors import RunError
from pipeline.store.files import Files
from sddecore.errors import InputError, shown

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE, _PAGE = 10, 1000  # botocore's pool of connections, and the most keys of one request
_LOST_A_RACE = "PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"
_BAD_ADDRESS = "NoSuchBucket", "InvalidBucketName", "ParamValidationError"
_NO_ENTRY = (
    *("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "AccessDenied", "403"),
    *("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"),
)


class BucketFiles(Files):
    def __init__(self, address: str) -> None:
        self._bucket, *folders = [x for x in address.split("/")[2:] if x] or [""]
        if not self._bucket or {".", ".."} & set(folders):
            raise InputError(f"store = {shown(address)}: write it as s3://BUCKET/NAME.")
        self._prefix = "".join(f"{name}/" for name in folders)
        self.location = "/".join(["s3:/", self._bucket, *folders])
        try:
            import s3fs  # noqa: F401
        except ImportError:
            raise InputError(
                f"store = {shown(address)}: S3 needs the extra `s3`. Run `pip install s3fs`, or "
                "`pip install '.[s3]'` in the project's folder, here and on the workers."
            ) from None

    def read(self, key: str) -> bytes | None:
        with self._explained("read"):
            try:
                return bytes(_s3().cat_file(f"{self._bucket}/{self._prefix}{key}"))
            except OSError as error:
                if _code(error) != "NoSuchKey":
                    raise
        return None

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return _in_parallel(self.read, keys)

    def names(self, folder: str = "") -> Iterator[str]:
        return (name for name, _ in self._list(folder, Delimiter="/"))

    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        # Equal tags mean equal bytes, so a listing stands in for most of the reads.
        for page in _pages(entry for entry in self._list(folder, Delimiter="/") if entry[1]):
            samples = {tag: f"{folder}/{name}" for name, tag in page}
            contents = dict(zip(samples, _in_parallel(self._read_if, samples.items()), strict=True))
            for name, tag in page:
                if content := contents[tag] or self.read(f"{folder}/{name}"):
                    yield name, content

    def write(self, contents: Mapping[str, bytes]) -> None:
        with self._explained("write to"):
            list(_in_parallel(lambda item: self._put(*item), contents.items()))

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        # The tag comes first: a change after it makes the server refuse the put.
        tag = self._tag(key)
        if self.read(key) != old:
            return False
        with self._explained("write to"):
            try:
                self._put(key, new, **({"IfMatch": tag} if tag else {"IfNoneMatch": "*"}))
            except OSError as error:
                if _code(error) in _LOST_A_RACE:
                    return False
                if _code(error) not in ("NotImplemented", "501"):
                    raise
                self._put(key, new)
        return True

    def delete(self, keys: Iterable[str]) -> None:
        for page in _pages(keys):
            doomed = {"Objects": [{"Key": self._prefix + key} for key in page], "Quiet": True}
            with self._explained("delete from"):
                if failures := self._call("delete_objects", Delete=doomed).get("Errors"):
                    raise OSError(f"{failures[0]['Key']}: {failures[0].get('Message')}")

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        names = (name for name, _ in self._list(folder))
        self.delete(f"{folder}/{name}" for name in names if is_ours(name.rpartition("/")[2]))

    def _call(self, method: str, **arguments: Any) -> dict[str, Any]:
        return _s3().call_s3(method, Bucket=self._bucket, **arguments)

    def _put(self, key: str, content: bytes, **condition: str) -> None:
        self._call("put_object", Key=self._prefix + key, Body=content, **condition)

    def _read_if(self, listed: tuple[str | None, str]) -> bytes | None:
        """The content that goes with a tag, unless the file was replaced since it was listed."""
        tag, key = listed
        content = self.read(key)
        return content if self._tag(key) == tag else None

    def _tag(self, key: str) -> str | None:
        with self._explained("read"):
            page = self._call("list_objects_v2", Prefix=self._prefix + key, MaxKeys=1)
        return {x["Key"]: x["ETag"] for x in page.get("Contents", ())}.get(self._prefix + key)

    def _list(self, folder: str, **options: str) -> Iterator[tuple[str, str | None]]:
        """Each file below the folder with its tag, and each subfolder with None."""
        prefix = self._prefix + (f"{folder}/" if folder else "")
        while True:
            with self._explained("list"):
                page = self._call("list_objects_v2", Prefix=prefix, **options)
            for entry in page.get("Contents", ()):
                if name := entry["Key"].removeprefix(prefix):  # a console marks a folder with ''
                    yield name, entry["ETag"]
            for entry in page.get("CommonPrefixes", ()):
                yield entry["Prefix"].removeprefix(prefix).rstrip("/"), None
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    @contextlib.contextmanager
    def _explained(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # botocore, aiohttp and s3fs each have errors of their own
            failure = f"cannot {doing} {self.location}: {' '.join(str(error).split()).rstrip('.')}."
            if _code(error) in _BAD_ADDRESS:
                raise InputError(
                    f"{failure} Create the bucket {self._bucket!r}, or check its name and "
                    "AWS_ENDPOINT_URL."
                ) from None
            if _code(error) in _NO_ENTRY:
                raise InputError(
                    f"{failure} Give credentials for this bucket, here and on the workers: "
                    "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
                ) from None
            raise RunError(
                f"{failure} Finished trials are safe. Check the network and AWS_ENDPOINT_URL, "
                "then run the same command again."
            ) from error


def _s3() -> Any:
    settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    return _connect(os.getpid(), tuple(settings))


@functools.cache
def _connect(*_: object) -> Any:
    """One connection for each process and each choice of endpoint and credentials."""
    import s3fs

    # With more concurrency, s3fs would ask for each file's size before it reads it.
    return s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True, max_concurrency=1)


def _code(error: Exception) -> str:
    """The server's name for an error, which s3fs keeps as the cause, or else its class's."""
    response = getattr(error.__cause__, "response", None) or {}
    return str(response.get("Error", {}).get("Code", type(error).__name__))


def _pages(items: Iterable[T], size: int = _PAGE) -> Iterator[list[T]]:
    iterator = iter(items)
    while page := list(islice(iterator, size)):
        yield page


def _in_parallel(request: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for page in _pages(items, 10 * _AT_ONCE):
            yield from pool.map(request, page)
