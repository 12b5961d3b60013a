"""The plain values at the top of a study: `trials`, `seed` and `title`."""

import re

from sddecore.errors import InputError, shown
from sddecore.frontend import Scope, as_whole_number

MAX_TITLE = 200
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def read_count(value: object, key: str, least: int, most: int) -> int:
    if isinstance(value, str):
        is_digits = re.fullmatch(r"\s*[0-9]{1,19}(_[0-9]{3})*\s*", value)  # exact, unlike a float
        value = int(value) if is_digits else Scope().constant(value, key)
    return as_whole_number(value, key, least, most)


def check_title(title: object) -> None:
    if not isinstance(title, str) or len(title) > MAX_TITLE or _CONTROL.search(title):
        raise InputError(f"title = {shown(title)}: give one line of up to {MAX_TITLE} characters.")
