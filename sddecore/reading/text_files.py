"""Reads a text file as editors and spreadsheets save it."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from sddecore.errors import InputError
from sddecore.reading.streams import Stream, file_stream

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
