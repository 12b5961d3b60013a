"""Reads a text file as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from sddecore.errors import InputError

UNDECODED = re.compile("[\udc80-\udcff]")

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
    try:
        with path.open("rb") as file:
            content = file.read(most_mebibytes * 2**20 + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}. Check the path.") from None
    if len(content) > most_mebibytes * 2**20:
        raise InputError(f"{path} is larger than {most_mebibytes} MiB. Use a smaller file.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    return re.sub("\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
