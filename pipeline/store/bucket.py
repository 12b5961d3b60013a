"""A store's files in a bucket, through fsspec. Each put is whole and durable, and nothing locks."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import compress, islice
from typing import Any, TypeVar

from pipeline.errors import RunError
from pipeline.store.storage import LITTER, Files
from sddecore.errors import InputError, shown

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE, _PAGE = 10, 1000  # botocore's pool of connections, and the most keys of one request
_BAD_ADDRESS = (
    *("NoSuchBucket", "InvalidBucketName", "ParamValidationError"),
    *("FileNotFoundError", "ResourceNotFoundError"),  # from gcsfs and adlfs
)
_NO_ENTRY = (
    *("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "AccessDenied", "403"),
    *("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"),
)
_REFUSED = "FileExistsError", "PreconditionFailed", "412", "NotImplemented", "501"
# The package behind each scheme, and the settings that name its server and its credentials.
SERVICES = {
    "s3": (
        "s3fs",
        "AWS_ENDPOINT_URL",
        "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
    ),
    "gs": ("gcsfs", "GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_APPLICATION_CREDENTIALS"),
    "az": ("adlfs", "AZURE_STORAGE_CONNECTION_STRING", "AZURE_STORAGE_CONNECTION_STRING"),
}


class BucketFiles(Files):
    def __init__(self, address: str) -> None:
        self._scheme = scheme = address.partition(":")[0].lower()
        self._bucket, *folders = [x for x in address.split("/")[2:] if x] or [""]
        if not self._bucket or {".", ".."} & set(folders):
            raise InputError(f"store = {shown(address)}: write it as {scheme}://BUCKET/NAME.")
        self._root = "/".join([self._bucket, *folders, ""])
        self.location = f"{scheme}://{self._root[:-1]}"
        try:
            importlib.import_module(package := SERVICES[scheme][0])
        except ImportError:
            raise InputError(
                f"store = {shown(address)}: run `pip install {package}`, here and on the workers."
            ) from None

    def read(self, key: str) -> bytes | None:
        with self._explained("read"), _unless_absent():
            return bytes(self._system.cat_file(self._root + key))
        return None

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return _in_parallel(self.read, keys)

    def names(self, folder: str = "") -> Iterator[str]:
        return iter(self._list(folder))

    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        # Equal tags mean equal bytes, so a listing stands in for most of the reads.
        tags = {k: _tag(x) for k, x in self._list(folder).items() if x["type"] == "file"}
        samples = {tag: f"{folder}/{name}" for name, tag in tags.items() if tag}
        known = dict(zip(samples, _in_parallel(self._read_if, samples.items()), strict=True))
        contents = _in_parallel(lambda x: known.get(tags[x]) or self.read(f"{folder}/{x}"), tags)
        return ((name, x) for name, x in zip(tags, contents, strict=True) if x is not None)

    def write(self, contents: Mapping[str, bytes]) -> None:
        with self._explained("write to"):
            list(_in_parallel(lambda item: self._put(*item), contents.items()))

    def swap(self, key: str, old: bytes | None, new: bytes) -> bool:
        # The conditions come first: a change after them makes the server refuse the put.
        conditions = [{"mode": "create"}] if old is None else self._if_unchanged(key)
        # A server that refuses although the key holds `old` does not understand that condition.
        for condition in (*conditions, {}):
            if self.read(key) != old:
                break
            with self._explained("write to"):
                try:
                    self._put(key, new, **condition)
                    return True
                except OSError as error:
                    if _code(error) in ("ConditionalRequestConflict", "NoSuchKey"):
                        break
                    if not condition or _code(error) not in _REFUSED:
                        raise
        return False

    def delete(self, keys: Iterable[str]) -> None:
        def remove(key: str) -> None:
            with self._explained("delete from"), _unless_absent():
                self._system.rm_file(self._root + key)  # `rm` would read the key as a pattern

        list(_in_parallel(remove, keys))

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        with self._explained("list"):
            keys = [x.removeprefix(self._root) for x in self._system.find(self._root + folder)]
        keys = [key for key in keys if key != folder]
        self.delete(compress(keys, _in_parallel(is_ours, keys)))

    @property
    def _system(self) -> Any:
        settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
        return _connect(self._scheme, os.getpid(), tuple(settings))

    def _put(self, key: str, content: bytes, **condition: str) -> None:
        self._system.pipe_file(self._root + key, content, **condition)

    def _if_unchanged(self, key: str) -> list[dict[str, str]]:
        """Ways to ask that a put fail if the key changes from now on. fsspec itself has none."""
        return []

    def _read_if(self, listed: tuple[str, str]) -> bytes | None:
        """The content that goes with a tag, unless the file was replaced since it was listed."""
        tag, key = listed
        content = self.read(key)
        return content if self._tag_of(key) == tag else None

    def _tag_of(self, key: str) -> str:
        with self._explained("read"), _unless_absent():
            return _tag(self._system.info(self._root + key))
        return ""

    def _list(self, folder: str) -> dict[str, Any]:
        prefix, entries = self._root + (f"{folder}/" if folder else ""), []
        with self._explained("list"), _unless_absent():
            entries = self._system.ls(prefix[:-1], detail=True)
        # A console marks a folder with an empty file, whose name in that folder is ''.
        named = {x["name"][len(prefix) :].rstrip("/"): x for x in entries}
        return {name: x for name, x in named.items() if name and not LITTER.fullmatch(name)}

    @contextlib.contextmanager
    def _explained(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each service's libraries have errors of their own
            failure = f"cannot {doing} {self.location}: {' '.join(str(error).split()).rstrip('.')}."
            _, server, credentials = SERVICES[self._scheme]
            if _code(error) in _BAD_ADDRESS:
                raise InputError(
                    f"{failure} Create the bucket {self._bucket!r}, or check its name and {server}."
                ) from None
            if _code(error) in _NO_ENTRY:
                raise InputError(
                    f"{failure} Give credentials for this bucket, here and on the workers: "
                    f"{credentials}."
                ) from None
            raise RunError(
                f"{failure} Finished trials are safe. Check the network and {server}, "
                "then run the same command again."
            ) from error


class S3Files(BucketFiles):
    """S3 can replace a file on a condition, and delete many with one request."""

    def _if_unchanged(self, key: str) -> list[dict[str, str]]:
        tag = self._tag_of(key) or '"absent"'
        return [{"IfMatch": tag}, {"IfMatch": tag.strip('"')}]  # Ceph takes only the second

    def delete(self, keys: Iterable[str]) -> None:
        for page in _pages(self._root.partition("/")[2] + key for key in keys):
            doomed = {"Objects": [{"Key": key} for key in page], "Quiet": True}
            with self._explained("delete from"):  # s3fs's own way hides the failures
                reply = self._system.call_s3("delete_objects", Bucket=self._bucket, Delete=doomed)
                for failure in reply.get("Errors", ()):
                    raise OSError(f"{failure['Key']}: {failure.get('Message')}")


@functools.cache
def _connect(scheme: str, *_: object) -> Any:
    """One connection for each process and each choice of endpoint and credentials."""
    import fsspec

    # With more concurrency, s3fs would ask for each file's size before it reads it.
    options = {"max_concurrency": 1} if scheme == "s3" else {}
    return fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=True, **options)


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        if _code(error) == "NoSuchBucket":
            raise


def _tag(entry: Mapping[str, Any]) -> str:
    return entry.get("ETag") or entry.get("md5Hash") or ""


def _code(error: Exception) -> str:
    """The server's name for an error, which s3fs keeps as the cause, or else its class's."""
    response = getattr(error.__cause__, "response", None)
    details = response.get("Error", {}) if isinstance(response, dict) else {}
    return str(details.get("Code", type(error).__name__))


def _pages(items: Iterable[T], size: int = _PAGE) -> Iterator[list[T]]:
    iterator = iter(items)
    while page := list(islice(iterator, size)):
        yield page


def _in_parallel(request: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for page in _pages(items, 10 * _AT_ONCE):
            yield from pool.map(request, page)
