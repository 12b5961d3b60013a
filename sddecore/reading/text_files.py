"""Reads a text file as editors and spreadsheets save it."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from sddecore.errors import InputError

UNDECODED = re.compile("[\udc80-\udcff]")

_BLOCK_BYTES = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, most_mebibytes: int) -> str:
    """The file's text with \\n for line ends.

    A legacy code page cannot be told from another, so bytes that are not UTF-8 come back as
    characters that match UNDECODED. The caller refuses them wherever they would matter.
    """
    return "".join(text_blocks(path, most_mebibytes))


def text_blocks(path: Path, most_mebibytes: int) -> Iterator[str]:
    """The same text, a few whole lines at a time."""
    pending: list[str] = []
    for piece in _decoded(path, most_mebibytes):
        settled = piece.rstrip("\r")  # a \n may follow in the next piece
        if cut := max(settled.rfind("\n"), settled.rfind("\r")) + 1:
            yield _plain_line_ends("".join([*pending, piece[:cut]]))
            pending = []
        pending.append(piece[cut:])
    yield _plain_line_ends("".join(pending).rstrip("\x1a"))


def _plain_line_ends(text: str) -> str:
    return re.sub("\r\r?\n|\r", "\n", text) if "\r" in text else text


def _decoded(path: Path, most_mebibytes: int) -> Iterator[str]:
    not_text = InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    decoder = None
    for content in _contents(path, most_mebibytes):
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


def _contents(path: Path, most_mebibytes: int) -> Iterator[bytes]:
    """The file's bytes in blocks, and an empty block to end with."""
    try:
        with path.open("rb") as file:
            size, count = path.stat().st_size, 0  # a pipe has no size
            while max(size, count) <= most_mebibytes * 2**20:
                yield (content := file.read(_BLOCK_BYTES))
                if not content:
                    return
                count += len(content)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}. Check the path.") from None
    raise InputError(f"{path} is larger than {most_mebibytes} MiB. Use a smaller file.")
