"""What callers catch, and helpers that keep the messages alike."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A model, study or argument is wrong. The message gives the key, the value and the mend."""


class AccuracyWarning(UserWarning):
    """The run goes ahead, but its results may be less accurate than the scheme suggests."""


def shown(value: object, limit: int = 80) -> str:
    """A value as it appears in a message: quoted, on one line, and short."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # a huge integer, or a deeply nested list
        return f"a very large {type(value).__name__}"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else the choices."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word)[:100].lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else '.'}"


@contextmanager
def blame(key: str, value: object) -> Iterator[None]:
    """Put the key and its value in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} = {shown(value)}: {error}") from None
