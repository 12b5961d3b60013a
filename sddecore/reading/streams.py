"""Gives the bytes or the text of a plain, compressed or zipped file, in blocks and up to a limit.

The size that an archive declares serves only to refuse it early. The bytes are counted as well.
"""

import bz2
import codecs
import copy
import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sddecore.errors import InputError, shown

BLOCK_BYTES = 2**18
_GZIP, _BZIP2 = b"\x1f\x8b\x08", re.compile(b"BZh[1-9](1AY&SY|\x17rE8P)")
_DAMAGE = (OSError, ValueError, EOFError, NotImplementedError, zlib.error, zipfile.BadZipFile)


@dataclass(frozen=True)
class Stream:
    """A stream is a sequence of bytes that can be read from its start any number of times."""

    name: str  # in messages
    open: Callable[[], AbstractContextManager[Any]]
    most_mebibytes: int
    declared_size: int = 0  # or 0, if it is not known
    is_packed: bool = False

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes in blocks, and then an empty block."""
        count = 0
        with self.reading(), self.open() as file:
            while max(self.declared_size, count) <= self.most_mebibytes * 2**20:
                yield (block := file.read(BLOCK_BYTES))
                if not block:
                    return
                count += len(block)
        raise too_large(self.name, self.most_mebibytes, self.is_packed)

    def start(self) -> bytes:
        """Return the first bytes, from which the format can be told."""
        return next(self.blocks())

    def measured_size(self) -> int:
        """Return the true size, which is found without keeping any of the bytes."""
        return sum(map(len, self.blocks()))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn a failure to read the stream into an InputError."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            if self.is_packed:
                raise damaged(self.name, error) from None
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {self.name}: {reason}. Check the path.") from None


def too_large(name: str, most_mebibytes: int, is_packed: bool = True) -> InputError:
    """Return the refusal of data that passes its limit."""
    size = "would unpack to more" if is_packed else "is larger"
    return InputError(f"{name} {size} than {most_mebibytes} MiB. Use a smaller file.")


def damaged(name: str, reason: object) -> InputError:
    """Return the refusal of data that breaks the rules of its format."""
    return InputError(
        f"{name} is damaged or cut short ({shown(str(reason), 120)}). Save or copy it again."
    )


def file_stream(path: Path, most_mebibytes: int) -> Stream:
    """Return the bytes of a file as they are stored. A pipe declares no size."""
    size = path.stat().st_size if os.path.isfile(path) else 0  # noqa: PTH113 (it never raises)
    return Stream(str(path), lambda: path.open("rb"), most_mebibytes, size)


def unpacked(stream: Stream) -> Stream:
    """Return what the stream holds if gzip or bzip2 compressed it, and otherwise the stream."""
    start = stream.start()
    if not (start.startswith(_GZIP) or _BZIP2.match(start)):
        return stream

    @contextmanager
    def opened() -> Iterator[Any]:
        unpack = gzip.open if start.startswith(_GZIP) else bz2.open
        with stream.open() as file, closing(unpack(file)) as contents:
            yield contents

    return Stream(stream.name, opened, stream.most_mebibytes, is_packed=True)


def zip_members(path: Path, most_mebibytes: int) -> dict[str, Stream]:
    """Return the files in a zip by their names, without those that macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except _DAMAGE as error:
        raise InputError(
            f"this is not a text file, nor a whole zip archive ({str(error)[:100]}). "
            "Save or copy it again."
        ) from None
    return {
        entry.filename: _member(path, entry, most_mebibytes)
        for entry in entries
        if not (entry.is_dir() or re.search(r"(^|/)(__MACOSX/|\._|\.DS_Store)", entry.filename))
    }


def _member(path: Path, entry: zipfile.ZipInfo, most_mebibytes: int) -> Stream:
    name = f"its member {shown(entry.filename)}"
    is_bzip2 = entry.compress_type == zipfile.ZIP_BZIP2
    request: Any = copy.copy(entry)
    # zipfile stops at the size that it is told. One byte more makes the checksum of a member
    # that understates its size fail.
    request.file_size += 1
    if is_bzip2:  # zipfile would unpack a whole block of bzip2 at once, however large
        request.compress_type, request.file_size = zipfile.ZIP_STORED, entry.compress_size
        request.CRC = None  # bzip2 has checksums of its own

    @contextmanager
    def opened() -> Iterator[Any]:
        is_known = request.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if entry.flag_bits & 1 or not is_known:
            raise InputError(
                f"{name} is encrypted, or is packed in an unusual way. Unpack it first."
            )
        with zipfile.ZipFile(path) as archive, archive.open(request) as file:
            yield bz2.open(file) if is_bzip2 else file  # noqa: SIM115 (it holds only `file`)

    return Stream(name, opened, most_mebibytes, entry.file_size, is_packed=True)


UNDECODED = re.compile("[\udc80-\udcff]")

MAX_LINE = 2**25  # characters, which hold a number for each of a million nodes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, most_mebibytes: int) -> str:
    """Return the file's text with \\n for line ends.

    A legacy code page cannot be told from another, so bytes that are not UTF-8 come back as
    characters that match UNDECODED. The caller refuses them wherever they would matter.
    """
    return "".join(text_blocks(file_stream(path, most_mebibytes)))


def text_blocks(stream: Stream) -> Iterator[str]:
    """Yield the text that `read_text` would give, a few whole lines at a time."""
    pending: list[str] = []
    for piece in _decoded(stream):
        settled = piece.removesuffix("\r").removesuffix("\r")  # a \n may follow in the next piece
        if cut := max(settled.rfind("\n"), settled.rfind("\r")) + 1:
            yield _plain_line_ends("".join([*pending, piece[:cut]]))
            pending = []
        pending.append(piece[cut:])
        if sum(map(len, pending)) > MAX_LINE:
            raise InputError(
                f"{stream.name} has a line of more than {MAX_LINE:,} characters. "
                "Put each row on a line of its own."
            )
    yield _plain_line_ends("".join(pending).rstrip("\x1a"))


def _plain_line_ends(text: str) -> str:
    return (
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "\r" in text
        else text
    )


def _decoded(stream: Stream) -> Iterator[str]:
    not_text = InputError(f"{stream.name} is not a text file. Save it as plain text, in UTF-8.")
    decoder = None
    for content in stream.blocks():
        is_first, decoder = decoder is None, decoder or _decoder(content)
        try:
            text = decoder.decode(content, final=not content)
        except UnicodeDecodeError:
            raise not_text from None
        if "\0" in text:
            raise not_text
        yield text.lstrip("\ufeff") if is_first else text


def _decoder(start: bytes) -> codecs.IncrementalDecoder:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    errors = "strict" if encoding else "surrogateescape"
    return codecs.getincrementaldecoder(encoding or "utf-8")(errors)
