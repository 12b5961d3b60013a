"""What callers catch, and helpers that keep the messages alike."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sddecore.wording import shortened

# A full repr of a huge list takes long, and nearly all of it would be cut.
_brief = reprlib.Repr()
_brief.maxlevel, _brief.maxlist, _brief.maxtuple = 3, 12, 12
_brief.maxstring = _brief.maxother = 80

# What people call our keys and schemes, where no spelling is near.
_OTHER_WORDS = {"diffusion": "noise", "t": "end_time", "dt": "steps", "h": "steps"}
_OTHER_WORDS |= {"euler": "em", "euler-maruyama": "em", "magnus": "mem", "magnus-milstein": "mm"}


class InputError(ValueError):
    """A model, a study or an argument is wrong.

    The message names the key and its value, and says how to fix it.

    Example:
        ```python
        try:
            Model.from_dict({"state": "x", "end_time": -1})
        except InputError as error:
            print(error)
        ```
    """


class AccuracyWarning(UserWarning):
    """The run goes ahead, but its results may be less accurate than the scheme suggests.

    For example, some trials diverged, or taming changed a step. The message says what to do.

    Example:
        ```python
        import warnings

        warnings.simplefilter("error", AccuracyWarning)  # stop, and do not merely warn
        ```
    """


def shown(value: object, limit: int = 80) -> str:
    """Return a value as it appears in a message: quoted, on one line, and short."""
    try:
        text = repr(value) if isinstance(value, str) else " ".join(_brief.repr(value).split())
    except ValueError:  # a huge integer
        return f"a very large {type(value).__name__}"
    return shortened(text, limit)


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return the nearest known word as a question, or else the choices."""
    choices = list(known)
    if not choices:
        return "There are none."
    by_lower_case = {choice.lower(): choice for choice in choices}
    text = word if isinstance(word, str) else shown(word)
    if (meant := _OTHER_WORDS.get(text.lower())) in choices:
        return f"Did you mean {meant!r}?"
    nearest = difflib.get_close_matches(text[:100].lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(choices[:16])}{', ...' if len(choices) > 16 else '.'}"


@contextmanager
def blame(key: str, value: object) -> Iterator[None]:
    """Put the key and its value in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{key} = {shown(value)}: {error}",)
        raise error from None
