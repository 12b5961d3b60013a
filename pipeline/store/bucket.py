"""A store's files in a bucket, through fsspec. Each put is whole and durable.

A file is put in its lease's folder, and the server copies it to its place. Whoever revokes the
lease deletes first its marker and then what it has put, so that no copy can follow.
"""

import contextlib
import functools
import importlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import compress, islice
from typing import Any, TypeVar

from pipeline.errors import RunError
from pipeline.store.files import LEASES, LITTER, TOMBSTONE, Files
from sddecore.errors import InputError, shown

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE, _PAGE = 10, 100  # botocore's pool of connections, and the keys that are taken together
_MARKER, _HEARTBEAT = "held", "heartbeat"
_BAD_ADDRESS = (
    *("NoSuchBucket", "InvalidBucketName", "ParamValidationError"),
    *("FileNotFoundError", "ResourceNotFoundError"),  # from gcsfs and adlfs
)
_NO_ENTRY = (
    *("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "AccessDenied", "403"),
    *("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"),
)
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
    """The files of a store in a bucket of any service that fsspec knows."""

    def __init__(self, address: str) -> None:
        self._scheme = scheme = address.partition(":")[0].lower()
        self._bucket, *folders = [x for x in address.split("/")[2:] if x] or [""]
        if not self._bucket or {".", ".."} & set(folders):
            raise InputError(f"store = {shown(address)}: write it as {scheme}://BUCKET/NAME.")
        self.location = self.top = "/".join([f"{scheme}:/", self._bucket, *folders])
        try:
            importlib.import_module(package := SERVICES[scheme][0])
        except ImportError:
            raise InputError(
                f"store = {shown(address)}: run `pip install {package}`, here and on the workers."
            ) from None

    def read(self, key: str) -> bytes | None:
        return self._get(self._path(key))

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return self._in_parallel(self.read, keys)

    def exists(self, key: str) -> bool:
        return self._info(self._path(key)) is not None

    def names(self, folder: str = "") -> Iterator[str]:
        return iter(self._list(self._path(folder)))

    def read_folder(self, folder: str) -> Iterator[tuple[str, bytes]]:
        # Equal tags mean equal bytes, so a listing stands in for most of the reads.
        listed = self._list(self._path(folder))
        tags = {name: _tag(entry) for name, entry in listed.items() if entry["type"] == "file"}
        samples = {tag: f"{folder}/{name}" for name, tag in tags.items() if tag}
        known = dict(zip(samples, self._in_parallel(self._read_if, samples.items()), strict=True))
        read = self._in_parallel(lambda x: known.get(tags[x]) or self.read(f"{folder}/{x}"), tags)
        return ((name, x) for name, x in zip(tags, read, strict=True) if x is not None)

    def write(self, contents: Mapping[str, bytes]) -> None:
        lease = self._lease
        staged = {key: self._lease_path(lease, uuid.uuid4().hex) for key in contents}

        def place(key: str) -> None:
            with self._explained("write to"):
                self._copy(staged[key], self._path(key))
            self._remove(staged[key])

        if contents:
            self._for_each(lambda key: self._put(staged[key], contents[key]), contents)
            self._check_lease(lease)
            self._for_each(place, contents)

    def delete(self, keys: Iterable[str]) -> None:
        lease = self._lease
        for page in _pages(keys):
            self._delete(lease, [self._path(key) for key in page])

    def _delete(self, lease: str, paths: list[str]) -> None:
        """Delete these files. fsspec has no way to make that depend on the lease."""
        self._check_lease(lease)
        self._for_each(self._remove, paths)

    def clear(self, folder: str, is_ours: Callable[[str], object]) -> None:
        with self._explained("list"):
            paths = self._system.find(self._path(folder))
        keys = [key for path in paths if (key := path.removeprefix(f"{self._path()}/")) != folder]
        self.delete(compress(keys, self._in_parallel(is_ours, keys)))

    def leases(self) -> list[str]:
        return list(self._list(self._lease_path()))

    def begin_lease(self, name: str) -> None:
        self._put(self._lease_path(name, _MARKER), name.encode())

    def has_lease(self, name: str) -> bool:
        return self._get(self._lease_path(name, _MARKER)) is not None

    def end_lease(self, name: str) -> None:
        self._remove(self._lease_path(name, _MARKER))
        staged = self._list(self._lease_path(name))
        self._for_each(self._remove, (self._lease_path(name, file) for file in staged))

    def heartbeat(self, name: str) -> bytes | None:
        return self._get(self._lease_path(name, _HEARTBEAT))

    def _set_heartbeat(self, name: str, value: bytes) -> None:
        self._put(self._lease_path(name, _HEARTBEAT), value)

    def _path(self, key: str = "") -> str:
        return f"{self.location.partition('://')[2]}/{key}".rstrip("/")

    def _lease_path(self, *names: str) -> str:
        return "/".join([self.top.partition("://")[2], LEASES, *names])

    @property
    def _system(self) -> Any:
        settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
        return _connect(self._scheme, os.getpid(), tuple(settings))

    def _get(self, path: str) -> bytes | None:
        with self._explained("read"), _unless_absent():
            return bytes(self._system.cat_file(path))
        return None

    def _put(self, path: str, content: bytes) -> None:
        with self._explained("write to"):
            self._system.pipe_file(path, content)

    def _copy(self, source: str, target: str) -> Any:
        return self._system.cp_file(source, target)

    def _remove(self, path: str) -> None:
        # One at a time: `rm` would read the path as a pattern, and some servers refuse it.
        with self._explained("delete from"), _unless_absent():
            self._system.rm_file(path)

    def _read_if(self, listed: tuple[str, str]) -> bytes | None:
        """Return the content that goes with a tag, unless the file was replaced since."""
        tag, key = listed
        content = self.read(key)
        return content if _tag(self._info(self._path(key)) or {}) == tag else None

    def _info(self, path: str) -> Mapping[str, Any] | None:
        with self._explained("read"), _unless_absent():
            return self._system.info(path)
        return None

    def _list(self, path: str) -> dict[str, Any]:
        entries = []
        with self._explained("list"), _unless_absent():
            entries = self._system.ls(path, detail=True)
        # A console marks a folder with an empty file, whose name in that folder is ''.
        named = {x["name"][len(path) + 1 :].rstrip("/"): x for x in entries}
        return {name: x for name, x in named.items() if name and not LITTER.fullmatch(name)}

    def _in_parallel(self, request: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            for page in _pages(items):
                for result in pool.map(request, page):
                    self.keep_lease_alive()
                    yield result

    def _for_each(self, request: Callable[[T], None], items: Iterable[T]) -> None:
        list(self._in_parallel(request, items))

    @contextlib.contextmanager
    def _explained(self, doing: str) -> Iterator[None]:
        try:
            with self._request(doing):
                yield
        except (InputError, RunError):
            raise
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
    """A bucket of S3, which can make a deletion depend on what the file holds."""

    def _copy(self, source: str, target: str) -> Any:
        copied = {"Bucket": self._bucket, "Key": source.partition("/")[2]}
        return self._call("copy_object", target, CopySource=copied)["CopyObjectResult"]["ETag"]

    def _remove(self, path: str) -> None:
        with self._explained("delete from"), _unless_absent():
            self._call("delete_object", path)

    def _delete(self, lease: str, paths: list[str]) -> None:
        """Copy a tombstone over each file, which takes the lease, and then delete only that."""
        tombstone = self._lease_path(lease, unique := uuid.uuid4().hex)

        def delete(path: str) -> None:
            with self._explained("delete from"):
                tag = self._copy(tombstone, path)
            try:
                with self._explained("delete from"):
                    self._call("delete_object", path, IfMatch=tag)
            except RunError:  # while the lease lasts, it is the condition that was refused
                self._check_lease(lease)
                self._remove(path)

        self._put(tombstone, TOMBSTONE + unique.encode())
        self._check_lease(lease)
        self._for_each(delete, paths)
        self._remove(tombstone)

    def _call(self, method: str, path: str, **arguments: object) -> Any:
        key = path.partition("/")[2]
        return self._system.call_s3(method, Bucket=self._bucket, Key=key, **arguments)


@functools.cache
def _connect(scheme: str, *_: object) -> Any:
    """Return one connection for each process and each choice of endpoint and credentials."""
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
    """Return the server's name for an error, which s3fs keeps as the cause, or its class's."""
    response = getattr(error.__cause__, "response", None)
    details = response.get("Error", {}) if isinstance(response, dict) else {}
    return str(details.get("Code", type(error).__name__))


def _pages(items: Iterable[T]) -> Iterator[list[T]]:
    iterator = iter(items)
    while page := list(islice(iterator, _PAGE)):
        yield page
