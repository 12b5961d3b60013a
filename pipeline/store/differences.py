"""Says how a given study differs from a store's."""

from collections.abc import Iterator
from typing import Any

from sddecore.errors import shown


def differences(stored: Any, given: Any, key: str = "") -> Iterator[str]:
    """Where two canonical forms differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for name in stored | given:
            yield from differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
    elif stored != given:
        if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
            for index, pair in enumerate(zip(stored, given, strict=True)):
                yield from differences(*pair, f"{key}[{index}]")
        else:
            before, now = ("absent" if x is None else shown(x) for x in (stored, given))
            yield f"{key} is {before} in the store, but {now} here"
