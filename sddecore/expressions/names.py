"""The spellings of a name that count as one."""

import re
import unicodedata

_GREEK = re.compile("[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]")


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def spelt_out(text: str) -> str:
    """The text with its Greek letters in Latin ones, so that τ1 is tau1."""
    return text if text.isascii() else _GREEK.sub(_spell, normal_name(text))


def _spell(letter: re.Match[str]) -> str:
    words = unicodedata.name(letter[0]).replace("LAMDA", "LAMBDA").split()
    return words[-1].title() if "CAPITAL" in words else words[-1].lower()
